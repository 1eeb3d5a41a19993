"""Adding fractional gates to a simulated Heron."""

import pytest
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import quiesce as qs
from quiesce.errors import InputError


def test_a_fake_heron_gets_the_rates_that_its_properties_list(fez):
    target = qs.Simulator(fez, fractional_gates=True, seed=0).target
    listed = fez.properties()
    assert target["rzz"].keys() == fez.target["cz"].keys()
    assert target["rzz"][2, 3].error == listed.gate_error("rzz", [2, 3]) != target["cz"][2, 3].error
    assert target["rzz"][2, 3].duration == listed.gate_length("rzz", [2, 3])
    assert target["rzz"][0, 1].error == target["cz"][0, 1].error < listed.gate_error("rzz", [0, 1])
    assert target["rx"][3,].error == listed.gate_error("rx", [3])
    assert "rzz" not in fez.target


def test_a_bare_target_gets_the_rates_of_cz_and_sx(fez):
    target = qs.Simulator(fez.target, fractional_gates=True, coherence=2, seed=0).target
    assert target["rzz"][0, 1].error == fez.target["cz"][0, 1].error
    assert target["rx"][3,].duration == fez.target["sx"][3,].duration


def test_a_device_without_cz_is_refused():
    with pytest.raises(InputError, match="Pass a Heron"):
        qs.Simulator(FakeManilaV2(), fractional_gates=True)
