"""Clifford data regression (Czarnik et al., Quantum 5, 592), at several noise levels.

Copies of the circuit with most angles rounded have the same gates and timing, and exact values.
They go through the same extrapolation as the circuit. The share of each term that it recovers on
them then corrects the circuit's own value.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count, islice, pairwise

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, hstack

from quiesce.circuits.clifford import stand_ins
from quiesce.circuits.digest import digest
from quiesce.circuits.exposure import exposures
from quiesce.circuits.layered import Kind, Layered
from quiesce.circuits.structure import is_dynamic
from quiesce.errors import LimitError, NotApplicableError, check_integer
from quiesce.methods.amplified import Amplification
from quiesce.methods.base import Method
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


@dataclass(frozen=True, kw_only=True)
class CDR(Method):
    """Learn the correction from near-Clifford copies of the circuit, whose exact values are known.

    Args:
        circuits: The number of copies.
        non_cliffords: The most angles that a copy keeps. It never keeps over a quarter of them.
        factors: The noise factors at which everything runs. By default they are those of `ZNE`.
            With `(1,)`, nothing is folded.
    """

    name = "cdr"
    _kinds = ("trained",)

    circuits: int = 8
    non_cliffords: int = 10
    factors: Sequence[float] | None = None

    def __post_init__(self) -> None:
        limits = {"circuits": (1, MOST_CIRCUITS), "non_cliffords": (0, MOST_NON_CLIFFORDS)}
        for option, (least, most) in limits.items():
            if (value := check_integer(option, getattr(self, option), minimum=least)) > most:
                raise LimitError(f"{option} is {value}, past the limit of {most}. Lower it.")
            object.__setattr__(self, option, value)
        if self.factors is not None:
            single = check_factors(self.factors).tolist() == [1]
            object.__setattr__(
                self, "factors", (1.0,) if single else ZNE(factors=self.factors).factors
            )

    def _plan(self, problem: Problem) -> Plan:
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
                coefficients=csr_array(problem.importance[known][None]),
                translator=lambda *_, fixed=fixed: fixed,
            )
            plan = Amplification(zne, copy).plan(points)
            trained.append({"details": plan.details, "known": known, "values": values[known]})
            variants += [
                replace(
                    variant,
                    weight=variant.weight * _TRAINING_SHARE / len(copies),
                    probe=True,
                    ideal=values[known],
                    label=f"copy {number}, {variant.label}",
                    calibration=digest(variant.circuit).hex(),
                )
                for variant in plan.variants
            ]
        details = {"own": own.details, "trained": trained, "gate_decay": amplification.rates}
        summary = {**own.summary, "training_circuits": len(copies)}
        return Plan("trained", variants, details, summary, own.warnings)

    def _copies(self, problem: Problem) -> list[tuple[Layered, Floats]]:
        """Of several candidates, those on which the important terms are farthest from zero."""
        candidates = list(islice(self._candidates(problem), _CANDIDATES * self.circuits))
        squares = np.array([values**2 * (abs(values) >= _FAINT) for _, values in candidates])
        layout, terms = problem.translation.layout, problem.wire_terms
        decays = [
            exposures(copy, terms).scores(layout, problem.device)[0] for copy, _ in candidates
        ]
        squares *= np.exp(-_QUIET * np.minimum(decays - np.min(decays, axis=0), 30))
        taught, chosen = np.zeros(len(problem.terms)), []
        for _ in range(self.circuits):
            gains = np.sqrt(taught + squares) @ problem.importance
            if squares[best := int(gains.argmax())].any():
                chosen.append(candidates[best])
                taught, squares[best] = taught + squares[best], 0
        return chosen

    def _candidates(self, problem: Problem) -> Iterator[tuple[Layered, Floats]]:
        layered, rng = problem.translation.layered, np.random.default_rng(problem.seed)
        layered = problem.sweep.typical(layered)
        order = np.argsort(-problem.importance, kind="stable")
        terms, angles = problem.wire_terms, layered.rows["angle"]
        rough = np.flatnonzero(
            (layered.rows["kind"] <= Kind.RXX) & (abs(np.sin(2 * angles)) > 1e-9)
        )
        for draw in count():
            for stand_in in stand_ins(
                layered, terms[order], problem.device, seed=int(rng.integers(2**31))
            ):
                rows = stand_in.layered.rows.copy()
                own = rows[len(rows) - len(angles) :]  # the others prepare a product state
                size = min(self.non_cliffords, int(_KEPT_SHARE * len(rough)))
                if draw % _CANDIDATES < _CANDIDATES - 1 and np.array_equal(
                    own["name"], layered.rows["name"]
                ):
                    kept = rng.choice(rough, size, replace=False)
                    own["angle"][kept] = angles[kept]
                copy = stand_in.layered.with_rows(rows)
                yield copy, carry(ideal_blocks(copy), terms, 1e-9).values

    def _combine(self, plan: Plan, data: Data) -> Estimate:
        details, size = plan.details, len(plan.details["own"]["factors"])
        count, decay = data.coefficients.shape[1], details["gate_decay"]
        single = size == 1
        sums, taught, blocks = np.zeros(count), np.zeros(count), []
        # A copy's preparation may give it gates to fold where the circuit has none.
        bounds = np.cumsum([size, *(len(c["details"]["factors"]) for c in details["trained"])])
        for copy, span in zip(details["trained"], pairwise(bounds), strict=True):
            measured = replace(data.of_variants(*span), hold_back=False)
            found = _extrapolated(copy["details"], measured)
            pick = csr_array(eye_array(count))[:, copy["known"]] @ diags_array(copy["values"])
            sums, taught = sums + pick @ found.values, taught + pick @ copy["values"]
            blocks.append(pick @ found.gradient)
        scale = np.divide(1, taught, out=np.zeros(count), where=taught > 0)
        training = data.of_variants(size, len(plan.variants))
        slopes = csr_array(diags_array(scale) @ hstack(blocks))
        expected = np.exp(-np.minimum(decay, 30)) if single else np.ones(count)
        # Each term's departure from the expected share has a part of its own, and one that all
        # share.
        widths = (_AFTER_NONE if single else _AFTER_A_FIT) * expected * (decay + 0.01)
        noise = np.where(taught > 0, training.variance(slopes) + 1e-18, np.inf)
        gain, pull = widths**2 / (widths**2 + noise), widths / (widths**2 + noise)
        pull /= 1 + pull @ widths
        departures = (sums * scale - expected) * (taught > 0)
        shares = expected + gain * departures + (1 - gain) * widths * (pull @ departures)
        shares = np.maximum(shares, _LEAST_SHARE * expected)

        own = data.of_variants(0, size)
        weighted = csr_array(data.coefficients @ diags_array(1 / shares))
        estimate = _extrapolated(details["own"], own, weighted)
        parts = csr_array(weighted @ diags_array(_extrapolated(details["own"], own).values))
        by_share = -parts @ diags_array(1 / shares)
        shared = csr_array((by_share @ ((1 - gain) * widths))[:, None]) @ csr_array(
            pull[None] @ slopes
        )
        gradient = hstack(
            [estimate.gradient, by_share @ diags_array(gain) @ slopes + shared], format="csr"
        )
        correction = parts @ (1 - shares / expected if not single else 1 - shares)
        untaught = [
            "Some terms vanish on every copy, and take their correction from the others. Raise "
            "circuits."
        ]
        return replace(
            estimate,
            gradient=gradient,
            biases=joined(
                estimate.biases, {Bias.EXTRAPOLATION: _UNLIKE / (1 + single) * correction}
            ),
            details={
                **estimate.details,
                "recovered": shares,
                "untrained_count": int((taught == 0).sum()),
            },
            warnings=[*estimate.warnings, *untaught * bool(single and not taught.all())],
        )


def _extrapolated(details: dict, data: Data, coefficients: csr_array | None = None) -> Estimate:
    """The observables at zero noise, or each term by itself. A single level stays as measured."""
    every = csr_array(eye_array(len(data.means[0])))
    data = replace(data, coefficients=every if coefficients is None else coefficients)
    if len(data.means) == 1:
        return data.weighted({0: 1.0}, biases={})
    return ZNE()._combine(Plan("amplified", [], details), data)
