"""The circuits that show a layer's noise.

Nine product states cover every Pauli on every coupled pair. An even number of layers brings each
Pauli back, damped by its own fidelity and by that of its image under the gates. One layer tells the
two apart, up to the errors of preparation.

An `rzz` runs at θ and −θ in turn, which also cancels an error in its angle. It turns a Pauli P that
anticommutes with ZZ into cos θ·P ± i·sin θ·P·ZZ, so in the second layer of a pair P decays at the
rates of P and of P·ZZ, with the weights cos²θ and sin²θ. The single layers run at π/2, where
an error in the angle counts only by its square.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import pi

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit

from quiesce._core import pauli as kernel
from quiesce._core.execution import group_qubit_wise
from quiesce.circuits.boxes import Boxer, Layer
from quiesce.circuits.injection import Generators, Injection
from quiesce.circuits.layered import Kind, Layered, new_rows
from quiesce.circuits.paulis import Transfers
from quiesce.learning import prior
from quiesce.planning.data import Floats
from quiesce.planning.plan import Variant
from quiesce.terms import CLASH, Terms, Z

_DECAY = 0.8  # e-folds that the deep circuits aim at, for the noisier Paulis
_DEEPEST = 96
_SHALLOW_BASES = 3  # of the nine, for the shorter even depth, which serves the gates that are poor
_SINGLE_BASES = 2
_SHALLOW_WEIGHT, _SINGLE_WEIGHT = 0.4, 0.4
CIRCUITS = 9 + _SHALLOW_BASES + _SINGLE_BASES  # for each layer


@dataclass(frozen=True, eq=False)
class Experiment:
    """A layer repeated `depth` times on one product state."""

    layer: Layer
    angles: Sequence[float]  # of its gates
    depth: int
    basis: Terms  # (wires,), as prepared
    terms: Terms  # as prepared
    images: Terms  # after one layer; for an even depth, after its gates other than `rzz`
    signs: Floats
    weight: float

    def turned(self) -> list[tuple[Floats, Terms]]:
        """The Paulis that each term is a sum of after one layer, with their squared amplitudes."""
        width, rows = len(self.basis), np.arange(len(self.terms))
        partners, chances = np.arange(width), np.zeros(width)
        for (kind, a, b), angle in zip(self.layer, self.angles, strict=True):
            if kind == Kind.RZZ:
                partners[[a, b]] = b, a
                chances[[a, b]] = np.sin(angle) ** 2
        found = [(np.ones(len(rows)), self.images)]
        if not chances.any():
            return found
        # A term has at most two wires, and so meets at most two gates.
        flips = CLASH[self.terms, Z].astype(bool)
        first = (self.terms > 0).argmax(axis=1)
        last = width - 1 - (self.terms[:, ::-1] > 0).argmax(axis=1)
        for wires, is_new in (first, True), (last, (last != first) & (last != partners[first])):
            anticommutes = flips[rows, wires] != flips[rows, partners[wires]]
            chance = chances[wires] * anticommutes * is_new
            zz = np.zeros_like(self.terms)
            zz[rows, wires] = zz[rows, partners[wires]] = Z
            kept = [(weights * (1 - chance), paulis) for weights, paulis in found]
            found = kept + [(weights * chance, paulis ^ zz) for weights, paulis in found]
        return found


def design(
    layer: Layer, angles: Sequence[float], boxer: Boxer, pair_depths: Sequence[int] | None = None
) -> list[Experiment]:
    """One layer's experiments: all nine states at an even depth, and a few at lower ones.

    With `pair_depths`, all nine run at each of these numbers of pairs of layers. A depth of zero
    is left out, since the readout calibration measures the same.
    """
    generators = Generators(len(boxer.layout), boxer.pairs)
    rates, whole = prior.expected(layer, boxer), []
    for basis in _bases(generators):
        terms = _local_terms(basis, generators)
        whole.append((basis, terms, *_images(layer, [0.0] * len(layer), terms)))
    decays = np.concatenate([2 * generators.clashes(terms) @ rates for _, terms, _, _ in whole])
    half = _DECAY / 2 / max(np.quantile(decays, 0.8), 1e-9)
    depth = 2 * int(np.clip(round(half), 1, _DEEPEST // 2))
    found = [Experiment(layer, angles, depth, *each, 1.0) for each in whole]
    if pair_depths:
        depths = [2 * pairs for pairs in pair_depths if pairs]
        found = [Experiment(layer, angles, own, *each, 1.0) for own in depths for each in whole]
    elif depth > 4:
        shallow = 2 * max(depth // 12, 1)
        found += [Experiment(layer, angles, shallow, *each, _SHALLOW_WEIGHT) for each in whole[::4]]
    singles = []
    right_angles = [pi / 2 * (kind == Kind.RZZ) for kind, _, _ in layer]
    for basis, terms, _, _ in whole:
        images, signs = _images(layer, right_angles, terms)
        on_one_wire = (terms > 0).sum(axis=1) == 1
        changes_wires = ((terms > 0) != (images > 0)).any(axis=1)
        moved = np.flatnonzero(on_one_wire & changes_wires)
        if len(moved):
            kept = moved[group_qubit_wise(images[moved]) == 0]
            single = terms[kept], images[kept], signs[kept]
            singles.append(Experiment(layer, right_angles, 1, basis, *single, _SINGLE_WEIGHT))
    if not singles:
        return found
    seen: set[int] = set()
    for _ in range(_SINGLE_BASES):  # each time, the one with most new wires
        best = max(singles, key=lambda each: len(set(each.terms.argmax(axis=1).tolist()) - seen))
        seen.update(best.terms.argmax(axis=1).tolist())
        found.append(best)
    return found


def circuit_count(pair_depths: Sequence[int] | None) -> int:
    """The most experiments that `design` gives one layer."""
    if not pair_depths:
        return CIRCUITS
    return 9 * sum(pairs > 0 for pairs in pair_depths) + _SINGLE_BASES


def probes(experiments: Sequence[Experiment], boxer: Boxer, share: float) -> list[Variant]:
    """The variants that measure one layer's experiments, with weights that add up to `share`."""
    nothing = Injection(boxer.pairs, np.zeros((0, 3 * len(boxer.layout) + 9 * len(boxer.pairs))))
    total, variants = sum(each.weight for each in experiments), []
    for each in experiments:
        circuit = boxer.repeated(each.layer, each.angles, each.depth, each.basis)
        variants.append(
            Variant(
                circuit,
                tuple(boxer.layout),
                each.images if each.depth % 2 else each.terms,
                weight=share * each.weight / total,
                probe=True,
                label=f"learning, depth {each.depth}",
                calibration=hashlib.blake2b(circuit.words.tobytes(), digest_size=12).hexdigest(),
                injection=nothing,
            )
        )
    return variants


