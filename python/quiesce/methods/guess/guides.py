"""The circuits and symmetries that guide a run: derived twins, or those that the user gives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import isclose
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from scipy.sparse import block_diag, csr_array, diags_array
from scipy.sparse.linalg import lsqr

from quiesce.circuits.layered import Holder, Indices, Layered
from quiesce.circuits.operators import read_operator
from quiesce.circuits.paulis import Floats
from quiesce.errors import InputError, NotApplicableError
from quiesce.methods.guess.symmetries import Verdict, find_symmetries, follow
from quiesce.methods.guess.twins import derive_twins, read_twin, translate_together
from quiesce.planning.plan import Problem
from quiesce.planning.translation import Translation
from quiesce.terms import Terms, describe

_AGREEMENT = 1e-3  # relative; lets a value be typed to a few digits
_FAINTEST = 1e-3  # of a symmetry's largest possible value; below it, nothing could be learned


@dataclass(frozen=True, eq=False)
class Probe(Holder):
    """A circuit on wires, and the terms to measure in it."""

    terms: Terms
    ideal: Floats  # values that give each symmetry its own; for forecasts of the cost
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Guides:
    """Symmetries, each a combination of the probes' terms whose ideal value is 1."""

    translation: Translation  # of the problem; the probes have its two-qubit gates, in order
    probes: list[Probe]
    combinations: csr_array  # (symmetries, all probes' terms)
    names: list[str]
    own: Indices  # for each of the problem's terms, its own symmetry, or -1 to learn from all


@dataclass(frozen=True, eq=False)
class Claim:
    """An operator that a user says is conserved. Its constant part is taken out of `value`."""

    name: str
    num_qubits: int
    terms: Terms
    weights: Floats
    value: float | None


def is_auto(symmetries: Any) -> bool:
    """Whether the option asks for the symmetries to be found."""
    return isinstance(symmetries, str) and symmetries == "auto"


def read_claims(symmetries: Any) -> list[Claim]:
    """Read an operator, an (operator, value) pair, or a list of either."""
    if _is_pair(symmetries) or not isinstance(symmetries, list | tuple):
        symmetries = [symmetries]
    if not symmetries:
        raise InputError("The list of symmetries is empty. Leave the option out to derive twins.")
    claims = []
    for number, entry in enumerate(symmetries):
        operator, value = entry if _is_pair(entry) else (entry, None)
        terms, weights = read_operator(operator, "symmetry")
        acts = terms.any(axis=1)
        if not acts.any():
            raise InputError("A constant does not decay. Give a symmetry with Pauli terms.")
        if value is not None:
            if not np.isfinite(value):
                raise InputError(f"A symmetry's value must be finite, not {value!r}.")
            value = float(value - weights[~acts].sum())
        name = describe(terms[acts][0]) if acts.sum() == 1 else f"sum {number}"
        claims.append(Claim(name, terms.shape[1], terms[acts], weights[acts], value))
    return claims


def _is_pair(entry: Any) -> bool:
    numbers = int | float | np.integer | np.floating
    return isinstance(entry, list | tuple) and len(entry) == 2 and isinstance(entry[1], numbers)


def derived(problem: Problem, limit: int) -> Guides:
    """Twins for the problem's terms, the most important first."""
    order = np.argsort(-problem.importance, kind="stable")
    terms = problem.wire_terms[order]
    twins = derive_twins(_at_rest(problem), terms, problem.device, limit=limit)
    served = order[np.concatenate([twin.terms for twin in twins])]
    probes = [
        Probe(
            twin.layered,
            terms[twin.terms],
            twin.values,
            np.hypot.reduce(problem.importance[order[twin.terms]]),
        )
        for twin in twins
    ]
    values = np.concatenate([twin.values for twin in twins])
    return _term_guides(problem, problem.translation, probes, served, values)


def supplied(problem: Problem, twin: Any, symmetries: Any, *, check: bool) -> Guides:
    """The user's symmetries, or else the problem's terms, in their twin or else the circuit."""
    if twin is None:
        source, translation = problem.circuit, problem.translation
        measured = translation.layered
    else:
        source = read_twin(problem, twin)
        translation, measured = translate_together(problem, source)
    if symmetries is None:
        return _conserved_terms(problem, source, translation, measured)

    claims = _found_claims(source) if is_auto(symmetries) else read_claims(symmetries)
    for claim in claims:
        if claim.num_qubits != source.num_qubits:
            raise InputError(
                f"The symmetry {claim.name} is on {claim.num_qubits} qubits, but the circuit has "
                f"{source.num_qubits}. For a transpiled circuit, use its apply_layout."
            )
    idle = np.array(translation.end) < 0
    blocks, rows = [], []
    for claim, value in zip(claims, _values(source, claims, check), strict=True):
        # An idle qubit stays in |0⟩ and is not measured: Z is 1 there, and X and Y are 0.
        possible = (claim.terms[:, idle] % 3 == 0).all(axis=1)
        acts = claim.terms[:, ~idle].any(axis=1)
        value -= claim.weights[possible & ~acts].sum()
        weights = claim.weights[possible & acts]
        if not len(weights) or abs(value) <= _FAINTEST * np.abs(weights).sum():
            raise InputError(
                f"The symmetry {claim.name} has the value zero on the active qubits, constants "
                "aside, so it cannot decay. Give another, or leave the option out to derive twins."
            )
        blocks.append(weights[None] / value)
        rows.append(translation.map_terms(claim.terms[possible & acts]))
    terms, columns = np.unique(np.concatenate(rows), axis=0, return_inverse=True)
    combinations = csr_array(block_diag(blocks)) @ csr_array(
        (np.ones(columns.size), (np.arange(columns.size), columns.ravel()))
    )
    names = [claim.name for claim in claims]
    own = np.full(len(problem.terms), -1)
    ideal = lsqr(combinations, np.ones(len(claims)))[0]
    return Guides(translation, [Probe(measured, terms, ideal)], combinations, names, own)


