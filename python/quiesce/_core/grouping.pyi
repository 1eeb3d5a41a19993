from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

__all__ = ["diagonalise", "guests", "product_covariance"]

def diagonalise(
    groups: Sequence[NDArray[np.uint8]], width: int, couplers: Sequence[Sequence[int]]
) -> list[list[tuple[str, list[int]]] | None]: ...
def guests(
    terms: NDArray[np.uint8], group: NDArray[np.int64], order: NDArray[np.int64]
) -> NDArray[np.int64]: ...
def product_covariance(
    terms: NDArray[np.uint8], bloch: NDArray[np.float64], readout: NDArray[np.float64]
) -> NDArray[np.float64]: ...
