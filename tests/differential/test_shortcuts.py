"""Without noise the Estimator must give what `Statevector` gives, whichever shortcuts it takes."""

from collections import Counter
from random import Random

import numpy as np
import pytest
from qiskit import transpile
from qiskit.quantum_info import SparsePauliOp

import quiesce as qs
from quiesce.circuits.commutation import Elementary
from quiesce.errors import InputError
from quiesce.reduction import cones
from quiesce.workflow import assembly, preparation
from tests.differential import cases, generators
from tests.differential.devices import BY_CHANCE, DEVICES, device
from tests.differential.reference import density_matrix
from tests.warned import ROUTING, tolerates

pytestmark = [
    tolerates(*BY_CHANCE, ROUTING, "no noisy gate"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]

ROUNDING = 2e-4  # the most that resynthesis may shift a value
MANY_SHOTS = 10**10
PLAIN = {"cut": False, "grouping": "qubit-wise"}
# Where each shortcut is taken, and how to tell from the first argument and the result that it was.
SHORTCUTS = {
    "cut": (Elementary, "cut", lambda given, made: made is not given),
    "absorb": (cones, "absorbed", lambda given, made: made is not given),
    "split": (cones, "split", lambda _, made: len(made) > 1),
    "pack": (Elementary, "packed", lambda given, made: made is not given),
    "route": (preparation, "route", lambda _, made: made.routing_gates > 0),
    "group": (assembly, "regrouped", lambda given, made: made[0] is not given),
    "postselect": (assembly, "expanded", lambda _, made: made[1] is not None),
}


@pytest.fixture
def compare(monkeypatch):
    """`compare(estimator, pub, answer)` checks one run, and counts the shortcuts that it took."""
    taken = set()

    def watched(name, function, was_taken):
        def call(given, *others, **options):
            made = function(given, *others, **options)
            if was_taken(given, made):
                taken.add(name)
            return made

        return call

    for name, (owner, attribute, was_taken) in SHORTCUTS.items():
        monkeypatch.setattr(owner, attribute, watched(name, getattr(owner, attribute), was_taken))

    def compared(estimator, pub, answer):
        taken.clear()
        exact = estimator.default_precision is not None
        data = estimator.run([pub], precision=0 if exact else None).result()[0].data
        # Shots cannot wholly overrule the calibration, but the estimated bias must then say so.
        left = 0 if exact else 7 * data.stds + 2 * np.nan_to_num(data.biases)
        for values, errors in ((data.raw_evs, 7 * data.raw_stds), (data.evs, left)):
            close = abs(values - answer) <= errors + ROUNDING
            assert close.all(), f"{values[~close]}, not {answer[~close]}"
        return Counter(["circuits", *taken])

    return compared


def noiseless(kind, method="none", **options):
    return qs.Estimator(qs.Simulator(device(kind), scale=0), method, seed=0, **options)


def pub_and_answer(random, circuit, *, large=2, local=2, values=None):
    """A column of observables, against a row of parameter sets."""
    values = generators.sweep(random, circuit) if values is None else values
    states = [density_matrix(circuit, row) for row in values]
    labels = generators.local_labels(random, circuit.num_qubits, local)
    observables = generators.observables(
        random, labels + generators.large_labels(states[-1], large)
    )
    matrices = [observable.to_matrix() for observable in observables]
    answer = np.einsum("oij,sji->os", matrices, states).real
    return (circuit, [[observable] for observable in observables], values), answer


def transpiled(random, pub, kind):
    """The pub as a user would place it. Levels 2 and 3 would round its angles."""
    circuit, observables, values = pub
    placed = transpile(
        circuit,
        target=device(kind),
        optimization_level=random.randint(0, 1),
        seed_transpiler=random.randrange(100),
    )
    columns = [circuit.parameters.data.index(parameter) for parameter in placed.parameters]
    return placed, [[own.apply_layout(placed.layout)] for (own,) in observables], values[:, columns]


def conserved(random, width, excitations):
    """The number of excitations, or its parity."""
    number = SparsePauliOp.from_sparse_list([("Z", [q], 1) for q in range(width)], width)
    return [random.choice([(number, width - 2 * excitations), ("Z" * width, (-1) ** excitations)])]


def test_routing(compare, record_property):
    def check(random):
        circuit = generators.static(random, random.randint(4, 6), most=9)
        estimator = noiseless(random.choice(["line", "line", "broken", "ecr"]), **PLAIN)
        return compare(estimator, *pub_and_answer(random, circuit))

    cases.run(check, 40, record_property, name="route", shares={"route": 1 / 8})


def test_control_flow(compare, record_property):
    def check(random):
        kind, placed = random.choice(["line", "cz"]), random.random() < 0.4
        # Qiskit's own routing goes wrong at a jump.
        circuit = generators.dynamic(random, random.randint(3, 4), jumps=not placed)
        pub, answer = pub_and_answer(random, circuit, values=generators.sweep(random, circuit)[-1:])
        return compare(noiseless(kind), transpiled(random, pub, kind) if placed else pub, answer)

    cases.run(check, 40, record_property, name="control flow", shares={"route": 1 / 8})


def test_timed_control_flow(compare, record_property):
    """Waits, echoes and repeated readouts are written only for a device whose waits cost."""

    def check(random):
        circuit = generators.dynamic(random, random.randint(3, 4), jumps=True)
        timed = qs.Simulator(device(random.choice(["line", "cz", "ecr"])), scale=0, detuning=1e-12)
        method = random.choice(["none", "zne", qs.ZNE(resets=True)])
        decoupling = random.choice(["auto", "auto", "XX", "XY4"])
        estimator = qs.Estimator(timed, method, seed=0, decoupling=decoupling)
        return compare(estimator, *pub_and_answer(random, circuit))

    cases.run(check, 20, record_property, name="timed control flow")


def test_commuting_groups(compare, record_property):
    def check(random):
        circuit = generators.static(random, random.randint(2, 4), line=True)
        estimator = noiseless(random.choice(list(DEVICES)), cut=False, grouping="commuting")
        return compare(estimator, *pub_and_answer(random, circuit, large=12))

    cases.run(check, 25, record_property, name="group", shares={"group": 1 / 3})


def test_postselection(compare, record_property):
    """Some circuits keep the claim only where a parameter is zero, and may be refused."""

    def check(random):
        width = random.randint(2, 4)
        circuit, excitations = generators.conserving(random, width, line=True)
        broken = random.random() < 0.3
        if broken:
            circuit.ry(random.choice(generators.PARAMETERS), random.randrange(width))
        values = generators.sweep(random, circuit)
        if broken:
            values = np.vstack([0 * values[0], values])
        claims = conserved(random, width, excitations)
        estimator = noiseless(random.choice(list(DEVICES)), conserved=claims, **PLAIN)
        try:
            return compare(estimator, *pub_and_answer(random, circuit, values=values))
        except InputError as error:
            if not (broken and "conserve" in str(error)):
                raise
            return Counter(circuits=1, refused=1)

    cases.run(check, 50, record_property, name="postselect", shares={"postselect": 1 / 2})


def test_a_loop_on_one_estimator(compare, record_property):
    """The same circuit at other values, with other observables, and changed in place."""

    def check(random):
        kinds = generators.STATIC + ("unbound",) * 6
        circuit = generators.static(random, random.randint(2, 3), pieces=kinds, line=True, most=3)
        estimator = noiseless(random.choice(list(DEVICES)), random.choice(["auto", "none"]))
        questions, counts = random.getrandbits(32), Counter()
        for step in range(4):
            values = generators.sweep(random, circuit)[-1:] * (step > 0)
            if step == 2:
                questions += 1
            if step == 3:
                circuit.ry(0.7, random.randrange(circuit.num_qubits))
            pub, answer = pub_and_answer(
                Random(questions), circuit, large=0, local=4, values=values
            )
            taken = compare(estimator, pub, answer)
            # A plan that was kept needs no new light cone.
            counts["cache"] += step > 0 and "cut" not in taken and counts["cut"] > 0
            counts["cut"] += taken["cut"]
        return Counter(circuits=2, cache=counts["cache"])

    cases.run(check, 15, record_property, name="cache", shares={"cache": 1 / 12})


def test_transpiled_input(compare, record_property):
    def check(random):
        kind = random.choice(list(DEVICES))
        pub, answer = pub_and_answer(random, generators.static(random, random.randint(2, 4)))
        return compare(noiseless(kind), transpiled(random, pub, kind), answer)

    cases.run(check, 30, record_property, name="transpiled")


def test_the_defaults_on_narrow_circuits(compare, record_property):
    """With few and local terms, most of a circuit is cut or absorbed."""

    def check(random):
        estimator, counts = noiseless(random.choice(list(DEVICES)), "auto"), Counter()
        for _ in range(10):
            circuit = generators.static(random, random.randint(2, 3), line=True, most=3)
            counts += compare(estimator, *pub_and_answer(random, circuit, large=0, local=1))
        return counts

    cases.run(check, 12, record_property, name="defaults", shares={"cut": 1 / 3})


def test_all_shortcuts_together(compare, record_property):
    def check(random):
        width, options = random.randint(3, 5), {"pack": random.random() < 0.3}
        family = random.choice(["static", "static", "shallow", "conserving"])
        if family == "conserving":
            circuit, excitations = generators.conserving(random, width)
            options["conserved"] = conserved(random, width, excitations)
        else:
            circuit = getattr(generators, family)(random, width)
        options["grouping"] = random.choice(["auto", "commuting"])
        options["shots"] = random.choice([None, MANY_SHOTS])
        kind = random.choice([*DEVICES, "line", "line"])
        if kind in ("cz", "ions"):
            options["avoid"] = [random.randrange(6)]
        estimator = noiseless(kind, random.choice(["auto", "none"]), **options)
        large = 0 if family == "shallow" else random.choice([0, 4])
        return compare(estimator, *pub_and_answer(random, circuit, large=large, local=4))

    cases.run(check, 80, record_property, name="together", shares=dict.fromkeys(SHORTCUTS, 0))
