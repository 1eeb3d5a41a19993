"""The order in which Aer can be trusted with a batch of noisy circuits.

Aer picks a method for each circuit. If one that gets a state vector comes before the first that
gets a density matrix, and any error has Kraus operators, Aer counts every channel twice in the
density matrices. It then returns wrong outcomes without a word.
"""

from collections.abc import Sequence
from itertools import takewhile

from qiskit import QuantumCircuit

from quiesce.circuits.structure import active_qubits

_READOUT = ("measure", "barrier", "quantum_channel")


def safe_order(circuits: Sequence[QuantumCircuit], shots: int) -> list[int]:
    """Those that are likeliest to get a density matrix come first, unless all are sure to.

    Aer gives one to a circuit that measures only at its end, and has fewer states than shots.
    """
    keys = [(_measures_early(circuit), len(active_qubits(circuit))) for circuit in circuits]
    if all(not early and 2**width < shots for early, width in keys):
        return list(range(len(keys)))
    return sorted(range(len(keys)), key=keys.__getitem__)


def _measures_early(circuit: QuantumCircuit) -> bool:
    last = takewhile(lambda item: item.name in _READOUT, reversed(circuit.data))
    final = sum(item.name == "measure" for item in last)
    return circuit.has_control_flow_op() or final < circuit.count_ops().get("measure", 0)
