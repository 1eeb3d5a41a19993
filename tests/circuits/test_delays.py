"""Delays keep their length on a device's clock and in QPY."""

import shutil
from pathlib import Path

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.transpiler import Target

import quiesce as qs
from quiesce.circuits.delays import in_dt
from quiesce.circuits.layered import Layered
from quiesce.device import Device
from quiesce.storage import archive
from tests.devices import Scripted, line
from tests.versions import need_qiskit


def waiting(duration, unit):
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.delay(duration, 0, unit)
    circuit.x(0)
    return circuit


@pytest.mark.parametrize(
    ("length", "ticks"),
    [((1, "us"), 504), ((99, "dt"), 96), ((60, "ns"), 48), ((40, "ns"), 0), ((0, "dt"), 0)],
)
def test_the_nearest_length_that_the_clock_allows(length, ticks):
    target = Target(num_qubits=1, dt=2e-9, min_length=40, pulse_alignment=8, acquire_alignment=12)
    delay = in_dt(Layered.of(waiting(*length)), Device.read(target)).circuit.data[1].operation
    assert (delay.duration, delay.unit) == (ticks, "dt")


@pytest.mark.parametrize("duration", [4, Parameter("t"), 2 * Parameter("t")])
@pytest.mark.parametrize("unit", ["dt", "us"])
def test_an_archive_keeps_units_even_in_branches(duration, unit):
    circuit = QuantumCircuit(1, 1)
    circuit.delay(duration, 0, unit)
    circuit.if_test((0, 1), waiting(0.5, "ms"), [0], [])
    loaded = archive.loads(archive.dumps(circuit))
    assert loaded == circuit
    assert loaded.data[0].operation.unit == unit
    assert loaded.data[1].operation.blocks[0].data[1].operation.unit == "ms"


def test_a_checkpoint_that_lost_its_delays_units_says_so(tmp_path):
    need_qiskit(2, 6)
    sample = Path(__file__).parents[1] / "estimator/samples/delayed-1.checkpoint"
    options = {"shots": 100, "seed": 0, "checkpoint": shutil.copy(sample, tmp_path)}
    estimator = qs.Estimator(line(1), "none", sampler=Scripted(), **options)
    with pytest.warns(qs.QuiesceWarning, match="lost the units"):
        estimator.run([(waiting(4, "us"), "Z")]).result()
