"""Clifford data regression (Czarnik et al., Quantum 5, 592), at several noise levels.

Copies of the circuit with most angles rounded have the same gates and timing, and exact values.
They go through the same extrapolation as the circuit. The share of each term that it recovers on
them then corrects the circuit's own value. If copy c has the exact value eᶜ and extrapolates to yᶜ,
least squares through the origin gives

    share = Σ eᶜ·yᶜ / Σ (eᶜ)²,   and the result is y / share.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count, islice, pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array, eye_array, hstack

from quiesce.circuits.clifford import stand_ins
from quiesce.circuits.digest import digest_of_rows
from quiesce.circuits.exposure import exposures
from quiesce.circuits.layered import Kind, Layered
from quiesce.circuits.structure import is_dynamic
from quiesce.codec import saved_as
from quiesce.errors import LimitError, NotApplicableError, check_integer
from quiesce.fitting.undoing import DEEPEST
from quiesce.methods.base import Method
from quiesce.methods.common.amplified import Amplification
from quiesce.methods.common.series import AmplifiedDesign
from quiesce.methods.zne import ZNE, check_factors
from quiesce.noise.propagation import carry, ideal_blocks
from quiesce.planning.biases import Bias, joined
from quiesce.planning.data import Data, Estimate, Floats
from quiesce.planning.plan import Plan, Point, Problem, Variant

MOST_NON_CLIFFORDS = 24
MOST_CIRCUITS = 256
_CANDIDATES = 4  # for each training circuit
_KEPT_SHARE = (
    0.25  # of the angles that are not Clifford; the copies stay far simpler than the circuit
)
_TRAINING_SHARE = 0.45
_QUIET = 6.0  # what survives in the circuit took its quietest paths, so such copies are preferred
_FAINT = 0.2  # a smaller exact value teaches too little
# How far the recovered share may be from that expected, for each e-fold of decay.
_AFTER_A_FIT, _AFTER_NONE = 0.04, 0.5
_UNLIKE = 0.4  # of the correction: how far the copies may differ from the circuit
_LEAST_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class TrainingCopy:
    """A near-Clifford copy of the circuit, which runs at the same noise factors."""

    design: AmplifiedDesign
    terms: NDArray[np.intp]  # those of the problem's that are far enough from zero to measure
    values: Floats  # their exact values


@saved_as("cdr")
@dataclass(frozen=True, eq=False)
class CDRDesign:
    """The circuit's own variants come first, and then those of each copy."""

    own: AmplifiedDesign
    copies: Sequence[TrainingCopy]


