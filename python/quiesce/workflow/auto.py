"""The automatic choice of a method: by forecasts, which cost a plan or two where rehearsals cost
runs.

Adaptive gate folding is first, or close to it, whenever any extrapolation is worth its shots
(`benches/test_auto.py`). So the rule asks for which observables it is, and whether it can run.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import hypot, inf

import numpy as np
from scipy.sparse import csr_array, diags_array

from quiesce.errors import QuiesceError
from quiesce.methods import AUTOMATIC, Method, automatic
from quiesce.methods.common.shrinking import expected_error
from quiesce.methods.none import Unmitigated
from quiesce.noise import unpublished
from quiesce.workflow.assembly import Assembly
from quiesce.workflow.rounds import Prepared, PubRun

_LEAST_SHOTS = 20  # for each circuit; with fewer, no fit can tell decay from chance
_NEGLIGIBLE = 0.2  # of an error bar: such a bias adds 2% to the whole error
_ROUNDING = 1e-12


def choose_for_each(
    assembly: Assembly, start: Callable[[Assembly, Method], PubRun], *, earlier: Prepared | None
) -> Prepared:
    """`choose`, for the observables that are not hopeless. Those are measured but not mitigated."""
    plain, matrix = start(assembly, Unmitigated()), assembly.source.coefficients
    hopeless = plain.forecast.hopeless
    hopeful = csr_array(diags_array(1.0 * ~hopeless) @ matrix)
    wanted = abs(hopeful).sum(axis=0) > 0
    if wanted.all() or not wanted.any() or not assembly.can_spare:
        return choose(partial(start, assembly), plain, earlier)
    own = assembly.of_terms(wanted, hopeful)
    chosen = choose(partial(start, own), start(own, Unmitigated()), earlier)
    places = np.flatnonzero(hopeless).tolist()
    spared = assembly.sparing(wanted, chosen)
    return replace(spared, plan=spared.plan.flagged(places, len(hopeless)))


def choose(start: Callable[[Method], PubRun], plain: PubRun, earlier: Prepared | None) -> Prepared:
    """The plan to use, with the reason in its summary. `start` plans a run of any method.

    An `earlier` choice for the same pub stands for as long as it can run.
    """
    if earlier:
        with suppress(QuiesceError):
            run = start(earlier.method)
            run.capped = run.method._mitigates
            run.check()
            return _because(run, earlier.plan.summary["reason"])
    circuit = plain.plan.variants[plain.plan.raw_variant].layered
    unknown = ", ".join(
        map(repr, unpublished.chief_unknown_gates(circuit, plain.multibackend.device))
    )
    bias = inf if unknown else plain.forecast.raw_bias
    if bias < _ROUNDING * abs(plain.problem.coefficients).max():
        return _because(plain, "The calibration shows no gate noise to remove.")
    noise = plain.forecast.error_bar
    if bias < _NEGLIGIBLE * noise:
        return _because(
            plain,
            f"Gate noise should shift values by about {bias:.2g}, which an error bar of "
            f"{noise:.2g} hides, so extrapolating would only cost shots.",
        )
    if plain.forecast.is_refused:
        return _because(plain, "No method reaches this precision within max_shots.")
    refusals = []
    for kind in automatic():
        try:
            run = start(kind())
            run.capped = True
            objection = _objection(run, bias, noise)
            if objection:
                return _because(plain, objection, unknown)
            run.check()
        except QuiesceError as error:
            refusals.append(f"{kind.name!r} cannot run: {error.suggesting([])}")
            continue
        return _because(run, " ".join([*refusals, _benefit(run, plain, unknown)]))
    return _because(plain, " ".join(["No method can extrapolate here.", *refusals]), unknown)


def _objection(run: PubRun, bias: float, noise: float) -> str:
    """Why the shots cannot pay for `run`, if they cannot."""
    shots, circuits = run.forecast.budget * run.estimand.pooled, len(run.measurements.packs)
    if run.exact:
        return ""
    if shots < _LEAST_SHOTS * circuits:
        return f"{shots:,} shots are too few for the {circuits:,} circuits of an extrapolation."
    wider = run.forecast.error_bar
    if expected_error(wider, bias, noise) > hypot(bias, noise):
        return (
            f"The shots cannot pay for an extrapolation: it would remove a bias of about "
            f"{bias:.2g}, but widen the error bar from {noise:.2g} to {wider:.2g}."
        )
    return ""


def _benefit(run: PubRun, plain: PubRun, unknown: str) -> str:
    how = AUTOMATIC[run.method.name]
    if unknown:
        return f"No error is published for {unknown}. {how} should measure and undo it."
    lost = np.average(-np.expm1(-plain.forecast.decay), weights=plain.problem.importance)
    price = "" if run.exact else f", at an error bar of about {run.forecast.error_bar:.2g}"
    if run.problem.precision and run.forecast.budget == run.max_shots:
        price += ", which is all that max_shots allows"
    return (
        f"Gate noise shrinks the terms by about {100 * lost:.2g}%. {how} should undo that{price}."
    )


def _because(run: PubRun, reason: str, unknown: str = "") -> Prepared:
    """The run's plan with the `reason` for it, and a warning if `unknown` gates stay noisy."""
    warnings = list(run.plan.warnings)
    if unknown:
        warnings.append(f"No error is published for {unknown}, and that noise is left in. {reason}")
    plan = replace(run.plan, summary={**run.plan.summary, "reason": reason}, warnings=warnings)
    return replace(run.prepared, plan=plan)
