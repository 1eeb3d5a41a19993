"""What the scripts share: the two simulators, a cache, and the form of a section."""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from joblib import Memory
from matplotlib.figure import Figure
from qiskit_ibm_runtime import fake_provider

import quiesce as qs

NOISES = ("plain", "lifelike")
_FOLDER = os.environ.get("PAPERS_CACHE", Path(__file__).parents[1] / ".benchmarks/papers")
memory = Memory(_FOLDER, verbose=0)


def kept(function):
    """Keep each call's result on disk, so that a stopped run resumes."""
    cached = memory.cache(function)

    def announced(*arguments):
        if not cached.check_call_in_cache(*arguments):
            print(f"  {function.__name__}{arguments}", flush=True)
        return cached(*arguments)

    return announced


@cache
def backend(name):
    return getattr(fake_provider, f"Fake{name}")()


def simulator(name, noise, **options):
    return qs.Simulator(backend(name), lifelike=noise == "lifelike", seed=0, **options)


def run(device, method, *pub, precision=None, **options):
    """One pub's result. Every gate runs, as in the papers."""
    estimator = qs.Estimator(device, method, cut=False, copies=1, **options)
    return estimator.run([pub], precision=precision).result()[0]


def panels(rows, columns, **options):
    figure = Figure((3.6 * columns + 0.6, 2.9 * rows + 0.3), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


@dataclass(frozen=True)
class Section:
    title: str
    text: str  # what was run, and why it differs from the paper
    table: list | None = None  # the headers, and then the rows
    figure: Figure | None = None
