"""Rescaling: divide by the decay of a reference circuit whose values are known.

If a reference with the exact value e is measured at r, noise has left the share F = r / e of it.
The circuit's measured value y is taken to have decayed alike, so the result is y / F.

The user's reference gives one F for each observable. The derived one gives one for each term. It
is a *mirror*: it starts in an eigenstate of the term, runs the circuit's last half V backward, and
then forward. So e = 1 at any width, with nothing to simulate, and the term spreads through V as it
does in the circuit. If the circuit has ρ times the mirror's two-qubit gates, F = r^ρ.

A value is a sum over Pauli paths, each with a decay of its own, and the reference weights them
otherwise than the circuit does. No shot shows that error, so `_biases` takes it from the prior.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import Optimize1qGatesDecomposition
from scipy.sparse import csr_array, diags_array, eye_array, hstack

from quiesce.circuits.amplification.folding import Folding
from quiesce.circuits.clifford import in_eigenstate, is_clifford
from quiesce.circuits.digest import digest_of_rows
from quiesce.circuits.layered import Layered
from quiesce.circuits.legality import wake
from quiesce.circuits.structure import (
    active_qubits,
    is_dynamic,
    without_final_measurements,
    without_needless_resets,
)
from quiesce.circuits.validation import validate
from quiesce.codec import saved_as
from quiesce.errors import InputError, NotApplicableError, check_number
from quiesce.execution.measurements import group_terms
from quiesce.fitting.decay import Prior
from quiesce.fitting.undoing import DEEPEST, UNKNOWN_VALUE
from quiesce.methods.base import Method, WholeCircuit
from quiesce.planning.biases import Bias, missing_growth
from quiesce.planning.data import Data, Estimate, Floats
from quiesce.planning.plan import Plan, Problem, Variant
from quiesce.planning.translation import Translation, as_elementary, is_transpiled, route

_REFERENCE_SHARE = 0.4  # of the shots; the best is |v| / (1 + |v|) for a value v, so at most half
_SIGNIFICANT = 3.0  # standard errors
_FAINTEST = 1e-6  # share that exact values are trusted to resolve
_LARGEST = 1.1  # share that a reference may keep, as readout drifts


@dataclass(frozen=True, eq=False)
class KnownValues:
    """The observables' values on the user's reference, constants left out."""

    coefficients: csr_array  # (observables, terms)
    values: Floats
    as_given: Floats

    @cached_property
    def _per_unit(self) -> dict[bytes, float]:
        found: dict[bytes, float] = {}
        for (key, size), value in zip(_directions(self.coefficients), self.values, strict=True):
            if size and not np.isclose(found.setdefault(key, value / size), value / size):
                raise InputError(
                    "Observables that are multiples of each other have exact values that are not. "
                    "Give exact= a list, with each observable's value on the reference."
                )
        return found

    def of(self, coefficients: csr_array) -> Floats:
        """Those of some of the observables, which a fit knows only by their coefficients."""
        pairs = _directions(coefficients)
        return np.array([size * self._per_unit[key] if size else 0.0 for key, size in pairs])


@saved_as("rescale")
@dataclass(frozen=True, eq=False)
class RescaleDesign:
    """The circuit is the first variant, and the others are references."""

    places: NDArray[np.intp]  # of each term, among the references' stacked means
    power: float  # ρ
    reference_decay: Floats  # each term's −log F, as the calibration predicts it
    many_modes: bool  # false for Clifford circuits, whose terms each take one path
    known: KnownValues | None = None  # None for mirrors

    @property
    def probes_observables(self) -> bool:
        """Whether the references measure the observables, which an average must weight alike."""
        return self.known is not None


class _Ratios(NamedTuple):
    """For each quantity that has a share F of its own: an observable, or a term."""

    values: Floats  # y / F
    decays: Floats  # −log F
    decay_errors: Floats
    unlike: Floats  # the most of the quantity that may take other paths than in the reference


@dataclass(frozen=True, kw_only=True)
class Rescale(Method):
    """Divide by the decay of a reference circuit whose values are known.

    If the reference has the exact value e and is measured at r, a measured y becomes y·e / r.

    Args:
        reference: A circuit with the same two-qubit gates on the same qubits, in the same order.
            Their angles and all other gates may differ. It may use the circuit's parameters. By
            default it is the circuit's last half, run backward and then forward.
        exact: Each observable's ideal value on `reference`: one number for all, or a list.
            With `average=True`, it is that of each mean.
    """

    name = "rescale"
    _design = RescaleDesign

    reference: QuantumCircuit | None = field(default=None, hash=False, repr=False)
    exact: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.exact is not None:
            given = np.ravel(np.asarray(self.exact, dtype=object))
            values = tuple(check_number("exact", value) for value in given)
            object.__setattr__(self, "exact", values[0] if len(values) == 1 else values)
        if self.reference is None:
            return
        if not isinstance(self.reference, QuantumCircuit) or self.exact is None:
            raise InputError(
                "Give a QuantumCircuit as the reference, and the observable's ideal value on it, "
                "as in Rescale(reference=circuit, exact=1.0)."
            )
        own = without_final_measurements(validate(self.reference.copy()))
        object.__setattr__(self, "reference", without_needless_resets(own))

    @property
    def _whole_circuit(self) -> WholeCircuit:
        return "no" if self.reference is None else "required"

    def _can_combine(self, design: object) -> bool:
        if not isinstance(design, RescaleDesign):
            return False
        return self.exact is None or bool(
            design.known and np.array_equal(np.ravel(self.exact), design.known.as_given)
        )

    def _compiled(self, problem: Problem) -> Problem:
        # Only the translation shows a reset that `initialize` or a subcircuit holds.
        other_form = problem.translation.layered if self.reference is None else self.reference
        if is_dynamic(problem.circuit) or is_dynamic(other_form):
            raise NotApplicableError(
                "A circuit that measures, resets or branches along the way cannot be rescaled.",
                methods=["zne"],
            )
        if self.reference is None:
            return problem
        own, other = _translated_alike(problem, self.reference)
        return replace(problem, translator=lambda each, _: other if each is self.reference else own)

    def _plan(self, problem: Problem) -> Plan:
        if self.reference is not None:
            known = _known_values(np.ravel(np.asarray(self.exact)), problem)
            return _with_reference(problem, self.reference, known)
        if self.exact is not None:
            raise InputError("exact= is the value on a reference. Give reference= too, or neither.")
        return _with_mirrors(problem)

    def _combine(self, plan: Plan, data: Data) -> Estimate:
        design: RescaleDesign = plan.design
        count = len(design.places)
        terms = csr_array(eye_array(count))
        # `units` makes of the terms the quantities that are rescaled, and `sums` adds those up.
        if design.known:
            units, exact = data.coefficients, design.known.of(data.coefficients)
            sums = csr_array(eye_array(len(exact)))
        else:
            units, exact, sums = terms, np.ones(count), data.coefficients
        sizes = abs(units).sum(axis=1)
        references = data.of_variants(1, len(data.means))
        inverse = np.divide(1, exact, np.zeros(len(exact)), where=sizes > 0)
        reading = csr_array(diags_array(inverse) @ units @ terms[design.places])
        kept = np.where(sizes > 0, reading @ np.concatenate(list(references.means)), 1.0)
        errors = np.sqrt(references.variance(reading))

        # A forecast's made-up means may have either sign, and it must pay for any decay.
        least = np.maximum(_SIGNIFICANT * errors, _FAINTEST) if data.hold_back else 1e-30
        lost = (kept < least) & data.hold_back
        usable = np.where(lost, np.minimum(least, 1), np.maximum(np.abs(kept), least))
        shares = usable**design.power
        values = units @ data.means[0] / shares
        by_circuit = diags_array(1 / shares) @ units
        by_references = diags_array(-design.power * values / usable) @ reading

        unlike = sizes - np.minimum(np.abs(values), np.abs(exact)) if design.known else sizes
        ratios = _Ratios(values, -np.log(shares), design.power * errors / usable, unlike)
        biases = _biases(plan, units, sums, ratios)
        biases[Bias.LOST_SIGNAL] = UNKNOWN_VALUE * (abs(sums) @ (sizes * lost))
        warnings = []
        if lost.any():
            warnings.append(
                "The reference left no signal to divide by, so some values are unreliable. Use "
                "more shots or a shallower circuit, and check the sign of any exact=."
            )
        if design.known and (excessive := kept > _LARGEST + _SIGNIFICANT * errors).any():
            biases[Bias.GATE_NOISE] = np.where(excessive, np.nan, 0.0)
            warnings.append(
                "The reference was measured above its exact value, which noise cannot explain. "
                "Check exact=: it is the whole observable's value, coefficients included."
            )
        return Estimate(
            values=sums @ values,
            gradient=csr_array(sums @ hstack([by_circuit, by_references])),
            biases=biases,
            details={"signal_left": shares},
            warnings=warnings,
        )


def _biases(plan: Plan, units: csr_array, sums: csr_array, ratios: _Ratios) -> dict[Bias, Any]:
    """The errors of assuming that the circuit decays as the reference does, by D e-folds.

    The calibration predicts that their decays differ by some Δ, which leaves v·(e^Δ − 1). Paths
    decay at rates spread by w·D, as in `fitting.decay`. That moves the part u of a quantity that
    is unlike the reference: by w·D·u·v in step with all others, and by the prior's hidden drift
    on its own. Last, a vendor's compiler may have cancelled the reference's gates.
    """
    design: RescaleDesign = plan.design
    assert plan.gate_decay is not None
    values, decays = ratios.values, np.maximum(ratios.decays, 0)
    sizes = np.maximum(abs(units).sum(axis=1), 1e-300)
    bounded = np.clip(values, -sizes, sizes)
    unlike = np.maximum(ratios.unlike, np.abs(bounded - values))
    forecast = abs(units) @ design.reference_decay / sizes
    gap = abs(units) @ plan.gate_decay / sizes - forecast

    prior = Prior()
    foreseen = sums @ (bounded * np.expm1(np.minimum(gap, DEEPEST)))
    in_step = sums @ (prior.mode_std * decays * bounded * unlike / sizes)
    hidden = design.many_modes * prior.hidden_drift(decays) * unlike
    paths = np.sqrt(in_step**2 + sums.power(2) @ hidden**2)
    biases: dict[Bias, Any] = {Bias.AMPLIFICATION: np.abs(foreseen), Bias.EXTRAPOLATION: paths}

    weights = forecast / (ratios.decay_errors**2 + _FAINTEST**2)
    if information := weights @ forecast:
        unproven = missing_growth(weights @ ratios.decays / information, information**-0.5)
        correction = sums @ (bounded * np.expm1(np.minimum(forecast, DEEPEST)))
        biases[Bias.MISSING_GROWTH] = unproven * np.abs(correction)
    return biases


def _with_mirrors(problem: Problem) -> Plan:
    """A mirror for each group of terms that share an eigenstate."""
    layered, own = problem.translation.layered, problem.variant(weight=1 - _REFERENCE_SHARE)
    layers, depth = layered.layers
    # Delays stay out, since the bias budget counts them as noise that no method has removed.
    half = layered.with_rows(layered.rows[(layers >= depth // 2) & layered.acts])
    if not half.rows["symbol"].any():  # then one measurement can serve all parameter sets
        half = replace(half, symbols=())
    mirror = Folding(half, own.layout, problem.device).mirrored()
    mirror = wake(mirror, range(mirror.width), problem.device)
    power = layered.pairs.sum() / mirror.pairs.sum() if mirror.pairs.any() else 0.5

    groups = group_terms(own.terms, problem.importance)
    sizes = np.array([np.linalg.norm(problem.importance[group]) for group in groups])
    references = []
    for group, share in zip(groups, sizes / sizes.sum(), strict=True):
        terms = own.terms[group]
        started = in_eigenstate(mirror, terms.max(axis=0), problem.device)
        probe = replace(own, layered=started, terms=terms, ideal=np.ones(len(group)))
        references.append(_as_reference(probe, share))
    # A forecast through the whole mirror would not know that the second half undoes the first.
    decay = 2 * power * problem.variant(circuit=half).gate_decay(problem)
    places = np.argsort(np.concatenate(groups))
    design = RescaleDesign(places, float(power), decay, many_modes=not is_clifford(layered))
    warnings = problem.translation.warnings
    return Plan([own, *references], design, warnings=warnings, gate_decay=problem.gate_decay)


def _with_reference(problem: Problem, reference: QuantumCircuit, known: KnownValues) -> Plan:
    other = problem.translator(reference, problem.device)
    other = replace(other, layout=problem.translation.layout, pinned=True)
    own = problem.variant(weight=1 - _REFERENCE_SHARE)
    probe = replace(problem, circuit=reference, translator=lambda *_: other).variant()
    # For the forecast: each term as large as is needed to give its chief observable that value.
    weights = known.coefficients
    chief = abs(weights).argmax(axis=0)
    signs = np.sign(weights[chief, np.arange(len(chief))])
    ideal = signs * known.values[chief] / abs(weights).sum(axis=1)[chief]
    many_modes = not (is_clifford(own.layered) and is_clifford(probe.layered))
    places, decay = np.arange(len(chief)), probe.gate_decay(problem)
    return Plan(
        [own, _as_reference(replace(probe, ideal=ideal), 1.0)],
        RescaleDesign(places, 1.0, decay, many_modes, known),
        warnings=problem.translation.warnings,
        gate_decay=problem.gate_decay,
    )


def _as_reference(variant: Variant, share: float) -> Variant:
    key = "" if variant.layered.parameters else digest_of_rows(variant.layered).hex()
    weight = _REFERENCE_SHARE * share
    return replace(variant, weight=weight, probe=True, label="reference", calibration=key)


def _known_values(exact: Floats, problem: Problem) -> KnownValues:
    if problem.constants is None:
        raise NotApplicableError(
            "The reference's exact values say nothing of what check= or conserved= would measure.",
            "Leave that option out, or the reference.",
        )
    if len(exact) not in (1, len(problem.constants)):
        raise InputError(
            f"exact has {len(exact)} values, and the pub has {len(problem.constants)} observables. "
            "Give one number, or one for each observable."
        )
    values, sizes = exact - problem.constants, abs(problem.coefficients).sum(axis=1)
    impossible = (np.abs(values) > sizes * (1 + 1e-9)) | (np.abs(values) < _FAINTEST * sizes)
    for index in np.flatnonzero(impossible & (sizes > 0))[:1]:
        middle, size = problem.constants[index], sizes[index]
        raise InputError(
            f"Observable {index} cannot be rescaled by the exact value {values[index] + middle:g}. "
            f"It must lie between {middle - size:g} and {middle + size:g}, and differ from "
            f"{middle:g}, where noise takes it. Correct exact=, or choose another reference."
        )
    known = KnownValues(problem.coefficients, values, exact)
    known.of(problem.coefficients)  # refuses values that contradict each other
    return known


def _directions(coefficients: csr_array) -> list[tuple[bytes, float]]:
    """For each row, a key that its positive multiples share, and its size."""
    matrix, found = coefficients.sorted_indices(), []
    matrix.eliminate_zeros()
    for start, stop in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True):
        entries, columns = matrix.data[start:stop], matrix.indices[start:stop].astype(np.int64)
        size = float(np.abs(entries).max(initial=0))
        found.append((columns.tobytes() + (entries / size).astype(np.float32).tobytes(), size))
    return found


def _translated_alike(problem: Problem, reference: QuantumCircuit) -> Sequence[Translation]:
    """The circuit and its reference in the device's gates, with the same two-qubit ones."""
    circuit, device = problem.circuit, problem.device
    active = active_qubits(circuit)
    if reference.num_qubits != circuit.num_qubits or {*active_qubits(reference)} - {*active}:
        raise InputError(
            "The reference must have the circuit's width, and leave its idle qubits idle. If the "
            "circuit is transpiled, transpile the reference onto the same qubits."
        )
    if extra := {each.name for each in reference.parameters} - set(problem.sweep.names):
        raise InputError(f"The circuit lacks the reference's parameter {min(extra)!r}. Bind it.")
    reference = wake(reference, active, device).circuit
    sources = [as_elementary(each, device) for each in (circuit, reference)]
    if sources[0] and sources[1]:
        _refuse_difference(sources[0].layered, sources[1].layered, "qubit")
    if is_transpiled(circuit, device):
        pair = [route(each, device) for each in (circuit, reference)]
    else:
        pair = [problem.translator(each, device) for each in (circuit, reference)]
        if _difference(pair[0].layered, pair[1].layered) or pair[0].end != pair[1].end:
            # The compiler has cancelled gates, as it would all those of an echo U†·U.
            pair = [_uncancelled(each, problem) for each in (circuit, reference)]
    _refuse_difference(pair[0].layered, pair[1].layered, "wire")
    return pair


