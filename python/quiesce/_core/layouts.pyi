from typing import Literal, Self, TypeAlias, final

import numpy as np
from numpy.typing import NDArray

__all__ = ["Problem", "Stream", "pack", "select_exhaustive", "to_scores", "truncate"]

_Rows: TypeAlias = tuple[NDArray[np.uint16], NDArray[np.float64]]
_Outcome: TypeAlias = Literal["complete", "stopped", "too many"]

@final
class Problem:
    def __new__(
        cls,
        edges: NDArray[np.intp],
        arcs: NDArray[np.intp],
        wire_costs: NDArray[np.float64],
        edge_costs: NDArray[np.float64],
    ) -> Self: ...
    def best(
        self, k: int, any: bool, work: int | None, seconds: float | None, start: list[int] = ...
    ) -> tuple[_Rows, bool, float]: ...
    def sweep(self, k: int, work: int | None) -> tuple[_Rows, bool, float]: ...
    def count(
        self, most: float, work: int | None, seconds: float | None
    ) -> tuple[list[int], _Outcome]: ...
    def listing(
        self, most: int, work: int | None, seconds: float | None, bytes: bool = False
    ) -> tuple[_Rows, _Outcome]: ...
    def sample(
        self, size: int, seed: int, work: int | None, seconds: float | None
    ) -> tuple[_Rows, bool]: ...
    def stream(self) -> Stream: ...

@final
class Stream:
    def take(self, size: int, work: int | None) -> _Rows: ...

def pack(
    graphs: tuple[NDArray[np.intp], NDArray[np.intp]],
    costs: tuple[NDArray[np.float64], NDArray[np.float64]],
    border_costs: NDArray[np.float64],
    taken: list[list[int]],
    count: int,
    tight: bool,
    work: int,
) -> list[list[int]]: ...
def select_exhaustive(scores: NDArray[np.float64], a: float) -> tuple[int, int]: ...
def to_scores(costs: NDArray[np.float64]) -> NDArray[np.float64]: ...
def truncate(layouts: NDArray[np.uint8 | np.uint16], eta: int) -> NDArray[np.intp]: ...
