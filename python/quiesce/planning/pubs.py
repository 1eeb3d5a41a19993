"""Checking an Estimator pub, and reducing it to Pauli terms and parameter sets."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.primitives.containers.bindings_array import BindingsArray
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.quantum_info import SparseObservable
from qiskit.transpiler import Target
from scipy.sparse import csr_array

from quiesce.circuits import late_binding, workarounds
from quiesce.circuits.digest import digest
from quiesce.circuits.loops import unrolled
from quiesce.circuits.structure import (
    active_qubits,
    without_final_measurements,
    without_needless_resets,
)
from quiesce.circuits.validation import validate
from quiesce.errors import InputError, LimitError, check_number, panics_as_errors, warn
from quiesce.planning.data import Floats
from quiesce.planning.observables import read_observables
from quiesce.terms import IDENTITY, Terms, X, Y, Z, describe_sum, distinct

MAX_TERMS = 1_000_000
MAX_VALUES = 100_000_000
_FINEST = 1e-100  # the square of a finer precision would leave the range of a float
_CODES = np.array([IDENTITY, Z, X, Y], dtype=np.uint8)  # by `SparseObservable.BitTerm`


@dataclass(frozen=True, eq=False)
class SetWeights:
    """How the terms of an average are weighted over the parameter sets."""

    patterns: Floats  # (patterns, sets); in each, the weights' sizes add up to 1
    pattern_of: csr_array  # for each of the observables' coefficients, counted from 1

    @property
    def digest(self) -> bytes:
        return self.patterns.tobytes() + self.pattern_of.data.tobytes()


@dataclass(frozen=True, eq=False)
class Estimand:
    """What a pub asks for: observables, parameter sets, and how they pair up.

    An `average` has all its sets in `values`, but they fill the result as a single one would.
    """

    terms: Terms  # distinct, on the source's qubits
    coefficients: csr_array  # (observables, terms)
    constants: Floats  # what each observable adds to its terms, known without a shot
    names: tuple[str, ...]  # of the circuit's parameters, and then of any derived ones
    values: Floats  # (parameter sets, parameters)
    observables_shape: tuple[int, ...]
    values_shape: tuple[int, ...]
    # Names for the observables that act on idle qubits, which `terms` leave out. A key is the
    # observable's index as text, since it is saved as JSON.
    as_written: Mapping[str, str] = field(default_factory=dict)
    average: SetWeights | None = None

    @property
    def fits(self) -> int:
        """One for each parameter set, or one for their average."""
        return prod(self.values_shape)

    @property
    def pooled(self) -> int:
        """The parameter sets behind each fit."""
        return len(self.values) if self.average else 1

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.observables_shape, self.values_shape)

    @property
    def given(self) -> dict[str, Floats]:
        """The parameters that a result shows. An average is for no one value of them."""
        return {} if self.average else self.own_parameters

    @property
    def own_parameters(self) -> dict[str, Floats]:
        """Each of the user's own parameters, with its value in each set."""
        columns = zip(self.names, self.values.T, strict=True)
        return {name: own for name, own in columns if not name.startswith(late_binding.DERIVED)}

    @cached_property
    def observable_at(self) -> NDArray[np.intp]:
        """The observable at each place of the result."""
        return self._indices(self.observables_shape)

    @cached_property
    def set_at(self) -> NDArray[np.intp]:
        """The parameter set at each place of the result."""
        return self._indices(self.values_shape)

    def _indices(self, shape: tuple[int, ...]) -> NDArray[np.intp]:
        return np.broadcast_to(np.arange(np.prod(shape, dtype=int)).reshape(shape), self.shape)

    @cached_property
    def places(self) -> NDArray[np.intp]:
        """For each parameter set, the flat places of the result that it fills, in order."""
        order = np.argsort(self.set_at, axis=None, kind="stable")
        return order.reshape(self.fits, -1)

    def rows(self, parameter_set: int) -> NDArray[np.intp]:
        """The observables that one parameter set is paired with."""
        return self.observable_at.flat[self.places[parameter_set]]

    def coefficients_for(self, parameter_set: int) -> csr_array:
        rows = self.rows(parameter_set)
        return self.coefficients if len(rows) == len(self.constants) else self.coefficients[rows]


