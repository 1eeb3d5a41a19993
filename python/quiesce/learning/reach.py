"""How far each generator, at each barrier of a boxed circuit, reaches into each term."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from quiesce.circuits.exposure import letter_chances
from quiesce.circuits.injection import Generators
from quiesce.circuits.layered import Kind, Layered
from quiesce.planning.data import Floats
from quiesce.terms import CLASH, Terms

_CHUNK = 2**22  # numbers at one time


def reaches(boxed: Layered, terms: Terms, generators: Generators) -> Iterator[tuple[slice, Floats]]:
    """For runs of terms, the (terms, barriers, generators) chance of anticommuting.

    It is zero only where the generator cannot change the term, and is exact in a Clifford circuit.
    """
    barriers = np.flatnonzero(boxed.where(Kind.BARRIER) & ~boxed.rows["joined"])
    step = max(_CHUNK // (len(barriers) * len(generators)), 1)
    for start in range(0, len(terms), step):
        span = slice(start, start + step)
        chances = letter_chances(boxed, terms[span], barriers) @ CLASH[1:]
        first, second = (
            chances[..., generators.wires[:, k], generators.letters[:, k]] for k in (0, 1)
        )
        yield span, np.clip(first + second - 2 * first * second, 0, 1)
