"""Noise amplified or cancelled by sampled Paulis, at the rates of a learned model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from quiesce.circuits.boxes import Boxer, Layer
from quiesce.circuits.clifford import is_clifford
from quiesce.circuits.injection import Injection
from quiesce.circuits.layered import Kind
from quiesce.codec import saved_as
from quiesce.device import Device
from quiesce.errors import InputError, NotApplicableError, check_integer, check_number
from quiesce.learning import experiments, fit, prior
from quiesce.learning.model import DAY, LearnedNoise
from quiesce.learning.placed import Effects, Placed, boxer_for
from quiesce.methods.base import Method, WholeCircuit
from quiesce.methods.common.series import AmplifiedDesign, Decays, Spectrum
from quiesce.planning.data import Data, Floats
from quiesce.planning.plan import Plan, Point, Problem, Variant
from quiesce.reduction.learned import LearnedModel

MOST_LAYERS = 200
_MOST_PAIRS = 1000  # of layers, in a learning circuit
_LEAST_SHOTS = 30  # for each learning circuit
_RAW_SHARE = 0.01  # of the learning round, for the circuit itself
_MISFIT = 3.0
_FACTORS = (1.25, 1.5, 2, 3, 4, 6, 9)
_MOST_ADDED = 1.6  # e-folds; beyond, the draws of the Paulis differ too much from each other
_MISJUDGED = 0.6  # of the noise that the model has no generators for
_UNMODELLED = 0.05  # of the decay: what a sparse Pauli model is taken to miss


@saved_as("learning")
@dataclass(frozen=True)
class LearningDesign:
    """The round that learns the noise. Its variants are each layer's experiments in turn."""

    layers: Sequence[Layer]
    pair_depths: tuple[int, ...] | None = None
    angles: Sequence[tuple[float, ...]] = ()  # of each layer's gates; empty if none is an `rzz`

    def of_layers(self, boxer: Boxer) -> list[list[experiments.Experiment]]:
        """Those of each layer."""
        angles = self.angles or [(0.0,) * len(layer) for layer in self.layers]
        return [
            experiments.design(layer, own, boxer, self.pair_depths)
            for layer, own in zip(self.layers, angles, strict=True)
        ]


class Sampling:
    """A problem's circuit ready to be amplified, as `Amplification` has it for folds."""

    def __init__(self, placed: Placed, problem: Problem) -> None:
        check_twirled(problem)
        self.placed, self.problem = placed, problem

    @cached_property
    def effects(self) -> Effects:
        return Effects.of(self.placed, self.problem.wire_terms)

    @property
    def typical_rate(self) -> float:
        return float(np.average(self.effects.decay, weights=self.problem.importance + 1e-300))

    @property
    def spectrum(self) -> Spectrum:
        """No Pauli decays by more than 2·Σ rates, and the mean over all Paulis is Σ rates."""
        total = float(self.placed.rates.sum())
        return Spectrum(
            s_min=float(np.exp(-min(2 * total, 700))),
            g_det=float(np.exp(min(total, 700))),
            wires=len(self.placed.boxer.layout),
        )

    def factors(self, rate: float) -> Sequence[float]:
        """Those above 1 that suit the circuit."""
        return [f for k, f in enumerate(_FACTORS) if k < 3 or (f - 1) * rate <= _MOST_ADDED]

    def draws(self, factor: float) -> int:
        return 1

    def variant(self, injection: Injection, weight: float, gain: float, label: str) -> Variant:
        return self.problem.variant(
            layout=self.placed.boxer.layout,
            circuit=self.placed.boxed.layered,
            weight=weight,
            noise=gain,
            gain=gain,
            label=label,
            injection=injection,
        )

    def plan(self, points: Sequence[Point]) -> Plan:
        """For a factor G, Paulis are added at G − 1 times the learned rates."""
        totals, count = self.placed.rates.sum(axis=1), len(points[0].factors)
        shares = (np.cumsum(totals) - totals / 2) / max(totals.sum(), 1e-300)
        stretch = np.minimum(shares * count, count - 1).astype(int)
        variants = [
            self.variant(
                self.placed.injection(np.array(point.factors)[stretch, None] - 1.0),
                point.weight,
                float(np.mean(point.factors)),
                " ".join(f"×{factor:g}" for factor in point.factors),
            )
            for point in points
        ]
        factors = np.array([point.factors for point in points], dtype=float)
        return self.under_model(self.series(variants, factors))

    def under_model(self, series: Plan) -> Plan:
        """The plan that corrects the means of a `series`, and counts the model's own error."""
        corrections = self.placed.corrections(self.problem.wire_terms)
        scales = [corrections * (v.injection.gamma if v.injection else 1) for v in series.variants]
        node = LearnedModel(
            (),
            self.placed.model,
            scales,
            self.effects.decay,
            self.effects.decay_errors,
            many_modes=not is_clifford(self.placed.boxed.layered),
        )
        return node.plan(series)

    def series(self, variants: Sequence[Variant], factors: Floats) -> Plan:
        """A plan that any extrapolation can combine."""
        problem, decay = self.problem, self.effects.decay
        unlearned = fit.last_pulses(self.placed.boxer, problem.wire_terms)
        unlearned = unlearned + _MISJUDGED * self.effects.unmodelled
        decays = Decays(
            rates=decay,
            levels=factors.mean(axis=1)[:, None] * np.ones(len(decay)),
            level_errors=np.zeros(len(factors)),
            turn_rates=np.zeros(len(decay)),
            many_modes=not is_clifford(self.placed.boxed.layered),
        )
        design = AmplifiedDesign(
            factors=factors,
            decays=decays,
            spectrum=self.spectrum,
            asymmetry=np.hypot(_UNMODELLED * decay, unlearned),
            terms=problem.named_terms,
        )
        summary = {"factors": (factors if factors.shape[1] > 1 else factors[:, 0]).tolist()}
        warnings = list(problem.translation.warnings)
        return Plan(variants, design, summary, warnings, gate_decay=decay)


