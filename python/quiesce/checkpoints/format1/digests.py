"""The digest by which format 1 knows a job."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Clbit
from qiskit.circuit.classical import expr
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from scipy.sparse import csr_array

from quiesce.checkpoints.lasting import circuit_digest
from quiesce.circuits.nested import keep, rewrite
from quiesce.planning.pubs import Estimand, Pub

_PASSIVE = ("barrier", "delay", "global_phase")
_OPTIONS: dict[str, Any] = {"twirling": True, "readout": True, "decoupling": None, "pack": False}
_OPTIONS |= {"shots": None, "check": False, "job_shots": 10_000_000}
_FOLDS = {"folding": "gate", "amplifier": None, "readouts": True, "resets": None}
_FOLDS |= {"preparation": False}
_METHODS: dict[str, dict[str, Any]] = {
    "auto": {},
    "none": {},
    "ff": {"recipe": "cone", "score": "calibration", "layouts": 8, "selection": "binary"}
    | {"tradeoff": 0.1, "eta": None, "probes": 8, "probe_share": 0.25},
    "clp": {"channels": ("total",), "one_qubit": "merged", "rings": None, "ring_size": None}
    | {"extrapolator": "exponential", "max_overhead": 20.0},
    "balanced": {"max_overhead": 3.0, "max_layouts": 100, "drift": 0.3, "snapshots": ()}
    | {"extrapolator": "exponential"},
    "zne": _FOLDS | {"factors": None, "extrapolator": "adaptive", "degree": 2},
    "vns": _FOLDS
    | {"order": None, "layers": None, "g": "variance", "s_min": None, "tolerance": None},
    "guess": {"factors": None, "model": "exponential", "fallback": True, "gain_prior": True}
    | {"twin": None, "symmetries": None, "check": True, "max_twins": 16, "postselect": False}
    | {"remeasure": 0},
}


def read(given: Sequence[tuple[Pub, QuantumCircuit, Any]]) -> tuple[bytes, list[Estimand]]:
    """The pubs' digests and questions, from the user's own circuits and observables."""
    try:
        circuits = [_stripped(circuit) for _, circuit, _ in given]
        estimands = [_estimand(p, o, c) for (p, _, o), c in zip(given, circuits, strict=True)]
    except Exception:  # that release refused these pubs
        return b"", []
    precisions = [pub.precision for pub, _, _ in given]
    return b"".join(map(_pub_digest, circuits, estimands, precisions)), estimands


def recognise(
    job: str,
    asked: bytes,
    settings: Mapping[str, Any],
    chosen: Sequence[str],
    backends: Sequence[list[str]],
) -> dict[str, Any] | None:
    """The settings that `job` began with, or None if it is another job.

    A setting that is not `chosen` stands at today's default, which the program may or may not
    have spelled out.
    """
    name = settings["method"]
    if name not in _METHODS:
        return None
    usual = _OPTIONS | {f"method.{key}": value for key, value in _METHODS[name].items()}
    # Options that are objects, such as functions, were left out of the digest.
    values = {key: [value] for key, value in usual.items()}
    for key in usual.keys() & settings.keys():
        if repr(settings[key]) != repr(usual[key]):
            values[key] = [settings[key]] + values[key] * (key not in chosen)
    for combination in product(*values.values()):
        own = dict(zip(usual, combination, strict=True))
        departures = sorted(
            (key.removeprefix("method."), repr(value))
            for key, value in own.items()
            if key not in _OPTIONS and repr(value) != repr(usual[key])
        )
        method = None if name == "auto" else (name, departures)
        options = tuple(own[key] for key in _OPTIONS)
        for where in (backends, backends[:1]):  # the earliest do not say where shots came from
            if hashlib.blake2b(repr((method, options, *where)).encode() + asked).hexdigest() == job:
                return {key: own[key] for key in own if key in settings} | {"method": name}
    return None


def _pub_digest(circuit: QuantumCircuit, estimand: Estimand, precision: float | None) -> bytes:
    matrix = estimand.coefficients
    state = hashlib.blake2b(circuit_digest(circuit) + repr(precision).encode())
    for array in (estimand.terms, matrix.data, matrix.indices, matrix.indptr):
        state.update(array.tobytes())
    shapes = repr((estimand.observables_shape, estimand.values_shape)).encode()
    numbers = estimand.values.tobytes() + estimand.constants.tobytes()
    return hashlib.blake2b(state.digest() + shapes + numbers).digest()


def _stripped(circuit: QuantumCircuit) -> QuantumCircuit:
    """Without boxes, final measurements, or the resets of an `initialize` on fresh qubits."""
    circuit = _unwrapped(circuit)
    kept, busy, measures = [], set[object](), "measure" in circuit.count_ops()
    for item in reversed((circuit if measures else circuit.copy()).data):
        bits = {*item.qubits, *item.clbits}
        if not (measures and item.name in ("measure", "barrier") and busy.isdisjoint(bits)):
            kept.append(item)
            if item.name not in _PASSIVE:
                busy.update(bits, circuit.clbits if item.name == "store" else _bits_read(item))
    lean, used = circuit.copy_empty_like(), set[object]()
    for item in reversed(kept):
        if item.name == "initialize" and used.isdisjoint(item.qubits):
            body = item.operation.definition.copy()
            body.data = [step for step in body.data if step.name != "reset"]
            lean.compose(body, item.qubits, inplace=True)
        else:
            lean.append(item, copy=False)
        if item.name not in _PASSIVE:
            used.update(item.qubits)
    return lean


def _bits_read(item: Any) -> list[Clbit]:
    operation = item.operation if item.is_control_flow() else None
    subject = getattr(operation, "condition", getattr(operation, "target", None))
    if subject is None:
        return []
    subject = expr.lift(subject[0] if isinstance(subject, tuple) else subject)
    owners = [node.var for node in expr.iter_vars(subject) if not node.standalone]
    return [bit for owner in owners for bit in ([owner] if isinstance(owner, Clbit) else owner)]


def _unwrapped(circuit: QuantumCircuit) -> QuantumCircuit:
    if not any(i.is_control_flow() or (i.clbits and i.name != "measure") for i in circuit.data):
        return circuit
    return rewrite(circuit, _write_unwrapped)


def _write_unwrapped(flat: QuantumCircuit, item: CircuitInstruction) -> None:
    if item.is_control_flow():
        body = item.operation.body if item.name == "box" else None
    else:
        body = getattr(item.operation, "definition", None) if item.clbits else None
    if body is None:
        keep(flat, item)
    else:
        flat.compose(_unwrapped(body), item.qubits, item.clbits, inplace=True, inline_captures=True)


def _active(circuit: QuantumCircuit) -> set[int]:
    active: set[int] = set()
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        if item.is_control_flow():
            active.update(qubits[q] for block in item.operation.blocks for q in _active(block))
        elif item.name not in _PASSIVE:
            active.update(qubits)
    return active


def _estimand(pub: Pub, observables: Any, circuit: QuantumCircuit) -> Estimand:
    if isinstance(observables, ObservablesArray):
        items = list(observables.sparse_observables_array().flat)
    else:
        array = ObservablesArray(observables, num_qubits=0, validate=False)
        items = [_coerced(item) for item in array.sparse_observables_array().flat]
    paulis = [
        item.as_paulis() if (np.asarray(item.bit_terms) > 3).any() else item for item in items
    ]
    coefficients = np.concatenate([np.real(item.coeffs) for item in paulis])
    owners = np.repeat(np.arange(len(paulis)), [item.num_terms for item in paulis])
    lengths = np.concatenate([np.diff(item.boundaries) for item in paulis]).astype(np.intp)
    terms = np.zeros((len(coefficients), max(circuit.num_qubits, 1)), dtype=np.uint8)
    qubits = np.concatenate([item.indices for item in paulis])
    letters = np.array([0, 3, 1, 2])[np.concatenate([item.bit_terms for item in paulis])]
    terms[np.repeat(np.arange(len(terms)), lengths), qubits] = letters
    idle = ~np.isin(np.arange(terms.shape[1]), list(_active(circuit)))
    stays = ~np.isin(terms[:, idle], (1, 2)).any(axis=1)
    terms[:, idle] = 0
    constants = np.bincount(owners, coefficients * (~terms.any(axis=1) & stays), len(paulis))
    kept = terms.any(axis=1) & stays
    terms = terms[kept]
    rows = terms.view(f"V{terms.shape[1]}").ravel()
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    order = np.argsort(first)
    places = owners[kept], np.argsort(order)[inverse]
    matrix = csr_array((coefficients[kept], places), shape=(len(paulis), len(first)))
    needed = np.flatnonzero(abs(matrix).sum(axis=0))
    return replace(
        pub.estimand,
        terms=terms[first[order][needed]],
        coefficients=matrix[:, needed] if len(needed) < len(first) else matrix,
        constants=constants.astype(float),
    )


def _coerced(item: Any) -> SparseObservable:
    if isinstance(item, SparsePauliOp):
        item = SparseObservable.from_sparse_pauli_op(item)
    sizes = [*item.values()] if isinstance(item, Mapping) else getattr(item, "coeffs", [1])
    largest = np.abs(sizes).max(initial=0)
    if not 0 < largest < 0.01:
        return ObservablesArray.coerce_observable(item)
    unit = 2.0 ** np.frexp(largest)[1]
    scaled = {k: v / unit for k, v in item.items()} if isinstance(item, Mapping) else item / unit
    return ObservablesArray.coerce_observable(scaled) * unit
