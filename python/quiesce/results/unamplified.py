"""The noise that no method amplifies or cancels: waits, resets, feed-forward, and the like.

Each source is a site at which an error of known or assumed size may strike. A term, followed back
to the site, is a sum of Paulis, and a share r of their weight feels that error. If the site takes
the share L of what feels it, the term loses L·r of its value: its *decay*. The Paulis that feel the
error need not carry the share r of the value, though. Their part differs from that by up to
√(r(1 − r)), with either sign, which gives the term a *scatter* even where its value is zero.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from quiesce.circuits.boxes import between_layers
from quiesce.circuits.decoupling import DETUNING, can_decouple
from quiesce.circuits.delays import in_dt
from quiesce.circuits.exposure import Exposure, Site, exposures, site_durations, site_rates
from quiesce.circuits.fractional import in_range
from quiesce.circuits.layered import Kind, Layered
from quiesce.circuits.schedule import FEED_FORWARD, published_durations
from quiesce.circuits.stretches import resolve_stretches
from quiesce.circuits.structure import is_dynamic, tally
from quiesce.circuits.waits import DEPHASING, FLIP, OVER_ROTATION, RELAXATION, START, Waits
from quiesce.device import Device
from quiesce.fitting.undoing import UNKNOWN_VALUE
from quiesce.noise import unpublished
from quiesce.noise.angles import ANGLE_ERROR, AngleErrors
from quiesce.planning.biases import PREPARATION_SHARE, Bias, Floats
from quiesce.planning.plan import Plan, Variant

_ANGLE_DRIFT = 0.001  # radians, on hardware, from the measurement of an angle to its use
_PAUSES = (Kind.DELAY, Kind.MEASURE, Kind.RESET, Kind.OPEN)
_FRACTIONAL = (Kind.RZZ, Kind.RXX)


@dataclass(frozen=True, eq=False)
class Shift:
    """What one source of noise does to each term."""

    decay: Floats  # (variants, terms): −log of the share of the value that it leaves
    scatter: Floats  # (terms,): a further error, of unknown sign


def has_sources(circuit: Layered, device: Device, *, twirling: bool) -> bool:
    coherent = bool(device.idle_factor) and not twirling
    return device.is_hardware or coherent or bool(circuit.where(*_PAUSES, *_FRACTIONAL).any())


def zz_turns(variant: Variant, device: Device) -> Floats:
    """The angle by which static ZZ turns each term during the last pulses, which no twirl reaches.

    A qubit is turned into its basis by two pulses. For the time t between their middles, its ZZ of
    ζ with each neighbour in the circuit turns the term by π·ζ·t. These add in quadrature.
    """
    zz = _zz_with_neighbours(variant, device)
    if not zz.any():
        return np.zeros(len(variant.terms))
    seconds = np.nan_to_num([device.duration("sx", (qubit,)) for qubit in variant.layout])
    return np.pi * np.sqrt((variant.terms > 0) @ (zz * seconds) ** 2)


def _zz_with_neighbours(variant: Variant, device: Device) -> Floats:
    """Each wire's static ZZ with the others, in quadrature. It is assumed only of real devices."""
    squares = np.zeros(device.num_qubits)
    if device.is_hardware or np.isfinite(device.zz).any():
        inside = np.isin(device.arcs, variant.layout).all(axis=1)
        np.add.at(squares, device.arcs[inside, 0], device.static_zz[inside] ** 2)
    return np.sqrt(squares[list(variant.layout)])


