"""Layouts of a circuit's sites: a sample, or the cheapest under any table of costs.

Searches are bounded by work, not time, so a plan is the same on every run.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from quiesce.layouts.pattern import Pattern
from quiesce.layouts.space import Space
from quiesce.methods.signed.sites import Indices, Sites
from quiesce.planning.data import Floats

_SAMPLED = 2000
_SAMPLE_WORK = 1 << 23
_SEARCH_WORK = 1 << 17


class Placer:
    """`sample` holds distinct layouts, and `listed` says whether they are all that exist."""

    def __init__(self, sites: Sites) -> None:
        self.sites = sites
        self._pattern = Pattern(tuple(range(sites.num_wires)), sites.pairs, {}, {})
        samples = [
            space.sample(_SAMPLED, work_limit=_SAMPLE_WORK) for space in self._spaces(sites.rates)
        ]
        self.sample = np.concatenate([found.layouts for found in samples]).astype(np.intp)
        self.listed = all(found.complete and len(found) < _SAMPLED for found in samples)

    def _spaces(self, table: Floats) -> Iterator[Space]:
        """One for each device, so that a circuit in several pieces stays on one."""
        sites = self.sites
        wires, qubits = sites.num_wires, sites.device.num_qubits
        for chip in sites.chips:
            costs = np.where(sites.allowed & chip, table, np.inf)
            yield Space(self._pattern, sites.device, costs[:wires, :qubits], costs[wires:, qubits:])

    def cheapest(self, table: Floats, count: int, *, effort: int = 1) -> Indices:
        """Up to `count` cheap layouts on each device.

        The runners-up of one search are near copies of its winner. So each layout comes from a
        search of its own, in which the places of the earlier ones cost more.
        """
        sites, found = self.sites, [self.sample[:0]]
        table = table / (np.abs(table).max() * len(table) or 1)  # totals within ±1
        surcharge = 0.25 * np.std(table, axis=1, where=sites.allowed)
        for _ in range(count):
            bests = [space.best(work_limit=effort * _SEARCH_WORK) for space in self._spaces(table)]
            layouts = np.concatenate([best.layouts for best in bests]).astype(np.intp)
            if not len(layouts):
                break
            found.append(layouts)
            table[np.arange(len(table)), sites.locate(layouts)] += surcharge
        return np.concatenate(found)
