"""A model at work on one circuit: its rates at each barrier, and the effect of its errors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quiesce.circuits.boxes import Boxed, Boxer
from quiesce.circuits.injection import Generators, Injection
from quiesce.circuits.layered import Indices, Kind, Layered
from quiesce.errors import InputError
from quiesce.layouts.pattern import Pattern
from quiesce.layouts.space import Space
from quiesce.learning import prior
from quiesce.learning.fit import last_pulses
from quiesce.learning.model import LearnedNoise, canonical
from quiesce.learning.reach import reaches
from quiesce.planning.data import Floats
from quiesce.planning.plan import Problem
from quiesce.terms import Terms

_MOST_LAYOUTS = 200
_MOST_SHIFTS = 128  # independent ways in which the model's errors move the terms
_AGAIN = "Learn it for this circuit with quiesce.learn_noise, or leave it out to have that done."


def boxer_for(problem: Problem, layout: tuple[int, ...] | None = None) -> Boxer:
    return Boxer(layout or problem.translation.layout, problem.device, bool(problem.decoupling))


@dataclass(frozen=True, eq=False)
class Placed:
    """A noise model matched to the layers of one circuit on one layout."""

    model: LearnedNoise
    boxer: Boxer
    boxed: Boxed
    numbers: Indices  # the model's layer for each of the circuit's

    @classmethod
    def of(cls, model: LearnedNoise, problem: Problem, max_age: float) -> Placed:
        """On the model's qubits, or a refusal."""
        device, translation = problem.device, problem.translation
        if model.backend not in ("", device.name):
            raise InputError(f"The noise model is of {model.backend}, not {device.name}. {_AGAIN}")
        if model.age > max_age:
            raise InputError(
                f"The noise model is {model.age / 3600:.3g} hours old, and noise drifts: max_age "
                f"is {max_age / 3600:.3g} hours. Learn it again, or raise max_age."
            )
        layouts = [translation.layout]
        if not translation.pinned and max(model.qubits) < device.num_qubits:
            space = Space.of(Pattern.of(translation.layered), device)
            outside = np.where(np.isin(np.arange(device.num_qubits), model.qubits), 0, np.inf)
            found = space.with_costs(space.edge_costs, space.wire_costs + outside).best(
                _MOST_LAYOUTS
            )
            layouts += map(tuple, found.layouts.tolist())
        refusal = f"The noise model is of other qubits than {list(translation.layout)}. {_AGAIN}"
        for layout in (layout for layout in layouts if set(layout) <= set(model.qubits)):
            try:
                return cls.on(model, boxer_for(problem, layout), translation.layered)
            except InputError as error:
                refusal = str(error)
        raise InputError(refusal)

    @classmethod
    def on(cls, model: LearnedNoise, boxer: Boxer, circuit: Layered) -> Placed:
        """On the layout of `boxer`. The model must have every layer of the circuit."""
        boxed, wires = boxer.box(circuit), list(map(model.qubits.index, boxer.layout))
        known = {layer: number for number, layer in enumerate(model.gates)}
        layers = [canonical([(k, wires[a], wires[b]) for k, a, b in own]) for own in boxed.layers]
        for layer in layers:
            if layer and layer not in known:
                gates = [
                    f"{Kind(k).name.lower()}{model.qubits[a], model.qubits[b]}" for k, a, b in layer
                ]
                raise InputError(
                    f"The noise model lacks the layer {', '.join(gates[:6])}. {_AGAIN}"
                )
        return cls(
            model, boxer, boxed, np.array([known.get(own, -1) for own in layers], dtype=np.intp)
        )

    @cached_property
    def _wires(self) -> Indices:
        return np.array(list(map(self.model.qubits.index, self.boxer.layout)))

    @cached_property
    def _mapping(self) -> tuple[Generators, Indices]:
        """The circuit's generators, and what each of the model's is among them, or -1."""
        theirs, width = self.model._generators, len(self._wires)
        wire_of = np.full(theirs.width, -1)
        wire_of[self._wires] = np.arange(width)
        pairs = np.sort(wire_of[theirs.pairs])
        ours = Generators(width, pairs[pairs[:, 0] >= 0])

        def names(wires: Indices, letters: Terms) -> list[frozenset]:
            rows = zip(wires.tolist(), letters.tolist(), strict=True)
            return [
                frozenset((w, k) for w, k in zip(*row, strict=True) if k and w >= 0) for row in rows
            ]

        place = {name: index for index, name in enumerate(names(ours.wires, ours.letters))}
        return ours, np.array(
            [place.get(name, -1) for name in names(wire_of[theirs.wires], theirs.letters)]
        )

    @property
    def generators(self) -> Generators:
        return self._mapping[0]

    @property
    def _barriers(self) -> Indices:
        return 2 * np.arange(len(self.numbers)) + 1 + self.model.after

    @cached_property
    def rates(self) -> Floats:
        """(barriers, generators). The first barrier has the errors of preparation."""
        ours, places = self._mapping
        own = [np.bincount(places + 1, rates, len(ours) + 1)[1:] for rates in self.model.rates]
        rates = np.zeros((2 * len(self.numbers) + 1, len(ours)))
        rates[self._barriers] = np.array([*own, rates[0]])[self.numbers]
        rates[0, : 3 * ours.width : 3] = self.model.preparation[self._wires]
        return rates

    def injection(self, factors: Floats | float) -> Injection:
        """`factors` multiply the rates that are added to the device's own."""
        return Injection(self.generators.pairs, self.rates * factors)

    def for_twin(self, circuit: Layered) -> Placed:
        """The same for a circuit with the same two-qubit gates."""
        return Placed.on(self.model, self.boxer, circuit)

    def corrections(self, terms: Terms) -> Floats:
        """The factor that each mean needs besides readout mitigation.

        That has divided out the errors of preparation, which are mitigated again with the layers.
        The last pulses belong to no layer.
        """
        prepared = (terms > 0) @ (2 * self.model.preparation[self._wires])
        return np.exp(last_pulses(self.boxer, terms) - prepared)