@dataclass(frozen=True, kw_only=True)
class CDR(Method):
    """Learn the correction from near-Clifford copies of the circuit, whose exact values are known.

    On copies with the exact values e and the extrapolated values y, the share of a term that is
    recovered is Σ e·y / Σ e². The circuit's own extrapolated value is divided by that share.

    Args:
        circuits: The number of copies.
        non_cliffords: The most angles that a copy keeps. It never keeps over a quarter of them.
        factors: The noise factors at which everything runs. By default they are those of `ZNE`.
            With `(1,)`, nothing is folded.
    """

    name = "cdr"
    _design = CDRDesign

    circuits: int = 8
    non_cliffords: int = 10
    factors: Sequence[float] | None = None

    def __post_init__(self) -> None:
        limits = {"circuits": (1, MOST_CIRCUITS), "non_cliffords": (0, MOST_NON_CLIFFORDS)}
        for option, (least, most) in limits.items():
            value = check_integer(option, getattr(self, option), minimum=least)
            if value > most:
                raise LimitError(f"{option} is {value}, past the limit of {most}. Lower it.")
            object.__setattr__(self, option, value)
        if self.factors is not None:
            single = check_factors(self.factors).tolist() == [1]
            object.__setattr__(
                self, "factors", (1.0,) if single else ZNE(factors=self.factors).factors
            )

    def _plan(self, problem: Problem) -> Plan:
        """The circuit at each noise factor, and then every copy at the same factors."""
        translation = problem.translation
        if is_dynamic(translation.layered):
            raise NotApplicableError(
                "A circuit that measures, resets or branches along the way has no near-Clifford "
                "copies.",
                methods=["zne"],
            )
        zne = ZNE(factors=None if self.factors == (1,) else self.factors)
        amplification = Amplification(zne, problem)
        points = [Point((1.0,), 1.0)] if self.factors == (1,) else zne._points(amplification)
        own = amplification.plan(points)
        copies = self._copies(problem)
        variants: list[Variant] = [
            replace(v, weight=v.weight * (1 - _TRAINING_SHARE)) for v in own.variants
        ]
        trained = []
        for number, (circuit, values) in enumerate(copies):
            known = np.flatnonzero(abs(values) >= _FAINT)
            fixed = replace(translation, layered=circuit, pinned=True)
            copy = replace(
                problem,
                terms=problem.terms[known],
                unturned_terms=None,
                coefficients=csr_array(problem.importance[known][None]),
                translator=lambda *_, fixed=fixed: fixed,
            )
            plan = Amplification(zne, copy).plan(points)
            trained.append(TrainingCopy(plan.design, known, values[known]))
            variants += [
                replace(
                    variant,
                    weight=variant.weight * _TRAINING_SHARE / len(copies),
                    probe=True,
                    ideal=values[known],
                    label=f"copy {number}, {variant.label}",
                    calibration=digest_of_rows(variant.layered).hex(),
                )
                for variant in plan.variants
            ]
        design = CDRDesign(own.design, trained)
        summary = {**own.summary, "training_circuits": len(copies)}
        return Plan(variants, design, summary, own.warnings, gate_decay=amplification.rates)

    def _copies(self, problem: Problem) -> list[tuple[Layered, Floats]]:
        """Of several candidates, those on which the important terms are farthest from zero."""
        candidates = list(islice(self._candidates(problem), _CANDIDATES * self.circuits))
        squares = np.array([values**2 * (abs(values) >= _FAINT) for _, values in candidates])
        layout, terms = problem.translation.layout, problem.wire_terms
        decays = [
            exposures(copy, terms).scores(layout, problem.device)[0] for copy, _ in candidates
        ]
        squares *= np.exp(-_QUIET * np.minimum(decays - np.min(decays, axis=0), DEEPEST))
        taught, chosen = np.zeros(len(problem.terms)), []
        for _ in range(self.circuits):
            gains = np.sqrt(taught + squares) @ problem.importance
            best = int(gains.argmax())
            if squares[best].any():
                chosen.append(candidates[best])
                taught, squares[best] = taught + squares[best], 0
        return chosen

    def _candidates(self, problem: Problem) -> Iterator[tuple[Layered, Floats]]:
        """Clifford roundings with a few of the circuit's angles put back, and exact values."""
        layered, rng = problem.translation.layered, np.random.default_rng(problem.seed)
        layered = problem.sweep.typical(layered)
        order = np.argsort(-problem.importance, kind="stable")
        terms, angles = problem.wire_terms, layered.rows["angle"]
        non_clifford = np.flatnonzero(
            (layered.rows["kind"] <= Kind.RXX) & (abs(np.sin(2 * angles)) > 1e-9)
        )
        for draw in count():
            for stand_in in stand_ins(
                layered, terms[order], problem.device, seed=int(rng.integers(2**31))
            ):
                rows = stand_in.layered.rows.copy()
                own = rows[len(rows) - len(angles) :]  # the others prepare a product state
                size = min(self.non_cliffords, int(_KEPT_SHARE * len(non_clifford)))
                stays_clifford = draw % _CANDIDATES == _CANDIDATES - 1
                if not stays_clifford and np.array_equal(own["name"], layered.rows["name"]):
                    kept = rng.choice(non_clifford, size, replace=False)
                    own["angle"][kept] = angles[kept]
                copy = stand_in.layered.with_rows(rows)
                yield copy, carry(ideal_blocks(copy), terms, 1e-9).values

    def _combine(self, plan: Plan, data: Data) -> Estimate:
        """Divide each extrapolated term by the share of it that the copies recover."""
        design: CDRDesign = plan.design
        assert plan.gate_decay is not None
        size, decay = len(design.own.factors), plan.gate_decay
        single = size == 1  # nothing is folded, so the copies have the whole decay to teach
        expected = np.exp(-np.minimum(decay, DEEPEST)) if single else np.ones(len(decay))
        prior_std = (_AFTER_NONE if single else _AFTER_A_FIT) * expected * (decay + 0.01)
        measured, variances, slopes = _regression(design, data.of_variants(size, len(data.means)))
        trained = np.isfinite(variances)

        # The posterior mean. Each term's departure from the expected share has a part of its own
        # and a part that all terms have in common, each with the width `prior_std`.
        departures = (measured - expected) * trained
        gain = prior_std**2 / (prior_std**2 + variances)
        pooling = prior_std / (prior_std**2 + variances)
        pooling /= 1 + pooling @ prior_std
        by_common = (1 - gain) * prior_std
        shares = expected + gain * departures + by_common * (pooling @ departures)
        shares = np.maximum(shares, _LEAST_SHARE * expected)

        own = data.of_variants(0, size)
        weighted = csr_array(data.coefficients @ diags_array(1 / shares))
        estimate = _extrapolated(design.own, own, weighted)
        by_term = csr_array(weighted @ diags_array(_extrapolated(design.own, own).values))
        by_share = -by_term @ diags_array(1 / shares)
        common = csr_array((by_share @ by_common)[:, None]) @ csr_array(pooling[None] @ slopes)
        by_copies = by_share @ diags_array(gain) @ slopes + common
        unlike = (_UNLIKE / 2 if single else _UNLIKE) * (by_term @ (1 - shares))
        warnings = list(estimate.warnings)
        if single and not trained.all():
            warnings.append(
                "Some terms vanish on every copy, and take their correction from the others. "
                "Raise circuits."
            )
        return replace(
            estimate,
            gradient=hstack([estimate.gradient, by_copies], format="csr"),
            biases=joined(estimate.biases, {Bias.EXTRAPOLATION: unlike}),
            details={
                **estimate.details,
                "recovered": shares,
                "untrained_count": int((~trained).sum()),
            },
            warnings=warnings,
        )


