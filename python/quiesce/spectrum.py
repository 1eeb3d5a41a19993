"""The noise operator of a circuit, and its spectrum (arXiv:2601.22785).

A noisy circuit K and its ideal form U define the noise operator N by K = U N, in Liouville space.
Mitigation by amplification acts on N's eigenvalues, so the smallest one sets its cost.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import PTM

from quiesce.circuits.layered import Kind
from quiesce.circuits.paulis import light_cone
from quiesce.circuits.placement import orient
from quiesce.circuits.structure import without_final_measurements
from quiesce.circuits.validation import validate
from quiesce.device import Device
from quiesce.errors import InputError, LimitError, check_choice, check_flag, check_integer, warn
from quiesce.fitting import lanczos
from quiesce.noise.blocks import Blocks
from quiesce.noise.channels import Floats
from quiesce.noise.lindblad import Layer, read_layers
from quiesce.noise.model import NoiseModel, read_qubits
from quiesce.noise.noisy import CLASSICAL, Noisy, Placement, runnable
from quiesce.noise.sequence import ChannelSequence
from quiesce.planning.translation import translate

__all__ = ["Layer", "NoiseSpectrum", "noise_spectrum"]

_WIDTH_LIMITS = {"dense": 5, "matrix_free": 10, "bound": np.inf}
# Of the residual. An eigenvalue's error is no larger, and usually near its square.
_TOLERANCES = {"dense": 1e-8, "matrix_free": 1e-4}
_RITZ_VALUES = 32


@dataclass(frozen=True, eq=False)
class NoiseSpectrum:
    """The spectrum of a noise operator N, from `noise_spectrum`.

    The figures that take longer, such as `eigenvalues`, are computed when you first read them.

    Attributes:
        s_min: N's smallest singular value, 1/‖N⁻¹‖. It is the smallest eigenvalue if N is
            Hermitian.
        method: How it was found: "dense", "matrix_free" or "bound".
        num_qubits: The number of qubits that N acts on.
        layers: The spectrum of each layer, if those were asked for.
    """

    s_min: float
    method: str
    num_qubits: int
    layers: tuple[NoiseSpectrum, ...] = field(default=(), repr=False)
    _noise: Floats | _Circuit | None = field(default=None, repr=False)

    @property
    def is_bound(self) -> bool:
        """Whether `s_min` is only a lower bound: the product of its values for the layers."""
        return self.method == "bound"

    @cached_property
    def matrix(self) -> Floats | None:
        """N as a Pauli transfer matrix, with the entries Tr[Pᵢ N(Pⱼ)] / 2ⁿ in Qiskit's order.

        It is None unless `method` is "dense".
        """
        if not isinstance(self._noise, _Circuit):
            return self._noise
        return self._noise.act(np.eye(self._noise.size)).T if self.method == "dense" else None

    @cached_property
    def eigenvalues(self) -> NDArray[Any]:
        """N's eigenvalues in ascending order. They are complex unless all are real.

        The matrix-free method gives up to 32 Ritz values of (N + N†)/2 instead. A bound has none.
        """
        if self.matrix is not None:
            if abs(self.matrix - self.matrix.T).max() < 1e-13:
                return np.linalg.eigvalsh(self.matrix)
            return np.sort(np.real_if_close(np.linalg.eigvals(self.matrix), tol=1e-12))
        noise = self._noise
        if not isinstance(noise, _Circuit):
            return np.empty(0)
        return lanczos.ritz_values(lambda v: noise.part(v, 1), noise.size, _RITZ_VALUES)

    @cached_property
    def non_hermiticity(self) -> float | None:
        """‖N − N†‖/2, the distance in operator norm to a Hermitian one. None for a bound."""
        if self.matrix is not None:
            return float(np.linalg.norm(self.matrix - self.matrix.T, 2)) / 2
        noise = self._noise
        if not isinstance(noise, _Circuit):
            return None
        square = lanczos.largest(lambda v: -noise.part(noise.part(v, -1), -1), noise.size, 1e-2)
        return max(square, 0.0) ** 0.5


@dataclass(frozen=True, eq=False)
class _Circuit:
    """N = Uᵀ K, known by its action on rows of vectors."""

    noisy: Blocks
    ideal: Blocks

    @property
    def size(self) -> int:
        return 4**self.noisy.width

    def act(self, vectors: Floats) -> Floats:
        return self.ideal.transposed().apply(self.noisy.apply(vectors))

    def part(self, vector: Floats, sign: int) -> Floats:
        """The action of N's Hermitian part, or of its anti-Hermitian part for a `sign` of −1."""
        adjoint = self.noisy.transposed().apply(self.ideal.apply(vector.copy()))
        return (self.act(vector) + sign * adjoint) / 2


