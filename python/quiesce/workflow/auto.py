"""The automatic choice of a method: a rule that costs a plan or two, where a rehearsal costs runs.

Rehearsals put adaptive gate folding first, or close to it, whenever any extrapolation is worth its
shots (`benches/test_auto.py`). So the rule only asks whether it is, and whether the circuit can be
folded.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from math import inf, sqrt

import numpy as np

from quiesce.errors import QuiesceError
from quiesce.methods import Method, automatic
from quiesce.methods.none import Unmitigated
from quiesce.noise import unpublished
from quiesce.workflow.advice import without_methods
from quiesce.workflow.forecast import TYPICAL_MEAN, gate_decay
from quiesce.workflow.rounds import Prepared, PubRun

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
            run.capped = run.method._mitigates
            run.check()
            return _because(run, earlier.plan.summary["reason"])
    plain = start(Unmitigated())
    circuit = plain.plan.variants[plain.plan.raw_variant].layered
    unknown = ", ".join(map(repr, unpublished.chief_unknown_gates(circuit, plain.fleet.device)))
    bias = inf if unknown else _raw_bias(plain)
    if bias < _ROUNDING * abs(plain.problem.coefficients).max():
        return _because(plain, "The calibration shows no gate noise to remove.")
    noise = _error_bar(plain)
    if bias < _NEGLIGIBLE * noise:
        return _because(
            plain,
            f"Gate noise should shift values by about {bias:.2g}, which an error bar of "
            f"{noise:.2g} hides, so extrapolating would only cost shots.",
        )
    if plain.problem.precision and plain.forecast() > plain.max_shots:
        return _because(plain, "No method reaches this precision within max_shots.")
    refusals = []
    for kind in automatic():
        try:
            run = start(kind())
            run.capped = True
            if objection := _objection(run, bias, noise):
                return _because(plain, objection, unknown)
            run.check()
        except QuiesceError as error:
            refusals.append(f"{kind.name!r} cannot run: {without_methods(str(error), kind.name)}")
            continue
        return _because(run, " ".join([*refusals, _benefit(run, plain, unknown)]))
    return _because(plain, " ".join(["No method can extrapolate here.", *refusals]), unknown)


def _raw_bias(plain: PubRun) -> float:
    """The largest bias that gate noise would give an observable, if its terms are typical."""
    decay = gate_decay(plain.plan, plain.problem, plain.memo)
    return float((abs(plain.problem.coefficients) @ (-TYPICAL_MEAN * np.expm1(-decay))).max())


def _error_bar(run: PubRun) -> float:
    precision = run.problem.precision or 0.0
    if run.exact:
        return 0.0
    return max(sqrt(run.variance_per_shot() / (run.problem.shots or run.max_shots)), precision)


def _objection(run: PubRun, bias: float, noise: float) -> str:
    """Why the shots cannot pay for `run`, if they cannot."""
    shots, circuits = run.forecast(), len(run.agenda.packs)
    if run.exact:
        return ""
    if shots < _LEAST_SHOTS * circuits:
        return f"{shots:,} shots are too few for the {circuits:,} circuits of an extrapolation."
    if (wider := _error_bar(run)) ** 2 > bias**2 + noise**2:
        return (
            f"The shots cannot pay for an extrapolation: it would remove a bias of about "
            f"{bias:.2g}, but widen the error bar from {noise:.2g} to {wider:.2g}."
        )
    return ""


def _benefit(run: PubRun, plain: PubRun, unknown: str) -> str:
    _, how = run.method._automatic or (0, "")
    if unknown:
        return f"No error is published for {unknown}. {how} should measure and undo it."
    decay = gate_decay(plain.plan, plain.problem, plain.memo)
    lost = np.average(-np.expm1(-decay), weights=plain.problem.importance)
    price = "" if run.exact else f", at an error bar of about {_error_bar(run):.2g}"
    if run.problem.precision and run.forecast() == run.max_shots:
        price += ", which is all that max_shots allows"
    return (
        f"Gate noise shrinks the terms by about {100 * lost:.2g}%. {how} should undo that{price}."
    )


def _because(run: PubRun, reason: str, unknown: str = "") -> Prepared:
    warnings = [f"No error is published for {unknown}, and that noise is left in. {reason}"]
    plan = replace(
        run.plan,
        summary={**run.plan.summary, "reason": reason},
        warnings=[*run.plan.warnings, *warnings * bool(unknown)],
    )
    return replace(run.prepared, plan=plan)