@dataclass(frozen=True, eq=False)
class Effects:
    """What a model's noise, and the errors of its rates, do to each term."""

    decay: Floats  # of each term, in e-folds
    # (terms, ways): each term's relative error if the model is off by one σ in each way.
    decay_errors: Floats
    unmodelled: Floats  # the decay that is expected from noise of another form than the model's

    @classmethod
    def of(cls, placed: Placed, terms: Terms) -> Effects:
        """A term decays by 2·Σ λₖ·rₖ, where rₖ is the share of it that the generator k flips."""
        model, (generators, places) = placed.model, placed._mapping
        (decay, unmodelled), decay_errors = np.zeros((2, len(terms))), []
        beyond = {own: prior.beyond_the_model(own, placed.boxer) for own in placed.boxed.distinct}
        missed = np.reshape([beyond[own] for own in placed.boxed.layers], (-1, len(generators)))
        used = np.unique(placed.numbers[placed.numbers >= 0])
        roots = [_root(model.covariances[number], len(places)) for number in used]
        for span, reach in reaches(placed.boxed.layered, terms, generators):
            decay[span] = 2 * np.einsum("tbg,bg->t", reach, placed.rates)
            unmodelled[span] = 2 * np.einsum("tbg,bg->t", reach[:, placed._barriers], missed)
            layers = np.pad(reach[:, placed._barriers], ((0, 0), (0, 0), (0, 1)))
            slopes = [2 * layers[:, placed.numbers == n].sum(axis=1)[:, places] for n in used]
            prepared = 2 * (reach[:, 0, : 3 * generators.width : 3] - (terms[span] > 0))
            ways = [prepared * model.preparation_errors[placed._wires]]
            decay_errors.append(np.hstack([*ways, *map(np.matmul, slopes, roots)]))
        return cls(decay, _compressed(np.concatenate(decay_errors)), unmodelled)


def _root(covariance: Floats, size: int) -> Floats:
    if not covariance.size:  # a model that is only expected
        return np.zeros((size, 0))
    covariance = covariance.astype(float)
    jitter = 1e-5 * covariance.diagonal() + 1e-24  # it was stored in single precision
    return np.linalg.cholesky(covariance + np.diag(jitter)).astype(float)


def _compressed(decay_errors: Floats) -> Floats:
    """Fewer columns with the same covariance, exactly if the terms are few."""
    if len(decay_errors) <= _MOST_SHIFTS:
        return np.asarray(np.linalg.qr(decay_errors.T, mode="r")).T
    signs = np.random.default_rng(0).choice([-1, 1], (decay_errors.shape[1], _MOST_SHIFTS))
    return decay_errors @ signs / np.sqrt(_MOST_SHIFTS)
