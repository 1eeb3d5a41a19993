"""Measuring terms in commuting groups, each after a few more gates."""

from __future__ import annotations

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import generate_preset_pass_manager
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from quiesce._core import pauli as kernel
from quiesce._core.execution import group_commuting
from quiesce._core.grouping import guests
from quiesce.circuits.diagonal import diagonalising_circuits, inverse
from quiesce.circuits.exposure import exposures
from quiesce.circuits.layered import Indices, Layered
from quiesce.circuits.paulis import Transfers
from quiesce.circuits.structure import tally
from quiesce.device import Device
from quiesce.layouts.pattern import Pattern
from quiesce.layouts.space import Space
from quiesce.planning import sharing
from quiesce.planning.data import Floats
from quiesce.planning.plan import Problem, StateForecast, ends_first
from quiesce.planning.sharing import ProductState, Sharing
from quiesce.terms import Terms, Z, on_qubits

GROUPINGS = ("auto", "qubit-wise", "commuting")
_FEWEST_BASES = 20  # for "auto" to look further
_WORTHWHILE = 0.75  # of the error; more circuits cost time to plan, load and simulate
_HIDDEN = 0.1  # the size of the terms that a product state puts at zero
_LEFT = 0.05  # of a bias, after mitigation
_CROWDED = 1.5  # waits add about half to the noise of a few gates


class _Group(NamedTuple):
    """The terms that one basis measures. The first `own` belong to it, and the rest are shared."""

    members: Indices
    own: int
    gates: Layered | None = None  # not yet in the device's own
    images: Terms | None = None  # of the members
    signs: Floats | None = None
    decay: float = 0.0  # that the gates add


class CommutingGroups(NamedTuple):
    """One way to measure a problem's terms. It is the same whatever the method."""

    problem: Problem  # on a layout where couplers join the groups' wires
    groups: list[_Group]
    sharing: Sharing
    qubit_wise: Sharing | None  # the alternative that the groups must beat, if there is one


def product_state_of(problem: Problem) -> ProductState:
    translation = problem.translation
    wires = np.eye(translation.layered.width, dtype=np.uint8) * Z
    readout = problem.device.readout_factors(wires, translation.layout)
    decay = replace(problem.variant(), terms=wires).gate_decay(problem)
    return problem.sweep.product_state(translation.layered, readout).faded(decay)


def commuting_groups(given: Problem, grouping: str) -> CommutingGroups | None:
    """The terms in commuting groups, or None if there is no reason to add gates for any."""
    forced = grouping == "commuting"
    bases = len(sharing.sorted_insertion(given.terms, given.importance))
    if grouping == "qubit-wise" or bases < (2 if forced else _FEWEST_BASES):
        return None
    if not forced and (given.precision == 0 or len(given.terms) > sharing.MOST_SHARED):
        return None
    problem = _on_connected_qubits(given)
    product_state = product_state_of(problem)
    terms = problem.wire_terms
    groups = _groups(problem, product_state, forced=forced)
    if all(group.gates is None for group in groups):
        return None
    members = [group.members for group in groups]
    own = [group.own for group in groups]
    covariances = [_covariance(product_state, terms[g.members], g.decay) for g in groups]
    means = product_state.means(terms)
    shares = sharing.shared(members, own, covariances, problem.coefficients, means)
    rival = None if forced else sharing.qubit_wise(terms, problem.coefficients, product_state)
    return CommutingGroups(problem, groups, shares, rival)


def regrouped(given: Problem, found: CommutingGroups | None, *, mitigated: bool) -> list[Problem]:
    """A problem for each commuting group, or just the `given` one if they do not pay."""
    if found is None:
        return [given]
    if found.qubit_wise is not None:
        error = _error(found.problem, found.groups, found.sharing, mitigated)
        if error > _WORTHWHILE * _error(found.problem, [], found.qubit_wise, mitigated):
            return [given]
    return _subproblems(found.problem, found.groups, found.sharing)


