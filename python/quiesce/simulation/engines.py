"""Choosing the cheapest engine that can hold a circuit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

from quiesce.circuits.layered import Kind, Layered
from quiesce.errors import LimitError
from quiesce.noise.noisy import CLASSICAL, Noisy
from quiesce.noise.timeline import Timeline
from quiesce.simulation import aer, branches, clifford, dense, flow, mixture, propagation, truncated
from quiesce.simulation.evolution import Evolution, Request, Solution
from quiesce.simulation.ring import Ring

Engine: TypeAlias = Callable[[Evolution], Solution]

_ALWAYS_DENSE = 9  # qubits: milliseconds at any usual depth
_SMALL_CONE = 11
_SHORT_REACH = 4
_QUICK_SWAPS = 5000
_CHEAP_RING = 2e10  # multiply-adds: about a second
_ZZ_APART = ", ZZ as dephasing"
_NOT_COHERENT = (
    "The circuit is too wide and too far from a chain for coherent ZZ, so the simulation dephased "
    "each coupled qubit by itself instead. Values may be off by as much as ZZ moves them. Twirl "
    "the circuit, or use a chain or at most 13 qubits."
)


@dataclass(frozen=True, eq=False)
class _NoisyRequest:
    """A circuit with its noise written out, and how its ZZ was approximated."""

    noisy: Noisy
    request: Request
    zz_error: float = 0.0  # a bound on the effect of treating the weakest ZZ as dephasing
    all_zz_apart: bool = False  # no engine could hold ZZ, so all of it is dephasing


def solve(layered: Layered, request: Request) -> Solution:
    """Measure a circuit that is `runnable`."""
    prepared = _with_noise(layered, request)
    noisy, request = prepared.noisy, prepared.request
    if request.injection:
        noisy = noisy.with_injection(request.injection)
    if request.placement.model.lifelike.leakage:
        solution = mixture.solve(noisy, request, _solve)
    else:
        solution = _solve(noisy, request)
    engine = solution.engine
    warnings = []
    if prepared.all_zz_apart:
        engine += _ZZ_APART
        if not request.placement.twirling:
            warnings.append(_NOT_COHERENT)
    error = max(solution.error, prepared.zz_error)
    return replace(solution, engine=engine, error=error, warnings=warnings)


def check(layered: Layered, request: Request) -> None:
    """Raise a `LimitError` if no engine can hold the circuit. Nothing is evolved."""
    if layered.width <= branches.MAX_WIDTH or not layered.where(*CLASSICAL).any():
        return
    prepared = _with_noise(layered, request)
    try:
        branches.check_width(layered.width)
    except LimitError as limit:
        aer.check(prepared.noisy, prepared.request, instead_of=str(limit))


def _with_noise(layered: Layered, request: Request) -> _NoisyRequest:
    if not request.placement.model.lifelike.is_timed:
        return _NoisyRequest(Noisy.plain(layered, request.placement), request)
    timeline = Timeline.of(layered, request.placement)
    request = replace(request, waits=timeline.trailing)
    # Most phases last for one short pulse, and each would cost as much as a gate.
    light, error = timeline.lightest(request.tolerance / 2)
    noisy = timeline.apart(light).noisy()
    joint = timeline.joint
    if (joint == light).all() or _holds_zz(noisy, request):
        return _NoisyRequest(noisy, request, zz_error=error)
    return _NoisyRequest(timeline.apart(joint).noisy(), request, all_zz_apart=True)


def _holds_zz(noisy: Noisy, request: Request) -> bool:
    """Whether some engine can hold the circuit with its ZZ.

    ZZ joins all neighbours all the time, so there are no small light cones to fall back on.
    """
    if noisy.where(*CLASSICAL).any():
        return noisy.layered.width <= branches.MAX_WIDTH
    if noisy.layered.width <= dense.MAX_WIDTH or _is_clifford(noisy):
        return True
    blocks = Evolution.build(noisy, request).blocks
    return blocks.width <= dense.MAX_WIDTH or blocks.reach <= 2


def _is_clifford(noisy: Noisy) -> bool:
    layered = noisy.layered
    gates = (layered.rows["kind"] <= Kind.GATE) & (layered.rows["a"] >= 0)
    return bool(noisy.transfers.is_clifford[gates].all())


def _solve(noisy: Noisy, request: Request) -> Solution:
    if not noisy.where(*CLASSICAL).any():
        evolution = Evolution.build(noisy, request)
        return _choose(evolution)(evolution)
    try:
        return branches.solve(flow.read(noisy), request)
    except LimitError as limit:
        return aer.solve(noisy, request, instead_of=str(limit))


def _choose(evolution: Evolution) -> Engine:
    width = evolution.blocks.width
    blocks = len(evolution.blocks.pairs)
    if not blocks:
        return dense.solve_product
    if width <= _ALWAYS_DENSE:
        return dense.solve
    if evolution.sequence.is_clifford:
        return _clifford
    return _choose_general(evolution)


def _choose_general(evolution: Evolution) -> Engine:
    """The cheapest exact engine if any is affordable, and otherwise one that truncates."""
    width = evolution.blocks.width
    blocks = len(evolution.blocks.pairs)
    widest_cone = max(mask.bit_count() for mask in evolution.cones)
    exact: dict[Engine, float] = {}
    if width <= dense.MAX_WIDTH:
        exact[dense.solve] = dense.cost(width, blocks)
    if evolution.request.exact and widest_cone <= _SMALL_CONE:
        sizes = [mask.bit_count() for mask in dense.clusters(evolution)]
        exact[dense.solve_cones] = sum(dense.cost(n, blocks * n / width) for n in sizes)
    ring = Ring.plan(evolution)
    if ring is not None:
        cost = ring.cost(evolution)
        if exact or cost < _CHEAP_RING:
            exact[ring.solve] = cost
    if exact:
        return min(exact, key=exact.__getitem__)
    if widest_cone <= _SMALL_CONE:
        return _forward_or_cones
    return _choose_approximate(evolution, widest_cone)


def _choose_approximate(evolution: Evolution, widest_cone: int) -> Engine:
    """Matrix products for a circuit that is close to a chain, and Pauli propagation otherwise.

    The *reach* is how far apart the two qubits of a gate lie, once all qubits are put in a line.
    """
    reach, swaps = 1, 0
    for line, _ in truncated.lines(evolution):
        reach = max(reach, line.reach)
        swaps = swaps + truncated.swaps([line])
        if reach > _SHORT_REACH:
            break
    if reach > _SHORT_REACH and widest_cone <= dense.MAX_WIDTH:
        return dense.solve_cones
    if reach > _SHORT_REACH or (
        swaps > truncated.MAX_SWAPS and not truncated.can_go_forward(evolution)
    ):
        return _propagation_or_aer
    return truncated.solve if reach <= 2 else _propagation_or_truncated


def _propagation_or_truncated(evolution: Evolution) -> Solution:
    """Pauli propagation and, if that does not converge, a matrix product too.

    Propagation goes first because on a strip of a lattice a matrix product needs many swaps.
    """
    first = propagation.solve(evolution)
    if first.error <= evolution.request.tolerance:
        return first
    if truncated.swaps([evolution.blocks]) > _QUICK_SWAPS:
        return first
    return min(first, truncated.solve(evolution), key=lambda solution: solution.error)


def _propagation_or_aer(evolution: Evolution) -> Solution:
    solution = propagation.solve(evolution)
    noisy = evolution.noisy
    request = evolution.request
    if solution.error > request.tolerance and aer.is_quick(noisy, request):
        return aer.solve(noisy, request, instead_of="Pauli propagation does not converge.")
    return solution


def _clifford(evolution: Evolution) -> Solution:
    """The Clifford engine, or a general one where that is more accurate.

    Strong noise that is not of Pauli type can keep the Clifford engine from converging.
    """
    solution = clifford.solve(evolution)
    if solution.error <= evolution.request.tolerance:
        return solution
    try:
        other = _choose_general(evolution)(evolution)
    except LimitError:
        return solution
    usable = other.error < solution.error and other.engine != aer.NAME
    return other if usable else solution


def _forward_or_cones(evolution: Evolution) -> Solution:
    """A matrix-product state if it converges, and otherwise each term's dense light cone.

    The light cones are exact, but only the whole state says how the terms vary together.
    """
    if evolution.blocks.reach <= 2:
        solution = truncated.solve_forward(evolution)
        if solution is not None and solution.error <= evolution.request.tolerance:
            return solution
    return dense.solve_cones(evolution)
