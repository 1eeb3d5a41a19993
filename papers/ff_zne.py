"""FF-ZNE: D. Pal and Y. Simmhan, arXiv:2603.13949. Ours are on Torino, at 10⁵ shots."""

import time
from itertools import product

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp

import quiesce as qs
from papers.shared import NOISES, Section, backend, kept, panels, run, simulator

METHODS = {
    "Raw": "none",
    "Paper's recipe": qs.FoldingFree(recipe="paper"),
    "With QIC": qs.FoldingFree(recipe="paper", score="qic"),
    "Our default": "ff",
}
# The paper's figures. Table 1 is by size, factors and fit, and Table 6 by qubits and repetitions.
TABLE_1 = {
    ((8, 4), (1, 3, 5)): (0.992, 1.023),
    ((40, 40), (1, 3, 5)): (0.581, 23.815),
    ((40, 40), (1, 1.2, 1.4)): (1.264, 5.48e24),
}
TABLE_2 = [(1, 3, 5), (1, 1.1, 1.2), (1, 2, 3), (1, 1.5, 2, 2.5, 3), (1, 3, 5, 7)]
TABLE_2 += [(1.2, 1.4, 1.6, 1.8, 2), (1, 3), (1, 1.2, 1.6)]
TABLE_3 = {1: "1.004, 1.005, 1.003", 2: "1.017, 1.026, 1.025", 3: "1.061, 1.073, 1.074"}
TABLE_5 = {"su2": (0.204, 0.343, 0.496), "hamiltonian": (0.698, 0.764, 0.757)}
TABLE_6 = {20: ((1.62, 1.039), (2.062, 0.967), (2.27, 0.962))}
TABLE_6[50] = ((1.433, 1.068), (29.318, 1.062), (423.355, 1.029))


def su2(size, reps):
    circuit = efficient_su2(size, reps=reps, entanglement="linear")
    return circuit.assign_parameters(np.zeros(circuit.num_parameters))


def hamiltonian(size, reps):
    """Heisenberg steps with their angles rounded to zero. All their gates stay."""
    steps = qs.trotter(qs.models.heisenberg(size, jx=1, jy=1, jz=1), 0.1 * reps, reps)
    return qs.cliffordize(transpile(steps, basis_gates=["cz", "sx", "rz"], optimization_level=0))


