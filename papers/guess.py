"""GUESS: arXiv:2603.13060. Ours are on Boston, with the paper's models, steps and factors."""

from itertools import product

import numpy as np

import quiesce as qs
from papers.shared import NOISES, Section, backend, kept, panels, run, simulator

FACTORS = (1, 1.2, 1.5)
# The paper's time step and its last step.
MODELS = {"ising": (5 / 44, 44), "heisenberg": (3.75 / 24, 24)}
OBSERVABLES = {"Z": qs.models.magnetization, "ZZ": qs.models.correlator}
FITS = ("ZNE, linear", "ZNE, exponential", "GUESS, linear", "GUESS, exponential")
TABLE_I = {
    ("ising", "Z"): (11.59, 81.14, 0.07, 2.05),
    ("ising", "ZZ"): (9.77, 89.54, 7.5, 6.36),
    ("heisenberg", "Z"): (24.17, 96.67, 2.92, 6.67),
}
CONVERGED = 0.01  # the largest truncation error in a term of a step that is shown
LAST_LIFELIKE = 24  # each later step takes many minutes to simulate
EFFORT = {"tolerance": 3e-3, "max_bond": 64}


def pub(model, name, size, steps):
    """The circuit, and two fifths of the sites, each by itself."""
    hamiltonian = getattr(qs.models, model)(size)
    circuit = qs.trotter(hamiltonian, MODELS[model][0] * steps, steps, grouping="paulis")
    sites = np.linspace(0, size - 2, max(2 * size // 5, 4)).round().astype(int).tolist()
    return circuit, [OBSERVABLES[name](size, sites=[site]) for site in sites]


@kept
def step(model, name, size, steps, noise):
    """Each site's value by each fit, the half that post-selection keeps, and the truncation."""
    circuit, sites = pub(model, name, size, steps)
    method = qs.GUESS(factors=FACTORS, postselect=len(sites) // 2, fallback=False)
    result = run(simulator("Boston", noise, **EFFORT), method, circuit, sites, shots=6 * 10**5)
    labels = [site.paulis[0].to_label() for site in sites]
    folds = [v for v in result.variants if v.label.startswith("factor")]
    rows = [[v.terms.index(label) for label in labels] for v in folds]
    means = [v.means[own] for v, own in zip(folds, rows, strict=True)]
    errors = [v.covariance.diagonal()[own] ** 0.5 for v, own in zip(folds, rows, strict=True)]
    zne = [
        qs.extrapolate(FACTORS, means, errors, method=m).value for m in ("linear", "exponential")
    ]
    linear = result.combine(method=qs.GUESS(model="linear", fallback=False))
    best = result.metadata["fit"]["selection"]["coverage"] > 0
    values = dict(zip(FITS, [*zne, linear.data.evs, result.data.evs], strict=True))
    return {"Raw": result.data.raw_evs, **values}, best, result.metadata["truncation_error"]


@kept
def ideal(model, name, size, steps):
    device = qs.Simulator(backend("Boston"), scale=0, **EFFORT)
    result = run(device, "none", *pub(model, name, size, steps), precision=0)
    return result.data.evs, result.metadata["truncation_error"]


def series(model, name, size, noise, last):
    """Every fourth step, for as long as the simulation converges."""
    for steps in range(4, last + 1, 4):
        truth, doubt = ideal(model, name, size, steps)
        if doubt > CONVERGED:
            return
        values, chosen, doubt = step(model, name, size, steps, noise)
        if doubt > CONVERGED:
            return
        yield steps, {"Ideal": truth, **values}, chosen


def sections(quick):
    size, found = 6 if quick else 100, {}
    for (model, name), noise in product(TABLE_I, NOISES):
        last = 4 if quick else MODELS[model][1] if noise == "plain" else LAST_LIFELIKE
        found[model, name, noise] = list(series(model, name, size, noise, last))

    def picture(model, names):
        figure, axes = panels(len(names), len(NOISES), sharex=True, sharey="row")
        table = [["Observable", "Noise", "Steps", "Raw", *FITS]]
        for ax, (name, noise) in zip(axes.flat, product(names, NOISES), strict=True):
            own = found[model, name, noise]
            steps = [each[0] for each in own]
            means = {
                key: np.array([v[key][best].mean() for _, v, best in own]) for key in own[0][1]
            }
            for key, style in ("Ideal", "k-"), ("Raw", ".:"), (FITS[1], "o"), (FITS[3], "x"):
                ax.plot(steps, means[key], style, label=key, markersize=6, fillstyle="none")
            ax.set(title=noise, xlabel="Trotter step", ylabel=f"Mean {name}", ylim=(0, 1.1))
            errors = (np.mean(abs(means[key] / means["Ideal"] - 1)) for key in ("Raw", *FITS))
            table.append([name, noise, f"4 to {steps[-1]}", *(f"{e:.1%}" for e in errors)])
        axes[0, 0].legend(fontsize=8)
        return table, figure

    yield Section(
        "Fig. 2: the Ising chain of 100 qubits",
        """Each step has 40 sites and 6 × 10⁵ shots. All curves are means over the 20 sites that
        post-selection keeps, and the table has their mean relative errors. On hardware the paper
        finds about 10% for GUESS up to step 40, and far more for ZNE. Here folding amplifies as
        asked, so ZNE lacks the fault that GUESS mends. Steps end where the simulation's truncation
        error passes 0.01, and under lifelike noise at 24, past which each takes many minutes.""",
        *picture("ising", ["Z", "ZZ"]),
    )
    yield Section(
        "Fig. 3: the Heisenberg chain of 100 qubits",
        """The same. The paper finds about 10% up to step 20. Operators spread faster in this model,
        so our simulation does not converge that far, and only the steps that do are shown.""",
        *picture("heisenberg", ["Z"]),
    )

    def outside(case, noise, fit):
        return f"{np.mean([abs(values[fit]) > 1 for _, values, _ in found[*case, noise]]):.1%}"

    table = [["Model", "Observable", "Source", *FITS]]
    for case, paper in TABLE_I.items():
        table.append([*case, "paper", *(f"{share:.1f}%" for share in paper)])
        table += [[*case, noise, *(outside(case, noise, fit) for fit in FITS)] for noise in NOISES]
    yield Section(
        "Table I: values outside ±1",
        """Over all sites and the steps above. The paper's exponential ZNE mostly diverges. Ours
        falls back to a line where a term shows no clear decay, and meets less noise.""",
        table,
    )