def _term_guides(
    problem: Problem, translation: Translation, probes: list[Probe], served: Indices, values: Floats
) -> Guides:
    own = np.full(len(problem.terms), -1)
    own[served] = np.arange(len(served))
    names = [describe(term) for term in problem.terms[served]]
    return Guides(translation, probes, csr_array(diags_array(1 / values)), names, own)


def _at_rest(problem: Problem) -> Layered:
    """The translation with its parameters at zero, so that one twin serves every set of them."""
    layered = problem.translation.layered
    try:
        return layered.bound(dict.fromkeys(layered.parameters, 0.0))
    except (ArithmeticError, RuntimeError, TypeError):  # an angle such as 1/θ
        return problem.sweep.typical(layered)


def _generic(circuit: QuantumCircuit, draw: int) -> QuantumCircuit:
    """The circuit at arbitrary parameters, since a symmetry must hold for all."""
    angles = np.random.default_rng(draw).uniform(0.2, 1.0, circuit.num_parameters)
    return circuit.assign_parameters(angles)


def _judge(circuit: QuantumCircuit, operators: Sequence[tuple[Terms, Floats]]) -> list[Verdict]:
    """Each operator's verdict. One whose value depends on the parameters is not conserved."""
    verdicts = follow(_generic(circuit, 0), operators)
    if not circuit.num_parameters:
        return verdicts
    others = follow(_generic(circuit, 1), operators)
    return [
        verdict
        if np.isclose(verdict.value, other.value)
        else Verdict(np.nan, verdict.fault or "a gate whose angle is a parameter")
        for verdict, other in zip(verdicts, others, strict=True)
    ]


def _found_claims(circuit: QuantumCircuit) -> list[Claim]:
    terms = find_symmetries(_generic(circuit, 0))
    if not len(terms):
        raise NotApplicableError(
            "The circuit conserves no Pauli term with a non-zero value. Leave the option "
            "symmetries out to derive twins, or give a conserved sum of terms."
        )
    return [Claim(describe(term), len(term), term[None], np.ones(1), None) for term in terms]


def _values(circuit: QuantumCircuit, claims: list[Claim], check: bool) -> list[float]:
    """Each symmetry's ideal value, as claimed or as computed."""
    judged = [claim for claim in claims if check or claim.value is None]
    verdicts = _judge(circuit, [(c.terms, c.weights) for c in judged]) if judged else []
    computed = {}
    for claim, verdict in zip(judged, verdicts, strict=True):
        computed[claim] = verdict.value
        if claim.value is None:
            holds = verdict.fault is None
        else:
            holds = isclose(verdict.value, claim.value, rel_tol=_AGREEMENT, abs_tol=1e-9)
        if not holds and verdict.fault:
            raise InputError(
                f"The circuit breaks the symmetry {claim.name} at {verdict.fault}. Leave the "
                "option out to derive twins; or, if you know its value all the same, give it "
                "with check=False."
            )
        if not holds:
            raise InputError(
                f"The symmetry {claim.name} has the value {verdict.value:.6g}, not "
                f"{claim.value:.6g} (constants aside). Correct the value or leave it out."
            )
    return [computed.get(claim, claim.value or 0.0) for claim in claims]


def _conserved_terms(
    problem: Problem, twin: QuantumCircuit, translation: Translation, measured: Layered
) -> Guides:
    """The guides from those of the problem's terms that the user's twin conserves."""
    verdicts = _judge(twin, [(term[None], np.ones(1)) for term in problem.terms])
    served = np.flatnonzero([not v.fault and abs(v.value) > _FAINTEST for v in verdicts])
    if not len(served):
        name, fault = describe(problem.terms[0]), verdicts[0].fault
        cause = f"it breaks {name} at {fault}" if fault else f"{name} has the value zero there"
        raise InputError(
            f"The twin conserves none of the measured terms with a non-zero value: {cause}. "
            "Correct it, or leave the option out to derive twins."
        )
    values = np.array([verdicts[term].value for term in served])
    probe = Probe(measured, translation.map_terms(problem.terms[served]), values)
    return _term_guides(problem, translation, [probe], served, values)
