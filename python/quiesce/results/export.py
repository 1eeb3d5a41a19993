"""Results as a table, a CSV file and a report."""

from __future__ import annotations

import csv
import io
import math
import os
from collections.abc import Mapping, Sequence
from importlib import import_module
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quiesce.errors import InputError, check_path, printable
from quiesce.results import report
from quiesce.results.series import FIELDS, Named
from quiesce.results.tables import observable_names, result_table
from quiesce.storage.archive import write_atomically

_FORMULA = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


class Exportable:
    """The ways to write out one result or several."""

    @property
    def _pubs(self) -> Sequence[Any]:
        raise NotImplementedError

    def __str__(self) -> str:
        return result_table(self._pubs).text()

    def _repr_html_(self) -> str:
        return result_table(self._pubs).html()

    def _named(self, names: Sequence[str] | None) -> list[Named]:
        if names is None:
            return [Named(pub, observable_names(pub._record.estimand)) for pub in self._pubs]
        counts = [len(pub._record.estimand.constants) for pub in self._pubs]
        given = [] if isinstance(names, str) else list(map(str, names))
        if set(counts) == {len(given)}:
            given *= len(counts)
        if len(given) != sum(counts):
            raise InputError(f"names must be a list of {sum(counts)}, one for each observable.")
        left = iter(given)
        pairs = zip(self._pubs, counts, strict=True)
        return [Named(pub, list(islice(left, count))) for pub, count in pairs]

    def _rows(self, names: Sequence[str] | None) -> tuple[list[str], list[list[Any]]]:
        """The table's headers, and a row for each value of each pub."""
        named = self._named(names)
        parameters = list(dict.fromkeys(n for pub, _ in named for n in pub._record.estimand.given))
        rows = []
        for number, (pub, own_names) in enumerate(named):
            estimand = pub._record.estimand
            given, sets = estimand.given, estimand.set_at.ravel()
            missing = np.full(len(estimand.values), np.nan)  # a parameter of another pub
            columns = [given.get(name, missing)[sets] for name in parameters]
            columns += [np.ravel(pub.data[field]) for field in FIELDS]
            cells = zip(estimand.observable_at.flat, np.transpose(columns).tolist(), strict=True)
            rows += [[number, own_names[observable], *values] for observable, values in cells]
        taken = {"pub", "observable", *FIELDS}
        headers = [f"parameter {name}" if name in taken else name for name in parameters]
        return ["pub", "observable", *headers, *FIELDS], rows

    def to_dataframe(self, *, names: Sequence[str] | None = None) -> Any:
        """A pandas table with a row for each value, and a column for each parameter and field.

        `names` has a name for each observable, pub after pub, or one pub's names for all. By
        default they are named by their first terms.
        """
        try:
            pandas = import_module("pandas")
        except ImportError:
            raise InputError("A DataFrame needs pandas. Install it, or use to_csv.") from None
        headers, rows = self._rows(names)
        return pandas.DataFrame(rows, columns=headers)

    def to_csv(self, path: str | os.PathLike, *, names: Sequence[str] | None = None) -> None:
        """Write the table of `to_dataframe` as a CSV file in UTF-8.

        Text that a spreadsheet would take for a formula gets an apostrophe in front.
        """
        check_path("path", path)
        headers, rows = self._rows(names)
        text = io.StringIO()
        csv.writer(text).writerows([map(_cell, row) for row in (headers, *rows)])
        write_atomically(path, text.getvalue().encode())

    def report(
        self,
        path: str | os.PathLike,
        *,
        names: Sequence[str] | None = None,
        x: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        """Write one HTML file that needs no network: curves, cost, warnings, values and fits.

        `names` are as for `to_dataframe`. `x` is the curves' axis, as in `{"Time": times}`, with a
        number for each pub or, for a single pub, for each parameter set. By default it is the one
        parameter that varies, or else the circuits' depth if that grows from pub to pub.
        """
        check_path("path", path)
        write_atomically(path, report.page(self._named(names), x).encode())


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return "" if math.isnan(value) else value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(_FORMULA) else text
