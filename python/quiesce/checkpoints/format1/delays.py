"""Format 1 saved circuits as plain QPY, which reads every delay back in `dt`."""

from typing import Any

from qiskit import QuantumCircuit

from quiesce.circuits.structure import walk

_WARNING = (
    "The checkpoint's early format lost the units of the circuit's delays, so they ran as that "
    "many dt. If their length matters, start again with a new checkpoint."
)


def flag_lost_units(circuit: QuantumCircuit, plan: dict[str, Any]) -> None:
    units = {item.operation.unit for item, _ in walk(circuit) if item.name == "delay"}
    if units - {"dt", "expr"} and _WARNING not in plan["warnings"]:
        plan["warnings"].append(_WARNING)
