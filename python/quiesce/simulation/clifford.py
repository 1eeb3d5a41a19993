"""Clifford circuits of any width: values by Pauli propagation, and shots from stim."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import stim
from numpy.typing import NDArray

from quiesce.circuits.paulis import light_cone
from quiesce.noise import channels
from quiesce.noise.channels import Floats
from quiesce.noise.propagation import converged
from quiesce.noise.sequence import GateSet
from quiesce.planning.samples import Moments, Shots
from quiesce.simulation import propagation, sampling
from quiesce.simulation.evolution import Draw, Evolution, Solution
from quiesce.terms import LETTERS, Terms, support

_ACCURACY = 1e-3  # of the tolerance: noise that is not of Pauli type makes few strings
_WORK = 3e8
_COVARIANCE_SHOTS = 8_192


def solve(evolution: Evolution) -> Solution:
    request, sequence = evolution.request, evolution.sequence
    if not request.exact and all(
        map(_stim_can_run, (sequence.singles.noise, sequence.doubles.noise))
    ):
        return Solution("stim", _samplers(evolution))
    work = _WORK + 1e3 * len(evolution.terms) * len(evolution.blocks.pairs)
    tolerance = _ACCURACY * request.tolerance
    values, errors = converged(evolution.blocks, evolution.terms, tolerance, work, first=1e-7)
    error = float(errors.max(initial=0))
    cause = propagation.CAUSE
    if request.exact:
        draws = [sampling.exact(part) for part in request.split(values)]
        return Solution(propagation.NAME, draws, error, cause)
    parts = zip(request.split(values), request.groups, _samplers(evolution), strict=True)
    crowded = any(len(group) > sampling.MAX_CORRELATED for group in request.groups)
    suffix = sampling.INDEPENDENT if crowded else sampling.GAUSSIAN
    draws = [_with_covariance_of(sampler, means, group) for means, group, sampler in parts]
    return Solution(propagation.NAME + suffix, draws, error, cause)


def _is_reset(noise: Floats) -> NDArray[np.bool_]:
    return (noise[:, 3, 0] == 1) & (noise.shape[1] == 4)


def _stim_can_run(noise: Floats) -> bool:
    return channels.is_pauli(noise[~_is_reset(noise)])


def _with_covariance_of(sampler: Draw, means: Floats, group: Terms) -> Draw:
    """Gaussian noise about `means`, correlated as the shots of the Pauli-twirled circuit are."""
    if not 1 < len(group) <= sampling.MAX_CORRELATED:
        return sampling.gaussian(means)
    shots = sampler(_COVARIANCE_SHOTS, np.random.default_rng(0))
    assert not isinstance(shots, Moments)
    parities = sampling.term_bits(shots, group)
    parities -= parities.mean(axis=0)
    scatter = (parities.T @ parities).astype(float) + 1e-9 * np.eye(len(group))
    rescale = np.sqrt(np.maximum(1 - means**2, 0) / scatter.diagonal())
    return sampling.gaussian(means, scatter * np.outer(rescale, rescale))


def _samplers(evolution: Evolution) -> list[Draw]:
    """Shots of each group, with every channel but a reset replaced by its Pauli twirl."""
    sequence = evolution.sequence
    singles = _lines(sequence.singles)
    doubles = _lines(sequence.doubles)
    gates = sequence.gates[
        light_cone(sequence.gates[:, :2], set(support(evolution.request.terms).tolist()))
    ]
    text = "".join([(singles if wire < 0 else doubles)[row] for _, wire, row in gates.tolist()])
    circuit = stim.Circuit(text)
    return [
        _sampler(circuit, group, evolution.request.measurement)
        for group in evolution.request.groups
    ]


def _lines(table: GateSet) -> list[str]:
    """Each of the table's gates with its noise, in stim's language."""
    size = table.noise.shape[1]
    ideals = np.rint(table.ideal).astype(np.int8)
    errors = channels.chances(table.noise)[:, 1:]
    resets = _is_reset(table.noise)
    return [
        _gate(ideal.tobytes(), size).format(*wires)
        + (f"R {wires[0]}\n" if reset else _noise(chances, wires))
        for ideal, wires, chances, reset in zip(
            ideals, table.wires.tolist(), errors.tolist(), resets.tolist(), strict=True
        )
    ]


def _noise(errors: list[float], wires: list[int]) -> str:
    total = sum(errors)
    width = len(wires)
    if not total:
        return ""
    targets = " ".join(map(str, wires[::-1]))  # stim's first target is the higher digit
    if max(errors) - min(errors) < 1e-14 and total < 0.75:
        return f"DEPOLARIZE{width}({total}) {targets}\n"
    shrink = min(1.0, (1 - 1e-12) / total)  # round-off must not push the sum past 1
    return f"PAULI_CHANNEL_{width}({','.join(str(p * shrink) for p in errors)}) {targets}\n"


@lru_cache(maxsize=256)
def _gate(matrix: bytes, size: int) -> str:
    """A Clifford channel as stim's gates, with a format field for each qubit."""
    channel = np.frombuffer(matrix, dtype=np.int8).reshape(size, size)
    width = channels.width_of(channel)

    def image(letter: int, qubit: int) -> stim.PauliString:
        column = channel[:, letter * 4**qubit]
        row = int(np.flatnonzero(column)[0])
        return stim.PauliString([row >> 2 * k & 3 for k in range(width)]) * int(column[row])

    xs, zs = ([image(letter, qubit) for qubit in range(width)] for letter in (1, 3))
    tableau = stim.Tableau.from_conjugated_generators(xs=xs, zs=zs)
    return "".join(
        f"{step.name} {' '.join(f'{{{target.value}}}' for target in step.targets_copy())}\n"
        for step in tableau.to_circuit()
    )


def _sampler(circuit: stim.Circuit, group: Terms, measurement: Floats) -> Draw:
    qubits, letters = sampling.basis_of(group)
    lines = [f"M{LETTERS[letter]} {qubit}" for qubit, letter in zip(qubits, letters, strict=True)]
    measuring = stim.Circuit("\n".join(lines))

    def draw(shots: int, rng: np.random.Generator) -> Shots:
        sampling.check_shot_memory(shots, len(qubits))
        sampler = (circuit + measuring).compile_sampler(seed=int(rng.integers(2**63)))
        outcomes = sampler.sample(shots, bit_packed=True)
        sampling.misread(outcomes, measurement[qubits, letters], rng)
        return Shots(outcomes)

    return draw
