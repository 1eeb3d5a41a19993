import numpy as np
from numpy.typing import NDArray

__all__ = ["group_commuting", "group_qubit_wise", "parity_squares", "parity_sums"]

def group_commuting(terms: NDArray[np.uint8]) -> NDArray[np.int64]: ...
def group_qubit_wise(terms: NDArray[np.uint8]) -> NDArray[np.int64]: ...
def parity_squares(
    outcomes: NDArray[np.uint8],
    counts: NDArray[np.int64] | None,
    masks: NDArray[np.uint8],
    cluster: int,
    starts: NDArray[np.int64],
    terms: NDArray[np.int64],
    weights: NDArray[np.float64],
    centres: NDArray[np.float64],
) -> NDArray[np.float64]: ...
def parity_sums(
    outcomes: NDArray[np.uint8], counts: NDArray[np.int64] | None, masks: NDArray[np.uint8]
) -> NDArray[np.float64]: ...
