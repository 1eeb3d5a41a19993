"""When "auto" selects shots on a particle number that nobody claimed.

Among the states with one number of particles, an observable is a constant and a part that varies.
Selection gives the constant exactly, so only the rest is extrapolated. With r the observable's
variance over those states, relative to that over all, the bias of the fit shrinks by √r. The error
bar shrinks by √(r·p), since only the share p of the shots that is kept adds noise. The adaptive
plan balances its bias against its error bar, so the whole error shrinks by √(r·(1 + p) / 2).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from math import sqrt

import numpy as np
from qiskit import QuantumCircuit

from quiesce.circuits.structure import active_qubits, is_dynamic
from quiesce.errors import QuiesceError
from quiesce.planning.symmetry import Conserved
from quiesce.terms import Terms, Z, to_labels
from quiesce.workflow.rounds import Prepared, PubRun

_WIDEST = 8  # qubits: the projector has 2ⁿ strings, and each is extrapolated
_LEAST_SIGNAL = 0.25  # with less, the longest of those strings are lost in shot noise
_FAVOURED = 0.55  # of the error without selection
_ROUNDING = 1e-9


def where_favoured(run: PubRun, start: Callable[[Conserved], PubRun]) -> Prepared:
    """The plan with selection if that should about halve every error, and otherwise the run's own.

    `start` plans the same method under proven claims. The cheapest tests come first.
    """
    circuit, options = (run.prepared.source or run.problem).circuit, run.options
    if options.conserved or run.exact or run.estimand.names:
        return run.prepared
    if (run.estimand.terms % Z).any() or run.forecast.signals.min() < _LEAST_SIGNAL:
        return run.prepared
    qubits = active_qubits(circuit)
    if not 2 < len(qubits) <= _WIDEST or is_dynamic(circuit):
        return run.prepared
    gains = _gains(run, qubits)
    if min(gains) > _FAVOURED:
        return run.prepared
    sites = (Z * np.eye(circuit.num_qubits, dtype=np.uint8))[qubits]
    try:
        particles = _proven_number(circuit, sites)
        if particles is None or gains[particles] > _FAVOURED:
            return run.prepared
        total_z = float(len(sites) - 2 * particles)
        selected = start(((tuple(to_labels(sites)), (1.0,) * len(sites), total_z),))
        selected.capped = True
        selected.check()
    except QuiesceError:
        return run.prepared
    # The projector reads every qubit, which may take a larger circuit or allow fewer copies.
    gain = gains[particles] * sqrt(np.max(selected.forecast.variances() / run.forecast.variances()))
    if gain > _FAVOURED:
        return run.prepared
    reason = (
        f"{run.plan.summary['reason']} The ideal state has exactly {particles} of its "
        f"{len(sites)} qubits in |1>, and keeping only such shots should leave about "
        f"{gain:.0%} of the error."
    )
    plan = replace(selected.plan, summary={**selected.plan.summary, "reason": reason})
    return replace(selected.prepared, plan=plan)


def _gains(run: PubRun, qubits: list[int]) -> list[float]:
    """For each number of particles, the largest share of an observable's error that is left.

    An observable that the number fixes is asked for to test the device, so it rules selection out.
    """
    bits = np.arange(2 ** len(qubits))[:, None] >> np.arange(len(qubits)) & 1
    signs = (-1.0) ** ((run.estimand.terms[:, qubits] > 0) @ bits.T)
    outcomes = run.estimand.coefficients @ signs  # (observables, states)
    gains = []
    for particles in range(len(qubits) + 1):
        allowed = bits.sum(axis=1) == particles
        shares = outcomes[:, allowed].var(axis=1) / np.maximum(outcomes.var(axis=1), 1e-300)
        # At a typical noise factor of 2. A spoilt shot may still have the right number by chance.
        kept = allowed.mean() + (1 - allowed.mean()) * run.forecast.signals**2
        is_fixed = shares.min() < _ROUNDING
        gains.append(np.inf if is_fixed else sqrt(np.max(shares * (1 + kept) / 2)))
    return gains


def _proven_number(circuit: QuantumCircuit, sites: Terms) -> int | None:
    """The ideal state's number of ones, if S = ΣZ has no variance: ⟨S²⟩ = n + 2·Σᵢ<ⱼ ⟨ZᵢZⱼ⟩.

    A sum that the circuit does not conserve soon spreads, and is given up with the value NaN.
    """
    from quiesce.methods.guess.symmetries import follow  # all of GUESS, which few plans need

    pairs = np.array([first ^ second for first, second in combinations(sites, 2)])
    total, paired = follow(circuit, [(terms, np.ones(len(terms))) for terms in (sites, pairs)])
    variance = len(sites) + 2 * paired.value - total.value**2
    return round((len(sites) - total.value) / 2) if abs(variance) < _ROUNDING else None
