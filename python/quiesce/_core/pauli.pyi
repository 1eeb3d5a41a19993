from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

__all__ = [
    "commuting_cones",
    "commuting_stages",
    "conserved",
    "exposures",
    "follow",
    "light_cone",
    "origins",
    "twins",
]

_Floats: TypeAlias = NDArray[np.float64]
_Integers: TypeAlias = NDArray[np.int64]
_Terms: TypeAlias = NDArray[np.uint8]
_Flags: TypeAlias = NDArray[np.bool_]

class _Transfers(Protocol):
    @property
    def words(self) -> _Integers: ...
    @property
    def offsets(self) -> _Integers: ...
    @property
    def entries(self) -> _Floats: ...

def commuting_cones(transfers: _Transfers, sets: _Terms) -> tuple[_Integers, _Flags]: ...
def commuting_stages(transfers: _Transfers, width: int) -> tuple[_Integers, _Integers]: ...
def conserved(transfers: _Transfers, terms: _Terms) -> _Terms: ...
def exposures(
    transfers: _Transfers,
    coherent: _Flags,
    sites: _Integers,
    weights: _Floats,
    terms: _Terms,
    count: int,
) -> _Floats: ...
def follow(
    transfers: _Transfers, terms: _Terms, weights: _Floats, sizes: list[int]
) -> list[tuple[float, int]]: ...
def light_cone(pairs: _Integers, reached: _Flags) -> _Integers: ...
def origins(transfers: _Transfers, terms: _Terms) -> tuple[_Terms, _Floats]: ...
def twins(
    real: _Transfers, stand_ins: _Transfers, cliffords: _Floats, terms: _Terms, limit: int
) -> tuple[NDArray[np.uintp], NDArray[np.uintp], _Terms, _Floats, _Integers, _Flags]: ...
