"""What a method is given, and what it asks to have run."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from qiskit import QuantumCircuit
from scipy.sparse import csr_array

from quiesce.circuits.dressing import with_twirl_pulses
from quiesce.circuits.exposure import exposures
from quiesce.circuits.injection import Injection
from quiesce.circuits.layered import Holder, Layered
from quiesce.circuits.waits import Waits
from quiesce.device import Device
from quiesce.planning.sweep import Sweep
from quiesce.planning.translation import MITIGATED_READOUT_WEIGHT, Translation, choose_layout, route
from quiesce.terms import Terms

_DECAY_WORK = 2e8  # terms times gates
_DECAY_TERMS = 20_000


@dataclass(frozen=True, eq=False)
class Variant(Holder):
    """One circuit on one layout. Variants that share a circuit should share the object.

    It is on wires and in the device's gates, and its parameters are among the source's.
    """

    layout: tuple[int, ...]  # the physical qubit under each wire
    terms: Terms  # on wires; none is the identity
    weight: float = 1.0  # shots are shared in proportion to its size
    noise: float = 0.0  # the noise level, on the method's own scale
    gain: float = 1.0  # the amplification that its folds realise; 1 if it has none
    added_layers: tuple[int, ...] = ()  # by its folds, if those stretch only some layers
    # A probe measures something else than the problem's terms, row for row, in its circuit.
    probe: bool = False
    label: str = ""
    ideal: NDArray[np.float64] | None = None  # a probe's known values, for forecasts of the cost
    # A probe's key, if it has no parameters: equal keys are measured once for all sets and pubs.
    calibration: str = ""
    injection: Injection | None = None  # the Paulis to sample into it, if the circuit is boxed
    # The wire on which each of the user's qubits ends; -1 for one that is idle or was cut. It is
    # None in runs that were saved without it, which are shown wire by wire.
    ends: Sequence[int] | None = None
    # If it is a copy: it shares each shot with the variant so many places before it.
    beside: int = 0

    @property
    def shown_layout(self) -> tuple[int, ...]:
        """The physical qubit under each of the user's in turn, then those that routing added."""
        order = ends_first(self.ends or (), range(len(self.layout)))
        return tuple(self.layout[wire] for wire in order if wire >= 0)

    def gate_decay(self, problem: Problem) -> NDArray[np.float64]:
        """Each term's −log(noisy value / ideal value), as the calibration predicts it."""
        return self.decay(problem.device, problem.waits_of(self), crowded=True)

    def decay(self, device: Device, waits: Waits | None, *, crowded: bool) -> NDArray[np.float64]:
        return self.decays(device, waits, [self.layout], crowded=crowded)[0]

    def decays(
        self, device: Device, waits: Waits | None, layouts: ArrayLike, *, crowded: bool
    ) -> NDArray[np.float64]:
        """(layouts, terms). Past a few seconds' work, a sample of the terms speaks for the rest."""
        affordable = int(np.clip(_DECAY_WORK / max(len(self.layered), 1), 1, _DECAY_TERMS))
        step = -(-len(self.terms) // affordable)
        exposure = exposures(self.layered, self.terms[::step], waits)
        scores = exposure.scores(layouts, device, crowded=crowded)
        decays = np.tile(scores.mean(axis=1, keepdims=True), len(self.terms))
        decays[:, ::step] = scores
        return decays


def ends_first(ends: Sequence[int], wires: Iterable[int]) -> list[int]:
    """The wire of each of the user's qubits, and then the others among `wires`."""
    return [*ends, *sorted(set(wires) - set(ends))]


@dataclass(frozen=True, eq=False)
class Plan:
    """The variants to run, and all that `combine` will need besides their data."""

    variants: Sequence[Variant]
    # What the method's fit needs to know: a frozen dataclass of its own, named by `saved_as`.
    design: Any = None
    summary: Mapping[str, Any] = field(default_factory=dict)  # joins the result's metadata
    warnings: Sequence[str] = ()
    # The share of the shots still unspent that this round takes. Below 1, a round follows.
    share: float = 1.0
    # Each term's predicted −log(noisy value / ideal value), if the method has worked it out.
    gate_decay: NDArray[np.float64] | None = None
    # The factor on the shots, where the forecast cannot find it by combining made-up means.
    overhead: float | None = None

    @property
    def raw_variant(self) -> int:
        """The least noisy of the least amplified variants that measure the problem."""
        levels = [(v.probe, v.gain, v.noise) for v in self.variants]
        return levels.index(min(levels))

    @property
    def copies(self) -> int:
        """Those that share each shot, in the part of the plan that has the most shots."""
        return self.summary.get("copies", 1)

    def flagged(self, places: Sequence[int], count: int) -> Plan:
        """With a flag and a warning on the hopeless ones among `count` observables."""
        which = f"{len(places)} of the {count} observables" if count > 1 else "the observable"
        listed = f" (flat positions {str(list(places[:8]))[1:-1]})" if len(places) < count else ""
        warning = (
            f"Noise should leave too little of {which} for any method to recover with these "
            f"shots{listed}. Such values are mostly raw and far too small, and they took few shots "
            "from the others."
        )
        summary = {**self.summary, "hopeless": list(places)}
        return replace(self, summary=summary, warnings=[*self.warnings, warning])


@dataclass(frozen=True, eq=False)
class StateForecast:
    """What a rough picture of the state says of a problem's terms."""

    spread: float  # the error bar from one shot
    means: NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Problem:
    """One pub, or a part of one, as a method sees it. A plan for it serves every parameter set."""

    circuit: QuantumCircuit  # the source, parameters unbound, final measurements dropped
    terms: Terms  # distinct, on the source's qubits; none is the identity or on an idle qubit
    coefficients: csr_array  # (observables, terms)
    device: Device
    shots: int | None = None  # the budget for each parameter set, if that is what was given
    precision: float | None = None  # the error bar asked for otherwise; zero for exact values
    twirling: bool = True
    readout: bool = True
    decoupling: str | None = None
    rates_assumed: bool = False  # the device's chief rates are a guess, since none are published
    seed: int = 0  # for a plan's random choices
    sweep: Sweep = field(default_factory=Sweep)  # the only way to the parameters' values
    # Lets problems that share a circuit share its routing.
    translator: Callable[[QuantumCircuit, Device], Translation] = field(default=route, repr=False)
    # If it was `reduced` from a problem with other terms: the matrix from its values to theirs.
    reading: csr_array | None = None
    state: StateForecast | None = None
    # What each observable adds to its terms. None if the observables are not the user's own.
    constants: NDArray[np.float64] | None = None
    unturned_terms: Terms | None = None  # if added gates have turned the terms: what they were

    def reduced(self, reading: csr_array, **changes: Any) -> Problem:
        """A problem with other terms, whose values t' give this one's as `reading` @ t'."""
        coefficients = csr_array(self.coefficients @ reading)
        coefficients.sort_indices()
        if self.reading is not None:
            reading = self.reading @ reading
        return replace(self, coefficients=coefficients, reading=reading, **changes)

    def on(self, layout: tuple[int, ...]) -> Problem:
        """The same problem, with its translation held on another layout."""
        moved = replace(self.translation, layout=layout, pinned=True)
        return replace(self, translator=lambda circuit, device: moved)

    @property
    def named_terms(self) -> Terms:
        """`terms`, as a result should name them."""
        return self.terms if self.unturned_terms is None else self.unturned_terms

    @cached_property
    def translation(self) -> Translation:
        routed = self.translator(self.circuit, self.device)
        if self.twirling:  # so that scores, exposures and folds count their noise
            routed = replace(routed, layered=with_twirl_pulses(routed.layered, self.device))
        return choose_layout(routed, self.device, self.readout_weights(routed))

    def readout_weights(self, routed: Translation) -> NDArray[np.float64]:
        """How much each wire's final readout counts in the choice of a layout."""
        measured = routed.map_terms(self.terms).any(axis=0)
        return np.where(measured, MITIGATED_READOUT_WEIGHT if self.readout else 1.0, 0.0)

    @cached_property
    def waits(self) -> Waits:
        """Those of the translation."""
        return self.waits_of(self.translation)

    def waits_of(self, placed: Translation | Variant, timed: Any = True) -> Waits:
        """Only the rows that are `timed` take any time."""
        layered, layout = placed.layered, placed.layout
        echoes = None if getattr(placed, "injection", None) else self.decoupling
        return Waits.of(layered, self.device, layout, echoes, twirling=self.twirling, timed=timed)

    @cached_property
    def gate_decay(self) -> NDArray[np.float64]:
        """Each term's predicted −log(noisy value / ideal value), on the translation."""
        return self.variant().gate_decay(self)

    @cached_property
    def wire_terms(self) -> Terms:
        """`terms` on the wires of the translation."""
        return self.translation.map_terms(self.terms)

    @cached_property
    def importance(self) -> NDArray[np.float64]:
        """How much each term matters: the size of its coefficients over all observables."""
        return np.sqrt(self.coefficients.multiply(self.coefficients).sum(axis=0))

    @property
    def expected_shots(self) -> float:
        """Roughly the shots for each parameter set; infinite for exact values."""
        if self.shots is not None:
            return self.shots
        if not self.precision:
            return float("inf")
        return float(abs(self.coefficients).sum(axis=1).max() / self.precision) ** 2

    def variant(
        self, *, layout: Any = None, circuit: QuantumCircuit | Layered | None = None, **options: Any
    ) -> Variant:
        """A variant that measures `terms`; by default the translation on its own layout."""
        layout = self.translation.layout if layout is None else layout
        return Variant(
            layered=self.translation.layered if circuit is None else Layered.of(circuit),
            layout=tuple(int(qubit) for qubit in layout),
            terms=self.wire_terms,
            ends=self.translation.end,
            **options,
        )


@dataclass(frozen=True)
class Point:
    """One noise level to measure."""

    factors: tuple[float, ...]  # for each layer
    weight: float
    draws: int = 1  # circuits that share a fractional factor's folds out between them
