"""All the layouts of one pattern on one device, and the searches among them.

Nothing here warns: a result that is cut short says so in `complete` and `reason`. A work limit
counts placements tried, so a search that only it limits repeats exactly.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, perm, prod

import numpy as np
import rustworkx
from numpy.typing import ArrayLike, NDArray

from quiesce._core.layouts import Problem
from quiesce.device import Device
from quiesce.errors import InputError, LimitError
from quiesce.layouts import costs as pricing
from quiesce.layouts.found import Layouts, to_scores
from quiesce.layouts.pattern import Pattern

# A second or two of one core.
WORK_LIMIT = 200_000_000
_QUICK_WORK = 2_000_000
_STOPPED = "The search stopped at its limit"


@dataclass(frozen=True, eq=False)
class Space:
    """A pattern on a device, with a cost for each wire on each qubit and each edge on each arc.

    The pattern's *sites* are its edges, then its wires. Costs may have either sign, and
    infinity forbids a place.
    """

    pattern: Pattern
    device: Device
    wire_costs: NDArray[np.float64]  # (wires, qubits)
    edge_costs: NDArray[np.float64]  # (edges, arcs); the edge's lower wire is on the arc's tail

    @classmethod
    def of(
        cls,
        pattern: Pattern,
        device: Device,
        *,
        readout: bool = False,
        include_dead: bool = False,
        strict_direction: bool = False,
    ) -> Space:
        """The space in which a site costs −Σ log(1 − error) over its gates."""
        if pattern.num_wires > device.num_qubits:
            raise InputError(
                f"The circuit uses {pattern.num_wires} qubits, but {device.name} has only "
                f"{device.num_qubits}. Choose a larger device."
            )
        return cls(
            pattern,
            device,
            pricing.wire_costs(pattern, device, readout=readout, include_dead=include_dead),
            pricing.edge_costs(
                pattern, device, include_dead=include_dead, strict_direction=strict_direction
            ),
        )

    def with_costs(self, edge_costs: ArrayLike, wire_costs: ArrayLike) -> Space:
        """The same layouts under other costs, which are broadcast. Forbidden places stay so."""
        return replace(
            self,
            edge_costs=np.where(np.isinf(self.edge_costs), inf, edge_costs),
            wire_costs=np.where(np.isinf(self.wire_costs), inf, wire_costs),
        )

    def weighted(self, weights: ArrayLike) -> Space:
        """The same layouts, at the cost `site_costs(layouts) @ weights`."""
        on_edges, on_wires = np.split(np.asarray(weights)[:, None], [len(self.edge_costs)])
        with np.errstate(invalid="ignore"):  # zero times a forbidden place
            return self.with_costs(on_edges * self.edge_costs, on_wires * self.wire_costs)

    def site_costs(self, layouts: ArrayLike) -> NDArray[np.float64]:
        """(layouts, sites): the cost of each site, infinite where a layout is not allowed."""
        rows = np.atleast_2d(np.asarray(layouts, dtype=np.intp))
        edges = self.pattern.edges
        arcs = self.device.arc_index(rows[:, edges[:, 0]], rows[:, edges[:, 1]])
        on_edges = self._edge_costs_or_never[np.arange(len(edges)), arcs]
        on_wires = self.wire_costs[np.arange(self.pattern.num_wires), rows]
        return np.concatenate([on_edges, on_wires], axis=1)

    @cached_property
    def _edge_costs_or_never(self) -> NDArray[np.float64]:
        return np.pad(self.edge_costs, ((0, 0), (0, 1)), constant_values=inf)

    def costs(self, layouts: ArrayLike) -> NDArray[np.float64]:
        """The total cost of each layout."""
        rows = np.atleast_2d(layouts)
        pieces = np.array_split(rows, rows.size // 2**14 + 1)
        return np.concatenate([self.site_costs(piece).sum(axis=1) for piece in pieces])

    def scores(self, layouts: ArrayLike) -> NDArray[np.float64]:
        return to_scores(self.costs(layouts))

    def best(
        self,
        k: int = 1,
        *,
        start: Sequence[int] = (),
        work_limit: int | None = WORK_LIMIT,
        time_limit: float | None = None,
    ) -> Layouts:
        """The `k` cheapest layouts. The first is `start`, if given, unless another costs less."""
        if not self.pattern.num_wires:
            return self._blank()
        rows, complete, floor = self._problem.best(k, False, work_limit, time_limit, list(start))
        if complete or not len(rows[1]):
            return self._found(rows, complete)
        gap = max(float(to_scores(rows[1][0]) - to_scores(floor)), 0.0)
        reason = f"{_STOPPED}. The best score found is within {gap:.2g} of the optimum."
        return replace(self._found(rows, False), gap=gap, reason=reason)

    def worst(self, k: int = 1, *, work_limit: int | None = WORK_LIMIT) -> Layouts:
        """The `k` costliest layouts, the costliest first."""
        found = self.with_costs(-self.edge_costs, -self.wire_costs).best(k, work_limit=work_limit)
        if found.complete:
            return replace(found, costs=-found.costs)
        return replace(found, costs=-found.costs, gap=inf, reason=f"{_STOPPED}.")

    def first(self, *, work_limit: int | None = WORK_LIMIT) -> Layouts:
        """Any one layout. It is complete if it has one, or if none exists."""
        if not self.pattern.num_wires:
            return self._blank()
        rows, complete, _ = self._problem.best(1, True, work_limit, None)
        found = self._found(rows, complete or bool(len(rows[1])))
        return replace(found, gap=inf) if len(found) else found

    def exists(self, *, work_limit: int | None = WORK_LIMIT) -> bool | None:
        """Whether there is any layout; None if the search stopped before it could tell."""
        found = self.first(work_limit=work_limit)
        return bool(len(found)) if found.complete else None

    def count(
        self,
        *,
        most: float = inf,
        work_limit: int | None = WORK_LIMIT,
        time_limit: float | None = None,
    ) -> tuple[int, bool]:
        """The number of layouts, and whether it is exact. Otherwise there are at least so many.

        Counting ends once it passes `most`.
        """
        allowed = np.isfinite(self.wire_costs)
        joined = np.isin(np.arange(self.pattern.num_wires), self.pattern.edges)
        anywhere = allowed.any(axis=0)
        # A wire with no edge that may go anywhere just takes any qubit that the others leave.
        walked = joined | (allowed != anywhere).any(axis=1)
        spare = max(int(anywhere.sum() - walked.sum()), 0)
        ways = perm(spare, int((~walked).sum()))
        if ways == 0 or not walked.any():
            return ways, True
        free = self.with_costs(0.0, 0.0)
        edges = (np.cumsum(walked) - 1)[self.pattern.edges]
        problem = _problem(edges, self.device.arcs, free.wire_costs[walked], free.edge_costs)
        factors, outcome = problem.count(most / min(ways, 1e300), work_limit, time_limit)
        return ways * prod(factors), outcome == "complete"

    def listing(
        self,
        most: int,
        *,
        work_limit: int | None = WORK_LIMIT,
        time_limit: float | None = None,
        as_bytes: bool = False,
    ) -> Layouts | None:
        """Every layout, cheapest first, or None if there are more than `most`.

        Which layouts an incomplete listing holds depends on the timing of its threads.
        """
        if not self.pattern.num_wires:
            return self._blank()
        # Shuffled components multiply the layouts, and counting those needs no walk.
        if self._is_disconnected and self.count(most=most, work_limit=_QUICK_WORK)[0] > most:
            return None
        rows, outcome = self._problem.listing(
            min(most, 2**32 - 1), work_limit, time_limit, as_bytes
        )
        return None if outcome == "too many" else self._found(rows, outcome == "complete")

    def sample(
        self,
        size: int,
        seed: int = 0,
        *,
        work_limit: int | None = WORK_LIMIT,
        time_limit: float | None = None,
    ) -> Layouts:
        """`size` distinct layouts, all about equally likely, cheapest first.

        It is complete if it has `size` layouts, or all that exist.
        """
        if not self.pattern.num_wires:
            return self._blank()
        rows, whole = self._problem.sample(size, seed % 2**64, work_limit, time_limit)
        found = self._found(rows, whole or len(rows[1]) == size)
        return found if whole else replace(found, gap=inf)

    def head(self, size: int, *, work_limit: int | None = WORK_LIMIT) -> Layouts:
        """Up to `size` layouts from the start of the stream, unsorted."""
        return self._found(self._problem.stream().take(size, work_limit), False)

    def stream(self, size: int) -> Iterator[Layouts]:
        """Every layout, in chunks of `size`. Each chunk is sorted within itself."""
        if not self.pattern.num_wires:
            yield self._blank()
            return
        walk = self._problem.stream()
        while True:
            chunk = walk.take(size, None)
            _, costs = chunk
            if not len(costs):
                return
            yield self._found(chunk, True)._take(np.argsort(costs, kind="stable"), gap=inf)

    @cached_property
    def _problem(self) -> Problem:
        return _problem(self.pattern.edges, self.device.arcs, self.wire_costs, self.edge_costs)

    @property
    def _is_disconnected(self) -> bool:
        graph = rustworkx.PyGraph()
        graph.add_nodes_from(range(self.pattern.num_wires))
        graph.add_edges_from_no_data([(a, b) for a, b in self.pattern.edges.tolist()])
        return not rustworkx.is_connected(graph)

    def _blank(self) -> Layouts:
        return Layouts(layouts=np.zeros((1, 0), np.uint16), costs=np.zeros(1), qubits=())

    def _found(
        self, rows: tuple[NDArray[np.uint16], NDArray[np.float64]], complete: bool
    ) -> Layouts:
        layouts, costs = rows
        if complete:
            reason = "" if len(costs) else "No layout exists."
        elif len(costs):
            reason = f"{_STOPPED}, with {len(costs):,} layouts found."
        else:
            reason = f"{_STOPPED} before it found a layout. One may still exist."
        return Layouts(
            layouts=layouts,
            costs=costs,
            qubits=self.pattern.qubits,
            edges=tuple((a, b) for a, b in self.pattern.edges.tolist()),
            complete=complete,
            reason=reason,
            gap=0.0 if complete else inf,
        )

    def why_empty(self) -> str:
        """The cause of there being no layout, and the next step, for a space that has none."""
        name = self.device.name

        def fits(*, include_dead: bool, strict_direction: bool) -> bool | None:
            looser = Space.of(
                self.pattern,
                self.device,
                include_dead=include_dead,
                strict_direction=strict_direction,
            )
            return looser.exists(work_limit=10 * _QUICK_WORK)

        if fits(include_dead=False, strict_direction=False):
            return (
                f"No layout on {name} meets the restrictions. "
                "Avoid fewer qubits and edges, or drop strict_direction."
            )
        with_dead = fits(include_dead=True, strict_direction=False)
        if with_dead:
            return (
                f"Every layout on {name} uses a dead qubit or coupler (error 1). "
                "Choose another device, or use the option include_dead to see those layouts."
            )
        parts = "couplers" if with_dead is False else "live couplers"
        return (
            f"No layout exists: the circuit does not fit the {parts} of {name} without routing. "
            "Transpile it for the device first."
        )


def _problem(
    edges: NDArray[np.intp], arcs: NDArray[np.intp], wire_costs: ArrayLike, edge_costs: ArrayLike
) -> Problem:
    try:
        return Problem(
            np.ascontiguousarray(edges),
            np.ascontiguousarray(arcs),
            np.ascontiguousarray(wire_costs, dtype=float),
            np.ascontiguousarray(edge_costs, dtype=float),
        )
    except ValueError as error:
        raise LimitError(f"Cannot search for layouts: {error}.") from None
