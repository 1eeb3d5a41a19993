"""Noisy evolution in the Pauli basis. Arrays are C-contiguous going in, and flat coming out."""

import numpy as np
from numpy.typing import NDArray

__all__ = ["apply", "evolve", "evolve_chain", "fuse", "propagate", "pull_back_chain", "timeline"]

def fuse(
    width: int,
    gates: NDArray[np.int64],
    singles: NDArray[np.float64],
    doubles: NDArray[np.float64],
) -> tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.float64]]: ...
def evolve(
    start: NDArray[np.float64],
    pairs: NDArray[np.int64],
    matrices: NDArray[np.float64],
    wanted: NDArray[np.int64],
) -> NDArray[np.float64]: ...
def apply(
    states: NDArray[np.float64],
    width: int,
    pairs: NDArray[np.int64],
    matrices: NDArray[np.float64],
) -> None: ...
def propagate(
    start: NDArray[np.float64] | None,
    pairs: NDArray[np.int64],
    matrices: NDArray[np.float64],
    terms: NDArray[np.uint8],
    cutoffs: NDArray[np.float64],
    limits: tuple[float, int],
) -> tuple[NDArray[np.float64], NDArray[np.uint8], NDArray[np.float64]]: ...
def evolve_chain(
    start: NDArray[np.float64],
    pairs: NDArray[np.int64],
    matrices: NDArray[np.float64],
    max_bond: int,
    cutoff: float,
    max_dropped: float,
) -> tuple[list[NDArray[np.float64]], float] | None: ...
def pull_back_chain(
    start: NDArray[np.float64],
    pairs: NDArray[np.int64],
    matrices: NDArray[np.float64],
    terms: NDArray[np.uint8],
    max_bond: int,
    cutoff: float,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
def timeline(
    words: NDArray[np.int64],
    durations: NDArray[np.float64],
    wires: tuple[NDArray[np.float64], NDArray[np.float64]],
    couplers: tuple[NDArray[np.int64], NDArray[np.float64]],
    marked: bool | None,
) -> tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.float64]]: ...