def _on_connected_qubits(problem: Problem) -> Problem:
    """If the circuit falls into pieces, on a layout where couplers join them, if there is one."""
    translation = problem.translation
    counts, width = tally(translation.layered), translation.layered.width
    edges = Pattern.from_tally(counts, range(width)).edges
    pieces, piece_of = connected_components(
        csr_array((np.ones(len(edges)), edges.T), (width,) * 2), False
    )
    names = [name for name, table in problem.device.gates.items() if table.qubits.shape[1] == 2]
    if pieces == 1 or translation.pinned or not names:
        return problem
    degrees = np.bincount(edges.ravel(), minlength=width)
    for piece in range(1, pieces):
        links = product(
            np.flatnonzero(piece_of < piece).tolist(), np.flatnonzero(piece_of == piece).tolist()
        )
        a, b = min(
            links,
            key=lambda ends: (np.maximum(degrees[list(ends)], 1).sum(), abs(ends[0] - ends[1])),
        )
        counts[names[0], (a, b)] += 1
        degrees[[a, b]] += 1
    found = Space.of(Pattern.from_tally(counts, range(width)), problem.device, readout=True).best()
    if not len(found):
        return problem
    moved = replace(translation, layout=tuple(found.layouts[0].tolist()), pinned=True)
    return replace(problem, translator=lambda *_: moved)


def _groups(problem: Problem, product_state: ProductState, *, forced: bool) -> list[_Group]:
    """The commuting groups whose gates pay, and then qubit-wise groups of the other terms."""
    terms, sizes, device = problem.wire_terms, problem.importance, problem.device
    layout = np.array(problem.translation.layout)
    errors = np.append(device.coupler_errors, 1)[device.arc_index(layout[:, None], layout)]
    couplers = np.argwhere(np.triu(errors < 1))
    commuting = sharing.sorted_insertion(terms, sizes, group_commuting)
    circuits = diagonalising_circuits([terms[own] for own in commuting], len(layout), couplers)
    shares_terms = len(terms) <= sharing.MOST_SHARED
    order = sharing.largest_first(sizes)
    is_sure = sharing.is_sure(product_state.means(terms))

    groups, left_over = [], []
    for own, gates in zip(commuting, circuits, strict=True):
        if gates is None or not gates.pairs.any():
            left_over.append(own)
            continue
        considered = np.arange(len(terms)) if shares_terms else own
        places = own if shares_terms else np.arange(len(own))
        flat, signs = kernel.origins(Transfers.of(inverse(gates)), terms[considered])
        images = flat.reshape(len(considered), -1)
        decay = _added_decay(gates, images[places], layout, device)
        if not forced and not _gates_pay(problem, product_state, own, decay):
            left_over.append(own)
            continue
        if shares_terms:
            others = guests(images, own, order)
            places = np.append(own, others[~is_sure[others] | (decay == 0)])
        groups.append(
            _Group(considered[places], len(own), gates, images[places], signs[places], decay)
        )
    if left_over:
        left = np.concatenate(left_over)
        for part in sharing.sorted_insertion(terms[left], sizes[left]):
            members = left[part]
            if shares_terms:
                members = np.append(members, guests(terms, members, order))
            groups.append(_Group(members, len(part)))
    return groups


def _added_decay(gates: Layered, images: Terms, layout: Indices, device: Device) -> float:
    """The terms' mean decay in a group's gates, with each `cx` as noisy as the device's own gate.

    Most groups are turned down, so none is translated before it is chosen.
    """
    pairs = [name for name, table in device.gates.items() if table.qubits.shape[1] == 2]
    native = min(pairs, key=lambda name: name not in ("cx", "cz", "ecr"))
    renamed = replace(gates, names=tuple(native if name == "cx" else name for name in gates.names))
    return _CROWDED * exposures(renamed, images).scores(layout, device, crowded=True).mean()


