"""Folding the circuit and its twins alike, and sharing the shots among them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from quiesce.circuits.amplification.base import foldable
from quiesce.circuits.amplification.folding import TWO_QUBIT, Folding, Folds
from quiesce.circuits.clifford import is_clifford
from quiesce.circuits.injection import Injection
from quiesce.circuits.layered import Layered
from quiesce.codec import saved_as
from quiesce.learning.model import DAY, LearnedNoise
from quiesce.learning.placed import Placed
from quiesce.methods.common.injected import check_twirled
from quiesce.methods.guess.guides import Guides
from quiesce.planning.data import Floats
from quiesce.planning.plan import Plan, Problem, Variant
from quiesce.terms import Terms, describe

_ADDED_DECAY = 0.3  # of a symmetry's logarithm, between the default factors
_INNER_SHARE = 0.06  # of the shots, for the factors between the first and the last


@saved_as("guess")
@dataclass(frozen=True, eq=False, kw_only=True)
class GuessDesign:
    """A *pass* runs, for each gain in turn, the circuit and then its probes."""

    terms: Sequence[str]  # the names of the problem's
    symmetries: Sequence[str]
    combinations: csr_array  # (symmetries, all probes' terms); each row's ideal value is 1
    own: NDArray[np.intp]  # for each term, its own symmetry, or -1 to learn from all
    gains: Floats  # as the calibration predicts them
    weights: Floats  # of each gain in a fit; they sum to 1
    many_modes: bool = False  # false for a Clifford circuit
    passes: int = 1
    remeasured: Sequence[int] = ()  # the symmetries for which passes were added
    dropped: Mapping[str, str] | None = None  # once post-selection is done: the terms, and why


def first_pass(
    problem: Problem,
    guides: Guides,
    factors: Sequence[float] | None,
    model: LearnedNoise | None = None,
) -> Plan:
    """For each factor, the circuit and then its probes, with the same gates folded."""
    translation = guides.translation
    terms = translation.map_terms(problem.terms)
    circuits = {id(c): c for c in (translation.layered, *(p.layered for p in guides.probes))}
    folders: Mapping[int, Folder | Injector]
    if model is None:
        layout = translation.layout
        folders = {key: Folder(each, layout, problem) for key, each in circuits.items()}
    else:
        check_twirled(problem)
        placed = Placed.of(model, replace(problem, translator=lambda *_: translation), DAY)
        layout = tuple(placed.boxer.layout)
        folders = {key: Injector(placed.for_twin(each)) for key, each in circuits.items()}
    target = folders[id(translation.layered)]
    names = [describe(term) for term in problem.terms]
    warnings = list(translation.warnings)
    decay = _decay(problem, target.wire_noise(), terms, guides)
    asked = list(factors or (1.0, _top_factor(decay)))
    realised: dict[float, float] = {}
    for factor in asked:
        realised.setdefault(target.gain(factor), factor)
    if len(realised) < len(asked):
        warnings.append(
            f"The circuit has too few gates to fold for the factors {asked}. GUESS uses the gains "
            f"{[round(gain, 3) for gain in realised]}."
        )
    if (guides.own >= 0).any() and (guides.own < 0).any():
        warnings.append(
            f"{listed(names, guides.own < 0)} have no twin of their own that conserves them, and "
            "learn from the symmetries of the others. See the options max_twins and twin."
        )
    if not problem.readout:
        warnings.append(
            "Without readout mitigation, GUESS takes readout error for gate noise and may "
            "overcorrect. Use readout=True."
        )

    variants = []
    probe_weights = np.array([probe.weight for probe in guides.probes])
    # Symmetries that are measured together pool their shots, so many need a smaller share than one.
    probe_share = 0.1 + 0.28 * (len(guides.probes) / len(guides.names)) ** 0.5
    probe_weights *= probe_share / probe_weights.sum()
    shares, weights = _shares(np.array([*realised]), decay)
    for (gain, factor), share in zip(realised.items(), shares, strict=True):
        folded = {key: folder.circuit(factor) for key, folder in folders.items()}
        common: dict[str, Any] = {
            "layout": layout,
            "ends": translation.end,
            "noise": gain,
            "gain": gain,
        }
        variants.append(
            Variant(
                folded[id(translation.layered)],
                injection=target.injection(factor),
                terms=terms,
                weight=share * (1 - probe_share),
                label=f"factor {factor:g}",
                **common,
            )
        )
        variants += [
            Variant(
                folded[id(probe.layered)],
                injection=folders[id(probe.layered)].injection(factor),
                terms=probe.terms,
                weight=share * probe_weights[number],
                probe=True,
                ideal=probe.ideal,
                label=f"symmetries {number}, factor {factor:g}",
                **common,
            )
            for number, probe in enumerate(guides.probes)
        ]
    design = GuessDesign(
        terms=names,
        symmetries=guides.names,
        combinations=csr_array(guides.combinations.tocoo()),  # with its indices in order
        own=guides.own,
        gains=np.array([*realised]),
        weights=weights,
        many_modes=not is_clifford(translation.layered),
    )
    summary = {"gains": [*realised], "twins": len(circuits) - 1}
    return Plan(variants, design, summary, warnings)


def _decay(problem: Problem, on_wire: Floats, terms: Terms, guides: Guides) -> float:
    """Roughly how far the calibrated noise lowers the logarithm of a term or a symmetry."""
    symmetries = np.concatenate([probe.terms for probe in guides.probes])
    return max(
        float(np.average((terms > 0) @ on_wire, weights=problem.importance)),
        float(np.median((symmetries > 0) @ on_wire)),
    )


def _top_factor(decay: float) -> float:
    """A factor that adds enough noise to measure, but leaves a signal and a nearly pure decay."""
    if decay <= _ADDED_DECAY / 2:
        return 3.0  # folds every gate once
    return round(max(1 + _ADDED_DECAY / decay, 1.5), 1)


def _shares(gains: Floats, decay: float) -> tuple[Floats, Floats]:
    """Each factor's share of the shots, and its weight in the fit: the precision that they buy.

    A straight line is best fixed by its ends. The factors between serve to show that it is one.
    """
    if len(gains) == 1:
        return np.ones(1), np.ones(1)
    signals = np.exp(-np.minimum(decay * (gains - 1), 1.0))
    ends = gains[[-1, 0]] / signals[[0, -1]]
    shares = np.full(len(gains), _INNER_SHARE / max(len(gains) - 2, 1))
    shares[[0, -1]] = ends / ends.sum() * (1 - shares[1:-1].sum())
    return shares, shares * signals**2 / (shares @ signals**2)


def listed(names: Sequence[str], chosen: NDArray[np.bool_]) -> str:
    """The chosen terms in a few words, such as "2 of 8 terms (Z0, Z5)"."""
    shown = [names[index] for index in np.flatnonzero(chosen)[:4]]
    more = ", …" if chosen.sum() > len(shown) else ""
    return f"{chosen.sum()} of {len(names)} terms ({', '.join(shown)}{more})"


class Folder:
    """Folds chosen from the two-qubit gates and the seed, and so alike in a circuit's twins."""

    def __init__(self, circuit: Layered, layout: tuple[int, ...], problem: Problem) -> None:
        self._seed = problem.seed
        self._chosen: dict[float, Folds] = {}
        base = foldable(circuit, layout, problem.device, twirling=problem.twirling)
        self._folding = Folding(base, layout, problem.device, style="auto", readouts=False)

    def _choose(self, factor: float) -> Folds:
        if factor not in self._chosen:
            self._chosen[factor] = self._folding.choose(factor, seed=self._seed)
        return self._chosen[factor]

    def circuit(self, factor: float) -> Layered:
        """The circuit, folded to about `factor` times its noise."""
        return self._folding.apply(self._choose(factor))

    def injection(self, factor: float) -> None:
        return None

    def gain(self, factor: float) -> float:
        """The amplification that the calibration predicts for `circuit(factor)`."""
        return self._folding.gain(self._choose(factor))

    def wire_noise(self) -> Floats:
        """The summed noise of the gates on each wire."""
        folding = self._folding
        weights = np.column_stack([folding.noise, folding.noise * (folding.kinds == TWO_QUBIT)])
        return np.bincount(folding.wires.ravel(), weights.ravel(), len(folding.layout)).astype(
            float
        )


class Injector:
    """The same, by sampled Paulis at the rates of a learned model."""

    def __init__(self, placed: Placed) -> None:
        self._placed = placed

    def circuit(self, factor: float) -> Layered:
        return self._placed.boxed.layered

    def injection(self, factor: float) -> Injection:
        return self._placed.injection(factor - 1)

    def gain(self, factor: float) -> float:
        return factor

    def wire_noise(self) -> Floats:
        generators = self._placed.generators
        shares = self._placed.rates.sum(axis=0)[:, None] * (generators.letters > 0)
        return np.bincount(generators.wires.ravel(), shares.ravel(), generators.width).astype(float)
