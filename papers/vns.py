"""VNS: R. Uzdin, arXiv:2601.22785. Figs. 2, 3 and 5 involve no device."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.classical import expr
from qiskit.quantum_info import SparsePauliOp, Statevector

import quiesce as qs
from papers.shared import NOISES, Section, kept, panels, run, simulator

# At s_min = 0.4: the target infidelity, the layers, g, and the paper's overhead.
QUOTED = [
    (0.024, 1, 1, 3.6e8),
    (0.024, 2, "eq", 3.8e4),
    (0.009, 1, 1, 3.6e11),
    (0.009, 2, "eq", 9.4e5),
]


def ising_steps():
    def total(letters, places, size):
        return SparsePauliOp.from_sparse_list([(letters, at, size) for at in places], 4)

    def layer(hamiltonian, dephasing):
        return qs.spectrum.Layer(hamiltonian, [total("Z", [[q]], dephasing**0.5) for q in range(4)])

    return 20 * [
        layer(total("ZZ", [(0, 1), (2, 3)], 1 / 30), 1 / 200),
        layer(total("X", [[qubit] for qubit in range(4)], 1 / 15), 1 / 2000),
        layer(total("ZZ", [(1, 2)], 1 / 30), 1 / 200),
    ]


def dynamic_ghz(size):
    """A GHZ state on every other qubit, from measured parities, and its projector."""
    width = 2 * size - 1
    circuit, data, links = QuantumCircuit(width, size - 1), range(0, width, 2), range(1, width, 2)
    circuit.h(data)
    circuit.cx([*data[:-1], *data[1:]], [*links, *links])
    circuit.measure(links, range(size - 1))
    parity = None
    for bit, qubit in zip(circuit.clbits, data[1:], strict=True):
        parity = expr.lift(bit) if parity is None else expr.bit_xor(parity, bit)
        with circuit.if_test(parity):
            circuit.x(qubit)
    state = (Statevector.from_label("0" * size) + Statevector.from_label("1" * size)) / 2**0.5
    return circuit, SparsePauliOp.from_operator(state.to_operator()).apply_layout(list(data), width)


@kept
def fidelities(size, order, noise):
    """Raw, by Taylor's weights, and by VNS, each with its error bar."""
    result = run(simulator("Torino", noise), qs.VNS(order=order), *dynamic_ghz(size), shots=10**6)
    taylor, data = result.combine(method=qs.VNS(order=order, g=1)).data, result.data
    return np.array(
        [(data.raw_evs, data.raw_stds), (taylor.evs, taylor.stds), (data.evs, data.stds)]
    )


def slope(s_min, layers, scaled, orders=(60, 61)):
    """Of the overhead against the infidelity, both in logarithms."""
    each = s_min ** (1 / layers)
    g = qs.vns.scaling_factor(each) if scaled else 1.0
    costs = [qs.vns.runtime_overhead(order, g, layers=layers) for order in orders]
    left = [qs.vns.infidelity(order, g * each) for order in orders]
    return np.diff(np.log(costs))[0] / np.diff(np.log(left))[0]


def sections(quick):
    figure, ((left, right),) = panels(1, 2)
    qs.plots.overhead(0.4, ax=left)
    qs.plots.mitigation_function(7, s_min=0.4, ax=right)
    table = [["Scheme", "Order", "Infidelity", "Paper", "Ours, its way", "With the exact depth"]]
    for target, layers, g, paper in QUOTED:
        found = qs.vns.plan(0.4, target, layers=layers, g=g)
        name, rough = (
            "Taylor" if g == 1 else "VNS, two layers",
            found.sampling_overhead * found.order,
        )
        table.append([name, found.order, found.infidelity, paper, rough, found.runtime])
    yield Section(
        "Fig. 2: runtime overhead",
        "At s_min = 0.4. The paper takes the mean depth to be the order, and ours then agree.",
        table,
        figure,
    )

    factors = range(1, 14, 2)
    ideal, *values = qs.Simulator.pulse_inverse(ising_steps(), ["IIIZ", "IIIX"], [0, *factors])
    figure, (axes,) = panels(1, 2)
    table = [["Order", "g for Z", "Error", "Taylor's", "g for X", "Error", "Taylor's"]]
    for order in (2, 4, 6):
        data = factors[: order + 1], values[: order + 1], 0
        found, taylor = (qs.extrapolate(*data, method=qs.VNS(g=g)) for g in ("extremum", 1))
        cells = [found.fit["g"], abs(found.value - ideal), abs(taylor.value - ideal)]
        table.append([order, *np.transpose(cells).ravel().tolist()])
    for index, (ax, name) in enumerate(zip(axes, "ZX", strict=True)):
        qs.plots.value_against_g(found, index, ideal=ideal[index], ax=ax).set(title=name)
        ax.legend(fontsize=7, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.2))
    figure.set_figheight(4.2)
    yield Section(
        "Fig. 3: choosing g",
        """A four-qubit Ising chain under dephasing, with pulse inverses and exact values. The paper
        finds g ≈ 1.1 for Z and 1.28 for X. We do too, except for X at order 2, where an early
        extremum misleads the rule.""",
        table,
        figure,
    )

    orders, (figure, (axes,)) = [1] if quick else [1, 2, 3], panels(1, len(NOISES), sharey=True)
    for ax, noise in zip(axes, NOISES, strict=True):
        found = np.array([fidelities(2 if quick else 4, order, noise) for order in orders])
        for column, label in (1, "Taylor"), (2, "VNS"):
            points = np.vstack([found[0, 0], found[:, column]])
            ax.errorbar([0, *orders], *points.T, fmt="o-", capsize=3, label=label)
        ax.axhline(1, color="0.4", linestyle=":")
        ax.set(title=noise, xlabel="Order", ylabel="Fidelity", xticks=[0, *orders])
        ax.legend()
    yield Section(
        "Fig. 4: a GHZ state from a dynamic circuit",
        """The paper's analysis of an experiment, here of simulated shots (10⁶, Torino), with gates
        folded and readouts repeated. Plain noise is so weak that the two hardly differ. Under
        lifelike noise VNS gets further than Taylor's weights at each order, as in the paper. A gap
        stays, since the wait for feed-forward cannot be amplified.""",
        figure=figure,
    )

    s_min, (figure, ((left, right),)) = np.linspace(0.3, 0.9, 241), panels(1, 2)
    table = [["Two layers win below s_min", "Paper", "Ours"]]
    for scaled, name in (False, "Taylor"), (True, "VNS"):
        one, two = (np.array([slope(s, layers, scaled) for s in s_min]) for layers in (1, 2))
        left.plot(s_min, one, s_min, two, "--", color=f"C{int(scaled)}", label=name)
        table.append([name, 0.62, float(s_min[np.argmin(abs(one - two))])])
    left.set(xlabel="s_min", ylabel="Slope (dashed: two layers)", ylim=(-6, 0))
    left.legend(left.lines[::2], ["Taylor", "VNS"])
    qs.plots.overhead(0.65, ax=right)
    yield Section(
        "Fig. 5: when two layers pay",
        "The slopes of Fig. 2's curves at order 60, and those curves near the crossover.",
        table,
        figure,
    )