def _gates_pay(problem: Problem, product_state: ProductState, own: Indices, decay: float) -> bool:
    """Whether a group is better measured at once, after noisy gates, than qubit-wise in parts."""
    terms, columns = problem.wire_terms[own], problem.coefficients[:, own].toarray()

    def spread(part: Indices, decay: float) -> float:
        covariance = _covariance(product_state, terms[part], decay)
        return float(np.sqrt(np.sum(columns[:, part] @ covariance * columns[:, part])))

    parts = sharing.sorted_insertion(terms, problem.importance[own])
    apart = sum(spread(part, 0.0) for part in parts)
    return spread(np.arange(len(own)), decay) <= _WORTHWHILE * apart


def _covariance(product_state: ProductState, terms: Terms, decay: float) -> Floats:
    """Noise in the added gates makes part of the shots random, and the rest must be scaled up."""
    added = np.expm1(2 * decay) * np.eye(len(terms))
    return product_state.covariance(terms) * np.exp(decay) + added


def _error(problem: Problem, groups: list[_Group], found: Sharing, mitigated: bool) -> float:
    """The expected error of a way to measure: its shot noise, and the bias from its gates."""
    sizes = problem.importance * np.hypot(found.means, _HIDDEN)
    lost = [
        g.decay * np.linalg.norm(sizes[g.members] * w)
        for g, w in zip(groups, found.weights, strict=False)
    ]
    bias = np.sum(lost) * (_LEFT if mitigated else 1)
    spread = float(found.spreads.sum())
    if problem.shots:
        return float(np.hypot(spread * (2 if mitigated else 1) / np.sqrt(problem.shots), bias))
    # The cost is then in shots, and the bias must stay under the precision.
    return spread * (1 + float(bias / (problem.precision or 1)) ** 2)


def _subproblems(problem: Problem, groups: list[_Group], found: Sharing) -> list[Problem]:
    """One for each group that has gates of its own, and one for all the others together."""
    translation, count = problem.translation, len(problem.terms)
    wires = tuple(range(translation.layered.width))
    # A group's gates may reach wires that routing added. Those count as further qubits.
    ends = tuple(ends_first(translation.end, wires))
    qubits = [ends.index(wire) for wire in wires]

    def subproblem(
        layered: Layered, terms: Terms, members: Indices, weights: Floats, spread: float
    ) -> Problem:
        reading = csr_array((weights, (members, np.arange(len(members)))), (count, len(members)))
        # All groups stay on one layout, where their gates fit, and share its readout calibration.
        own = replace(translation, layered=layered, start=ends, end=ends, pinned=True)
        circuit = QuantumCircuit(len(ends), layered.circuit.num_clbits)
        circuit.compose(layered.circuit, qubits, inplace=True)
        return problem.reduced(
            reading,
            circuit=circuit,
            terms=on_qubits(terms, ends),
            translator=lambda *_: own,
            state=StateForecast(spread, found.means[members]),
            unturned_terms=problem.terms[members],
        )

    target = problem.device.uncoupled_target
    translator = generate_preset_pass_manager(optimization_level=1, target=target)
    problems, plain, spread = [], np.zeros(count), 0.0
    for group, weights, own in zip(groups, found.weights, found.spreads.tolist(), strict=True):
        if group.gates is None or group.images is None or group.signs is None:
            plain[group.members] += weights
            spread += own
            continue
        gates = Layered.of(translator.run(group.gates.circuit))
        joined, rows = translation.layered.adopt(gates, wires)
        layered = joined.with_rows(np.concatenate([joined.rows, rows]))
        signed = weights * group.signs
        problems.append(subproblem(layered, group.images, group.members, signed, own))
    members = np.flatnonzero(plain)
    if len(members):
        terms = problem.wire_terms[members]
        problems.append(subproblem(translation.layered, terms, members, plain[members], spread))
    return problems
