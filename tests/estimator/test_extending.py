"""More shots for a finished run."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

import quiesce as qs
from tests.devices import Misreading, Scripted, line
from tests.warned import BIAS, GUESS_FALLBACK, HELD_BACK, NO_DECAY, RANGE, UNBALANCED, tolerates
from tests.workloads import ghz, tilted

pytestmark = tolerates(BIAS, RANGE, NO_DECAY, HELD_BACK, GUESS_FALLBACK, UNBALANCED)
PUB, IDEAL = (tilted(), "IZ"), np.cos(0.9)


def device(error=0.01):
    return line(4, error=lambda edge: error * (1 + edge), readout=0.02)


def simulated(method="none", error=0.01, **options):
    return qs.Estimator(
        qs.Simulator(device(error)), method, **{"shots": 4000, "seed": 0, **options}
    )


@pytest.mark.parametrize(
    "method",
    [
        "auto",
        "none",
        "zne",
        "vns",
        "pec",
        "pea",
        "cdr",
        "balanced",
        qs.FoldingFree(score="qic", probes=3),
    ],
)
def test_more_shots_narrow_the_error_bar(method):
    estimator = simulated(method, shots=40_000)
    (before,) = estimator.run([PUB]).result()
    (after,) = estimator.extend(before, shots=120_000).result()
    assert after.metadata["shots"] == 160_000
    assert after.data.stds == pytest.approx(before.data.stds / 2, rel=0.3)
    assert abs(after.data.evs - before.data.evs) < 4 * before.data.stds
    assert not after._measured[0].unreadable_means.any()
    assert after.metadata["device_seconds"] == pytest.approx(estimator.usage())


def test_loaded_runs_are_extended_with_their_own_options_and_with_new_draws(tmp_path):
    circuit = tilted()
    circuit.rx(Parameter("a"), 0)
    pubs = [(circuit, [["ZZ"], ["XI"]], [0.1, 0.9]), (ghz(2), "II"), PUB]
    simulated(readout=False).run(pubs).result().save(tmp_path / "first")
    before = qs.load(tmp_path / "first")
    after = simulated("zne").extend(before, shots=4000).result()
    assert [result.metadata["shots"] for result in after] == [8000, 0, 8000]
    assert (after[0].data.evs != before[0].data.evs).any()
    assert not after[0].metadata["readout"]
    after[0].save(tmp_path / "second")
    np.testing.assert_array_equal(qs.load(tmp_path / "second").data.stds, after[0].data.stds)
    (third,) = simulated().extend(qs.load(tmp_path / "second"), shots=8000).result()
    assert third.metadata["rounds"] == [8000, 8000, 16_000]
    variant = third.variants[0]
    assert np.trace(variant.covariance[0]) == pytest.approx(
        np.trace(before[0].variants[0].covariance[0]) / 4, rel=0.1
    )
    assert sum(bits.num_shots for bits in variant.bitstrings().values()) == 16_000


def test_each_sitting_is_corrected_by_its_own_readout_calibration():
    def misread(chance, calibration):
        rates = {("measure", (qubit,)): calibration for qubit in range(2)}
        sampler = Misreading([chance, chance])
        return qs.Estimator(
            line(2), "none", sampler=sampler, calibration=rates, seed=0, shots=20_000
        )

    circuit = QuantumCircuit(1)
    circuit.ry(0.9, 0)
    before = misread(0.01, 0.01).run([(circuit, "Z")]).result()
    (after,) = misread(0.2, 0.2).extend(before, shots=20_000).result()
    assert abs(after.data.evs - IDEAL) < 3 * after.data.stds < 0.04
    early, late = after._measured[0]._sittings
    assert [early.tallies[-1].means[0], late.tallies[-1].means[0]] == pytest.approx(
        [0.98, 0.6], abs=0.05
    )


def test_sittings_that_disagree_widen_the_error_bar():
    pub, options = (ghz(3), "XXX"), {"shots": 200_000}
    (before,) = simulated(**options).run([pub]).result()
    worse = simulated(error=0.05, **options)
    (alone,) = worse.run([pub]).result()
    (after,) = worse.extend(before, shots=200_000).result()
    gap = before.data.evs - alone.data.evs
    assert gap > 20 * before.data.stds
    assert after.data.evs == pytest.approx(before.data.evs - gap / 2, abs=0.01)
    assert after.data.stds == pytest.approx(gap / 2, rel=0.15)  # the error of a mean of two


def test_the_pooled_error_bar_matches_the_scatter():
    estimator = simulated(shots=1000)
    pubs = [(tilted(), "IZ")]
    pooled = [
        estimator.extend(estimator.run(pubs).result(), shots=3000).result()[0] for _ in range(80)
    ]
    scatter = np.std([result.data.evs for result in pooled], ddof=1)
    assert np.mean([result.data.stds for result in pooled]) == pytest.approx(scatter, rel=0.25)


@pytest.mark.parametrize("named", [False, True])
def test_an_extension_that_stops_is_resumed(tmp_path, named):
    sampler, path = Scripted({3: "refuse"}), tmp_path / "run" if named else None
    options = {"sampler": sampler, "shots": 1000, "job_shots": 500, "checkpoint": path}
    estimator = qs.Estimator(device(), "none", **options)
    before = estimator.run([PUB]).result()
    with pytest.raises(qs.ExecutionError):
        estimator.extend(before, shots=1000).result()
    if named:
        estimator = qs.Estimator(device(), "none", **options)
        before = estimator.run([PUB]).result()
    assert (
        estimator.extend(before, shots=1000).result()[0].metadata["shots"] == sampler.shots == 2000
    )


def test_a_run_is_not_extended_on_parts_that_have_died():
    (before,) = simulated(cut=False, copies=1).run([(ghz(2), "XX")]).result()
    pair = tuple(before.variants[0].layout)
    (gate,) = {"cx", "cz", "ecr"} & set(device().operation_names)
    for options in [
        {"calibration": {("measure", pair[:1]): 1.0}},
        {"calibration": {(gate, pair): 1.0, (gate, pair[::-1]): 1.0}},
        {"avoid": [pair]},
    ]:
        with pytest.raises(qs.QuiesceError, match="now dead"):
            simulated(**options).extend(before, shots=100).result()
    spare = min({*range(4)} - {*pair})
    assert simulated(avoid=[spare]).extend(before, shots=100).result()[0].metadata["shots"] == 4100


def test_what_cannot_be_pooled_is_refused(torino):
    estimator = simulated()
    before = estimator.run([PUB]).result()
    other = simulated(twirling=False).run([PUB]).result()
    for own, results, shots, cause in [
        (qs.Estimator(torino), before, 100, "same backend"),
        (qs.Estimator(device(), sampler=Scripted()), before, 100, "cannot be pooled|same backend"),
        (estimator, estimator.run([PUB], precision=0).result(), 100, "exact values"),
        (estimator, [*before, *other], 100, "different options"),
        (estimator, [PUB], 100, "job.result"),
        (estimator, before, 0, "shots"),
        (estimator, before, 1, "cannot cover"),
        (simulated(max_seconds=5), before, 10**6, "max_seconds"),
    ]:
        with pytest.raises(qs.QuiesceError, match=cause):
            own.extend(results, shots=shots).result()
