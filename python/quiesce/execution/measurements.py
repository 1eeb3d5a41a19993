"""What has to be measured for a plan: each variant in each basis, and readout calibrations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import inf

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from scipy.sparse import csr_array

from quiesce._core.execution import group_qubit_wise
from quiesce.circuits.layered import Kind, Layered, new_rows
from quiesce.circuits.structure import is_dynamic
from quiesce.planning.data import Floats
from quiesce.planning.plan import Variant
from quiesce.planning.sharing import Sharing
from quiesce.terms import Terms, Z, support

CALIBRATION = -1  # in place of a variant's index
# The keys of the two calibrations that measure the error of resets: with them, and without.
RESET, NO_RESET = "reset", "no reset"
_SEPARATE_CALIBRATIONS = 4  # more would each get too few shots, so they are merged
Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Setting:
    """One circuit to take shots of: a variant in one basis, or a readout calibration."""

    variant: int
    layout: tuple[int, ...]
    terms: Terms  # on wires; they commute qubit by qubit
    key: str = ""  # its variant's `calibration`, or else `RESET` or `NO_RESET` if it is one
    signed: bool = False  # each outcome has one more bit, for the sign of its sampled Paulis

    @property
    def shared(self) -> bool:
        """Whether it calibrates something, and so serves every parameter set, and other pubs."""
        return self.variant == CALIBRATION or bool(self.key)

    @property
    def calibration_circuit(self) -> Layered:
        """Nothing, to calibrate the readout. A reset is tried on an even mix of |0⟩ and |1⟩."""
        circuit = Layered.of(QuantumCircuit(len(self.layout)))
        if self.key != RESET:
            return circuit
        wires = np.arange(circuit.width)[:, None]
        return circuit.with_rows(new_rows([Kind.SX, Kind.RESET], wires))

    @property
    def identity(self) -> tuple:
        """Equal for calibrations that are the same circuit, whatever terms are read from it."""
        return self.key, self.layout, self.basis.tobytes()

    @cached_property
    def wires(self) -> Indices:
        """The wires that are measured."""
        return support(self.terms)

    @cached_property
    def basis(self) -> NDArray[np.uint8]:
        """The Pauli measured on each wire; the identity where there is no measurement."""
        return self.terms.max(axis=0)

    @cached_property
    def masks(self) -> NDArray[np.uint8]:
        """Each term's bits among an outcome's."""
        bits = np.pad(
            self.terms[:, self.wires] > 0, ((0, 0), (0, int(self.signed))), constant_values=1
        )
        packed = np.packbits(bits, axis=1, bitorder="little")
        return np.ascontiguousarray(packed)


def _no_indices() -> Indices:
    return np.empty(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class MeasurementPlan:
    """The settings for a plan's variants, and where each of their means is found.

    *Raw* means are those of all settings' terms, end to end. A variant's mean is a raw mean
    divided, under readout mitigation, by the raw mean of the matching calibration term.
    """

    settings: Sequence[Setting] = ()
    packs: Sequence[Sequence[int]] = ()  # settings that share one circuit, and so its shots
    sizes: Sequence[int] = ()  # the number of terms of each variant
    signal: Indices = field(default_factory=_no_indices)  # raw index of each stacked mean
    reference: Indices = field(default_factory=_no_indices)  # of its calibration; -1 for none
    # Stacked mean `hosts[k]` takes the share `weights[k]` from raw mean `guests[k]`, not its own.
    hosts: Indices = field(default_factory=_no_indices)
    guests: Indices = field(default_factory=_no_indices)
    weights: Floats = field(default_factory=lambda: np.empty(0))
    # Where the state is roughly known, for each stacked mean: the error of one shot of its setting,
    # over what it is if all terms are zero and independent, and the mean's value. NaN elsewhere.
    spreads: Floats = field(default_factory=lambda: np.empty(0))
    expected: Floats = field(default_factory=lambda: np.empty(0))

    @cached_property
    def mixing(self) -> csr_array:
        """From the raw means to the stacked ones, before readout mitigation."""
        rows = np.concatenate([np.arange(len(self.signal)), self.hosts, self.hosts])
        columns = np.concatenate([self.signal, self.guests, self.signal[self.hosts]])
        entries = np.concatenate([np.ones(len(self.signal)), self.weights, -self.weights])
        return csr_array((entries, (rows, columns)), shape=(len(self.signal), self.offsets[-1]))

    def known(self, name: str, otherwise: float) -> Floats:
        """`spreads` or `expected`, for every stacked mean."""
        values = getattr(self, name)
        padded = np.pad(values, (0, len(self.signal) - len(values)), constant_values=np.nan)
        return np.nan_to_num(padded, nan=otherwise)

    @cached_property
    def offsets(self) -> Indices:
        """Where each setting's raw means start, and where the last ends."""
        return np.cumsum([0, *(len(setting.terms) for setting in self.settings)])

    @cached_property
    def variant_of(self) -> Indices:
        """Each setting's variant."""
        return np.array([setting.variant for setting in self.settings], dtype=np.intp)

    @cached_property
    def shared(self) -> NDArray[np.bool_]:
        """Whether each pack is of calibrations."""
        return np.array([self.settings[pack[0]].shared for pack in self.packs], dtype=bool)

    @cached_property
    def tests_resets(self) -> NDArray[np.bool_]:
        """Whether each setting is one of those that measure the error of resets."""
        return np.array([setting.key in (RESET, NO_RESET) for setting in self.settings], dtype=bool)

    def setting_of(self, raw: Indices) -> Indices:
        return np.searchsorted(self.offsets, raw, side="right") - 1

    def covering(
        self,
        variants: Sequence[Variant],
        importances: Sequence[NDArray[np.float64] | None],
        sharings: Sequence[Sharing | None],
        part_of: Callable[[int], int],
        *,
        readout: bool,
        pack: bool,
        any_width: bool,
        resets: bool = False,
    ) -> MeasurementPlan:
        """This plan, extended to those of `variants` that it does not cover yet.

        Unless `any_width`, no calibration is wider than a variant, which a simulator may need.
        With `resets`, the error of the variants' resets is measured too.
        """
        new = list(enumerate(variants))[len(self.sizes) :]
        settings = list(self.settings)
        signal, cursor = [self.signal], int(self.offsets[-1])
        groupings: dict[tuple[int, bool], list[Indices]] = {}
        mixed = [(self.hosts, self.guests, self.weights)]
        known = [np.array([self.known(name, np.nan) for name in ("spreads", "expected")])]
        bundles: dict[tuple[int, int], list[int]] = {}  # one basis of a variant, in all its copies
        for index, variant in new:
            key, sharing = (id(variant.terms), variant.probe), sharings[index]
            if sharing is None and key not in groupings:
                groupings[key] = group_terms(variant.terms, importances[index])
            groups = sharing.members if sharing else groupings[key]
            place = index, variant.layout
            kind = variant.calibration, bool(variant.injection and variant.injection.is_signed)
            for basis, group in enumerate(groups):
                bundles.setdefault((index - variant.beside, basis), []).append(len(settings))
                settings.append(Setting(*place, variant.terms[group], *kind))
            flat = np.concatenate(groups)
            own = sharing.is_own if sharing else np.ones(len(flat), dtype=bool)
            if sharing:
                hosts, weights = sum(map(len, signal)) + flat, np.concatenate(sharing.weights)
                mixed.append((hosts[~own], cursor + np.flatnonzero(~own), weights[~own]))
            known.append(
                sharing.known(importances[index]) if sharing else np.full((2, len(flat)), np.nan)
            )
            signal.append(cursor + np.flatnonzero(own)[np.argsort(flat[own])])
            cursor += len(flat)
        sizes = [len(variant.terms) for _, variant in new]
        reference = np.full(sum(sizes), -1, dtype=np.intp)
        first_calibration = len(settings)
        widest = inf if any_width else max((len(v.layout) for v in variants), default=0)
        if readout and new:
            calibrations, reference = _calibrate([variant for _, variant in new], part_of, widest)
            settings += calibrations
            reference += cursor
        if resets:
            settings += _reset_calibrations([variant for _, variant in new], part_of, widest)
        packs = list(bundles.values())
        calibrating = [[index] for index in range(first_calibration, len(settings))]
        if pack:
            packs = _pack([*packs, *calibrating], settings, variants, part_of)
        elif any(variant.beside for _, variant in new):
            packs += _pack(calibrating, settings, variants, part_of)
        else:
            packs += calibrating
        hosts, guests, weights = map(np.concatenate, zip(*mixed, strict=True))
        spreads, expected = np.hstack(known)
        return MeasurementPlan(
            hosts=hosts,
            guests=guests,
            weights=weights,
            spreads=spreads,
            expected=expected,
            settings=settings,
            packs=[*self.packs, *packs],
            sizes=[*self.sizes, *sizes],
            signal=np.concatenate(signal),
            reference=np.concatenate([self.reference, reference]),
        )