def noise_spectrum(
    circuit: Any,
    backend: Any = None,
    *,
    layout: Sequence[int] | None = None,
    qubits: Sequence[int] | None = None,
    layers: int | Literal["each"] | None = None,
    method: str = "auto",
    twirling: bool = True,
) -> NoiseSpectrum:
    """The spectrum of the noise operator N = U⁻¹K of a circuit on a backend.

    K is the noisy circuit and U the ideal one, both as linear maps on density matrices. Readout
    errors are not included.

    Args:
        circuit: A bound circuit, abstract or transpiled. Or, with no backend: a `Layer`, a list
            of them, or a Qiskit channel such as `Kraus`, which is taken as N itself.
        backend: A backend or a `Target`. A `Simulator` gives its true noise.
        layout: The physical qubit under each qubit of a circuit that is in the device's gates
            already. By default the circuit is translated and placed as the `Estimator` would.
        qubits: Keep only the light cone of these qubits of the circuit.
        layers: Also cut the circuit into this many parts of equal two-qubit depth, or into "each"
            two-qubit layer, and give their spectra as `.layers`.
        method: "dense" (up to 5 qubits), "matrix_free" (up to 10), "bound" (any width), or
            "auto" for the first of those that fits.
        twirling: Whether two-qubit gates are twirled.
    """
    check_choice("method", method, ["auto", *_WIDTH_LIMITS])
    twirling = check_flag("twirling", twirling)
    if not isinstance(circuit, QuantumCircuit):
        circuit_options = (backend, layout, qubits, layers)
        if any(option is not None for option in circuit_options) or method not in ("auto", "dense"):
            raise InputError("A channel or a Layer carries its own noise. Pass it alone.")
        if isinstance(circuit, Layer | list | tuple):
            return _of_layers(read_layers(circuit))
        return _of_matrix(_read_channel(circuit))
    model = getattr(backend, "_model", None)
    if not isinstance(model, NoiseModel):
        model = NoiseModel(Device.read(backend))
    sequence = _read_circuit(circuit, model, layout, qubits, twirling)
    parts = [] if layers is None else _cut(sequence, layers)
    spectra = tuple(_of_sequence(part, method) for part in parts)
    return replace(_of_sequence(sequence, method), layers=spectra)


def _read_circuit(
    circuit: QuantumCircuit,
    model: NoiseModel,
    layout: Sequence[int] | None,
    qubits: Sequence[int] | None,
    twirling: bool,
) -> ChannelSequence:
    device = model.device
    circuit = without_final_measurements(validate(circuit, device.target))
    ends: Sequence[int] = range(circuit.num_qubits)
    if runnable(circuit).where(Kind.RESET, *CLASSICAL).any():
        raise InputError(
            "A circuit that measures, resets or branches has no noise operator. "
            "Pass each of its unitary parts by itself."
        )
    if layout is None:
        translation = translate(circuit, device)
        for message in translation.warnings if translation.displaced else ():
            warn(message, stacklevel=3)
        circuit = translation.circuit
        layout = translation.layout
        ends = translation.end
    elif len(layout := read_qubits("layout", layout, device.num_qubits)) != len(ends):
        raise InputError(f"layout has {len(layout)} qubits. Give it the circuit's {len(ends)}.")
    placement = Placement(model, [int(qubit) for qubit in layout], twirling)
    sequence = ChannelSequence.of(Noisy.plain(runnable(orient(circuit, layout, device)), placement))
    if qubits is not None:
        observed = {ends[qubit] for qubit in read_qubits("qubits", qubits, len(ends))} - {-1}
        sequence = replace(
            sequence, gates=sequence.gates[light_cone(sequence.gates[:, :2], observed)]
        )
    return sequence


