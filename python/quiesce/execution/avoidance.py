"""Qubits and couplers that the user wants left alone. Methods see them as dead."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from quiesce.device import Device
from quiesce.errors import InputError
from quiesce.planning.plan import Variant


@dataclass(frozen=True)
class Avoided:
    """Qubits are numbered end to end over all devices."""

    qubits: frozenset[int] = frozenset()
    couplers: frozenset[tuple[int, ...]] = frozenset()  # each ascending

    @classmethod
    def read(cls, given: Any, devices: Sequence[Device], offsets: Sequence[int]) -> Avoided:
        if isinstance(given, str | bytes) or not isinstance(given, Iterable):
            raise _unreadable(given)
        size, qubits, couplers = offsets[-1] + devices[-1].num_qubits, set(), set()
        arcs = {
            tuple(arc)
            for d, o in zip(devices, offsets, strict=True)
            for arc in (d.arcs + o).tolist()
        }
        for item in given:
            place = tuple(item) if isinstance(item, Iterable) else (item,)
            whole = all(isinstance(q, Integral) and not isinstance(q, bool) for q in place)
            if not whole or len(place) not in (1, 2):
                raise _unreadable(item)
            place = tuple(sorted(map(int, place)))
            if not 0 <= place[0] <= place[-1] < size:
                raise InputError(f"avoid names {item}, but the qubits are 0 to {size - 1}.")
            if len(place) == 1:
                qubits.add(place[0])
            elif place in arcs:
                couplers.add(place)
            else:
                raise InputError(
                    f"avoid names the coupler {place}, but those qubits are not coupled. "
                    f"To avoid both qubits, list them one by one: avoid={list(place)}."
                )
        return cls(frozenset(qubits), frozenset(couplers))

    def __bool__(self) -> bool:
        return bool(self.qubits or self.couplers)

    def _bars(self, place: Sequence[int]) -> bool:
        return not self.qubits.isdisjoint(place) or tuple(sorted(place)) in self.couplers

    def marked(self, device: Device, offset: int) -> Device:
        """`device`, with an error of 1 on all that is to be avoided."""
        if not self:
            return device
        gates, places = {}, set[tuple[int, ...]]()
        for name, table in device.gates.items():
            barred = list(map(self._bars, (table.qubits + offset).tolist()))
            gates[name] = replace(table, published=np.where(barred, 1.0, table.published))
            places.update(map(tuple, table.qubits[barred].tolist()))
        return replace(device, gates=gates, avoided=frozenset(places))

    def check(self, variants: Sequence[Variant]) -> None:
        """Refuse a transpiled circuit that the user has placed on what they also avoid."""
        if what := self.used_by(variants):
            raise InputError(
                f"The circuit is placed on {what}, which avoid= rules out. "
                "Pass it untranspiled to have it placed elsewhere, or avoid less."
            )

    def used_by(self, variants: Sequence[Variant]) -> str:
        """The name of a qubit or coupler among these that a variant uses, or "" if none does."""
        for variant in variants if self else ():
            layout = variant.layout
            pairs = (wires for name, wires in variant.layered.places[1] if name != "barrier")
            places = [*((q,) for q in layout), *([layout[w] for w in wires] for wires in pairs)]
            if used := next(filter(self._bars, places), None):
                return f"qubit {used[0]}" if len(used) == 1 else f"the coupler {tuple(used)}"
        return ""


def _unreadable(item: Any) -> InputError:
    return InputError(
        f"avoid takes a list of qubits and of pairs of qubits, such as [3, (10, 11)], not {item!r}."
    )