def _uncancelled(circuit: QuantumCircuit, problem: Problem) -> Translation:
    """A translation that merges one-qubit gates, and keeps every other."""
    plain = route(circuit, problem.device, optimize=False, pin=False)
    merging = PassManager([Optimize1qGatesDecomposition(basis=set(problem.device.gates))])
    merged = wake(merging.run(plain.circuit), range(plain.layered.width), problem.device)
    return replace(plain, layered=merged)


def _refuse_difference(circuit: Layered, reference: Layered, unit: str) -> None:
    if difference := _difference(circuit, reference):
        wire, number, *gates = difference
        advice = "Give it the same ones, and change only one-qubit gates and angles."
        if unit == "wire":
            advice = "They differ only once compiled, so transpile both yourself, onto one layout."
        raise InputError(
            "The reference's two-qubit gates differ from the circuit's, so it would not decay "
            f"alike. Two-qubit gate {number + 1} of {unit} {wire} is {gates[0]} in the circuit, "
            f"and {gates[1]} in the reference. {advice}"
        )


def _difference(circuit: Layered, reference: Layered) -> tuple[int, int, str, str] | None:
    """The first two-qubit gate that differs: a wire, its number there, and what each has.

    The order of gates on separate wires does not matter.
    """
    sequences = []
    for layered in (circuit, reference):
        on_wire = defaultdict(list)
        for row, (name, *wires) in enumerate(
            layered.rows[layered.pairs][["name", "a", "b"]].tolist()
        ):
            for wire in wires:
                on_wire[wire].append((row, f"{layered.names[name]} on {tuple(sorted(wires))}"))
        sequences.append(on_wire)
    found, missing = [], (len(circuit) + len(reference), "missing")
    for wire in sequences[0].keys() | sequences[1].keys():
        gates = zip_longest(sequences[0][wire], sequences[1][wire], fillvalue=missing)
        for number, ((row, ours), (their_row, theirs)) in enumerate(gates):
            if ours != theirs:
                found.append((min(row, their_row), (wire, number, ours, theirs)))
                break
    return min(found)[1] if found else None
