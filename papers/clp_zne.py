"""CLP-ZNE: Sayapin, Rabinovich, Korolev and Lakhmanskii, arXiv:2511.02901. Ours are on Torino."""

from itertools import combinations

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

import quiesce as qs
from papers.shared import NOISES, Section, kept, panels, run, simulator

QUBITS = 12
CHANNELS = ("depolarizing", "damping", "dephasing")
# Each panel's factor on T1 and T2, its channels, and the paper's gain.
PANELS = {"a": (1.0, "total", 8), "b": (0.1, "total", 3), "c": (0.1, CHANNELS, 9)}
# The paper neither twirls nor reads out. Coherent noise would defeat that, so lifelike runs twirl.
OPTIONS = {"plain": {"twirling": False, "readout": False, "decoupling": False}, "lifelike": {}}


def ansatz(seed, layers):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(QUBITS)
    for layer in range(layers + 1):
        for qubit in range(QUBITS):
            circuit.rx(rng.uniform(0, 2 * np.pi), qubit)
            circuit.rz(rng.uniform(0, 2 * np.pi), qubit)
        for first in [*range(0, QUBITS, 2), *range(1, QUBITS, 2)] * (layer < layers):
            circuit.cz(first, (first + 1) % QUBITS)
    return circuit


def spin_glass(seed):
    """Sherrington–Kirkpatrick, in a transverse field of 1 (Eq. 11)."""
    rng, field = np.random.default_rng(seed), [("X", [qubit], 1) for qubit in range(QUBITS)]
    bonds = [("ZZ", pair, rng.normal() / QUBITS**0.5) for pair in combinations(range(QUBITS), 2)]
    return SparsePauliOp.from_sparse_list(field + bonds, QUBITS)


def measure(panel, noise, circuit, hamiltonians, **budget):
    coherence, channels, _ = PANELS[panel]
    device = simulator("Torino", noise, coherence=coherence, readout_noise=False)
    method = qs.Cyclic(channels=channels, extrapolator="linear")
    return run(device, method, circuit, hamiltonians, **OPTIONS[noise], **budget)


@kept
def errors(panel, noise, seed, layers):
    """On the best ring's shifts, after the paper's linear fit, and after our default."""
    circuit, hamiltonians = ansatz(seed, layers), list(map(spin_glass, range(100)))
    labels, weights = hamiltonians[0].paulis, np.real([h.coeffs for h in hamiltonians])
    ideal = weights @ np.real([Statevector(circuit).expectation_value(p) for p in labels])
    result = measure(panel, noise, circuit, hamiltonians, precision=0)
    shifts = (dict(zip(v.terms, v.means, strict=True)) for v in result.variants[:QUBITS])
    raw = [weights @ [means[label] for label in labels.to_labels()] - ideal for means in shifts]
    default = result.combine(method=qs.Cyclic(channels=PANELS[panel][1]))
    return np.ravel(raw), result.data.evs - ideal, default.data.evs - ideal


def sections(quick):
    layers, counts = (1, (1, 1)) if quick else (3, (20, 4))
    figure, axes = panels(len(NOISES), len(PANELS), sharey=True)
    table = [["Panel", "Paper", *(f"{n}, {fit}" for n in NOISES for fit in ("linear", "default"))]]
    for column, (panel, (*_, paper)) in enumerate(list(PANELS.items())[: 1 if quick else None]):
        gains = []
        for ax, noise, count in zip(axes[:, column], NOISES, counts, strict=True):
            found = [errors(panel, noise, seed, layers) for seed in range(count)]
            raw, linear, default = map(np.concatenate, zip(*found, strict=True))
            gains += [f"{raw.std() / each.std():.1f}×" for each in (linear, default)]
            for label, each in ("Best ring", raw), ("CLP-ZNE", linear):
                heights, edges = np.histogram(each, 41, (-4 * raw.std(), 4 * raw.std()))
                label = f"{label}, σ = {each.std():.2g}"
                ax.stairs(heights / heights.max(), edges, fill=True, alpha=0.6, label=label)
            ax.set(title=f"({panel}) {noise}", xlabel="Error in the energy", ylim=(0, 1.4))
            ax.legend(fontsize=8)
        table.append([panel, f"{paper}×", *gains])
    yield Section(
        "Fig. 2: errors before and after",
        """Random three-layer circuits on a ring of 12 (20 plain, 4 lifelike), with 100 spin glasses
        and exact values. The table has the factor by which the errors' spread narrows. In (b) and
        (c) T1 and T2 are a tenth, and (c) fits three channels. Our rings, chosen for the least
        variance, include the noisiest, where the decay is far from linear. The default fit is
        exponential, and removes most of that. Lifelike runs are twirled and decoupled, and the
        others are not.""",
        table,
        figure,
    )

    circuit, hamiltonian = ansatz(0, layers), spin_glass(0)
    ideal = Statevector(circuit).expectation_value(hamiltonian).real
    figure, (axes,) = panels(1, len(NOISES), sharey=True)
    for ax, noise in zip(axes, NOISES, strict=True):
        result = measure("a", noise, circuit, hamiltonian, shots=10**4 * 2 * QUBITS * 2)
        qs.plots.fit(result, ideal=ideal, ax=ax).set(title=noise)
    yield Section(
        "Fig. 3: one case with finite shots",
        """With 10⁴ shots on average for each layout and basis. As in the paper, the line survives
        shot noise, but that noise is then most of the error.""",
        figure=figure,
    )
