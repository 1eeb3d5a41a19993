"""Running a check on many seeded cases.

`HUNT_CASES` multiplies their number, and `HUNT_SEED` is the seed of the first. Each case's seed
gives that of the next, so the seed of one that failed makes it the first of another run.
"""

import math
import os
import traceback
from collections import Counter
from random import Random

import pytest

MULTIPLIER = float(os.environ.get("HUNT_CASES", "1"))
FIRST_SEED = int(os.environ.get("HUNT_SEED", "0"))
_SHOWN = 3  # failures, in full


def run(check, count, record_property, *, name, shares=None):
    """Call `check(random)` for each case, and add up the `Counter`s that it returns.

    They count the "circuits" compared, and the shortcuts taken. `shares` gives the least share of
    the circuits that must take each, so that a generator cannot stop reaching one unnoticed.
    """
    counts, failures, seed = Counter(), {}, FIRST_SEED
    for _ in range(math.ceil(count * MULTIPLIER)):
        try:
            counts += check(Random(f"{name} {seed}"))
        except KeyboardInterrupt:
            raise
        except BaseException:  # a panic in Rust is no Exception
            failures[seed] = traceback.format_exc(limit=-6)
        seed = Random(seed).getrandbits(48)
    for label, number in counts.items():
        record_property(label, number)
    if failures:
        seeds = " ".join(f"HUNT_SEED={seed}" for seed in failures)
        pytest.fail("\n".join([seeds, *list(failures.values())[:_SHOWN]]), pytrace=False)
    if MULTIPLIER >= 1:  # fewer cases may miss a shortcut by chance
        for label, share in (shares or {}).items():
            assert counts[label] > share * counts["circuits"], f"{label} is too rare: {counts}"
