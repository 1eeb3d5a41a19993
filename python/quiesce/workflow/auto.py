"""The automatic choice of a method: a rule that costs a plan or two, where a rehearsal costs runs.

Rehearsals put adaptive gate folding first, or close to it, whenever any extrapolation is worth its
shots (`benches/test_auto.py`). So the rule only asks whether it is, and whether the circuit can be
folded.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from math import sqrt

import numpy as np

from quiesce.errors import QuiesceError
from quiesce.methods import Method, as_method
from quiesce.workflow.forecast import TYPICAL_MEAN, gate_decay
from quiesce.workflow.rounds import Prepared, PubRun

_PREFERENCE = ("zne", "balanced", "ff")
_LEAST_SHOTS = 20  # for each circuit; with fewer, no fit can tell decay from chance
_NEGLIGIBLE = 0.2  # of an error bar: such a bias adds 2% to the whole error
_ROUNDING = 1e-12


def choose(start: Callable[[Method], PubRun], *, earlier: Prepared | None = None) -> Prepared:
    """The plan to use, with the reason in its summary. `start` plans a run of any method.

    An `earlier` choice for the same pub stands for as long as it can run.
    """
    if earlier:
        with suppress(QuiesceError):
            run = start(earlier.method)
            run.check()
            return _because(run, earlier.plan.summary["reason"])
    plain = start(as_method("none"))
    bias = _raw_bias(plain)
    if bias < _ROUNDING * abs(plain.problem.coefficients).max():
        return _because(plain, "The calibration shows no gate noise to remove.")
    noise = _error_bar(plain)
    if bias < _NEGLIGIBLE * noise:
        return _because(
            plain,
            f"Gate noise should shift values by about {bias:.2g}, which an error bar of "
            f"{noise:.2g} hides, so extrapolating would only cost shots.",
        )
    refusals = []
    for name in _PREFERENCE:
        try:
            run = start(as_method(name))
            if objection := _objection(run, bias, noise):
                return _because(plain, objection)
            run.check()
        except QuiesceError as error:
            refusals.append(f"{name!r} cannot run: {error}")
            continue
        return _because(run, " ".join([*refusals, _benefit(run, plain)]))
    return _because(plain, " ".join(["No method can extrapolate here.", *refusals]))


def _raw_bias(plain: PubRun) -> float:
    """The largest bias that gate noise would give an observable, if its terms are typical."""
    decay = gate_decay(plain.plan, plain.problem, plain.memo)
    return float((abs(plain.problem.coefficients) @ (-TYPICAL_MEAN * np.expm1(-decay))).max())


def _error_bar(run: PubRun) -> float:
    shots = run.problem.shots
    return sqrt(run.variance_per_shot() / shots) if shots else float(run.problem.precision or 0)


def _objection(run: PubRun, bias: float, noise: float) -> str:
    """Why the shots cannot pay for `run`, if they cannot."""
    shots, circuits = run.forecast(), len(run.agenda.packs)
    if run.exact:
        return ""
    if shots > run.max_shots and run.problem.precision:
        return (
            f"Extrapolating to this precision would take about {shots:,} shots, more than "
            f"max_shots. A bias of about {bias:.2g} stays: raise max_shots to remove it."
        )
    if shots < _LEAST_SHOTS * circuits:
        return f"{shots:,} shots are too few for the {circuits:,} circuits of an extrapolation."
    if (wider := _error_bar(run)) ** 2 > bias**2 + noise**2:
        return (
            f"The shots cannot pay for an extrapolation: it would remove a bias of about "
            f"{bias:.2g}, but widen the error bar from {noise:.2g} to {wider:.2g}."
        )
    return ""


def _benefit(run: PubRun, plain: PubRun) -> str:
    decay = gate_decay(plain.plan, plain.problem, plain.memo)
    lost = np.average(-np.expm1(-decay), weights=plain.problem.importance)
    how = "Gate folding" if run.method.name == "zne" else "Extrapolating over layouts"
    price = "" if run.exact else f", at an error bar of about {_error_bar(run):.2g}"
    return (
        f"Gate noise shrinks the terms by about {100 * lost:.2g}%. {how} should undo that{price}."
    )


def _because(run: PubRun, reason: str) -> Prepared:
    plan = replace(run.plan, summary={**run.plan.summary, "reason": reason})
    return Prepared(run.problem, run.method, plan, run.agenda, run.memo)