def _bases(generators: Generators) -> Terms:
    """Any two columns of this orthogonal array hold all nine pairs of letters."""
    graph = rx.PyGraph()
    graph.add_nodes_from(range(generators.width))
    graph.extend_from_edge_list(list(map(tuple, generators.pairs.tolist())))
    colours = rx.two_color(graph) or rx.graph_greedy_color(graph)
    # Past four colours, some pairs miss some letters, and their rates lean on the calibration.
    columns = [colours[wire] % 4 for wire in range(generators.width)]
    table = np.array([[a, b, a + b, a + 2 * b] for a, b in product(range(3), repeat=2)]) % 3 + 1
    return table[:, columns].astype(np.uint8)


def _local_terms(basis: Terms, generators: Generators) -> Terms:
    members = np.eye(len(basis), dtype=np.uint8)
    return np.concatenate([members, members[generators.pairs].sum(axis=1, dtype=np.uint8)]) * basis


def _images(layer: Layer, angles: Sequence[float], terms: Terms) -> tuple[Terms, Floats]:
    """A term's image under Clifford gates is its origin under their inverses."""
    kinds, a, b = np.array(layer, int).reshape(-1, 3).T
    inverses = new_rows(kinds, a, b, np.negative(angles))
    gates = Layered(QuantumCircuit(terms.shape[1]), inverses)
    flat, signs = kernel.origins(Transfers.of(gates), terms)
    return flat.reshape(terms.shape), signs
