"""Without noise, every method on every kind of device must give what `Statevector` gives."""

from collections import Counter
from contextlib import suppress

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
from qiskit.primitives import StatevectorEstimator
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import BasisTranslator

import quiesce as qs
from quiesce.circuits import workarounds
from quiesce.circuits.loops import unrolled
from quiesce.circuits.structure import unwrapped
from quiesce.circuits.validation import validate
from quiesce.errors import NotApplicableError
from quiesce.methods import NAMES
from tests.devices import GATES, Scripted
from tests.differential import cases, vocabulary
from tests.differential.devices import BY_CHANCE, DEVICES, FLOW, device
from tests.differential.reference import final_states
from tests.warned import ROUTING, tolerates

SHOTS = 2000
LEARNING = {"pea", "pec"}  # they need more shots, and take the last pulses' noise on trust
COSTLY = {*LEARNING, "cdr"}  # they run many circuits, so theirs are kept small
ROUNDING = 2e-4  # Qiskit's synthesis rounds a gate to a simpler one within a fidelity of 1e-9
METHODS = ("auto", *NAMES)
ALWAYS_APPLY = ("auto", "none")


_WITHOUT_ISWAP = PassManager(
    BasisTranslator(SessionEquivalenceLibrary, [*GATES.keys() - {"iswap", "xx_plus_yy"}, *FLOW])
)


class Noiseless(Scripted):
    """Aer, which has no `iswap`."""

    def run(self, pubs, *, shots=None):
        pubs = [SamplerPub.coerce(pub, shots) for pub in pubs]
        known = [(_WITHOUT_ISWAP.run(p.circuit), p.parameter_values, p.shots) for p in pubs]
        return super().run(known)


def pub_and_answer(recipe, twist, ending, target):
    """The observables hold the largest terms of the state, where a fault would show most."""
    circuit = vocabulary.build(**recipe, twist=twist)
    rng = np.random.default_rng(twist)
    values = rng.uniform(-3, 3, circuit.num_parameters)
    states = [state.data for state in final_states(circuit, values)]
    density = sum(np.outer(state, state.conj()) for state in states)
    terms = SparsePauliOp.from_operator(density * len(density), atol=1e-9)[1:]
    labels = ["".join(rng.choice(list("IXYZ"), circuit.num_qubits))]
    labels += terms.paulis[np.argsort(-abs(terms.coeffs))[:3]].to_labels()
    observables = [*map(SparsePauliOp, labels), SparsePauliOp(labels, 0.25 * (-1) ** twist)]
    answer = [np.trace(density @ each.to_matrix()).real for each in observables]
    if ending == "measured":
        circuit.barrier()
        circuit.measure([0, 1], [1, 0])
    names = circuit.parameters
    if workarounds.takes_index_for_parameter():  # a loop's index takes no value
        real = unrolled(validate(circuit)).parameters
        names, values = real, values[[name in real for name in names]]
    if ending == "transpiled":
        values = dict(zip(names, values, strict=True))
        circuit = unwrapped(unrolled(validate(circuit, target)))  # names would mislead Qiskit too
        circuit = transpile(circuit, target=target, optimization_level=1, seed_transpiler=twist)
        observables = [each.apply_layout(circuit.layout) for each in observables]
    return (circuit, observables, values), np.array(answer)


def compare(kind, method, sampled, recipe, ending, options):
    """Two twists of one recipe go through one estimator. Returns how many were answered."""
    target = device(kind)
    if sampled:
        shots = SHOTS * (5 if method in LEARNING else 1)
        estimator = qs.Estimator(
            target, method, sampler=Noiseless(), shots=shots, seed=0, **options
        )
    else:
        estimator = qs.Estimator(qs.Simulator(target, scale=0), method, seed=0, **options)
    answered = 0
    for twist in (0, 1):
        pub, answer = pub_and_answer(recipe, twist, ending, target)
        try:
            data = estimator.run([pub], precision=None if sampled else 0).result()[0].data
        except NotApplicableError:
            if method in ALWAYS_APPLY:
                raise
            continue
        except qs.QuiesceError as error:
            if "would move its `store`" not in str(error):
                raise
            continue
        # Few shots cannot overrule the calibration, but the estimated bias must then say so.
        # To a learned model, no noise in the last pulses is exactly two deviations from its prior.
        left = 5 * data.stds + (3 if method in LEARNING else 2) * np.nan_to_num(data.biases)
        for values, errors in ((data.raw_evs, 5 * data.raw_stds), (data.evs, left)):
            allowed = errors + 20 / SHOTS if sampled else ROUNDING
            allowed = allowed + left * (method in LEARNING and not sampled)
            if method == "ff" and values is data.evs:  # layouts alike in noise show no slope
                allowed = np.maximum(allowed, left)
            assert (abs(values - answer) <= allowed).all(), f"{values} ± {allowed}, not {answer}"
        answered += 1
    return answered


