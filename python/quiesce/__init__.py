"""Accurate expectation values, with honest error bars, from noisy quantum computers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from quiesce._core import __version__
from quiesce.errors import ExecutionError, QuiesceError, QuiesceWarning

if TYPE_CHECKING:
    from quiesce import files as files
    from quiesce import layouts as layouts
    from quiesce import mapomatic as mapomatic
    from quiesce import models as models
    from quiesce import plots as plots
    from quiesce import runtime as runtime
    from quiesce import spectrum as spectrum
    from quiesce import transpiler as transpiler
    from quiesce import vns as vns
    from quiesce.circuits.clifford import cliffordize as cliffordize
    from quiesce.circuits.trotter import trotter as trotter
    from quiesce.estimator import Estimator as Estimator
    from quiesce.estimator import learn_noise as learn_noise
    from quiesce.estimator import resume as resume
    from quiesce.extrapolation import extrapolate as extrapolate
    from quiesce.learning.model import LearnedNoise as LearnedNoise
    from quiesce.methods.balanced import Balanced as Balanced
    from quiesce.methods.cdr import CDR as CDR
    from quiesce.methods.clp import Cyclic as Cyclic
    from quiesce.methods.ff import FoldingFree as FoldingFree
    from quiesce.methods.guess import GUESS as GUESS
    from quiesce.methods.none import Unmitigated as Unmitigated
    from quiesce.methods.pea import PEA as PEA
    from quiesce.methods.pec import PEC as PEC
    from quiesce.methods.rescale import Rescale as Rescale
    from quiesce.methods.vns import VNS as VNS
    from quiesce.methods.zne import ZNE as ZNE
    from quiesce.results.result import load as load
    from quiesce.simulation import Simulator as Simulator
    from quiesce.workflow.rehearsal import rehearse as rehearse

# Loaded on first use, so that `import quiesce` and `quiesce --help` stay quick.
_SUBMODULES = (
    "files",
    "layouts",
    "mapomatic",
    "models",
    "plots",
    "runtime",
    "spectrum",
    "transpiler",
    "vns",
)
_HOMES = {
    "Balanced": "methods.balanced",
    "CDR": "methods.cdr",
    "Cyclic": "methods.clp",
    "Estimator": "estimator",
    "FoldingFree": "methods.ff",
    "GUESS": "methods.guess",
    "LearnedNoise": "learning.model",
    "PEA": "methods.pea",
    "PEC": "methods.pec",
    "Rescale": "methods.rescale",
    "Simulator": "simulation",
    "Unmitigated": "methods.none",
    "VNS": "methods.vns",
    "ZNE": "methods.zne",
    "cliffordize": "circuits.clifford",
    "extrapolate": "extrapolation",
    "learn_noise": "estimator",
    "load": "results.result",
    "rehearse": "workflow.rehearsal",
    "resume": "estimator",
    "trotter": "circuits.trotter",
}

__all__ = ["ExecutionError", "QuiesceError", "QuiesceWarning", "__version__"]
__all__.extend([*_SUBMODULES, *_HOMES])


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"quiesce.{name}")
    if name in _HOMES:
        return getattr(import_module(f"quiesce.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'quiesce' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