def check_twirled(problem: Problem) -> None:
    if not (problem.twirling and problem.readout):
        raise NotApplicableError(
            "Noise is learned and sampled within the twirls of gates and readout.",
            "Leave twirling and readout on.",
            methods=["zne"],
        )


@dataclass(frozen=True, kw_only=True)
class Learning(Method):
    """The options of the methods that measure the noise first. `PEA` describes them."""

    noise: LearnedNoise | None = None
    learning: float | None = None
    max_age: float = DAY
    pair_depths: Sequence[int] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.noise, LearnedNoise | None):
            raise InputError(
                f"noise must come from learn_noise or LearnedNoise.from_maps, and is a "
                f"{type(self.noise).__name__}."
            )
        if self.learning is not None:
            check_number("learning", self.learning, above=0, below=1)
        check_number("max_age", self.max_age, above=0, maximum=np.inf)
        if self.pair_depths is not None:
            object.__setattr__(self, "pair_depths", check_depths("pair_depths", self.pair_depths))

    @property
    def _whole_circuit(self) -> WholeCircuit:
        return "preferred"  # a light cone has more distinct layers

    @property
    def _samples_paulis(self) -> bool:
        return True

    def _with_model(self, sampling: Sampling, *, spent: bool = False) -> Plan:
        """The plan under a model. Once shots are `spent` on learning it, nothing is refused."""
        raise NotImplementedError

    def _plan(self, problem: Problem) -> Plan:
        """With no model given: a round that learns one, and a forecast of what will follow."""
        check_twirled(problem)
        if self.noise is not None:
            return self._with_model(Sampling(Placed.of(self.noise, problem, self.max_age), problem))
        plan, expected = learning_plan(problem, self.learning, self.pair_depths)
        foreseen = self._with_model(Sampling(expected, _after_learning(problem, plan)))
        assert foreseen.gate_decay is not None
        overhead = foreseen.overhead or np.exp(min(4 * foreseen.gate_decay.max(), 600))
        return replace(
            plan,
            summary={**foreseen.summary, **plan.summary},
            gate_decay=foreseen.gate_decay,
            overhead=max(overhead, 10) / (1 - plan.share),
        )

    def _revise(self, problem: Problem, plan: Plan, data: Sequence[Data]) -> Plan:
        """Fit the model, and plan the rest of the shots under it."""
        model, misfit = learned(plan, problem.device, problem.decoupling, data[0])
        placed = Placed.on(model, boxer_for(problem, model.qubits), problem.translation.layered)
        final = self._with_model(Sampling(placed, _after_learning(problem, plan)), spent=True)
        probes = [replace(v, weight=0.0, probe=True) for v in plan.variants]
        node: LearnedModel = final.design
        return replace(
            node.plan(node.branches[0].plan, probes),
            summary={**plan.summary, **final.summary, "learning_misfit": misfit},
            warnings=[*final.warnings, *misfit_warnings(misfit)],
        )


