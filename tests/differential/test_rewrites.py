"""Each way of rewriting a circuit, by itself, must keep the values that `Statevector` gives."""

from collections import Counter
from functools import cache

import numpy as np
from qiskit.quantum_info import Pauli, Statevector

from quiesce.circuits.fractional import with_cz_for_right_angles
from quiesce.circuits.layered import Kind, Layered
from quiesce.circuits.rounding import NEGLIGIBLE
from quiesce.circuits.synthesis import resynthesised
from quiesce.device import Device
from quiesce.execution.simulated import as_sent
from quiesce.noise.noisy import PIECE
from quiesce.planning.translation import as_elementary, route
from quiesce.reduction import cones
from quiesce.terms import from_labels, to_labels
from tests.differential import cases, generators
from tests.differential.devices import device
from tests.differential.reference import distance, mismatch

EXACT = 1e-7


@cache
def line():
    return Device.read(device("line"))


def bound(circuit, random):
    """A function that gives any rewriting of the circuit the same parameter values."""
    values = dict(zip(circuit.parameters, generators.sweep(random, circuit)[-1], strict=True))
    return lambda rewritten: rewritten.assign_parameters(values, strict=False)


def values_after(circuit, terms):
    state = Statevector(circuit)
    return np.array([state.expectation_value(Pauli(label)).real for label in to_labels(terms)])


def local_terms(random, width, count):
    return from_labels(sorted(set(generators.local_labels(random, width, count))))


def assert_same_values(found, expected):
    assert abs(found - expected).max() < EXACT, f"{found}, not {expected}"


def test_a_light_cone_keeps_its_terms_values(record_property):
    def check(random):
        width = random.randint(2, 5)
        circuit, terms = generators.static(random, width, most=4), local_terms(random, width, 5)
        bind, whole = bound(circuit, random), as_elementary(circuit, line())
        expected, cut = values_after(bind(circuit), terms), False
        for chosen in (slice(0, 1), slice(-1, None), slice(None)):
            if (cone := whole.cut(terms[chosen])) is not whole:
                found = values_after(bind(cone.layered.circuit), terms[chosen])
                assert_same_values(found, expected[chosen])
                cut |= cone.layered.pairs.sum() < whole.layered.pairs.sum()
        return Counter(circuits=1, cut=int(cut))

    cases.run(check, 400, record_property, name="cut", shares={"cut": 1 / 3})


def test_absorbed_gates_live_on_in_the_terms(record_property):
    def check(random):
        width = random.randint(2, 5)
        circuit, terms = generators.static(random, width), local_terms(random, width, 3)
        bind, whole = (
            bound(circuit, random),
            cones.LightCone.of(as_elementary(circuit, line()), terms),
        )
        shots = random.choice([None, 1e12])  # with many shots, more than Clifford gates go
        piece = cones.absorbed(whole, np.ones(len(terms)), line(), shots)
        found = piece.reading @ values_after(bind(piece.circuit.layered.circuit), piece.terms)
        assert_same_values(found, values_after(bind(circuit), terms))
        return Counter(circuits=1, absorb=int(piece is not whole))

    cases.run(check, 150, record_property, name="absorb", shares={"absorb": 1 / 6})


def test_the_parts_of_a_split_add_up(record_property):
    def check(random):
        width = random.randint(4, 6)
        circuit, terms = generators.shallow(random, width), local_terms(random, width, 5)
        parts = cones.split(cones.LightCone.of(as_elementary(circuit, line()), terms), line())
        found = sum(p.reading @ values_after(p.circuit.layered.circuit, p.terms) for p in parts)
        assert_same_values(found, values_after(circuit, terms))
        return Counter(circuits=1, split=int(len(parts) > 1))

    cases.run(check, 60, record_property, name="split", shares={"split": 1 / 6})


def test_packing_and_synthesis_keep_the_unitary(record_property):
    def check(random):
        kinds = generators.STATIC + ("commuting_layer",) * 8
        circuit = generators.static(random, random.randint(4, 5), pieces=kinds, most=4)
        bind, whole = bound(circuit, random), as_elementary(circuit, line())
        packed = whole.packed()
        written = resynthesised(packed)
        assert mismatch(bind(written.circuit), bind(circuit)) < EXACT
        saved = written is not packed.layered
        return Counter(circuits=1, pack=int(packed is not whole), synthesis=int(saved))

    cases.run(check, 200, record_property, name="pack", shares={"pack": 1 / 6, "synthesis": 1 / 3})


def test_translation_rounds_no_angle_many_times_over(record_property):
    def check(random):
        circuit = generators.evolution(random, 3, steps=16)
        translation = route(circuit, line())
        if translation.layered.width > 3:  # routed through a spare qubit
            return Counter()
        assert distance(translation, circuit) < NEGLIGIBLE
        return Counter(circuits=1)

    cases.run(check, 12, record_property, name="rounding")


def test_fractional_gates_keep_the_unitary(record_property):
    fractional = Device.read(device("fractional"))

    def check(random):
        kinds = generators.STATIC + ("commuting_layer",) * 4
        circuit = generators.static(random, random.randint(3, 4), pieces=kinds, most=4)
        bind, whole = bound(circuit, random), as_elementary(circuit, fractional)
        written = resynthesised(whole, rotation_cost=1.125)
        sent = as_sent(with_cz_for_right_angles(Layered.of(bind(written.circuit)), True))
        angles = sent.rows["angle"][sent.where(Kind.RZZ)]
        assert ((angles >= 0) & (angles <= np.pi / 2)).all()
        assert mismatch(sent.circuit, bind(circuit)) < EXACT
        saved = written is not whole.layered
        return Counter(circuits=1, synthesis=int(saved), paulis=int(PIECE in sent.names))

    shares = {"synthesis": 1 / 4, "paulis": 1 / 6}
    cases.run(check, 60, record_property, name="fractional", shares=shares)
