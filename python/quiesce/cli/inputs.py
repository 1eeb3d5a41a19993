"""A pub from a command's arguments."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from quiesce.errors import InputError, warn

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray
    from qiskit import QuantumCircuit
    from qiskit.quantum_info import SparsePauliOp


@dataclass(frozen=True)
class Inputs:
    circuit: QuantumCircuit
    names: list[str]  # of the observables
    observables: list[SparsePauliOp]
    values: NDArray[np.float64]  # (parameter sets, parameters)

    @property
    def is_sweep(self) -> bool:
        return len(self.values) > 1

    @property
    def pub(self) -> tuple[Any, ...]:
        """A pub of shape (observables,), or (observables, parameter sets) for a sweep."""
        if self.is_sweep:
            return self.circuit, [[observable] for observable in self.observables], self.values
        return self.circuit, self.observables, self.values[0]


def read_inputs(
    file: Path,
    observables: Sequence[str] | None,
    observable_files: Sequence[Path] | None = None,
    parameters: Sequence[str] | None = None,
    parameter_file: Path | None = None,
) -> Inputs:
    """Read what the options of the same names in `options` give."""
    from quiesce.files import read_circuit, read_observables

    if not (observables or observable_files):
        raise InputError('Say what to measure, with --observable "Z0 Z1" or --observable-file.')
    circuit = read_circuit(file)
    sources = [_parse_observable(text, circuit.num_qubits) for text in observables or ()]
    sources += [read_observables(path, circuit.num_qubits) for path in observable_files or ()]
    operators = [operator for source in sources for operator in source.values()]
    _check_transpiled(circuit, operators)
    return Inputs(
        circuit=circuit,
        names=[name for source in sources for name in source],
        observables=operators,
        values=read_values(circuit, parameters, parameter_file),
    )


def _parse_observable(text: str, num_qubits: int) -> dict[str, SparsePauliOp]:
    from quiesce.files.observables import parse_observables

    try:
        return parse_observables(text, num_qubits, "--observable")
    except InputError:
        if os.path.isfile(text):
            raise InputError(f"{text} is a file. Give it with --observable-file.") from None
        raise


def _check_transpiled(circuit: QuantumCircuit, operators: list[SparsePauliOp]) -> None:
    """Warn of observables that seem to be written for the circuit before it was transpiled."""
    from quiesce.planning.pubs import final_places

    ends = final_places(circuit) if circuit.layout else []
    if ends != list(range(len(ends))) and not any(
        (operator.paulis.x | operator.paulis.z)[:, len(ends) :].any() for operator in operators
    ):
        warn(
            "The circuit is transpiled, so observables name the device's qubits. "
            f"Its own qubits 0, 1, ... end on {ends}."
        )


def read_values(
    circuit: QuantumCircuit, texts: Sequence[str] | None, file: Path | None
) -> NDArray[np.float64]:
    from quiesce.files.parameters import listed, parse_parameters, read_parameters

    if texts and file:
        raise InputError("Give values with --parameter or with --parameter-file, not with both.")
    if file:
        return read_parameters(file, circuit)
    if circuit.num_parameters and not texts:
        names = [parameter.name for parameter in circuit.parameters]
        raise InputError(
            f"The circuit has unbound parameters: {listed(names)}. "
            f'Give values with --parameter "{names[0]}=0.5" or --parameter-file.'
        )
    return parse_parameters(texts or (), circuit, "--parameter")


def read_conserved(text: str, num_qubits: int) -> tuple[SparsePauliOp, float]:
    operator, _, value = text.rpartition("=")
    try:
        eigenvalue = float(value)
        (found,) = _parse_observable(operator or "?", num_qubits).values()
    except ValueError as error:
        raise InputError(
            f'Cannot read --conserved {text!r}. Write it as "Z0 Z1=1". {error}'
        ) from None
    return found, eigenvalue


def read_places(text: str) -> list[list[int]]:
    """Qubits and couplers, as in "3,10-11"."""
    try:
        return [list(map(int, place.split("-"))) for place in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(
            f"Cannot read --avoid {text!r}. Write a qubit as 3, a coupler as 10-11."
        ) from None
