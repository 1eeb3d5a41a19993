"""Results as a table, a CSV file and a report."""

from __future__ import annotations

import csv
import io
import math
import os
from collections.abc import Sequence
from importlib import import_module
from itertools import islice
from typing import Any

import numpy as np

from quiesce.errors import InputError, check_path, printable
from quiesce.results import report
from quiesce.results.tables import observable_name, result_table
from quiesce.storage.archive import write_atomically

_FIELDS = ("evs", "stds", "biases", "raw_evs", "raw_stds")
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

    def _named(self, names: Sequence[str] | None) -> list[tuple[Any, list[str]]]:
        """Each pub's result, with the names of its observables."""
        counts = [len(pub._record.estimand.constants) for pub in self._pubs]
        if names is not None and (isinstance(names, str) or len(names) != sum(counts)):
            raise InputError(f"names must be a list of {sum(counts)}, one for each observable.")
        given = map(str, () if names is None else names)
        named = []
        for pub, count in zip(self._pubs, counts, strict=True):
            if names is None:
                own = [observable_name(pub._record.estimand, k) for k in range(count)]
            else:
                own = list(islice(given, count))
            named.append((pub, own))
        return named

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
            columns += [np.ravel(pub.data[field]) for field in _FIELDS]
            cells = zip(estimand.observable_at.flat, np.transpose(columns).tolist(), strict=True)
            rows += [[number, own_names[observable], *values] for observable, values in cells]
        taken = {"pub", "observable", *_FIELDS}
        headers = [f"parameter {name}" if name in taken else name for name in parameters]
        return ["pub", "observable", *headers, *_FIELDS], rows

    def to_dataframe(self, *, names: Sequence[str] | None = None) -> Any:
        """A pandas table with a row for each value, and a column for each parameter and field.

        `names` has a name for each observable, pub after pub. By default they are named by their
        first terms.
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

    def report(self, path: str | os.PathLike, *, names: Sequence[str] | None = None) -> None:
        """Write one HTML file that needs no network: values, fits, layout, cost and warnings.

        `names` are as for `to_dataframe`.
        """
        check_path("path", path)
        write_atomically(path, report.page(self._named(names)).encode())


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return "" if math.isnan(value) else value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(_FORMULA) else text