def group_terms(terms: Terms, importance: NDArray[np.float64] | None) -> list[Indices]:
    """Qubit-wise commuting groups. Important terms choose first, which lowers the variance."""
    weights = np.count_nonzero(terms, axis=1)
    orders = [np.argsort(-weights, kind="stable")]
    if importance is None:
        importance = np.ones(len(terms))
    else:
        orders.append(np.lexsort((-weights, -importance)))
    # Terms of one letter side by side keep an Ising or a Heisenberg model to its natural bases.
    orders.append(np.lexsort((-weights, terms.max(axis=1))))
    labellings = [group_qubit_wise(terms[order])[np.argsort(order)] for order in orders]
    labels = min(labellings, key=lambda label: np.sqrt(np.bincount(label, importance**2)).sum())
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def _calibrate(
    variants: Sequence[Variant], part_of: Callable[[int], int], widest: float
) -> tuple[list[Setting], Indices]:
    """Calibrations for `variants`, and the place among their terms of each variant's terms."""
    measured = [frozenset(np.array(v.layout)[support(v.terms)].tolist()) for v in variants]
    hosts = _hosts(measured, part_of, widest)
    host_of = [next(host for host in hosts if qubits <= host) for qubits in measured]
    places: dict[int, Indices] = {}
    settings, cursor = [], 0
    for host in hosts:
        layout = sorted(host)
        guests = [index for index, other in enumerate(host_of) if other is host]
        if not guests:
            continue
        masks = [_mask_on(variants[guest], layout) for guest in guests]
        stacked = np.concatenate(masks)
        packed = np.ascontiguousarray(np.packbits(stacked, axis=1))
        _, first, inverse = np.unique(
            packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
        )
        ends = np.cumsum([len(mask) for mask in masks])[:-1]
        places.update(zip(guests, np.split(cursor + inverse, ends), strict=True))
        settings.append(Setting(CALIBRATION, tuple(layout), stacked[first] * np.uint8(Z)))
        cursor += len(first)
    return settings, np.concatenate([places[index] for index in range(len(variants))])