def mirror(size, depth):
    half, rng = QuantumCircuit(size), np.random.default_rng(0)
    for layer in range(depth // 2):
        half.sx(np.flatnonzero(rng.random(size) < 0.3).tolist() or [0])
        half.cz(range(layer % 2, size - 1, 2), range(layer % 2 + 1, size, 2))
    back = half.inverse()
    half.barrier()
    return half.compose(back)


CIRCUITS = {"su2": su2, "hamiltonian": hamiltonian}


def strings(size, weight):
    terms = [("Z" * weight, range(k, k + weight), 1) for k in range(size - weight + 1)]
    return SparsePauliOp.from_sparse_list(terms, size) / len(terms)


@kept
def folded(shape, factors, noise):
    """By a line and by an exponential, through the mean over the sites."""
    pub = mirror(*shape), strings(shape[0], 1)
    result = run(simulator("Torino", noise), qs.ZNE(factors=factors), *pub, shots=10**5)
    gains, means = np.transpose([(v.gain, v.means.mean()) for v in result.variants])
    fits = (qs.extrapolate(gains, means, 0, method=fit).value for fit in ("linear", "exponential"))
    return [*fits, float(result.data.evs)]


@kept
def values(kind, size, reps, noise, method):
    """The mean Z string of weight 1, 2 and 3. Each is ideally 1."""
    pub = CIRCUITS[kind](size, reps), [strings(size, weight) for weight in (1, 2, 3)]
    return run(simulator("Torino", noise), METHODS[method], *pub, shots=10**5).data.evs


def seconds(method, circuits):
    estimator = qs.Estimator(backend("Torino"), method, shots=10**4 * circuits, cut=False)
    return estimator.plan([(su2(20, 1), strings(20, 1))]).device_seconds


def selections(size):
    every = qs.layouts.search(su2(size, 1), backend("Torino"), include_dead=True)
    for rows in (slice(None), qs.layouts.truncate(every.layouts, size - 2)):
        listed = every.scores[rows]
        scores = listed[qs.layouts.drop_outliers(listed)]
        for number, select in enumerate((qs.layouts.select_exhaustive, qs.layouts.select_binary)):
            started = time.perf_counter()
            low, middle, high = scores[list(select(scores))]
            taken = f"{1e3 * (time.perf_counter() - started):.2f} ms"
            yield size, f"{len(listed):,}", number + 1, abs(2 * middle - low - high), taken


def sections(quick):
    repeats, chains = ([1], [8]) if quick else ([1, 2, 3], [30, 40, 50])
    yield Section(
        "Table 1: ZNE depends on its settings",
        """The mean Z of a mirrored Clifford brickwork, ideally 1. Each cell has a line and then an
        exponential, and ours end with our default fit. The paper does not give its one-qubit gates.
        Its exponential diverges on the wide circuit, and ours does not.""",
        [["Qubits × depth", "Factors", "Paper", *NOISES]]
        + [
            [f"{shape[0]} × {shape[1]}", factors, "{:.3g}, {:.3g}".format(*paper)]
            + ["{:.3f}, {:.3f}, {:.3f}".format(*folded(shape, factors, n)) for n in NOISES]
            for (shape, factors), paper in list(TABLE_1.items())[: 1 if quick else None]
        ],
    )

    search = sum(seconds(qs.ZNE(factors=factors), len(factors)) for factors in TABLE_2)
    figure, ((ax,),) = panels(1, 1)
    for shift, label, times in [
        (-0.2, "Paper", (390, 42)),
        (0.2, "Ours", (search, seconds(METHODS["Paper's recipe"], 3))),
    ]:
        ax.bar_label(ax.bar(np.arange(2) + shift, times, 0.4, label=label), fmt="%.0f")
    ax.set(xticks=[0, 1], xticklabels=["ZNE, 28 circuits", "FF-ZNE, 3"], ylabel="Device seconds")
    ax.margins(y=0.1)
    ax.legend()
    yield Section(
        "Fig. 2: device time",
        """Trying every set of factors in the paper's Table 2, against three layouts, at 10⁴ shots a
        circuit. Ours is IBM's formula for usage, whatever the noise. The paper timed a device.""",
        figure=figure,
    )

    def mean_error(noise, method):
        found = [values("su2", *case, noise, method)[0] for case in product(chains, repeats)]
        return f"{np.mean(np.abs(np.subtract(found, 1))):.1%}"

    shown = [method for method in METHODS if method != "With QIC"]
    yield Section(
        "Fig. 5: EfficientSU2",
        """The mean error of the mean Z, on 30 to 50 qubits with 1 to 3 repetitions. The paper's
        recipe does not reach its figure here: a total score does not say where on the chain the bad
        couplers lie, and the decay is not linear in it.""",
        [["", *shown], ["Paper", "3.0 to 23%", "2.5 to 3.6%", "–"]]
        + [[noise, *(mean_error(noise, method) for method in shown)] for noise in NOISES],
    )

    def triple(reps, noise, method):
        found = values("su2", chains[len(chains) // 2], reps, noise, method)
        return "{:.3f}, {:.3f}, {:.3f}".format(*found)

    yield Section(
        "Table 3: strings of weight 1, 2 and 3",
        "On 40 qubits. Each is ideally 1.",
        [["Repetitions", "Paper", "Noise", *shown]]
        + [
            [reps, TABLE_3[reps], noise, *(triple(reps, noise, method) for method in shown)]
            for reps, noise in product(repeats, NOISES)
        ],
    )

    def three(kind, reps):
        found = qs.layouts.three(CIRCUITS[kind](8 if quick else 20, reps), backend("Torino"))
        return "{:.3f}, {:.3f}, {:.3f}".format(*found.scores)

    yield Section(
        "Table 5: the three layouts' scores",
        """On 20 qubits, from the calibration alone. The paper's third score is always 0.999 and its
        second lies midway. Ours lies midway too. Our snapshot is of another day and we leave out
        dead couplers, so only the deepest circuits have a layout that scores near 1.""",
        [["Circuit", "Repetitions", "The paper's best", "Ours"]]
        + [[k, r, TABLE_5[k][r - 1], three(k, r)] for k, r in product(CIRCUITS, repeats)],
    )

    yield Section(
        "Tables 4 and 6: Hamiltonian circuits, and QIC",
        """The mean Z, ideally 1. The paper's cells, from hardware, are with mapomatic's score and
        with QIC. A dense circuit's scores crowd towards 1, and a line through them overshoots, here
        as there. The paper does not give its Hamiltonian or its probes.""",
        [["Qubits", "Repetitions", "Paper", "Noise", *METHODS]]
        + [
            [size, reps, "{}, {}".format(*TABLE_6.get(size, TABLE_6[20])[reps - 1]), noise]
            + [f"{values('hamiltonian', size, reps, noise, m)[0]:.3f}" for m in METHODS]
            for size, reps, noise in product([6] if quick else TABLE_6, repeats, NOISES)
        ],
    )

    yield Section(
        "Table 7: choosing the three",
        """δ is how unevenly the scores are spaced, with all layouts and after truncation. On 10
        qubits the paper has 2,770 and 221 layouts, δ from 10⁻⁴ to 0.05, and 0.7 s for Algorithm 1,
        which scans all pairs. Ours finds the same pair in one pass.""",
        [["Qubits", "Layouts", "Algorithm", "δ", "Time"]]
        + [row for size in ([10] if quick else [10, 15, 20]) for row in selections(size)],
    )
