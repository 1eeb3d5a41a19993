"""Quality indicator circuits: probes that measure a layout's noise instead of looking it up.

A probe is H on every wire, a network of two-qubit gates on the target's edges, and H again. Its
ideal outcome is all zeros.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import pi

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import HGate
from qiskit.quantum_info import Operator

from quiesce.circuits.exposure import Exposure
from quiesce.circuits.layered import Layered
from quiesce.circuits.placement import in_device_gates
from quiesce.circuits.structure import in_a_row
from quiesce.device import Device
from quiesce.errors import NotApplicableError
from quiesce.methods.ff.rates import COMMON_STD, ConeScores, Rates
from quiesce.planning.data import Data, Floats
from quiesce.terms import Terms, Z

_DECAY = 0.15  # of a typical wire: well clear of shot noise, and still nearly linear in the rates
_MOST_GATES = 200  # on one edge
_STALE_STD = 1.0  # of each place's published rate, for a user who chose not to rely on them
_PROBE_STD = 0.1  # how far a place's rate under the probe is from its rate under the target
_PROBE_COMMON_STD = 0.2  # the same, for all places together
_CLEARANCE = 3  # errors between zero and a mean whose logarithm is taken


def probe(target: Exposure, rates: Rates, device: Device) -> tuple[Layered, Terms]:
    """The probe circuit, and its terms: Z on each wire, then ZZ on each edge.

    Each edge keeps its share of the target's gates. The device's own gate stands in for CX,
    repeated until it cancels, so an error stays on the wires where it fell.
    """
    edges = np.flatnonzero(target.of_gates & [len(at) == 2 for _, at in target.sites]).tolist()
    if not edges:
        raise NotApplicableError(
            "QIC probes copy a circuit's two-qubit gates, and this circuit has none.",
            "Use score='calibration'.",
            methods=["zne"],
        )
    width, counts = rates.readout.shape[1], target.counts[edges]
    decay = 2 * np.median(rates.gates[:, edges]) * counts.sum() / width
    scale = min(_DECAY / max(decay, 1e-12), _MOST_GATES / counts.max())
    cycles = {name: _cycle(name, device) for name in {target.sites[edge][0] for edge in edges}}
    names, ends = zip(*(target.sites[edge] for edge in edges), strict=True)
    turns = np.maximum(1, np.rint(scale * counts / [len(cycles[name]) for name in names]))
    network = np.nonzero(np.arange(turns.max())[:, None] < turns)[1]  # the edges, turn by turn
    pieces = [in_a_row(cycles[name], 2) for name in names]
    pieces.append(in_a_row(in_device_gates([HGate()], device)))
    lone, hadamards = np.arange(width).repeat(2).reshape(-1, 2), np.full(width, len(names))
    which = np.concatenate([hadamards, network, hadamards])
    wires = np.concatenate([lone, np.array(ends)[network], lone])
    circuit = Layered.of(QuantumCircuit(width, name="qic")).spliced(pieces, which, 0, wires)
    singles = Z * np.eye(width, dtype=np.uint8)
    pairs = sorted({tuple(sorted(pair)) for pair in ends})
    terms = np.vstack([singles, *(singles[a] + singles[b] for a, b in pairs)])
    return circuit, terms


def _cycle(name: str, device: Device) -> list[Gate]:
    """The fewest copies of a two-qubit gate that make the identity."""
    gate = device.target.operation_from_name(name)
    if gate.params:
        gate = gate.base_class(*[pi / 2] * len(gate.params))
    for copies in range(2, 9):
        if Operator(gate).power(copies).equiv(np.eye(4)):
            return [gate] * copies
    raise NotApplicableError(f"No QIC probe can be built from {name!r}. Use score='calibration'.")


def pooled(data: Sequence[Data]) -> tuple[Floats, Floats]:
    """The (probes, terms) means and their errors, over all parameter sets."""
    means = np.mean([each.means for each in data], axis=0)
    return means, np.sqrt(np.mean(np.square([each.errors for each in data]), axis=0) / len(data))


def scores(means: Floats, errors: Floats, width: int) -> tuple[Floats, Floats]:
    """The paper's score, 1 − mean ⟨Z⟩, for each probe, and its error."""
    # Neighbours err together, which at most doubles the variance.
    return 1 - means[:, :width].mean(axis=1), np.sqrt(2 * (errors[:, :width] ** 2).sum(1)) / width


def measured_rates(rates: Rates, probes: ConeScores, means: Floats, errors: Floats) -> Rates:
    """`rates`, with each place's corrected by what the probes saw.

    A probe is Clifford, so −log of its means is A·f, where f is each place's true rate over the
    published one. With the prior covariance P and the means' variance V, the posterior has the
    covariance C = (P⁻¹ + AᵀV⁻¹A)⁻¹ and the mean 1 + C·AᵀV⁻¹·(−log means − A·1). `probes` numbers
    its places as `rates` does.
    """
    design = probes.rates.by_place(probes.exposure.weights).swapaxes(0, 1).reshape(means.size, -1)
    # A mean lost in the noise still says that its places are bad: it counts at the noise's level.
    clear = np.maximum(means, np.maximum(_CLEARANCE * errors, 1e-3)).ravel()
    decays, shot_variance = -np.log(clear), (errors.ravel() / clear) ** 2
    variance = shot_variance + (0.02 * decays) ** 2 + 1e-12
    if not probes.readout:
        variance += probes.readout_scores.T.ravel() ** 2
    prior = _STALE_STD**2 * np.eye(design.shape[1]) + COMMON_STD**2
    weighted = design.T / variance
    posterior = np.linalg.inv(np.linalg.inv(prior) + weighted @ design)
    gain = posterior @ weighted
    posterior_std = np.sqrt(np.diag(posterior))
    # No rate is taken to be smaller than its own error, lest a lucky place look perfect.
    factors = np.maximum(1 + gain @ (decays - design.sum(axis=1)), np.minimum(posterior_std, 1))
    return replace(
        rates,
        gates=rates.gates * factors[rates.places],
        place_stds=np.hypot(posterior_std / factors, _PROBE_STD),
        sampling_stds=np.sqrt(gain**2 @ shot_variance) / factors,
        common_std=_PROBE_COMMON_STD,
    )
