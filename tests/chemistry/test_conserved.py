"""Post-selection, against the projected density matrix."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Operator, SparsePauliOp, Statevector
from qiskit_aer.noise import NoiseModel, depolarizing_error, pauli_error

import quiesce as qs
from quiesce.planning import symmetry
from quiesce.terms import to_labels
from tests.chemistry.hydrogen import ENERGY, NUMBER, SPIN, near_hartree_fock
from tests.devices import Scripted, line
from tests.warned import (
    BIAS,
    GUESS_FALLBACK,
    HELD_BACK,
    NO_DECAY,
    RANGE,
    UNBALANCED,
    expects,
    tolerates,
)

CONSERVED = [(NUMBER, 2), (SPIN, 0)]
IDEAL = Statevector(near_hartree_fock()).expectation_value(ENERGY).real
NOISY = qs.Simulator(line(12, error=lambda edge: 0.01 + 0.003 * (edge * 5 % 7), readout=0.02))


def run(method, conserved, pub=None, backend=NOISY, precision=None, **options):
    estimator = qs.Estimator(
        backend, method, conserved=conserved, seed=0, **{"shots": 10**6, **options}
    )
    return estimator.run([pub or (near_hartree_fock(), ENERGY)], precision=precision).result()[0]


def test_the_projectors_are_those_of_the_eigenspace():
    whole, parities = symmetry.projectors(
        symmetry.claims(symmetry.read_conserved(CONSERVED), 6, range(6))
    )
    matrices = [SparsePauliOp(to_labels(p.terms), p.weights).to_matrix() for p in (whole, parities)]
    ups, downs = (np.bitwise_count(np.arange(64) & mask) for mask in (0b010101, 0b101010))
    assert matrices[0] == pytest.approx(np.diag((ups == 1) & (downs == 1)) * 1.0)
    assert matrices[1] == pytest.approx(np.diag(ups & downs & 1) * 1.0)


def test_a_parity_gives_the_values_of_the_projected_state():
    circuit, labels = QuantumCircuit(2), ["XX", "IZ", "IX"]
    circuit.ry(0.7, 0)
    circuit.cx(0, 1)
    circuit.barrier()
    state = DensityMatrix(circuit).evolve(depolarizing_error(0.1 * 4 / 3, 2).to_quantumchannel())
    projector = SparsePauliOp(["II", "ZZ"], [0.5, 0.5])
    kept = state.evolve(Operator(projector))
    device = qs.Simulator(line(2, error=lambda edge: 0.1))
    result = run("none", [("ZZ", 1)], (circuit, labels), device, 0)
    expected = [kept.expectation_value(SparsePauliOp(label)) / kept.trace() for label in labels]
    assert result.data.evs == pytest.approx(np.real(expected))
    assert result.metadata["kept"] == pytest.approx(kept.trace().real)
    assert result.data.raw_evs == pytest.approx(result.metadata["fit"]["unselected"])


def test_selection_halves_the_error_and_is_saved(tmp_path):
    result = run("none", CONSERVED)
    assert abs(result.data.evs - IDEAL) < abs(run("none", None).data.evs - IDEAL) / 2
    result.save(tmp_path / "run")
    assert qs.load(tmp_path / "run").data.evs == result.data.evs


def test_the_error_bar_of_a_ratio_is_right():
    estimator = qs.Estimator(NOISY, "none", conserved=CONSERVED, shots=30_000, seed=0)
    found = [estimator.run([(near_hartree_fock(), ENERGY)]).result()[0].data for _ in range(80)]
    assert np.std([d.evs for d in found]) == pytest.approx(
        np.mean([d.stds for d in found]), rel=0.25
    )


@pytest.mark.parametrize(
    "method", ["auto", "zne", "vns", "guess", "ff", "balanced", "pea", "pec", "cdr"]
)
@tolerates(BIAS, NO_DECAY, HELD_BACK, GUESS_FALLBACK, UNBALANCED, RANGE, "straight line", "no twin")
def test_every_method_takes_it(method):
    data = run(method, [("ZZZZZZ", 1)], shots=10**8).data
    assert abs(data.evs - IDEAL) < abs(data.raw_evs - IDEAL) / (1.5 if method == "balanced" else 3)


@expects("nothing was selected")
def test_if_no_shot_survives_the_unselected_value_stays():
    def flipping(job):
        noise = NoiseModel()
        noise.add_all_qubit_quantum_error(pauli_error([("XX", 1.0)]), "cz")
        return noise

    circuit = QuantumCircuit(2)
    circuit.rz(0.3, 1)
    circuit.cz(0, 1)
    options = {"sampler": Scripted(noise=flipping), "shots": 2000, "cut": False}
    result = run("none", [("IZ", 1)], (circuit, "ZI"), line(2), **options)
    assert result.data.evs == result.data.raw_evs == -1


@pytest.mark.parametrize(
    ("conserved", "message"),
    [
        ([("ZZ", 1)], "on 2 qubits, but the circuit has 6"),
        ([("ZZZZZZ", 0.5)], "cannot have the eigenvalue"),
        ([(NUMBER, 7)], "cannot have the eigenvalue"),
        ([(NUMBER, 2), ("ZZZZZZ", -1)], "contradict"),
        ([("IIIIIZ", 1), ("IIIIIX", 1)], "contradict"),
        ([(NUMBER, 4)], "ideal circuit does not conserve"),
        ([(SparsePauliOp(["IIIIXX", "IIIIZZ"]), 0)], "share one measurement basis"),
        ("ZZZZZZ", "list of"),
    ],
)
def test_bad_claims_are_refused_before_any_shot(conserved, message):
    sampler = Scripted()
    with pytest.raises(qs.QuiesceError, match=message):
        run("none", conserved, sampler=sampler)
    assert not sampler.submitted