@dataclass(frozen=True, eq=False)
class Pub:
    """A checked pub. It shares nothing with the user's objects, which may change afterward."""

    circuit: QuantumCircuit  # without final measurements
    estimand: Estimand
    precision: float | None

    def synthesisable(self, target: Target) -> Pub:
        """The same pub, without any gate that can be synthesised only once it is bound."""
        estimand = self.estimand
        circuit, derived = late_binding.with_late_gates_written_out(
            self.circuit, estimand.own_parameters, target
        )
        if circuit is self.circuit:
            return self
        columns = {**estimand.own_parameters, **derived}
        values = np.column_stack(list(columns.values()))
        estimand = replace(estimand, names=tuple(columns), values=values)
        return replace(self, circuit=circuit, estimand=estimand)

    @cached_property
    def circuit_digest(self) -> bytes:
        return digest(self.circuit)

    @cached_property
    def problem_digest(self) -> bytes:
        """Equal for pubs that differ only in their parameter values."""
        estimand = self.estimand
        matrix = estimand.coefficients
        state = hashlib.blake2b(self.circuit_digest + repr(self.precision).encode())
        if estimand.average:
            state.update(str(estimand.pooled).encode())
        for array in (estimand.terms, matrix.data, matrix.indices, matrix.indptr):
            state.update(array.tobytes())
        state.update(estimand.constants.tobytes())
        return state.digest()

    @cached_property
    def digest(self) -> bytes:
        estimand = self.estimand
        shapes = repr((estimand.observables_shape, estimand.values_shape)).encode()
        parts = self.problem_digest, shapes, estimand.values.tobytes()
        weights = estimand.average.digest if estimand.average else b""
        return hashlib.blake2b(b"".join([*parts, weights])).digest()


def read_pubs(pubs: Any, precision: float | None) -> list[Pub]:
    """The argument of `Estimator.run`, checked. A pub's own precision overrides `precision`."""
    if isinstance(pubs, EstimatorPub | QuantumCircuit) or not hasattr(pubs, "__iter__"):
        raise InputError("Pass a list of pubs, as in run([(circuit, observables)]).")
    with panics_as_errors():
        checked = [read_pub(pub, precision) for pub in pubs]
    if not checked:
        raise InputError("There is no pub to run. Pass at least one (circuit, observables).")
    return checked


def read_pub(pub: Any, precision: float | None = None) -> Pub:
    """One pub, in any form that Qiskit accepts, checked and copied."""
    if isinstance(pub, EstimatorPub):
        pub = (pub.circuit, pub.observables, pub.parameter_values, pub.precision)
    if not (
        isinstance(pub, tuple | list) and 2 <= len(pub) <= 4 and isinstance(pub[0], QuantumCircuit)
    ):
        raise InputError(
            "A pub is (circuit, observables), with optional parameter values and precision. "
            "Put even a single one in a list: run([(circuit, observables)])."
        )
    circuit = workarounds.with_conditions_seen(pub[0])
    if (
        circuit.num_parameters
        and circuit.has_control_flow_op()
        and workarounds.takes_index_for_parameter()
    ):
        circuit = unrolled(validate(circuit))
    observables, values, own_precision = (*pub, None, None)[1:4]
    observables = read_observables(observables, circuit.num_qubits)
    bindings = _read_values(values, circuit)
    try:
        shape = np.broadcast_shapes(observables.shape, bindings.shape[:-1])
    except ValueError:
        raise InputError(
            f"Observables of shape {observables.shape} do not broadcast with parameter values of "
            f"shape {bindings.shape[:-1]}. For every pairing, give the observables shape (n, 1)."
        ) from None
    if prod(shape) > MAX_VALUES:
        raise LimitError(
            f"The pub asks for {prod(shape):,} values, past the limit of {MAX_VALUES:,}. Check the "
            "shapes of its observables and parameter values, or split it into several."
        )
    sets = bindings.reshape(np.prod(bindings.shape[:-1], dtype=int), -1)
    stripped = without_needless_resets(without_final_measurements(validate(circuit, values=sets)))
    active = active_qubits(stripped)
    if circuit.layout and _acts_outside(observables, active + final_places(circuit)):
        warn(
            "An observable acts on qubits that the transpiled circuit does not use, and that stay "
            "in |0>. If it is for the original, use observable.apply_layout(circuit.layout).",
            stacklevel=4,
        )
    terms, coefficients, constants, as_written = _collect_terms(observables, active)
    estimand = Estimand(
        terms=terms,
        coefficients=coefficients,
        constants=constants,
        names=tuple(parameter.name for parameter in circuit.parameters),
        values=sets,
        observables_shape=observables.shape,
        values_shape=bindings.shape[:-1],
        as_written=as_written,
    )
    return Pub(
        stripped, estimand, _read_precision(precision if own_precision is None else own_precision)
    )


def final_places(circuit: QuantumCircuit) -> list[int]:
    """Where the qubits of a transpiled circuit's original end."""
    try:
        return circuit.layout.final_index_layout()
    except AttributeError:  # Qiskit's OpenQASM 3 importer gives physical qubits half a layout
        return list(range(circuit.num_qubits))


def _acts_outside(observables: ObservablesArray, qubits: list[int]) -> bool:
    indices = [item.indices for item in observables.sparse_observables_array().flat]
    return not np.isin(np.concatenate(indices), qubits).all()