def _cut(sequence: ChannelSequence, layers: int | str) -> list[ChannelSequence]:
    """Consecutive parts. A one-qubit gate goes with the two-qubit gate before it."""
    depth = [0] * sequence.width
    depths = []
    for first, second, _ in sequence.gates.tolist():
        if second >= 0:
            depth[first] = depth[second] = max(depth[first], depth[second]) + 1
        depths.append(max(depth[first], 1))
    total = max(depths, default=1)
    count = total if layers == "each" else check_integer("layers", layers, minimum=1)
    if count > total:
        raise InputError(f"The circuit has {total} two-qubit layers, not {count}. Ask for fewer.")
    part_of = (np.array(depths, dtype=int) - 1) * count // total
    return [replace(sequence, gates=sequence.gates[part_of == part]) for part in range(count)]


def _of_sequence(sequence: ChannelSequence, method: str) -> NoiseSpectrum:
    used = np.setdiff1d(sequence.gates[:, :2], -1).tolist()
    if not used:
        return NoiseSpectrum(1.0, "dense", 0, _noise=np.ones((1, 1)))
    if method == "auto":
        method = next(name for name, limit in _WIDTH_LIMITS.items() if len(used) <= limit)
    if len(used) > _WIDTH_LIMITS[method]:
        raise LimitError(
            f"The circuit has {len(used)} qubits, past the limit of {_WIDTH_LIMITS[method]} for "
            f'method="{method}". Use method="bound", or keep one light cone with `qubits`.'
        )
    noisy = sequence.noisy().renumbered(used)
    if method == "bound":
        stacks = (noisy.matrices, noisy.lone)
        least = [np.linalg.svd(stack, compute_uv=False)[:, -1].prod() for stack in stacks]
        return NoiseSpectrum(min(float(np.prod(least)), 1.0), method, len(used))
    circuit = _Circuit(
        noisy, sequence.fuse(sequence.singles.ideal, sequence.doubles.ideal).renumbered(used)
    )
    try:
        # N and K share their singular values, and inverting makes the smallest stand out.
        square = noisy.inverted().squared()
    except np.linalg.LinAlgError:
        return NoiseSpectrum(0.0, method, len(used), _noise=circuit)
    top = lanczos.largest(square.apply, circuit.size, _TOLERANCES[method])
    return NoiseSpectrum(min(top**-0.5, 1.0), method, len(used), _noise=circuit)


def _of_layers(layers: list[Layer]) -> NoiseSpectrum:
    ideal = reduce(np.matmul, [layer._ideal for layer in reversed(layers)])
    noisy = reduce(np.matmul, [layer._noisy for layer in reversed(layers)])
    spectra = {layer: _of_matrix(layer._ideal.T @ layer._noisy) for layer in set(layers)}
    return replace(_of_matrix(ideal.T @ noisy), layers=tuple(spectra[layer] for layer in layers))


def _of_matrix(noise: Floats) -> NoiseSpectrum:
    s_min = min(float(np.linalg.svd(noise, compute_uv=False)[-1]), 1.0)
    return NoiseSpectrum(s_min, "dense", len(noise).bit_length() // 2, _noise=noise)


def _read_channel(channel: Any) -> Floats:
    width = getattr(channel, "num_qubits", None)
    limit = _WIDTH_LIMITS["dense"]
    if width and width > limit:
        raise LimitError(f"The channel has {width} qubits, past the limit of {limit}. Split it.")
    try:
        matrix = PTM(channel) if width else None
    except QiskitError:
        matrix = None
    if matrix is None:
        raise InputError(
            f"Cannot read a {type(channel).__name__} as noise. Pass a circuit and a backend, a "
            "Layer, or a Qiskit channel on qubits, such as Kraus or SuperOp."
        )
    if not np.isfinite(matrix.data).all() or not matrix.is_cp():
        raise InputError("The channel is not completely positive. Correct it.")
    if not matrix.is_tp():
        raise InputError("The channel does not preserve the trace. Normalise it.")
    return matrix.data.real
