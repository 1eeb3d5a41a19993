"""Curves that others measured on IBM devices, from the folder that `HARDWARE` names.

kyiv-127.csv: Y. Kim et al., Nature 618, 500 (2023), CC BY-SA 4.0, with exact values by the authors
and by T. Begušić. brisbane-100.csv: H. Liao et al., qiskit-community/ml-qem, Apache-2.0.
"""

import csv
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

FOLDER = os.environ.get("HARDWARE")


class Curves(NamedTuple):
    factors: np.ndarray
    values: np.ndarray  # (factors, curves)
    errors: np.ndarray
    exact: np.ndarray


def _columns(name):
    with Path(FOLDER, name).open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return lambda *keys: np.array([[float(row[key]) for row in rows] for key in keys])


def kyiv():
    """One set of curves for each choice of factors."""
    read = _columns("kyiv-127.csv")
    factors, values, errors = (
        read(*(f"{k}{n}" for n in "123")) for k in ("factor", "value", "std")
    )
    kinds, which = np.unique(factors, axis=1, return_inverse=True)
    picks = (which.ravel() == k for k in range(kinds.shape[1]))
    return [
        Curves(f, values[:, p], errors[:, p], read("exact")[0, p])
        for f, p in zip(kinds.T, picks, strict=True)
    ]


def brisbane():
    read = _columns("brisbane-100.csv")
    values, errors = read("value_f1", "value_f3"), read("sem_f1", "sem_f3")
    return [Curves(np.array([1, 3]), values, errors, read("exact")[0])]
