"""Circuits, observables, parameter values and calibrations from files as people have them."""

from quiesce.files.calibrations import read_calibration
from quiesce.files.circuits import read_circuit
from quiesce.files.observables import read_observables
from quiesce.files.parameters import read_parameters

__all__ = ["read_calibration", "read_circuit", "read_observables", "read_parameters"]