def _regression(design: CDRDesign, training: Data) -> tuple[Floats, Floats, csr_array]:
    """Each term's share Σ e·y / Σ e², its variance, and its gradient by the copies' means.

    The variance is infinite for a term that vanishes on every copy.
    """
    count = training.coefficients.shape[1]
    products, squares = np.zeros(count), np.zeros(count)
    unresolved = np.zeros(count)  # the variance from what the copies' fits held back
    gradients = []
    # A copy's preparation may give it gates to fold where the circuit has none.
    bounds = np.cumsum([0, *(len(copy.design.factors) for copy in design.copies)])
    for copy, span in zip(design.copies, pairwise(bounds), strict=True):
        found = _extrapolated(copy.design, training.of_variants(*span))
        exact = csr_array(eye_array(count))[:, copy.terms] @ diags_array(copy.values)
        products += exact @ found.values
        squares += exact @ copy.values
        gradients.append(exact @ found.gradient)
        lost = found.biases.get(Bias.LOST_SIGNAL, np.zeros(len(found.values)))
        unresolved += exact.power(2) @ np.square(lost)
    scale = np.divide(1, squares, out=np.zeros(count), where=squares > 0)
    slopes = csr_array(diags_array(scale) @ hstack(gradients))
    variances = training.variance(slopes) + unresolved * scale**2 + 1e-18
    return products * scale, np.where(squares > 0, variances, np.inf), slopes


def _extrapolated(
    design: AmplifiedDesign, data: Data, coefficients: csr_array | None = None
) -> Estimate:
    """The observables at zero noise, or each term by itself. A single level stays as measured."""
    every = csr_array(eye_array(len(data.means[0])))
    data = replace(data, coefficients=every if coefficients is None else coefficients)
    if len(data.means) == 1:
        return data.weighted({0: 1.0}, biases={})
    return ZNE()._estimate(design, data)