def _after_learning(problem: Problem, learning: Plan) -> Problem:
    """The problem on the same layout, with the shots that `learning` leaves."""
    shots = problem.shots and max(int(problem.shots * (1 - learning.share)), 1)
    later = replace(problem, shots=shots)
    vars(later)["translation"] = problem.translation
    return later


def check_depths(name: str, depths: Any) -> tuple[int, ...]:
    """The distinct numbers of pairs of layers at which to learn, in ascending order."""
    listed = depths if isinstance(depths, list | tuple | range | np.ndarray) else ()
    distinct = {check_integer(name, depth, minimum=0) for depth in listed}
    if not 0 < max(distinct, default=0) <= _MOST_PAIRS:
        raise InputError(
            f"{name} must be a list of depths whose largest is from 1 to {_MOST_PAIRS:,}, such as "
            f"[0, 2, 8], not {depths!r}."
        )
    return tuple(sorted(distinct))


def learning_plan(
    problem: Problem, share: float | None, pair_depths: Sequence[int] | None = None
) -> tuple[Plan, Placed]:
    """The round that learns the circuit's layers, and the model that the calibration expects."""
    boxer = boxer_for(problem)
    boxed = boxer.box(problem.translation.layered)
    layers = boxed.distinct or [()]
    share = share or float(np.clip(0.12 * np.sqrt(len(layers)), 0.2, 0.5))
    needed = int(_LEAST_SHOTS * experiments.circuit_count(pair_depths) * len(layers) / share)
    if len(layers) > MOST_LAYERS or needed > (problem.shots or np.inf):
        cost, factor = f"passes the limit of {MOST_LAYERS}", None
        if len(layers) <= MOST_LAYERS:
            cost, factor = f"needs {needed:,} shots in all", needed / problem.expected_shots
        raise NotApplicableError(
            f"The circuit has {len(layers)} distinct layers of gates, and learning their noise "
            f"{cost}.",
            methods=["zne"],
            shots_factor=factor,
        )
    # A layer's error counts as often as the layer runs.
    weights = np.array([max(boxed.layers.count(layer), 1) for layer in layers], dtype=float)
    angles = list(boxed.angles.values()) if boxed.layered.where(Kind.RZZ).any() else ()
    design = LearningDesign(layers, tuple(pair_depths) if pair_depths else None, angles)
    variants = [
        replace(variant, ends=problem.translation.end)
        for own, weight in zip(design.of_layers(boxer), weights / weights.sum(), strict=True)
        for variant in experiments.probes(own, boxer, weight)
    ]
    rates = np.array([prior.expected(layer, boxer) for layer in layers])
    nothing, zeros = np.zeros((len(layers), 0, 0)), np.zeros(len(boxer.layout))
    model = LearnedNoise(
        problem.device.name,
        tuple(boxer.layout),
        boxer.pairs,
        tuple(layers),
        rates,
        nothing,
        zeros,
        zeros,
    )
    placed = Placed.on(model, boxer, problem.translation.layered)
    variants.append(
        Sampling(placed, problem).variant(placed.injection(0.0), _RAW_SHARE, 1.0, "first look")
    )
    summary = {"distinct_layers": len(layers)}
    plan = Plan(variants, design, summary, problem.translation.warnings, share)
    return plan, placed


def learned(
    plan: Plan, device: Device, decoupling: str | None, data: Data
) -> tuple[LearnedNoise, float]:
    """The model from the data of `learning_plan`, and its χ² over the expectation."""
    boxer = Boxer(plan.variants[0].layout, device, bool(decoupling))
    layers = plan.design.layers
    measured = zip(data.means, data.errors, strict=True)
    readings = [
        [fit.Reading(each, *next(measured)) for each in own] for own in plan.design.of_layers(boxer)
    ]
    found = fit.fit(readings, boxer)
    model = LearnedNoise(device.name, tuple(boxer.layout), boxer.pairs, tuple(layers), *found[:4])
    return model, found.misfit


def misfit_warnings(misfit: float) -> list[str]:
    if not misfit > _MISFIT:
        return []
    return [
        f"The noise model misses the learning data by {misfit**0.5:.1f} standard errors, so the "
        "device has noise that it cannot describe, such as leakage or drift. Its errors were "
        "widened by that factor."
    ]
