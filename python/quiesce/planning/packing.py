"""Where to run copies of a circuit in one shot, and how many are worth running."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from quiesce._core import layouts as kernel
from quiesce.circuits.layered import Kind
from quiesce.circuits.waits import ZZ, idle_rates, typical_durations
from quiesce.device import Device
from quiesce.errors import InputError
from quiesce.fitting.pooling import BiasPrior
from quiesce.fitting.undoing import DEEPEST
from quiesce.layouts.space import Space
from quiesce.planning.data import Floats
from quiesce.planning.plan import Problem
from quiesce.planning.translation import Translation, priced

LEVER = 4.0  # by how much an extrapolation magnifies shot noise, for each e-fold of decay
# Of the forecast error. A copy costs as much local time as the first, so it must gain this much.
_WORTHWHILE = 0.03
_MOST_WORTHWHILE = round(1 / (2 * _WORTHWHILE))  # the n-th gains 1/2n at best
_SLACK = 1.05  # on the whole error, under a precision
_SPILL = 0.1  # of a gate's error, taken to reach each neighbouring qubit; no device publishes it
_WORK = 500_000  # placements tried for each copy: a few milliseconds


@dataclass(frozen=True, eq=False)
class Packing:
    """Disjoint layouts of a problem's translation."""

    layouts: NDArray[np.intp]  # (copies, wires)
    decays: Floats  # (copies, terms): −log(noisy value / ideal value), with crosstalk
    prior: BiasPrior
    # (copies,), for a typical term: the variance of one shot's value, and the bias.
    one_shot: Floats
    biases: Floats

    @property
    def worth(self) -> float:
        """The shots of the first copy that one shot of them all is worth."""
        return float((self.one_shot[0] / self.one_shot).sum())

    def error(self, shots: float) -> float:
        return self.prior.best_weights(self.one_shot / shots, self.biases)[1] ** 0.5


def pack(problem: Problem, copies: int | str, *, mitigated: bool) -> Packing | None:
    """So many `copies`, or for "auto" those with the least forecast error. None for just one."""
    translation, device = problem.translation, problem.device
    if isinstance(copies, str) and 2 * len(translation.layout) > device.num_qubits:
        return None
    space = priced(translation.layered, device, problem.readout_weights(translation))
    borders = _border_costs(translation, space)
    if isinstance(copies, str):
        layouts = _search(space, borders, [translation.layout], _MOST_WORTHWHILE, tight=False)
    else:
        layouts = _just(copies, translation, space, borders)
    if len(layouts) == 1:
        return None

    turning = translation.layered.where(Kind.CX, Kind.ECR, Kind.ISWAP, Kind.RXX).any()
    prior = BiasPrior(mitigated, bool(turning and device.idle_factor))
    packings = _first_ones(problem, layouts, prior, space.costs(layouts), borders)
    chosen = _worthwhile(problem, packings) if isinstance(copies, str) else packings[-1]
    return chosen if len(chosen.layouts) > 1 else None


def _just(count: int, translation: Translation, space: Space, borders: Floats) -> NDArray:
    layouts = _search(space, borders, [translation.layout], count, tight=False)
    if len(layouts) < count:
        kept = [translation.layout] if translation.pinned else []
        layouts = max(layouts, _search(space, borders, kept, count, tight=True), key=len)
    if len(layouts) < count:
        raise InputError(
            f"copies={count} is too many: the search finds room for {len(layouts)} of this "
            f"{space.pattern.num_wires}-qubit circuit on the live qubits of {space.device.name}. "
            f'Ask for at most {len(layouts)}, or for "auto".'
        )
    return layouts