def _reset_calibrations(
    variants: Sequence[Variant], part_of: Callable[[int], int], widest: float
) -> list[Setting]:
    """Z on each qubit that is reset, read after a reset and without one."""
    wires = (v.layered.rows["a"][v.layered.where(Kind.RESET)] for v in variants)
    qubits = [
        frozenset(np.array(v.layout)[own].tolist())
        for v, own in zip(variants, wires, strict=True)
        if len(own)
    ]
    return [
        Setting(CALIBRATION, tuple(sorted(host)), np.eye(len(host), dtype=np.uint8) * Z, key)
        for host in _hosts(qubits, part_of, widest)
        for key in (RESET, NO_RESET)
    ]


def _hosts(
    measured: Sequence[frozenset[int]], part_of: Callable[[int], int], widest: float
) -> list[frozenset[int]]:
    """Few sets of qubits to calibrate, such that each of the `measured` ones lies within one."""
    hosts: list[frozenset[int]] = []  # layouts that read the same qubits share a calibration
    for qubits in sorted(dict.fromkeys(measured), key=len, reverse=True):
        if not any(qubits <= host for host in hosts):
            hosts.append(qubits)
    if len(hosts) > _SEPARATE_CALIBRATIONS:
        hosts = _merge(hosts, part_of, widest)
    return hosts


def _merge(
    hosts: Sequence[frozenset[int]], part_of: Callable[[int], int], widest: float
) -> list[frozenset[int]]:
    """Join each to the one on its device that it widens least."""
    merged: list[frozenset[int]] = []
    for host in hosts:
        roomy = [
            (len(host - other), index)
            for index, other in enumerate(merged)
            if part_of(min(other)) == part_of(min(host)) and len(host | other) <= widest
        ]
        if roomy:
            merged[min(roomy)[1]] |= host
        else:
            merged.append(host)
    return merged


def _mask_on(variant: Variant, qubits: list[int]) -> NDArray[np.bool_]:
    wires = support(variant.terms)
    mask = np.zeros((len(variant.terms), len(qubits)), dtype=bool)
    mask[:, np.searchsorted(qubits, np.array(variant.layout)[wires])] = variant.terms[:, wires] > 0
    return mask


def _pack(
    bundles: Sequence[list[int]],
    settings: Sequence[Setting],
    variants: Sequence[Variant],
    part_of: Callable[[int], int],
) -> list[list[int]]:
    """First fit, among bundles of one kind on one device, the hungriest for shots first."""
    packs: list[tuple[object, set[int], list[int]]] = []
    for bundle in sorted(bundles, key=lambda own: -abs(variants[settings[own[0]].variant].weight)):
        setting = settings[bundle[0]]
        qubits = {qubit for index in bundle for qubit in settings[index].layout}
        calibrates = setting.variant == CALIBRATION
        # Feed-forward would stall every other layout, and learned noise holds only as it was
        # learned.
        variant = variants[setting.variant]
        alone = not calibrates and bool(variant.injection or is_dynamic(variant.layered))
        kind = bundle[0] if alone else (calibrates, setting.shared, part_of(setting.layout[0]))
        for other, taken, members in packs:
            if other == kind and taken.isdisjoint(qubits):
                taken.update(qubits)
                members.extend(bundle)
                break
        else:
            packs.append((kind, qubits, list(bundle)))
    return [members for _, _, members in packs]
