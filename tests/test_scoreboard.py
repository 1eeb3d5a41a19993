"""The scoreboard is fair: all tools meet the same device, and the verdicts follow the errors."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import (
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveJob,
    PrimitiveResult,
    SamplerPubResult,
)
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import PTM, DensityMatrix

import quiesce as qs

pytest.importorskip("qiskit_mitigation")

from benches.scoreboard import cases, report, results
from benches.scoreboard.bases import Bases
from benches.scoreboard.exact import probabilities
from benches.scoreboard.tools import FOLDING_AND_LAYOUTS as OURS
from benches.scoreboard.tools import PEERS, TOOLS, Refusal
from quiesce.circuits.structure import active_qubits, restrict
from tests.warned import BIAS, tolerates

SETTING = cases.Setting("chemistry", "torino", "drifted")


def test_probabilities_match_qiskits_density_matrix():
    layout = cases.case("chemistry", "sherbrooke").layout
    noise = cases.true_noise(qs.Simulator(cases.backend("sherbrooke"), scale=10), layout)
    circuit, angle = QuantumCircuit(4, 4), Parameter("angle")
    for name, wires in [*noise.after, *noise.after]:
        getattr(circuit, name)(*([angle] if name == "rz" else []), *wires)
    expected = []
    for value in (0.3, 2.0):
        state = DensityMatrix.from_label("0000")
        for item in circuit.assign_parameters([value]).data:
            wires = [circuit.find_bit(qubit).index for qubit in item.qubits]
            state = state.evolve(item.operation, wires)
            state = state.evolve(PTM(noise.after[item.name, tuple(wires)]), wires)
        confusion = np.einsum("ae,bf,cg,dh->abcdefgh", *noise.confusion[::-1]).reshape(16, 16)
        expected.append(confusion @ state.probabilities())
    circuit.measure(range(4), range(4))
    assert np.allclose(probabilities(circuit, noise, [[0.3], [2.0]]), expected, atol=1e-12)


@pytest.mark.parametrize("name", ["chemistry", "qaoa", "dynamic"])
@pytest.mark.parametrize("device", ["torino", "sherbrooke"])
def test_peers_meet_the_device_that_we_meet(name, device):
    shared = cases.case(name, device)
    bases = Bases(shared.narrow_observables)

    def theirs(simulator):
        noise = cases.true_noise(simulator, shared.layout)
        return bases.values(bases.chances(shared.narrow_circuit, noise))

    drifted = cases.simulator(cases.Setting(name, device, "drifted"), 0)
    estimator = qs.Estimator(drifted, "none", twirling=False, readout=False)
    ours = estimator.run([(shared.circuit, shared.observables)], precision=0).result()[0]
    assert ours.data.evs == pytest.approx(theirs(drifted), abs=1e-6)
    assert theirs(qs.Simulator(drifted, scale=0)) == pytest.approx(shared.source.ideal, abs=1e-6)


class PeersDevice(BaseSamplerV2):
    """Runs our twirled circuits gate by gate, as the peers' are run."""

    def __init__(self, simulator):
        self.simulator, self.rng = simulator, np.random.default_rng(1)

    def run(self, pubs, *, shots=None):
        results = [self.sample(SamplerPub.coerce(pub, shots)) for pub in pubs]
        job = PrimitiveJob(lambda: PrimitiveResult(results))
        job._submit()
        return job

    def sample(self, pub):
        layout = active_qubits(pub.circuit)
        circuit, (register,) = restrict(pub.circuit, layout), pub.circuit.cregs
        values = pub.parameter_values.as_array(circuit.parameters)
        chances = probabilities(circuit, cases.true_noise(self.simulator, layout), values)
        outcomes = np.array([self.rng.choice(len(row), pub.shots, p=row) for row in chances])
        bits = BitArray(outcomes[..., None].astype(np.uint8), len(register))
        return SamplerPubResult(DataBin(**{register.name: bits}, shape=pub.shape))


@pytest.mark.parametrize("device", ["torino", "sherbrooke"])
@tolerates(BIAS)
def test_the_simulators_averaged_twirl_gives_us_no_advantage(device):
    shared = cases.case("chemistry", device)
    simulator = cases.simulator(cases.Setting("chemistry", device, "drifted"), 0)
    averaged, drawn = (
        qs.Estimator(simulator, "zne", shots=10**6, seed=1, sampler=sampler)
        .run([(shared.circuit, shared.observables)])
        .result()[0]
        .data
        for sampler in (None, PeersDevice(simulator))
    )
    assert abs(drawn.evs - averaged.evs) < 3 * np.hypot(drawn.stds, averaged.stds)
    assert drawn.stds < 1.3 * averaged.stds


@pytest.mark.filterwarnings("ignore:No positive, finite standard errors")
@pytest.mark.parametrize(("tool", "left"), [("runtime-1", 0.9), ("runtime-2", 0.2)])
def test_a_peer_mitigates_within_its_shots(tool, left):
    ideal = cases.workload(SETTING.workload).ideal
    (raw, _), (value, spent) = (TOOLS[name](SETTING, 0)(10**6) for name in ("raw", tool))
    assert 0.99e6 < spent <= 1e6
    assert abs(value - ideal) < left * abs(raw - ideal)


def test_a_refusal_is_told_from_a_fault():
    with pytest.raises(Refusal, match="if_else"):
        TOOLS["runtime-1"](cases.Setting("dynamic", "torino", "true"), 0)


def test_the_cache_drops_results_from_another_device(tmp_path, monkeypatch):
    cache = results.Cache(tmp_path)
    cache.put("raw", SETTING, results.measure("raw", SETTING))
    assert cache.is_current("raw", SETTING)
    monkeypatch.setattr(results, "edition", lambda tool: "newer code")
    assert cache.get("raw", SETTING)
    assert not cache.is_current("raw", SETTING)
    monkeypatch.setattr(cases, "fingerprint", lambda setting: "other noise")
    assert cache.get("raw", SETTING) is None


def test_verdicts_follow_the_errors():
    def row(**errors):
        sizes = dict.fromkeys([*OURS, *PEERS], 8.0) | errors
        spread = np.linspace(0.9, 1.1, cases.DAYS * cases.REPEATS_A_DAY)
        return report.Row(SETTING, 10**5, {tool: size**2 * spread for tool, size in sizes.items()})

    won, lost = row(auto=1, vns=0.9, raw=4), row(auto=4, none=2, raw=16, **{"runtime-2": 2})
    assert report.against_best_peer([won, lost]) == ("runtime-2", pytest.approx(0.5))
    assert report.behind_our_best([won, lost]) == [lost]
    assert report.worse_than_none([won, lost]) == [lost]
    assert "2.00× runtime-2 | 2.00× `none` | 2.00×" in report.losses([lost])

    del lost.squares["runtime-2"]  # a peer is judged on the rows that it ran
    assert report.against_best_peer([won, lost]) == (PEERS[0], pytest.approx(0.25))
