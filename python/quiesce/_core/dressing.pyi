from typing import TypeAlias, final

import numpy as np
from numpy.typing import NDArray

__all__ = ["Twirls", "commuted", "decouple", "fold", "merged", "owners", "template", "with_handles"]

_Words: TypeAlias = NDArray[np.int64]

@final
class Twirls:
    def draw(
        self,
        base: NDArray[np.float64],
        seed: int,
        angles: NDArray[np.float64],
        flips: NDArray[np.bool_],
        errors: NDArray[np.uint8],
        rzz: NDArray[np.bool_] | None = None,
    ) -> None: ...

def commuted(ops: _Words, width: int) -> _Words: ...
def decouple(
    ops: _Words,
    durations: _Words,
    wires: _Words,
    coupled: _Words,
    sequence: str,
    twirling: bool,
    gain: float,
    device: tuple[int, int, int],
    added: list[int] = ...,
) -> _Words | None: ...
def fold(
    ops: _Words, width: int, counts: _Words, recipes: tuple[_Words, _Words, _Words], manner: str
) -> tuple[_Words, float]: ...
def merged(ops: _Words, width: int) -> _Words: ...
def owners(ops: _Words, width: int) -> _Words: ...
def template(ops: _Words, width: int, twirling: bool) -> tuple[_Words, _Words, Twirls]: ...
def with_handles(
    ops: _Words, last: NDArray[np.uint16], has_sx: bool, twirling: bool, enclose: bool
) -> _Words: ...
