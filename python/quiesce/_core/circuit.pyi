import numpy as np
from numpy.typing import NDArray

__all__ = ["layers", "schedule"]

def layers(words: NDArray[np.int64], width: int) -> tuple[NDArray[np.uint32], int]: ...
def schedule(
    words: NDArray[np.int64], width: int, durations: NDArray[np.float64], late: bool
) -> tuple[NDArray[np.float64], float]: ...
