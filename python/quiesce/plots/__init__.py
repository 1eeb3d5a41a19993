"""Pictures of devices, fits and results. Each function returns the Matplotlib axes it drew on."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from quiesce.plots.devices import device as device
    from quiesce.plots.dynamics import time_series as time_series
    from quiesce.plots.fits import fit as fit
    from quiesce.plots.learned import noise as noise
    from quiesce.plots.rehearsals import rehearsal as rehearsal
    from quiesce.plots.scaling import mitigation_function as mitigation_function
    from quiesce.plots.scaling import overhead as overhead
    from quiesce.plots.scaling import value_against_g as value_against_g
    from quiesce.plots.spectra import spectrum as spectrum

# Each plot is the function of the same name in its own module, loaded on first use.
_HOMES = {
    "device": "devices",
    "fit": "fits",
    "mitigation_function": "scaling",
    "noise": "learned",
    "overhead": "scaling",
    "rehearsal": "rehearsals",
    "spectrum": "spectra",
    "time_series": "dynamics",
    "value_against_g": "scaling",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'quiesce.plots' has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
