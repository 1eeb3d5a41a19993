"""Measured figures, written where they stand once: a page in docs/measured for each bench file.

    PAGE = Page(__file__, "Folding", "What these benches measure.")
    SPEED = PAGE.table("Speed", "How it was timed.", ["Gates", "quiesce", "Mitiq"])
    SPEED.add(8712, seconds(ours), seconds(theirs))  # in a test, before its assertions

A row is always printed. With `RECORD=1` in the environment it also replaces the row of the same
label in the page, and the other rows stay. Delete the page to drop rows that no bench makes now.
"""

import os
import platform
import re
import textwrap
from importlib.metadata import version
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parents[1] / "docs/measured"


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def seconds(value):
    return f"{value:.3g} s" if value >= 0.9995 else f"{1000 * value:.3g} ms"


def times(ratio):
    return f"{ratio:,.0f}×" if ratio >= 10 else f"{ratio:.2g}×"


def machine():
    """The processor and the versions that a figure depends on, as a phrase."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (
        f"{cores} cores of {named[1] if named else platform.machine()}, with Qiskit "
        f"{version('qiskit')} and the device snapshots of qiskit-ibm-runtime "
        f"{version('qiskit-ibm-runtime')}"
    )


def line(cells):
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    return "| " + " | ".join(text.replace("|", r"\|") for text in texts) + " |"


def markdown(columns, rows):
    return "\n".join([line(columns), "|---" * len(columns) + "|", *map(line, rows)])


def paragraph(text):
    return textwrap.fill(" ".join(text.split()), 100, break_on_hyphens=False)


class Table:
    def __init__(self, page, title, note, columns, labels):
        self.page, self.title, self.note, self.labels = page, title, note, labels
        self.columns = list(columns)

    def add(self, *cells):
        """One row. A float is shown to three digits, and anything else as it is."""
        if len(cells) != len(self.columns):
            raise ValueError(f"{self.title!r} has {len(self.columns)} columns, not {len(cells)}.")
        print(f"\n{self.title}\n{markdown(self.columns, [cells])}")
        if os.environ.get("RECORD") == "1":
            self.page.write(self, line(cells))

    def section(self, old_page, new_rows):
        """This table's part of the page, or nothing while it has no row."""
        head = markdown(self.columns, [])
        old = old_page.partition(f"\n## {self.title}\n")[2].partition("\n## ")[0]
        rows = [*old.partition(head + "\n")[2].splitlines(), *new_rows]
        latest = {tuple(row.split(" | ")[: self.labels]): row for row in rows}
        if not latest:
            return []
        return [f"## {self.title}", paragraph(self.note), "\n".join([head, *latest.values()])]


class Page:
    """The page of the bench in `file`: test_pea.py writes docs/measured/pea.md."""

    def __init__(self, file, title, note="", folder=FOLDER):
        self.bench, self.title, self.note, self.tables = Path(file), title, note, []
        self.path = folder / f"{self.bench.stem.removeprefix('test_').replace('_', '-')}.md"

    def table(self, title, note, columns, *, labels=1):
        """A table whose rows are told apart by their first `labels` cells."""
        self.tables.append(Table(self, title, note, columns, labels))
        return self.tables[-1]

    def write(self, changed, row):
        origin = paragraph(f"Measured on {machine()}. No quantum computer was used.")
        old = self.path.read_text("utf-8") if self.path.exists() else ""
        if origin not in old:  # rows from another machine must not stand under this one's name
            old = ""
        command = f'This page is written by `make bench RECORD=1 ARGS="-k {self.bench.name}"`.'
        parts = [f"# {self.title}", paragraph(self.note), f"{origin}\n{command}"]
        for table in self.tables:
            parts += table.section(old, [row] * (table is changed))
        self.path.parent.mkdir(exist_ok=True)
        self.path.write_text("\n\n".join(filter(None, parts)) + "\n", "utf-8")
