"""A device's true noise, built one gate at a time as circuits ask for it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from math import exp, inf, isnan, pi, sqrt
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from quiesce.device import Device
from quiesce.errors import InputError
from quiesce.noise import channels
from quiesce.noise.channels import Floats
from quiesce.noise.lifelike import Gaps, Lifelike
from quiesce.noise.published import decay_rates, relaxation

Gain: TypeAlias = Mapping[float, float] | Callable[[float], float] | None

# The Pauli string that drives each two-qubit gate, as an index. It is ZZ for any other.
_GENERATORS = {"cx": 7, "ecr": 7, "rzx": 7, "rxx": 5, "ryy": 10}
_ZZ = 15
# The gates that are twirled on hardware.
_CLIFFORD_GATES = frozenset({"cx", "cz", "ecr", "iswap"})
_ROTATION_GATES = frozenset({"rxx", "rzz"})
_GATE_DRIFT, _T1_T2_DRIFT, _READOUT_DRIFT, _DETUNING, _WANDER, _PAULIS, _ROTATION, _SLOPE = range(8)
_SLOPE_SPREAD = 0.5  # for each radian of an `rzz`, over the spread of its offset
_MAX_REMEMBERED = 20_000


@dataclass(frozen=True)
class Hidden:
    """How the true noise differs from the calibration. See `Simulator` for each meaning."""

    drift: float = 0.0
    scale: float = 1.0
    pauli_bias: float = 1.0
    over_rotation: float = 0.0
    angle_slope: float = 0.0
    reset_error: float = 0.0
    true_gain: Gain = None
    entropy: int = 0  # fixes the drift of every rate

    def excess(self, gain: float) -> float:
        """The true noise of a circuit amplified by `gain`, over what its folds alone would give."""
        if self.true_gain is None:
            return 1.0
        if callable(self.true_gain):
            true = np.asarray(self.true_gain(gain))[()]
            if not (isinstance(true, Real) and 0 <= float(true) < inf):
                raise InputError(f"true_gain({gain}) is {true}. Return a number of at least 0.")
            return float(true) / gain
        asked, got = zip(*sorted({1.0: 1.0, **self.true_gain}.items()), strict=True)
        if gain > asked[-1]:
            return got[-1] / asked[-1]
        return float(np.interp(gain, asked, got)) / gain


@dataclass(eq=False)
class NoiseModel:
    """Each gate is followed by Pauli noise and then by relaxation, as Aer builds them."""

    device: Device
    channel: str = "device"
    # For each qubit, the chance of misreading 1 minus that of misreading 0, over their sum.
    asymmetry: Mapping[int, float] = field(default_factory=dict)
    hidden: Hidden = field(default_factory=Hidden)
    lifelike: Lifelike = field(default_factory=Lifelike)
    gaps: Gaps = field(default_factory=Gaps)
    _remembered: dict[Any, Any] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_remembered": {}}

    @cached_property
    def scale(self) -> float:
        """The common factor on all rates."""
        factor = self.lifelike.layer_factor
        return self.hidden.scale * (self.device.layer_factor if factor is None else factor)

    def _once(self, build: Callable[..., Any], *arguments: Any) -> Any:
        """`build(*arguments)`, remembered."""
        key = (build.__name__, *arguments)
        found = self._remembered.get(key)
        if found is None:
            if len(self._remembered) > _MAX_REMEMBERED:
                self._remembered.clear()
            found = self._remembered[key] = build(*arguments)
        return found

    def after(
        self, name: str, qubits: tuple[int, ...], *, twirling: bool = False, excess: float = 1.0
    ) -> Floats:
        """The channel that follows a gate or a reset, with its rates multiplied by `excess`."""
        return self._once(self._after, name, qubits, twirling and len(qubits) == 2, excess)

    def _after(self, name: str, qubits: tuple[int, ...], twirling: bool, excess: float) -> Floats:
        if name.startswith("reset"):
            return channels.damping(self.hidden.reset_error, 0.0)
        if not self.device.offers(name, qubits):
            raise InputError(
                f"{self.device.name} has no {name!r} on qubits {qubits}. "
                "Transpile the circuit for the device."
            )
        error = self._published(name, qubits)
        if error:
            drift = self._drift(_GATE_DRIFT, qubits) if error < 1 else 1.0
            error *= self.scale * excess * drift
        noise = self._stochastic(name, qubits, error, excess)
        generator = _GENERATORS.get(name, _ZZ)
        if len(qubits) == 2 and (angle := self.angle_offset(name, qubits)):
            noise = noise @ channels.pauli_rotation(generator, angle)
        if twirling and name in _CLIFFORD_GATES:
            return channels.twirled(noise)
        if twirling and name in _ROTATION_GATES:
            return channels.twirled(noise, generator)
        return noise

    def angle_offset(self, name: str, qubits: tuple[int, ...]) -> float:
        """How much too far a two-qubit gate turns, whatever its angle.

        A fixed gate is calibrated with its pair's static ZZ, and an `rzz` is not.
        """
        angle = self.hidden.over_rotation
        if spread := self.lifelike.rotation_spread:
            angle += spread * self._once(self._normal, _ROTATION, *sorted(qubits))
        if name == "rzz" and self.lifelike.zz:
            hertz = self.lifelike.zz * self.device.zz[self.device.arc_index(*qubits)]
            angle += pi * float(np.nan_to_num(hertz * self.device.duration(name, qubits)))
        return angle

    @property
    def has_slopes(self) -> bool:
        return bool(self.hidden.angle_slope or self.lifelike.rotation_spread)

    def angle_slope(self, qubits: tuple[int, ...]) -> float:
        """How much further an `rzz` turns too far, for each radian of its angle."""
        spread = _SLOPE_SPREAD * self.lifelike.rotation_spread
        return self.hidden.angle_slope + spread * self._once(self._normal, _SLOPE, *sorted(qubits))

    def _stochastic(
        self, name: str, qubits: tuple[int, ...], error: float, excess: float
    ) -> Floats:
        """A channel of average infidelity `error`, or just relaxation if that alone is worse.

        On d levels, relaxation of infidelity r leaves the depolarizing strength
        d·(error − r) / (d·(1 − r) − 1) to be added.
        """
        width = len(qubits)
        size = 2**width
        if self.channel in ("dephasing", "amplitude_damping"):
            each = max(1 - error * (size + 1) / size, 0.25**width) ** (1 / width)  # fidelity
            if self.channel == "dephasing":
                return channels.on_each([channels.damping(1.0, max(2 * each - 1, 0.0))] * width)
            coherence = 2 * sqrt(each) - 1
            return channels.on_each([channels.damping(coherence**2, coherence)] * width)
        seconds = self.device.duration(name, qubits) * excess
        decay = channels.on_each([self.idle(qubit, seconds) for qubit in qubits])
        floor = channels.infidelity(decay)
        contrast = size * (1 - floor) - 1
        if error <= floor or contrast <= 0:
            return decay
        depolarized = size * (min(error, size / (size + 1)) - floor) / contrast
        probability = min(depolarized * (1 - 1 / size**2), 1.0)
        return decay * channels.pauli_fidelities(width, probability, self._odds(qubits))

    def _odds(self, qubits: tuple[int, ...]) -> Floats | None:
        """How likely each Pauli error is on these qubits, unless all are alike."""
        bias, spread = self.hidden.pauli_bias, self.lifelike.pauli_spread
        if bias == 1 and not spread:
            return None
        normals = self._rng(_PAULIS, *qubits).standard_normal(4 ** len(qubits))
        return np.where(channels.ground(len(qubits)), bias, 1.0) * np.exp(spread * normals)

    def decay_rates(self, qubit: int) -> tuple[float, float]:
        """The true 1/T1 and 1/T2."""
        factor = self.scale * self._drift(_T1_T2_DRIFT, (qubit,))
        first, second = decay_rates(self.device.t1[qubit], self.device.t2[qubit])
        return factor * first, factor * second

    def detuning(self, qubit: int, moment: int) -> float:
        """The hertz by which a qubit is off its calibrated frequency, in one experiment."""
        fixed, wander = self.lifelike.detuning, self.lifelike.wander
        now = wander * self._normal(_WANDER, qubit, moment) if wander else 0.0
        return fixed * self._once(self._normal, _DETUNING, qubit) + now

    def idle(self, qubit: int, seconds: float) -> Floats:
        """The relaxation of a qubit over some time."""
        return relaxation(self.decay_rates(qubit), seconds) if seconds > 0 else np.eye(4)

    def misreading(self, qubit: int, name: str = "measure") -> tuple[float, float]:
        """The chances of reading 0 as 1, and 1 as 0."""
        if not self.device.offers(name, (qubit,)):
            return 0.0, 0.0
        error = self._published(name, (qubit,)) * self.scale
        error *= self._drift(_READOUT_DRIFT, (qubit,))
        if error >= 0.5:  # nothing is left to read
            return 0.5, 0.5
        skew = self.asymmetry.get(qubit, 0.0)
        return error * (1 - skew), error * (1 + skew)

    def measurement(self, qubit: int, *, flipped: bool, wait: float = 0.0) -> Floats:
        """Row P gives the mean of the ±1 that is read when P is measured: a·P + b·I.

        That covers the noisy turn into P's basis, a `wait` there, and the readout, averaged over
        flips if asked.
        """
        return self._once(self._measurement, qubit, flipped, wait)

    def _measurement(self, qubit: int, flipped: bool, wait: float) -> Floats:
        zero, one = self.misreading(qubit)
        reading = np.array([one - zero, 0.0, 0.0, 1 - zero - one]) @ self.idle(qubit, wait)
        if flipped:  # random flips average the offset away
            reading[0] = 0.0
        turned = reading
        # The pulses of a flip make the turn too, and their noise is that of the readout.
        if not flipped and self._turning_gate and self.device.offers(self._turning_gate, (qubit,)):
            turned = reading @ self.after(self._turning_gate, (qubit,))
        matrix = np.diag([1.0, turned[3], turned[3], reading[3]])
        matrix[1:, 0] = turned[0], turned[0], reading[0]
        return matrix

    @cached_property
    def _turning_gate(self) -> str | None:
        """The gate whose noise a change of basis carries."""
        names = ("sx", "rx", "r", "ry", "u2", "u", "u3", "h")
        return next((name for name in names if name in self.device.gates), None)

    def _published(self, name: str, qubits: tuple[int, ...]) -> float:
        table = self.device.gates[name]
        error = float(table.published[table.rows[qubits]])
        return 0.0 if isnan(error) else error

    def _drift(self, kind: int, qubits: tuple[int, ...]) -> float:
        if not self.hidden.drift:
            return 1.0
        return exp(min(self.hidden.drift * self._once(self._normal, kind, *sorted(qubits)), 50.0))

    def _normal(self, kind: int, *where: int) -> float:
        return self._rng(kind, *where).standard_normal()

    def _rng(self, kind: int, *where: int) -> np.random.Generator:
        return np.random.default_rng([self.hidden.entropy, kind, len(where), *where])


def read_qubits(name: str, given: Any, count: int) -> list[int]:
    """A user's choice of some of `count` qubits."""
    chosen = list(given) if isinstance(given, Iterable) else []
    valid = all(isinstance(qubit, Integral) and 0 <= int(qubit) < count for qubit in chosen)
    if not (chosen and valid and len(set(chosen)) == len(chosen)):
        raise InputError(f"{name} must list distinct qubits from 0 to {count - 1}, not {given!r}.")
    return [int(qubit) for qubit in chosen]