def _read_precision(precision: Any) -> float | None:
    if precision is None:
        return None
    precision = check_number("precision", precision, minimum=0)
    if 0 < precision < _FINEST:
        raise LimitError(f"No number of shots gives a precision of {precision}. Ask for less.")
    return precision


def _read_values(values: Any, circuit: QuantumCircuit) -> Floats:
    """An array whose last axis runs over the circuit's parameters."""
    parameters = tuple(circuit.parameters)
    names = ", ".join(parameter.name for parameter in parameters[:5])
    if len(parameters) > 5:
        names += ", ..."
    if values is None or (isinstance(values, BindingsArray) and not values.num_parameters):
        if parameters:
            raise InputError(
                f"The circuit has {len(parameters)} unbound parameters ({names}). "
                "Give their values, or bind them first."
            )
        return np.empty((*getattr(values, "shape", ()), 0))
    try:
        if not isinstance(values, BindingsArray):
            given = values.items() if hasattr(values, "keys") else [(parameters, values)]
            values = BindingsArray({key: _real(part) for key, part in given})
        array = values.as_array(parameters)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"The parameter values do not fit the circuit's {len(parameters)} parameters "
            f"({names or 'none'}): {str(error)[:200].rstrip('.')}. "
            "The last axis needs one real value for each."
        ) from None
    if not np.isfinite(array).all():
        raise InputError("The parameter values include NaN or infinity. Pass finite angles.")
    if 0 in array.shape[:-1]:
        raise InputError("The pub has no parameter set. Pass at least one.")
    return array


def _real(values: Any) -> Floats:
    """NumPy would drop an imaginary part, and read the numbers under a mask."""
    array: NDArray[np.complex128] = np.ma.filled(np.ma.asarray(values, dtype=complex), np.nan)
    if array.imag.any():
        raise ValueError("some are complex")
    return array.real


def _collect_terms(
    observables: ObservablesArray, active: list[int]
) -> tuple[Terms, csr_array, Floats, dict[str, str]]:
    """The `terms`, `coefficients`, `constants` and `as_written` of an `Estimand`."""
    paulis = [_as_paulis(item) for item in observables.sparse_observables_array().flat]
    if sum(item.num_terms for item in paulis) > MAX_TERMS:
        raise LimitError(f"The pub has over {MAX_TERMS:,} Pauli terms. Split it into several.")
    coefficients = np.concatenate([np.real(item.coeffs) for item in paulis])
    owners = np.repeat(np.arange(len(paulis)), [item.num_terms for item in paulis])
    lengths = np.concatenate([np.diff(item.boundaries) for item in paulis]).astype(np.intp)
    terms = np.zeros((len(coefficients), max(observables.num_qubits, 1)), dtype=np.uint8)
    qubits = np.concatenate([item.indices for item in paulis])
    letters = np.concatenate([item.bit_terms for item in paulis])
    terms[np.repeat(np.arange(len(terms)), lengths), qubits] = _CODES[letters]

    # An idle qubit stays in |0>, where Z is 1 and X and Y average to 0.
    idle = np.ones(terms.shape[1], dtype=bool)
    idle[active] = False
    vanishes = ((terms[:, idle] == X) | (terms[:, idle] == Y)).any(axis=1)
    as_written = {}
    for owner in np.unique(owners[terms[:, idle].any(axis=1)]).tolist():
        own = slice(*np.searchsorted(owners, [owner, owner + 1]))
        acts, weights = terms[own].any(axis=1), coefficients[own]
        as_written[str(owner)] = describe_sum(terms[own][acts], weights[acts], weights[~acts].sum())
    terms[:, idle] = IDENTITY
    varies = terms.any(axis=1)
    constants = np.bincount(owners, coefficients * (~varies & ~vanishes), len(paulis))
    kept = varies & ~vanishes
    terms, columns = distinct(terms[kept])
    shape = len(paulis), len(terms)
    matrix = csr_array((coefficients[kept], (owners[kept], columns)), shape=shape)
    needed = np.flatnonzero(abs(matrix).sum(axis=0))
    if len(needed) < len(terms):
        matrix = matrix[:, needed]
    return terms[needed], matrix, constants.astype(float), as_written


def _as_paulis(observable: SparseObservable) -> SparseObservable:
    projectors = np.asarray(observable.bit_terms) > SparseObservable.BitTerm.Y
    if not projectors.any():
        return observable
    per_term = np.diff(np.append(0, np.cumsum(projectors))[np.asarray(observable.boundaries)])
    if np.exp2(np.minimum(per_term, 64)).sum() > MAX_TERMS:
        raise LimitError(
            f"A projector on {per_term.max()} qubits expands to over {MAX_TERMS:,} Pauli terms. "
            "Use a Sampler for the probability of one outcome."
        )
    return observable.as_paulis()
