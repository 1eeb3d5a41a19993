"""Planning the folded circuits that "zne", "vns" and "cdr" run.

Folding a gate G into G·(G†G)ⁿ leaves the ideal circuit as it is, and multiplies the gate's noise by
2n + 1. Other factors come from folding only some of the gates.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from quiesce.circuits.amplification.base import foldable
from quiesce.circuits.amplification.custom import amplify_with
from quiesce.circuits.amplification.folding import READOUT, STYLES, Folding
from quiesce.circuits.amplification.readouts import fed_forward, with_measured_resets
from quiesce.circuits.clifford import is_clifford
from quiesce.circuits.exposure import (
    exposures,
    relaxation_gaps,
    relaxation_rates,
    site_durations,
    site_rates,
)
from quiesce.circuits.layered import Kind, Layered
from quiesce.errors import InputError, LimitError, NotApplicableError, check_choice, check_flag
from quiesce.learning.model import DAY, LearnedNoise
from quiesce.learning.placed import Placed
from quiesce.methods.base import Method, WholeCircuit
from quiesce.methods.common.injected import Sampling
from quiesce.methods.common.series import AmplifiedDesign, Decays, FoldedRates, Spectrum
from quiesce.noise.unpublished import with_usual_lifetimes
from quiesce.planning.data import Floats
from quiesce.planning.plan import Plan, Point, Problem, Variant
from quiesce.terms import X, Y, Z

MAX_GATES = 20_000_000  # in all the circuits of a plan
MOST_SHOTS = 1e7  # to plan for: beyond it, the errors of folding itself outweigh those of a fit
_ODD_FACTORS = (3, 5, 7, 9, 11, 13)
_DRAWS = {1.5: 4, 2: 2}  # these many circuits fold every gate exactly once between them
_STRONG_NOISE = 0.35  # below this decay rate, fractional factors gain nothing
_SMALL_GATE = 0.05  # folding a noisier gate in some draws is unlike amplifying it a little
_MOST_GATES = 200_000  # in a circuit of the default plan, unless the smallest factors need more
_DIAGONAL = frozenset({"cz", "rzz", "cp"})
_TURNED = 0.065  # of the first e-fold of decay
_NET_TRADE = 0.3  # what is typically left of a sum of such trades, over the sum of their sizes
_EVEN_ENOUGH = 0.005  # of the noise that folds add
_LEVEL_ERROR = 0.03  # of a fractional factor that rests on one choice of gates


@dataclass(frozen=True, kw_only=True)
class Amplifying(Method):
    """The options that say how noise is amplified. `ZNE` describes them."""

    _design = AmplifiedDesign
    _needs_odd_factors: ClassVar[bool] = False

    folding: str = "auto"
    amplifier: Callable[[QuantumCircuit, float], QuantumCircuit] | LearnedNoise | None = None
    readouts: bool = True
    resets: bool | None = None
    preparation: bool = False

    def __post_init__(self) -> None:
        check_choice("folding", self.folding, STYLES)
        flags = {"readouts": self.readouts, "preparation": self.preparation}
        for name, flag in {**flags, "resets": self.resets or False}.items():
            check_flag(name, flag)
        if not (callable(self.amplifier) or isinstance(self.amplifier, LearnedNoise | None)):
            raise InputError(
                f"The amplifier must be a function (circuit, factor) -> circuit or a noise model, "
                f"not {self.amplifier!r}. Choose among the built-in ones with folding=."
            )

    @property
    def _whole_circuit(self) -> WholeCircuit:
        return "no" if self.amplifier is None else "required"

    @property
    def _samples_paulis(self) -> bool:
        return isinstance(self.amplifier, LearnedNoise)

    def _amplification(self, problem: Problem) -> Amplification | Sampling:
        if isinstance(self.amplifier, LearnedNoise):
            return Sampling(Placed.of(self.amplifier, problem, DAY), problem)
        return Amplification(self, problem)


class _Built(NamedTuple):
    variant: Variant
    factors: tuple[float, ...]
    levels: Floats | float
    level_error: float


class Amplification:
    """A problem's circuit ready to be amplified, with what the calibration says of its noise."""

    def __init__(self, method: Amplifying, problem: Problem) -> None:
        self.method, self.problem = method, problem
        self.device, self.layout = problem.device, problem.translation.layout
        self._left_out: list[str] = []  # the kinds of noise that are not amplified
        circuit = self._with_foldable_resets(problem.translation.layered)
        own = method.amplifier is not None
        self.folding = Folding(
            foldable(circuit, self.layout, self.device, twirling=problem.twirling, merge=not own),
            self.layout,
            self.device,
            style="gate" if own else method.folding,
            readouts=method.readouts,
        )
        layered = self.folding.layered
        stretched = ~layered.where(Kind.DELAY, Kind.RESET, Kind.OPEN)  # by the folds
        waits = problem.waits_of(problem.variant(circuit=layered), stretched)
        self._exposure = exposure = exposures(layered, problem.wire_terms, waits)
        self._site_rates = site_rates(exposure.sites, [self.layout], self.device, crowded=True)[0]
        gates = exposure.of_gates
        if not self._site_rates[gates].any() and len(self.folding):  # assume the usual
            self._site_rates[gates] = self.folding.noise.sum() / exposure.counts[gates].sum()

    def _with_foldable_resets(self, circuit: Layered) -> Layered:
        """With the resets to amplify as a readout and a conditional X. Notes what is left out."""
        method, resets = self.method, self.method.resets
        reset_wires = np.unique(circuit.rows["a"][circuit.where(Kind.RESET)]).tolist()
        if resets is None:
            can_branch = "if_else" in self.device.target.operation_names
            resets = can_branch and any(self._error("reset", self.layout[w]) for w in reset_wires)
        measures = circuit.where(Kind.MEASURE).any()
        if not method.readouts and measures and fed_forward(circuit.circuit):
            self._left_out.append("readouts")
        if reset_wires and not resets:
            self._left_out.append("resets")
        if not (reset_wires and resets) and not method.preparation:
            return circuit
        options = {"resets": resets, "preparation": method.preparation}
        return Layered.of(with_measured_resets(circuit.circuit, self.device, **options))

    def _error(self, name: str, qubit: int) -> float:
        return self.device.error(name, (qubit,)) if self.device.offers(name, (qubit,)) else 0.0

    @cached_property
    def rates(self) -> Floats:
        """Each term's predicted −log(noisy value / ideal value)."""
        return self._exposure.weights @ self._site_rates

    def _folded_rates(self) -> FoldedRates:
        exposure = self._exposure
        folded = np.array([not name.startswith("measure") for name, _ in exposure.sites], bool)
        published = site_rates(exposure.sites, [self.layout], self.device)[0]
        certain = folded & exposure.of_gates & (not self.problem.rates_assumed)
        return FoldedRates(
            expected=exposure.weights @ (self._site_rates * folded),
            least=exposure.weights @ (published * certain),
        )

    @property
    def typical_rate(self) -> float:
        """The mean of `rates`, weighted by the terms' importance."""
        return float(np.average(self.rates, weights=self.problem.importance + 1e-300))

    @property
    def repeats_readouts(self) -> bool:
        return bool((self.folding.kinds == READOUT).any())

    @cached_property
    def _stretch(self) -> float:
        """The noise that a fold adds, over twice the gate's own: 1 unless its inverse differs."""
        stretch = 1.0 if self.method.amplifier else self.folding.stretch
        return 1.0 if abs(stretch - 1) < _EVEN_ENOUGH else stretch

    @cached_property
    def spectrum(self) -> Spectrum:
        """The noise of the gates that any term sees, taken as depolarizing."""
        seen = self._exposure.weights.any(axis=0)
        totals = self._site_rates * self._exposure.counts * seen
        paulis = np.array([4.0 ** len(wires) for _, wires in self._exposure.sites])
        return Spectrum(
            s_min=float(np.exp(-min(totals.sum(), 700))),
            g_det=float(np.exp(min(totals @ (1 - 1 / paulis), 700))),
            wires=len(self.layout),
        )

    def _turn_rates(self) -> Floats:
        """Each term's decay in the gates that turn X and Y into Z, which come after the folds."""
        terms = self.problem.wire_terms
        if self.problem.readout:  # its calibration has the same pulses
            return np.zeros(len(terms))
        return ((terms == X) | (terms == Y)) @ [2 * self._error("sx", q) for q in self.layout]

    def _asymmetry(self) -> Floats:
        """The relative bias that folding may leave in each term, whatever the fit.

        A gate takes a term from P to P′, and its inverse takes P′ to P. If relaxation follows each,
        a fold adds the rates r(P) + r(P′) in place of 2·r(P′), so the value is off by half of their
        gap. T1 and T2 drift, so no wire's gap is trusted to cancel another's.
        """
        if self.method.amplifier is not None:
            return np.zeros(len(self.rates))
        terms, device = self.problem.wire_terms, with_usual_lifetimes(self.device)
        gaps = relaxation_gaps(self.folding.layered, terms, self.layout, device)
        gap = np.maximum(np.abs(gaps).sum(axis=1), self._typical_gap())
        return np.minimum(gap, self.rates) / 2

    def _typical_gap(self) -> Floats:
        """The walk gives the mean gap of a term's modes, which may vanish where theirs do not.

        Each wire that a term spreads to costs one gate's t/T1. A gate that is not diagonal also
        trades T1 for T2, with signs that vary, unless it is an `ecr` whose target has been turned.
        """
        exposure = self._exposure
        durations = site_durations(exposure.sites, self.layout, self.device)
        by_t2, by_t1 = relaxation_rates(self.layout, self.device)[:, [X, Z]].T
        longest, trades = np.zeros(len(self.layout)), np.zeros(len(durations))
        reach = (self.problem.wire_terms > 0).astype(float)  # how likely a term is on each wire
        for site, (name, wires) in enumerate(exposure.sites):
            if name == "sx":
                chances = exposure.weights[:, site] / exposure.counts[site]
                reach[:, wires[0]] = np.maximum(reach[:, wires[0]], chances)
            elif len(wires) == 2:
                np.maximum.at(longest, list(wires), durations[site])
                if name not in _DIAGONAL and not (name == "ecr" and self.problem.twirling):
                    trades[site] = durations[site] * np.abs(by_t1 - by_t2)[list(wires)].mean()
        return np.hypot(reach @ (longest * by_t1), _NET_TRADE * exposure.weights @ trades)

    def _turned(self) -> Floats:
        """The same from gates that turn the dephasing and ZZ around them into other errors."""
        if self.method.amplifier is not None:
            return np.zeros(len(self.rates))
        sites = self._exposure.sites
        turning = [len(wires) == 2 and name not in _DIAGONAL for name, wires in sites]
        met = self._exposure.weights @ np.array(turning, dtype=float) > 0
        # Without twirls, the gates turn their own relaxation too.
        turned = self.device.idle_factor if self.problem.twirling else 1.0
        return _TURNED * np.minimum(self.rates, 1) * met * turned

    def factors(self, rate: float) -> Sequence[float]:
        """Those above 1 that suit the circuit."""
        folding, own = self.folding, self.method.amplifier is not None
        # Untwirled errors add up coherently, and repeated readouts leave the other qubits waiting.
        top = 5 if own or not self.problem.twirling else np.inf
        if self.repeats_readouts:
            top = min(top, 7)
        top = min(top, _MOST_GATES / max(len(folding), 1))
        factors = [factor for factor in _ODD_FACTORS if factor <= max(top, 5)]
        # Folding some gates of a layer keeps the other qubits waiting as long as folding all would.
        divisible = folding.style != "gate" or self.method.folding == "gate"
        if rate > _STRONG_NOISE and divisible and not own and folding.noise.max() < _SMALL_GATE:
            return [*_DRAWS, *factors]
        return factors

    def draws(self, factor: float) -> int:
        """The number of circuits that share this factor's folds out between them."""
        return _DRAWS.get(factor, 1)

    def plan(self, points: Sequence[Point]) -> Plan:
        """The plan that measures `points`."""
        layers = self._layers(len(points[0].factors))
        amplified = len(self.folding) > 0 or self.method.amplifier is not None
        if not amplified:
            points = [Point((1.0,) * len(points[0].factors), 1.0)]
        size = len(self.folding) * sum(np.mean(point.factors) * point.draws for point in points)
        if size > MAX_GATES:
            raise LimitError(
                f"The amplified circuits would hold {size:.2g} gates, past the limit of "
                f"{MAX_GATES:,}. Use smaller factors, or a lower order."
            )
        if self._stretch != 1 and (self.method._needs_odd_factors or len(points[0].factors) > 1):
            raise NotApplicableError(
                f"On {self.device.name} a gate's inverse takes other gates than the gate does, so "
                f"a fold gives the noise factor {1 + 2 * self._stretch:.2g} where "
                f"{self.method.name!r} needs 3.",
                "Pass your own amplifier.",
                methods=["zne"],
            )
        built = [
            self._build(point, draw, layers) for point in points for draw in range(point.draws)
        ]
        variants, factors, levels, level_errors = zip(*built, strict=True)
        distinct = np.unique(np.array(factors, dtype=float), axis=0)
        summary = {"factors": (distinct if distinct.shape[1] > 1 else distinct[:, 0]).tolist()}
        if self._left_out:
            summary["unamplified"] = self._left_out
        warnings = list(self.problem.translation.warnings)
        if len(distinct) < len(points):
            warnings.append(
                "The circuit has too few gates to tell some of the factors apart, so the fit fell "
                f"back to the {len(distinct)} that it realises. Odd factors are always exact."
            )
        decays = Decays(
            rates=self.rates,
            levels=np.array([np.broadcast_to(level, len(self.rates)) for level in levels]),
            level_errors=np.array(level_errors),
            turn_rates=self._turn_rates(),
            many_modes=not is_clifford(self.folding.layered),
        )
        design = AmplifiedDesign(
            factors=np.array(factors, dtype=float),
            amplified=amplified,
            decays=decays,
            folded=self._folded_rates(),
            spectrum=self.spectrum,
            asymmetry=self._asymmetry(),
            turned=self._turned(),
            terms=self.problem.named_terms,
        )
        return Plan(variants, design, summary, warnings)

    def _layers(self, count: int) -> NDArray[np.intp]:
        """The layer of each site: consecutive stretches of equal noise."""
        if count == 1 or not len(self.folding):
            return np.zeros(len(self.folding), dtype=int)
        noise = np.bincount(self.folding.units, self.folding.noise)
        layers = np.minimum((np.cumsum(noise) - noise / 2) * count // noise.sum(), count - 1)
        layers = layers[self.folding.units]
        if len(np.unique(layers)) < count:
            raise NotApplicableError(
                f"The circuit has too few noisy gates for {count} layers. Use fewer layers."
            )
        return layers.astype(int)

    def _build(self, point: Point, draw: int, layers: NDArray[np.intp]) -> _Built:
        """One circuit of a point, with the noise factors that it really has."""
        folding, amplifier = self.folding, self.method.amplifier
        if len(point.factors) == 1:
            seed = self.problem.seed
            folds = folding.choose(point.factors[0], seed=seed, draw=draw / point.draws)
        else:
            folds = (np.array(point.factors, dtype=np.intp)[layers] - 1) // 2
        nominal = float(np.mean(point.factors))
        if not callable(amplifier):
            circuit, gain = folding.apply(folds), folding.gain(folds)
        else:
            circuit, gain = amplify_with(amplifier, folding, point.factors, layers, folds), nominal
        variant = self.problem.variant(
            circuit=circuit,
            weight=point.weight / point.draws,
            noise=gain,
            gain=gain,
            added_layers=() if amplifier else folding.added_layers(folds, circuit),
            label=" ".join(f"×{factor:g}" for factor in point.factors),
        )
        if amplifier is None and point.draws == 1 and point.factors[0] % 2 != 1:
            return _Built(variant, (gain,), self._seen_by_terms(circuit, gain), _LEVEL_ERROR)
        if self._stretch == 1:
            return _Built(variant, point.factors, nominal, 0.0)
        factor = 1 + (nominal - 1) * self._stretch
        return _Built(variant, (factor,), 1 + (nominal - 1) * self._term_stretches, 0.0)

    @cached_property
    def _term_stretches(self) -> Floats:
        once = np.ones(len(self.folding), dtype=np.intp)
        return (self._seen_by_terms(self.folding.apply(once), self.folding.gain(once)) - 1) / 2

    def _seen_by_terms(self, folded: Layered, gain: float) -> Floats:
        """Each term's own noise factor. The waits are taken to stretch as the gates do."""
        exposure, gates = exposures(folded, self.problem.wire_terms), self._exposure.of_gates
        scores = exposure.scores([self.layout], self.device, crowded=True)[0]
        rates = self._exposure.weights @ (self._site_rates * gates)
        known = (scores > 0) & (rates > 0)
        return np.divide(scores, rates, out=np.full(len(scores), gain), where=known)