@tolerates(*BY_CHANCE, ROUTING, "no noisy gate")
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("sampled", [False, True], ids=["simulator", "sampler"])
@pytest.mark.parametrize("method", METHODS)
def test_the_noiseless_value_is_the_statevectors(method, sampled, record_property):
    def attempt(random):
        kinds = random.choice([vocabulary.STATIC, vocabulary.STATIC + vocabulary.DYNAMIC])
        steps = [(random.choice(kinds), random.randrange(10_000)) for _ in range(6)]
        recipe = {
            "width": random.randint(2, 3 if method in COSTLY else 4),
            "bits": random.choice(["plain", "loose", "registers"]),
            "steps": steps[: random.randint(3, 4 if method in COSTLY else 6)],
        }
        ending = random.choice(["as it is", "measured", "transpiled"])
        options = {name: random.random() < 0.5 for name in ("twirling", "readout", "pack")}
        options["decoupling"] = random.choice(["auto", False])
        return compare(random.choice(list(DEVICES)), method, sampled, recipe, ending, options)

    def check(random):
        for _ in range(50):  # some methods refuse most circuits
            if answered := attempt(random):
                return Counter(circuits=answered)
        raise AssertionError("Every circuit was refused.")

    cases.run(check, 2 if sampled else 6, record_property, name=f"{method} {sampled}")


@tolerates(*BY_CHANCE)
@pytest.mark.parametrize("sampled", [False, True], ids=["simulator", "sampler"])
def test_a_branch_that_no_readout_waits_for(sampled):
    steps = [("standard", 0), ("measure", 6034), ("if", 513)]
    recipe, options = {"width": 4, "bits": "plain", "steps": steps}, {"pack": False}
    assert compare("cz", "none", sampled, recipe, "as it is", options) == 2


def rotations_in_a_sweep(random, width):
    """Two-qubit rotations by numbers, parameters and expressions, at angles in and out of range."""
    circuit, (s, t) = QuantumCircuit(width), ParameterVector("angle", 2)
    angles = [s, -t, 2 * s + t, s * t, t.sin(), 0.0, np.pi, -np.pi / 2, random.uniform(-7, 7)]
    circuit.ry(s / 2 + 0.9, range(width))
    for _ in range(random.randint(2, 4)):
        first = random.randrange(width - 1)
        name = random.choice(["rzz", "rzz", "rzz", "rxx", "ryy", "rzx", "cp", "crx"])
        getattr(circuit, name)(random.choice(angles), *random.sample([first, first + 1], 2))
        getattr(circuit, random.choice(["rx", "rz"]))(random.choice(angles), first)
    circuit.rzz(t, 0, 1)
    circuit.rx(0.6, range(width))
    special = [0.0, np.pi / 2, -np.pi]
    return circuit, [[random.uniform(-7, 7), random.choice(special)], [0.7, random.uniform(-7, 0)]]


@tolerates(*BY_CHANCE, ROUTING, "no noisy gate")
@pytest.mark.parametrize("method", METHODS)
def test_a_sweep_on_fractional_gates(method, record_property):
    target = device("fractional")

    def attempt(random):
        circuit, values = rotations_in_a_sweep(random, 3)
        observables = [SparsePauliOp(label) for label in ("IZZ", "YXI", "IIY")]
        pub = circuit, [[each] for each in observables], values
        answer = StatevectorEstimator().run([pub]).result()[0].data.evs
        if random.random() < 0.5:
            circuit = transpile(circuit, target=target, optimization_level=1, seed_transpiler=0)
            pub = circuit, [[each.apply_layout(circuit.layout)] for each in observables], values
        options = {"twirling": random.random() < 0.7, "cut": False, "copies": 1, "seed": 0}
        options["gate_angles"] = False
        sampled = random.random() < 0.5 and method not in COSTLY
        if sampled:
            options |= {"sampler": Noiseless(), "shots": 10 * SHOTS}
        backend = target if sampled else qs.Simulator(target, scale=0)
        job = qs.Estimator(backend, method, **options).run([pub], precision=None if sampled else 0)
        data = job.result()[0].data
        assert (
            abs(data.raw_evs - answer) <= 5 * data.raw_stds + 20 / SHOTS * sampled + ROUNDING
        ).all()
        left = 5 * data.stds + 3 * np.nan_to_num(data.biases)
        assert (abs(data.evs - answer) <= left + 20 / SHOTS * sampled + ROUNDING).all()

    def check(random):
        for _ in range(50):
            with suppress(*(() if method in ALWAYS_APPLY else (NotApplicableError,))):
                attempt(random)
                return Counter(circuits=1)
        raise AssertionError("Every circuit was refused.")

    cases.run(check, 1, record_property, name=f"fractional {method}")
