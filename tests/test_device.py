"""What a device publishes beside its Target."""

from itertools import pairwise

import numpy as np
import pytest
from qiskit.circuit.library import HGate
from qiskit.transpiler import InstructionProperties, QubitProperties
from qiskit_ibm_runtime import fake_provider

import quiesce as qs
from quiesce.device import Device
from quiesce.execution.multibackend import _union
from tests.layouts.shapes import grid_target


@pytest.fixture(scope="module")
def sherbrooke():
    return fake_provider.FakeSherbrooke()


def test_each_coupler_has_its_published_zz_both_ways(sherbrooke):
    device = Device.read(sherbrooke)
    general = {entry.name: entry.value for entry in sherbrooke.properties().general}
    assert device.zz[device.arc_index([62, 72], [72, 62])] == pytest.approx(
        general["zz_6272"] * 1e9
    )
    published = [value * 1e9 for name, value in general.items() if name[:2] == "zz" and value]
    assert np.sort(device.zz[~np.isnan(device.zz)])[::2] == pytest.approx(sorted(published))


def test_the_layer_factor_compares_the_longest_chain_with_its_gates(sherbrooke):
    properties = sherbrooke.properties()
    (chain,) = (each["qubits"] for each in properties.general_qlists if each["name"] == "lf_100")
    (measured,) = (entry.value for entry in properties.general if entry.name == "lf_100")
    gates = sherbrooke.target["ecr"]
    pairs = pairwise(chain)
    predicted = np.prod([1 - 1.25 * (gates.get(p) or gates[p[::-1]]).error for p in pairs])
    ratio = (1 - measured ** (1 / 99)) / (1 - predicted ** (1 / 99))
    assert Device.read(sherbrooke).layer_factor == pytest.approx(ratio)


def test_what_is_not_published_is_nan(torino):
    assert np.isnan(Device.read(torino).zz).all()  # it lists zeros
    bare = Device.read(torino.target)
    assert np.isnan([*bare.zz, bare.layer_factor]).all()
    assert len(bare.zz) == len(bare.arcs)


def test_they_count_in_the_fingerprint_and_outlast_changes(sherbrooke):
    device = Device.read(sherbrooke)
    assert device.fingerprint != Device.read(sherbrooke.target).fingerprint
    changed = device.with_rates({("sx", (0,)): 0.01}).two_way
    assert changed.layer_factor == device.layer_factor
    np.testing.assert_array_equal(changed.zz, device.zz)
    both = _union([Device.read(sherbrooke.target), device], [0, 127])
    np.testing.assert_array_equal(both.zz[both.arc_index(*(device.arcs + 127).T)], device.zz)
    assert both.layer_factor == device.layer_factor


def test_a_plain_simulator_publishes_that_it_has_no_such_noise(sherbrooke):
    device = Device.read(qs.Simulator(sherbrooke))
    assert not device.zz.any()
    assert device.layer_factor == 1


@pytest.mark.parametrize("change", ["error", "duration", "t1", "dt", "gate"])
def test_a_device_is_read_again_only_if_its_target_changed(change):
    target = grid_target(2, 2)
    before = Device.read(target)
    assert Device.read(target) is before
    if change == "t1":
        target.qubit_properties = [QubitProperties(t1=0.25)] * 4
    elif change == "dt":
        target.dt = 0.25
    elif change == "gate":
        target.add_instruction(HGate(), {(0,): InstructionProperties(error=0.25)})
    else:
        setattr(target["cz"][0, 1], change, 0.25)
    after = Device.read(target)
    read = {
        "error": lambda: after.error("cz", (0, 1)),
        "duration": lambda: after.duration("cz", (0, 1)),
        "t1": lambda: after.t1[3],
        "dt": lambda: after.dt,
        "gate": lambda: after.error("h", (0,)),
    }
    assert read[change]() == 0.25
