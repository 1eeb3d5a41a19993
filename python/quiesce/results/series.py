"""A job's values as curves: along its pubs, along a sweep, or along a pub's observables."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from quiesce.errors import InputError
from quiesce.planning.data import Floats
from quiesce.results.tables import parameters_of, two_qubit_depth

FIELDS = ("evs", "stds", "biases", "raw_evs", "raw_stds")


class Named(NamedTuple):
    """A pub's result, with the names of its observables."""

    result: Any
    names: Sequence[str]

    def name(self, place: int) -> str:
        """That of the observable at a flat place of the result."""
        return self.names[self.result._record.estimand.observable_at.flat[place]]

    def title(self, place: int) -> str:
        """The name, and in a sweep the parameters."""
        estimand = self.result._record.estimand
        swept = len(estimand.places) > 1
        parameters = parameters_of(estimand, estimand.set_at.flat[place]) if swept else ""
        return ", ".join(filter(None, [self.name(place), parameters]))


class Axis(NamedTuple):
    label: str
    xs: Floats
    counts: bool = False  # it only numbers the points, which may be unrelated


@dataclass(frozen=True, eq=False)
class Series:
    """One curve, raw and mitigated, in the order of `xs`."""

    xs: Floats
    evs: Floats
    stds: Floats
    biases: Floats
    raw_evs: Floats
    raw_stds: Floats
    title: str = ""
    x_label: str = ""
    joined: bool = True  # if not, the points are separate quantities, and get no line

    @classmethod
    def of(cls, xs: Floats, points: Sequence[tuple[Any, int]], **labels: Any) -> Series:
        """From pairs of a pub's result and a flat place in it. A field that it lacks is zero."""
        order = np.argsort(xs, kind="stable")
        columns = np.zeros((len(FIELDS), len(xs)))
        for row, field in enumerate(FIELDS):
            for column, (result, place) in enumerate(points):
                if field in result.data:
                    columns[row, column] = np.asarray(result.data[field]).flat[place]
        return cls(xs[order], *columns[:, order], **labels)

    @property
    def reach(self) -> Floats:
        """Half the width of the mitigated band."""
        return whole_error(self.stds, self.biases)

    @property
    def unknown(self) -> int:
        """The number of points whose band lacks their bias, since there is no evidence of it."""
        return int(np.isnan(self.biases).sum())


def whole_error(stds: Floats, biases: Floats) -> Floats:
    """√(stds² + biases²), or the shot noise alone where the bias is unknown."""
    return np.hypot(stds, np.nan_to_num(biases))


def series_of(pubs: Sequence[Named], x: Mapping[str, ArrayLike] | None = None) -> Iterator[Series]:
    """The curves in a job's results. `x` is the user's own axis, as in `Exportable.report`."""
    if x is not None:
        yield from _on_given_axis(pubs, x)
        return
    # The pubs without a sweep, by their number of values.
    by_size: dict[int, dict[int, Named]] = defaultdict(dict)
    for number, pub in enumerate(pubs):
        if len(pub.result._record.estimand.places) == 1:
            by_size[pub.result.data.evs.size][number] = pub
    for number, pub in enumerate(pubs):
        alike = by_size[pub.result.data.evs.size]
        if number not in alike or len(alike) == 1:
            yield from _within(pub, _axis_within(pub), f"Pub {number}: " * (len(pubs) > 1))
        elif number == min(alike):
            yield from _across(list(alike.values()), _axis_across(alike))


def _on_given_axis(pubs: Sequence[Named], x: Any) -> Iterator[Series]:
    count = len(pubs) if len(pubs) > 1 else len(_axis_within(pubs[0]).xs)
    try:
        [(label, values)] = x.items()
        xs = np.asarray(values, dtype=float).reshape(count)
        usable = np.isfinite(xs).all()
    except (AttributeError, TypeError, ValueError):
        usable = False
    if not usable:
        raise InputError(
            f"x must be one label with {count} finite numbers, as in x={{'Time': times}}. Give one "
            "for each pub or, for a single pub, for each of its parameter sets."
        )
    if len({pub.result.data.evs.size for pub in pubs}) > 1:
        raise InputError("The pubs have different numbers of values. Leave x out.")
    axis = Axis(str(label), xs)
    return _across(pubs, axis) if len(pubs) > 1 else _within(pubs[0], axis)


def _across(pubs: Sequence[Named], axis: Axis) -> Iterator[Series]:
    """A curve for each place, through the pubs."""
    terms = [pub.result._record.estimand.terms for pub in pubs]
    if all(np.array_equal(own, terms[0]) for own in terms):  # as when a bond length is scanned
        axis = axis._replace(counts=False)
    for place in range(pubs[0].result.data.evs.size):
        titles = [pub.title(place) for pub in pubs]
        yield _series(axis, [(pub.result, place) for pub in pubs], titles)


def _within(pub: Named, axis: Axis, prefix: str = "") -> Iterator[Series]:
    """A curve for each observable through the parameter sets, or one through the observables."""
    places = pub.result._record.estimand.places
    if places.size > 1:
        for curve in places.T if len(places) > 1 else places:
            titles = [pub.name(place) for place in curve]
            yield _series(axis, [(pub.result, place) for place in curve], titles, prefix)


def _series(axis: Axis, points: list, titles: Sequence[str], prefix: str = "") -> Series:
    same = len(set(titles)) == 1
    title = prefix + (titles[0] if same else f"From {titles[0]} to {titles[-1]}")
    joined = same or not axis.counts
    return Series.of(axis.xs, points, title=title, x_label=axis.label, joined=joined)


def _axis_within(pub: Named) -> Axis:
    estimand = pub.result._record.estimand
    sets, each = estimand.places.shape
    if sets == 1:
        return Axis("Observable", np.arange(each, dtype=float), counts=True)
    return _only_varying(estimand.given) or Axis(
        "Parameter set", np.arange(sets, dtype=float), True
    )


def _axis_across(pubs: Mapping[int, Named]) -> Axis:
    """The one parameter that varies, or else the depth if it grows, or else the pub's number."""
    given = [pub.result._record.estimand.given for pub in pubs.values()]
    shared = [name for name in given[0] if all(name in own for own in given)]
    if axis := _only_varying({name: np.array([own[name][0] for own in given]) for name in shared}):
        return axis
    depths = np.array([two_qubit_depth(pub.result) for pub in pubs.values()], dtype=float)
    if (np.diff(depths) > 0).all():
        return Axis("Two-qubit depth, as run", depths, counts=True)
    return Axis("Pub", np.array(list(pubs), dtype=float), counts=True)


def _only_varying(parameters: Mapping[str, Floats]) -> Axis | None:
    varying = [Axis(name, values) for name, values in parameters.items() if np.ptp(values)]
    return varying[0] if len(varying) == 1 else None
