"""The circuits that show a layer's noise.

Nine product states cover every Pauli on every coupled pair. An even number of layers brings each
Pauli back, damped by its own fidelity and by that of its image under the gates. One layer tells the
two apart, up to the errors of preparation.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit

from quiesce._core import pauli as kernel
from quiesce._core.execution import group_qubit_wise
from quiesce.circuits.boxes import Boxer, Layer
from quiesce.circuits.injection import Generators, Injection
from quiesce.circuits.layered import Layered, new_rows
from quiesce.circuits.paulis import Transfers
from quiesce.learning import prior
from quiesce.planning.data import Floats
from quiesce.planning.plan import Variant
from quiesce.terms import Terms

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
    depth: int
    basis: Terms  # (wires,), as prepared
    terms: Terms  # as prepared; the next two are after one layer
    images: Terms
    signs: Floats
    weight: float


def design(
    layer: Layer, boxer: Boxer, pair_depths: Sequence[int] | None = None
) -> list[Experiment]:
    """One layer's experiments: all nine states at an even depth, and a few at lower ones.

    With `pair_depths`, all nine run at each of these numbers of pairs of layers. A depth of zero
    is left out, since the readout calibration measures the same.
    """
    generators = Generators(len(boxer.layout), boxer.pairs)
    rates, whole = prior.expected(layer, boxer), []
    for basis in _bases(generators):
        terms = _local_terms(basis, generators)
        whole.append((basis, terms, *_images(layer, terms)))
    decays = np.concatenate([2 * generators.clashes(terms) @ rates for _, terms, _, _ in whole])
    half = _DECAY / 2 / max(np.quantile(decays, 0.8), 1e-9)
    depth = 2 * int(np.clip(round(half), 1, _DEEPEST // 2))
    found = [Experiment(layer, depth, *each, 1.0) for each in whole]
    if pair_depths:
        depths = [2 * pairs for pairs in pair_depths if pairs]
        found = [Experiment(layer, own, *each, 1.0) for own in depths for each in whole]
    elif depth > 4:
        shallow = 2 * max(depth // 12, 1)
        found += [Experiment(layer, shallow, *each, _SHALLOW_WEIGHT) for each in whole[::4]]
    singles = []
    for basis, terms, images, signs in whole:
        on_one_wire = (terms > 0).sum(axis=1) == 1
        changes_wires = ((terms > 0) != (images > 0)).any(axis=1)
        moved = np.flatnonzero(on_one_wire & changes_wires)
        if len(moved):
            kept = moved[group_qubit_wise(images[moved]) == 0]
            single = terms[kept], images[kept], signs[kept]
            singles.append(Experiment(layer, 1, basis, *single, _SINGLE_WEIGHT))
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
        circuit = boxer.repeated(each.layer, each.depth, each.basis)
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


def _images(layer: Layer, terms: Terms) -> tuple[Terms, Floats]:
    """Each of these gates is its own inverse, so a term's origin is its image too."""
    gates = Layered(
        QuantumCircuit(terms.shape[1]), new_rows(*np.array(layer, int).reshape(-1, 3).T)
    )
    flat, signs = kernel.origins(Transfers.of(gates), terms)
    return flat.reshape(terms.shape), signs