def _first_ones(
    problem: Problem, layouts: NDArray[np.intp], prior: BiasPrior, costs: Floats, borders: Floats
) -> list[Packing]:
    """The packings of the first layout, the first two, and so on. `costs` are without crosstalk."""
    device, importance = problem.device, (problem.importance / problem.importance.max()) ** 2
    alone = problem.variant().decays(device, problem.waits, layouts, crowded=True)
    readouts = np.ones(alone.shape)
    if problem.readout:
        readouts = np.array([device.readout_factors(problem.wire_terms, own) for own in layouts])
    packings = []
    for count in range(1, len(layouts) + 1):
        crosstalk = _crosstalk(layouts[:count], borders, device) / np.maximum(costs[:count], 1e-300)
        decays = np.minimum(alone[:count] * (1 + crosstalk[:, None]), DEEPEST)
        magnified = np.exp(decays) * (1 + LEVER * decays) if prior.mitigated else 1.0
        one_shot = np.average((magnified / readouts[:count]) ** 2, axis=1, weights=importance)
        biases = np.average(prior.after(decays), axis=1, weights=importance)
        packings.append(Packing(layouts[:count], decays, prior, one_shot, biases))
    return packings


def _worthwhile(problem: Problem, packings: list[Packing]) -> Packing:
    """The one whose typical term has the least error, if each copy is charged for its local time.

    Under a precision, copies save shots and leave the error bar as it is. Then they may add only a
    little to the error by their bias.
    """
    samples = problem.expected_shots
    if problem.precision:
        errors = [own.error(samples / (1 / own.one_shot).sum()) for own in packings]
        packings = [own for own, e in zip(packings, errors, strict=True) if e <= _SLACK * errors[0]]
        packings = [own for own in packings if own.prior.mitigated or _stays_pooled(own, samples)]
        samples *= packings[0].one_shot[0]
    else:  # a sum averages the shot noise of its terms, but not their bias
        sizes = abs(problem.coefficients) / abs(problem.coefficients).max()
        alike = (sizes.sum(axis=1) ** 2).sum() / sizes.power(2).sum()
        samples *= min(alike, packings[0].layouts.shape[1])
    return min(packings, key=lambda own: own.error(samples) * (1 + _WORTHWHILE) ** len(own.layouts))


def _stays_pooled(packing: Packing, samples: float) -> bool:
    """Whether the weights still spread over the copies once these reach the variance 1/`samples`.

    If bias moves them to the best copy, each round falls short of the precision that it aimed at.
    """
    variances = packing.one_shot * (1 / packing.one_shot).sum() / samples
    weights = packing.prior.best_weights(variances, packing.biases)[0]
    return bool(weights**2 @ variances * samples <= _SLACK**2)


def _search(space: Space, borders: Floats, taken: list, count: int, *, tight: bool) -> NDArray:
    graphs = np.ascontiguousarray(space.pattern.edges), np.ascontiguousarray(space.device.arcs)
    costs = np.ascontiguousarray(space.wire_costs), np.ascontiguousarray(space.edge_costs)
    most = min(count, space.device.num_qubits)
    found = kernel.pack(graphs, costs, borders, list(map(list, taken)), most, tight, _WORK)
    return np.array(found, dtype=np.intp)


def _border_costs(translation: Translation, space: Space) -> Floats:
    """For each arc, the error that a copy on its tail gives one on its head, as a layout's cost.

    The head feels a share of each two-qubit gate on the tail, and their static ZZ in each layer.
    """
    circuit, device = translation.layered, space.device
    if not circuit.pairs.any() or not device.idle_factor:
        return np.zeros(len(device.arcs))
    on_edges = space.site_costs(translation.layout)[0, : len(space.edge_costs)]
    spill = _SPILL * 2 * np.nan_to_num(on_edges, posinf=0).sum() / circuit.width
    seconds = np.nan_to_num(np.median(typical_durations(circuit, device)[circuit.pairs]))
    return spill + idle_rates(ZZ, device) * circuit.layers[1] * seconds**2


def _crosstalk(layouts: NDArray[np.intp], borders: Floats, device: Device) -> Floats:
    """The cost to each layout of its borders with the others."""
    owners = np.full(device.num_qubits, -1)
    owners[layouts] = np.arange(len(layouts))[:, None]
    tails, heads = owners[device.arcs.T]
    crossing = (tails >= 0) & (heads >= 0) & (tails != heads)
    return np.bincount(heads[crossing], borders[crossing], len(layouts)).astype(float)