@dataclass(frozen=True, eq=False)
class Unamplified:
    """The sources in one leaf of a plan, for one parameter set."""

    plan: Plan
    device: Device
    values: Mapping[str, float]  # of the parameters
    decoupling: bool = False  # whether it was asked for
    reset_losses: Mapping[int, float] = field(default_factory=dict)  # where none are published
    # For each sitting: its share of the shots, and the angle errors that it corrected.
    corrections: Sequence[tuple[float, AngleErrors]] = ()
    twirling: bool = True

    def shifts(self) -> dict[Bias, Shift]:
        found = {
            Bias.IDLE: self._idle(),
            Bias.RESET: self._resets(),
            Bias.FEED_FORWARD: self._feed_forward(),
            Bias.GATE_ANGLE: self._gate_angles(),
            Bias.UNTWIRLED: self._untwirled() if self.twirling else self._coherent(),
            Bias.PREPARATION: self._preparation(),
        }
        return {name: shift for name, shift in found.items() if shift is not None}

    def foreseen(self) -> set[Bias]:
        """The sources whose decay the plan could take from the calibration.

        A plan serves all parameter sets, so it gives no time to a delay that is a parameter, nor
        to a stretch.
        """
        raw = self._raw
        seconds = published_durations(raw.layered, raw.layout, self.device)
        if np.isnan(seconds[raw.layered.where(Kind.DELAY)]).any():
            return {Bias.FEED_FORWARD}
        return {Bias.FEED_FORWARD, Bias.IDLE}

    def _idle(self) -> Shift | None:
        """A wait of t dephases X and Y by t/T2, and relaxes Z by t/T1.

        Relaxation also adds t/T1 to Z, whatever the state. A detuning Δ turns X into Y by the angle
        2πΔt. Echoes cancel that, but not in the stalls before branches, whose lengths are not known
        and which add up as a random walk. Both moves reach the term with the amplitude √r.
        """
        sites = self._sites(DEPHASING, RELAXATION)
        if not sites.any():
            return None
        rates = site_rates(self._exposure.sites, self._layouts, self._device_with_lifetimes)
        shift = self._shift(sites, rates)
        seconds = self._exposure.counts * self._left
        moves = -np.expm1(-seconds * self._of_raw(rates)) * self._sites(RELAXATION)
        if self.device.idle_factor:
            detunings = np.full(self._circuit.width, DETUNING)
            if self._is_echoed:
                branches = np.sum(self._circuit.where(Kind.OPEN) & ~self._circuit.rows["joined"])
                seconds = np.minimum(seconds, np.sqrt(branches) * FEED_FORWARD)
            else:  # a neighbour in |1⟩ adds its ZZ, half of the time
                detunings = np.hypot(detunings, _zz_with_neighbours(self._raw, self.device) / 2)
            wires = [where[0] for _, where in self._exposure.sites]
            moves += np.minimum(2 * np.pi * detunings[wires] * seconds, 1) * self._sites(DEPHASING)
        moved = UNKNOWN_VALUE * np.sqrt(self._reach @ moves**2)
        return replace(shift, scatter=np.hypot(shift.scatter, moved))

    def _resets(self) -> Shift | None:
        """A reset that leaves |1⟩ with the chance p takes the share 2p of Z."""
        sites = self._sites(FLIP)
        if not sites.any():
            return None
        losses = np.zeros(self.device.num_qubits)
        if "reset" in self.device.gates:
            losses = 2 * np.nan_to_num(self.device.rates("reset"))
        losses[list(self.reset_losses)] = list(self.reset_losses.values())
        wires = [where[0] for _, where in self._exposure.sites]
        return self._shift(sites, -np.log1p(-np.minimum(losses, 0.99))[self._layouts[:, wires]])

    def _feed_forward(self) -> Shift | None:
        """A measurement that errs with the chance p steers the circuit wrongly, and takes 2p."""
        names = [name for name, _ in self._exposure.sites if name.startswith("measure")]
        sites = self._sites(*names) & (self._left > 0)
        if not sites.any():
            return None
        rates = site_rates(self._exposure.sites, self._layouts, self.device)
        shift = self._shift(sites, rates)
        if any(unpublished.is_unknown(self.device, name) for name in names):
            return replace(shift, scatter=np.full(len(shift.scatter), np.nan))
        return shift

    def angle_response(self, errors: Floats | float = 1.0) -> Floats:
        """How far each term moves if the fractional gates have angle errors of these sizes.

        An error ε moves a term by ε·√r times a value of unknown sign, with r the mean over the
        gate's two qubits. Gates of angle θ take about 1/θ turns to change the state, so that many
        moves add up alike, and such runs of moves make a random walk.
        """
        wires, angles = self._fractional_gates
        if not len(angles):
            return np.zeros(len(self._raw.terms))
        squares = np.broadcast_to(np.square(errors), len(angles)).repeat(2)
        totals, counts = (
            np.bincount(wires.ravel(), w, self._circuit.width) for w in (squares, None)
        )
        by_site = (totals / np.maximum(counts, 1))[[where[0] for _, where in self._exposure.sites]]
        longest = np.maximum(self._exposure.counts / 2, 1)
        runs = np.clip(1 / max(angles.mean(), ANGLE_ERROR), 1, longest)
        variances = self._exposure.weights @ (self._sites(OVER_ROTATION) * runs * by_site) / 2
        return UNKNOWN_VALUE * np.sqrt(variances)

    def _gate_angles(self) -> Shift | None:
        """What is left of a measured error is the uncertainty of its measurement, and its drift."""
        wires, angles = self._fractional_gates
        pairs = np.array(self._raw.layout)[wires]
        drift = _ANGLE_DRIFT * self.device.is_hardware
        unmeasured = ANGLE_ERROR * bool(self.device.idle_factor)
        errors = np.zeros(len(angles))
        for share, correction in self.corrections:
            left = np.hypot(correction.uncertainty(pairs, angles), drift)
            errors += share * np.nan_to_num(left, nan=unmeasured)
        if not errors.any():
            return None
        scatter = self.angle_response(errors)
        return Shift(np.zeros((len(self._layouts), len(scatter))), scatter)

    @cached_property
    def _fractional_gates(self) -> tuple[NDArray[np.integer], Floats]:
        """The two wires of each, and the size of its angle."""
        gates = self._circuit.rows[self._circuit.where(*_FRACTIONAL)]
        return np.column_stack([gates["a"], gates["b"]]), in_range(gates["angle"]).sizes

    def _untwirled(self) -> Shift | None:
        """The twirl of `rzz` keeps the noise P·ρ·Q, for four pairs of Paulis with Q = P·ZZ.

        If the Paulis strike after the gate and a learned model has them before it, that noise has
        the rate (λ_P − λ_Q)·sin θ, which no experiment of ours shows. Each difference is about one
        rate λ, and the gate damps a term by d = 16·λ. So it moves the term by d·sin θ / 8, times a
        value of unknown sign. About 1/θ such moves add up alike, and sin²θ / θ ≤ sin θ.
        """
        circuit, sites = self._circuit, self._sites("rzz")
        if not (self._raw.injection and sites.any()):
            return None
        sine = np.abs(np.sin(circuit.rows["angle"][circuit.where(Kind.RZZ)])).mean()
        decays = site_rates(self._exposure.sites, self._layouts, self.device)[self.plan.raw_variant]
        squares = self._exposure.weights @ (sites * (decays / 8) ** 2) * sine
        return Shift(np.zeros((len(self._layouts), len(squares))), UNKNOWN_VALUE * np.sqrt(squares))

    def _coherent(self) -> Shift | None:
        """Without twirls, noise that damps a term by d can also turn about as much of it into other
        Paulis, whose values are unknown. A fold may cancel that, or add it up in amplitude.

        Static ZZ adds a random walk. A gate of duration t takes the step π·ζ·t, of which echoes
        cancel about half.
        """
        if not self.device.idle_factor:  # a simulator that has no phases
            return None
        rates = site_rates(self._exposure.sites, self._layouts, self.device, crowded=True)
        decays = self._exposure.weights @ (self._of_raw(rates) * self._exposure.of_gates)
        sites, zz = self._exposure.sites, _zz_with_neighbours(self._raw, self.device)
        strengths = np.array([zz[list(wires)].mean() for _, wires in sites])
        steps = np.pi * strengths * site_durations(sites, self._raw.layout, self.device) / 2
        walk = np.sqrt(self._exposure.weights @ (steps * self._exposure.of_gates) ** 2)
        scatter = UNKNOWN_VALUE * -np.expm1(-np.hypot(decays, walk))
        return Shift(np.zeros((len(self._layouts), len(scatter))), scatter)

    def _preparation(self) -> Shift | None:
        """A qubit that starts in |1⟩ with the chance p takes the share 2p of Z.

        Readout mitigation takes that for an error of readout, and divides it out for the qubits
        that a term reads. A learned model has it right.
        """
        raw = self._raw
        if raw.injection or not self.device.is_hardware:
            return None
        sites = self._sites(START)
        wires = [where[0] for _, where in self._exposure.sites]
        read = [("measure", (wire,)) for wire in wires]
        rates = PREPARATION_SHARE * site_rates(read, self._layouts, self.device)
        shift = self._shift(sites, rates)
        support = raw.terms[:, wires] > 0
        return replace(shift, decay=shift.decay - (rates * sites) @ support.T)

    def _shift(self, sites: NDArray[np.bool_], rates: Floats) -> Shift:
        """From the (variants, sites) decay rates of one unit of the chosen `sites`."""
        losses = rates * self._exposure.counts * self._left * sites
        lost = -np.expm1(-self._of_raw(losses))
        scatter = UNKNOWN_VALUE * np.sqrt(self._reach * (1 - self._reach) @ lost**2)
        return Shift(losses @ self._reach.T, scatter)

    def _of_raw(self, by_variant: Floats) -> Floats:
        """The raw variant's row, or the mean over its copies."""
        originals = np.array([index - v.beside for index, v in enumerate(self.plan.variants)])
        return by_variant[originals == originals[self.plan.raw_variant]].mean(axis=0)

    def _sites(self, *names: str) -> NDArray[np.bool_]:
        return np.array([name in names for name, _ in self._exposure.sites], dtype=bool)

    @property
    def _raw(self) -> Variant:
        return self.plan.variants[self.plan.raw_variant]

    @cached_property
    def _circuit(self) -> Layered:
        """The raw variant's, with this parameter set's values."""
        return self._bound(self._raw)

    @cached_property
    def _raw_waits(self) -> Waits:
        return self._waits(self._raw, self._circuit)

    @cached_property
    def _is_echoed(self) -> bool:
        """Whether waiting qubits got echoes, which takes a circuit whose timing is known."""
        raw = self._raw
        if raw.injection or not self.decoupling:
            return False
        circuit = raw.layered
        if not is_dynamic(circuit):
            circuit = resolve_stretches(circuit, raw.layout, self.device)
        return can_decouple(in_dt(circuit, self.device), raw.layout, self.device)

    @cached_property
    def _layouts(self) -> NDArray[np.intp]:
        """Each variant's layout. A probe may have another width, and takes the raw variant's."""
        raw = self._raw
        return np.array([(raw if v.probe else v).layout for v in self.plan.variants])

    @cached_property
    def _device_with_lifetimes(self) -> Device:
        return unpublished.with_usual_lifetimes(self.device)

    @cached_property
    def _exposure(self) -> Exposure:
        return exposures(self._circuit, self._raw.terms, self._raw_waits)

    @cached_property
    def _reach(self) -> Floats:
        """(terms, sites): the share r."""
        return np.clip(self._exposure.weights / np.maximum(self._exposure.counts, 1e-300), 0, 1)

    @cached_property
    def _left(self) -> Floats:
        """The share of each site's amount that stays when the gain is extrapolated to zero.

        Repeated readouts grow with the gain, and so do the other qubits' waits for them.
        """
        raw = self._raw
        top = max((v for v in self.plan.variants if not v.probe), key=lambda v: v.gain)
        if top.gain <= raw.gain:
            return np.ones(len(self._exposure.sites))
        amplified = self._bound(top)
        ends = (self._circuit, self._raw_waits), (amplified, self._waits(top, amplified))
        low, high = (
            np.array([amounts[site] for site in self._exposure.sites], dtype=float)
            for amounts in (_amounts(*end) for end in ends)
        )
        at_zero = low - raw.gain * (high - low) / (top.gain - raw.gain)
        return np.clip(np.divide(at_zero, low, np.ones(len(low)), where=low > 0), 0, 1).round(9)

    def _bound(self, variant: Variant) -> Layered:
        circuit = variant.layered
        bound = circuit.bound({p: self.values[p.name] for p in circuit.parameters})
        return resolve_stretches(bound, variant.layout, self.device)

    def _waits(self, variant: Variant, circuit: Layered) -> Waits:
        """The waits that remain if gates take no time."""
        timed = circuit.where(*_PAUSES)
        if variant.injection:
            timed &= between_layers(circuit)
        return Waits.of(circuit, self.device, timed=timed).with_faults(circuit)


def _amounts(circuit: Layered, waits: Waits) -> Counter[Site]:
    amounts = Counter[Site](tally(circuit))
    amounts.update(waits.tally())
    return amounts
