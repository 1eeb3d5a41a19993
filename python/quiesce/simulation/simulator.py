"""A noisy device on this computer."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from math import sqrt
from threading import Lock
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target

from quiesce.circuits.layered import Layered
from quiesce.circuits.stretches import resolve_stretches
from quiesce.device import Device, Extras
from quiesce.errors import (
    InputError,
    LimitError,
    check_choice,
    check_flag,
    check_integer,
    check_number,
    printable,
    warn,
)
from quiesce.noise.channels import Floats
from quiesce.noise.lifelike import Lifelike
from quiesce.noise.lindblad import Layer, amplified_values
from quiesce.noise.model import Gain, Hidden, NoiseModel
from quiesce.noise.noisy import Placement, runnable
from quiesce.noise.published import CHANNELS, Changes, with_fractional_gates
from quiesce.planning.samples import Experiment, Outcome
from quiesce.simulation import engines, signed
from quiesce.simulation.evolution import Request, Solution
from quiesce.terms import Terms

if TYPE_CHECKING:
    from qiskit_aer import AerSimulator

T = TypeVar("T")

_MAX_BOND = 512


class Simulator(BackendV2):
    """A device whose true noise is known, and may differ from the calibration that it publishes.

    Each gate is followed by depolarizing noise and by T1 and T2 relaxation, as Aer builds them,
    and readout errors are asymmetric. A T2 above 2·T1 is cut to 2·T1, the most that physics allows.
    Methods see only `target`, the published calibration. A gate's true error is its published one
    times scale · layer_factor · exp(drift · z), for a standard normal z of its own. An option
    marked "Published" also changes what the simulator publishes. The others are hidden.

    Args:
        backend: The backend or `Target` to imitate.
        lifelike: Schedule each circuit, and add the noise that a calibration of single gates
            leaves out. Its parts are the options from `idle_decay` on. Each may be set with or
            without it: True gives the usual size, in brackets, and False turns the part off.
        fractional_gates: Add `rx` and `rzz` to a Heron, as IBM's `use_fractional_gates=True` does.
            Their rates are those in the backend's properties, or else of `sx` and `cz`. Published.
        drift: The σ of a log-normal factor on each true error rate.
        scale: A factor on every true error rate.
        seed: Fixes the drift, and the shots of `run` or an `Estimator` that is given no seed.
        one_qubit_noise: False makes one-qubit gates perfect and instant. Published.
        two_qubit_noise: The same for two-qubit gates. Published.
        readout_noise: False makes measurements perfect. Published.
        coherence: A factor on T1 and T2. Published, with the gate errors that follow from it.
        channel: "depolarizing", "dephasing" or "amplitude_damping" makes each gate's whole
            error of that kind. No T1 or T2 is then published.
        pauli_bias: How much likelier an error made only of Z is than any other Pauli error.
        over_rotation: The angle by which each two-qubit gate turns too far, in radians.
        angle_slope: The share of its own angle by which each `rzz` turns further still.
        reset_error: The chance that a reset leaves an excited qubit excited.
        true_gain: The noise amplification that a requested one really gives, as a function or
            as points to interpolate, such as `{1.2: 1.4, 1.5: 2.0}`.
        tolerance: The estimated error in a term at which a truncated simulation may stop.
        max_bond: The largest bond dimension that it may use to get there.
        idle_decay: T1 and T2 act on every wait, not only on the circuit's own delays.
        detuning: The σ, in hertz, of each qubit's fixed error of frequency (3,000).
        wander: The σ, in hertz, of a further one that is new in each circuit that is run (1,000).
            Off unless asked for.
        zz: A factor on the backend's static ZZ (1). Published.
        crosstalk: The chance that a two-qubit gate dephases each neighbour, over its error (0.1).
        pauli_spread: The σ of a log-normal factor on each Pauli error of each gate (0.7).
        rotation_spread: The σ, in radians, of each coupler's own over-rotation (0.02). Its
            own `angle_slope` has half that σ.
        layer_factor: A factor on every true error rate (the backend's measured layer error over
            what its gate errors predict). Published.
        leakage: The chance that a two-qubit gate leaks each of its qubits (1e-4). Off unless
            asked for.
        latency: The seconds for which all qubits wait whenever a circuit branches.
    """

    def __init__(
        self,
        backend: Any,
        *,
        lifelike: bool = False,
        fractional_gates: bool = False,
        drift: float = 0.0,
        scale: float = 1.0,
        seed: int | None = None,
        one_qubit_noise: bool = True,
        two_qubit_noise: bool = True,
        readout_noise: bool = True,
        coherence: float = 1.0,
        channel: str = "device",
        pauli_bias: float = 1.0,
        over_rotation: float = 0.0,
        angle_slope: float = 0.0,
        reset_error: float = 0.0,
        true_gain: Gain = None,
        tolerance: float = 1e-3,
        max_bond: int = 128,
        idle_decay: bool | None = None,
        detuning: float | None = None,
        wander: float | None = None,
        zz: float | None = None,
        crosstalk: float | None = None,
        pauli_spread: float | None = None,
        rotation_spread: float | None = None,
        layer_factor: float | None = None,
        leakage: float | None = None,
        latency: float = 600e-9,
    ) -> None:
        check_choice("channel", channel, CHANNELS)
        self._seed = None if seed is None else check_integer("seed", seed, minimum=0)
        self._tolerance = check_number("tolerance", tolerance, minimum=1e-7, maximum=1)
        self._max_bond = check_integer("max_bond", max_bond, minimum=2)
        if self._max_bond > _MAX_BOND:
            raise LimitError(f"max_bond is {max_bond}, past the limit of {_MAX_BOND}. Lower it.")
        changes = Changes(
            one_qubit_noise=check_flag("one_qubit_noise", one_qubit_noise),
            two_qubit_noise=check_flag("two_qubit_noise", two_qubit_noise),
            readout_noise=check_flag("readout_noise", readout_noise),
            coherence=check_number("coherence", coherence, minimum=1e-9),
            channel=channel,
        )
        hidden = Hidden(
            drift=check_number("drift", drift, minimum=0),
            scale=check_number("scale", scale, minimum=0),
            pauli_bias=check_number("pauli_bias", pauli_bias, minimum=0),
            over_rotation=check_number(
                "over_rotation", over_rotation, minimum=-np.pi, maximum=np.pi
            ),
            angle_slope=check_number("angle_slope", angle_slope, minimum=-1, maximum=1),
            reset_error=check_number("reset_error", reset_error, minimum=0, maximum=1),
            true_gain=_checked_gain(true_gain),
            entropy=secrets.randbits(63) if self._seed is None else self._seed,
        )
        parts = Lifelike.read(
            lifelike,
            idle_decay=False if idle_decay is None and channel != "device" else idle_decay,
            detuning=detuning,
            wander=wander,
            zz=zz,
            crosstalk=crosstalk,
            pauli_spread=pauli_spread,
            rotation_spread=rotation_spread if two_qubit_noise else False,
            layer_factor=layer_factor,
            leakage=leakage,
            latency=latency,
        )
        _check_compatible(changes, hidden, parts)
        self._settings = [item for each in (changes, hidden, parts) for item in _departures(each)]
        device = Device.read(backend)
        asymmetry = Extras.of(backend, device).asymmetry
        super().__init__(name=device.name)
        (self.default_rep_delay,) = device.repetition_delays
        target = device.target
        if check_flag("fractional_gates", fractional_gates):
            target = with_fractional_gates(target, backend)
            self._settings.append(("fractional_gates", True))
        target = changes.apply(target)
        if target is not device.target:
            changed = Device.read(target)
            device = replace(
                changed, name=device.name, zz=device.zz, layer_factor=device.layer_factor
            )
        if (device.t1 < 0).any() or (device.t2 < 0).any():
            raise InputError(f"A T1 or T2 of {device.name} is negative. Correct the Target.")
        published = parts.published(device)
        self._extras = replace(Extras.of(published, published), asymmetry=asymmetry)
        device, gaps = parts.completed(device)
        for message in gaps.warnings():
            warn(message)
        self._model: NoiseModel = NoiseModel(device, channel, asymmetry, hidden, parts, gaps)
        self._run_seeds = np.random.default_rng(self._seed)
        self._circuits: _Recent[tuple[Any, Layered]] = _Recent(16)
        self._solutions: _Recent[Solution] = _Recent(512)

    @property
    def target(self) -> Target:
        """The published calibration. The true noise may differ from it."""
        return self._model.device.target

    @property
    def max_circuits(self) -> None:
        """None, since a job may hold any number of circuits."""
        return None

    @classmethod
    def _default_options(cls) -> Options:
        return Options(shots=1024, memory=False, seed_simulator=None)

    def run(self, run_input: Any, **options: Any) -> Any:
        """Sample transpiled circuits under the true noise, in Aer. Returns Aer's job."""
        from quiesce.simulation.aer_noise import run

        options = {**self.options, **options}
        if options["seed_simulator"] is None:
            options["seed_simulator"] = int(self._run_seeds.integers(2**62))
        return run(self._model, run_input, options)

    def to_aer(self, qubits: Sequence[int]) -> AerSimulator:
        """A small Aer backend, whose qubit k is `qubits[k]`, for other tools to run on.

        Its `target` is the published calibration, and its noise is the true one. `true_gain`
        does not carry over, since Aer cannot know what gain a circuit was meant to have.
        """
        from quiesce.simulation.aer_noise import export

        return export(self._model, qubits, self._extras)

    @staticmethod
    def pulse_inverse(
        layers: Layer | Sequence[Layer], observables: Any, factors: Sequence[int] = (1, 3, 5)
    ) -> Floats:
        """Exact values, from |0…0⟩, under ideal pulse-inverse amplification (arXiv:2601.22785).

        At factor 2k + 1 each layer K runs as K (K_I K)ᵏ, where K_I has the opposite Hamiltonian
        and the same dissipation. Factor 0 gives the noiseless value. There is one row for each
        factor and, if `observables` is a list, one column for each.
        """
        return amplified_values(layers, observables, factors)

    def __repr__(self) -> str:
        hidden = self._model.hidden
        kind = "Lifelike simulator" if self._model.lifelike.is_timed else "Simulator"
        return f"<{kind} of {printable(self.name)}, drift={hidden.drift}, scale={hidden.scale}>"

    def _check(
        self, circuit: QuantumCircuit | Layered, layout: Sequence[int], terms: Terms, twirling: bool
    ) -> None:
        """Raise a `LimitError` if no engine can measure `terms` on this circuit."""
        placement = Placement(self._model, layout, twirling)
        request = Request(placement, [terms], False, True, self._tolerance, self._max_bond)
        engines.check(self._read(circuit, layout), request)

    def _measure(self, experiment: Experiment) -> Outcome:
        """Run one experiment. The answer depends only on this simulator and the experiment."""
        if not len(experiment.groups):
            return Outcome([], "product")
        exact = not any(experiment.shots)
        if experiment.key is None:
            solution = self._solve(experiment, exact)
        else:
            key = (experiment.key, exact, self._model.lifelike.wander and experiment.seed)
            solution = self._solutions.get(key, lambda: self._solve(experiment, exact))
        rng = np.random.default_rng(experiment.seed)
        shots = [int(count) for count in experiment.shots]
        samples = [draw(count, rng) for draw, count in zip(solution.draws, shots, strict=True)]
        warnings = [*solution.warnings, *self._model.gaps.warnings(experiment.layout)]
        # An error matters once it also passes a third of one term's shot noise.
        if solution.error > max(self._tolerance, 0 if exact else 1 / (3 * sqrt(max(shots)))):
            warnings.append(
                f"The simulation {solution.cause}, so a term's value may be off by about "
                f"{solution.error:.1g}. {solution.advice}"
            )
        return Outcome(samples, solution.engine, solution.error, warnings)

    def _solve(self, experiment: Experiment, exact: bool) -> Solution:
        excess = self._model.hidden.excess(experiment.gain)
        layout, twirling = experiment.layout, experiment.twirling
        placement = Placement(
            self._model,
            layout,
            twirling,
            excess,
            experiment.seed,
            experiment.correction,
            experiment.beside,
        )
        request = Request(
            placement,
            experiment.groups,
            exact,
            experiment.flip_readout,
            self._tolerance,
            self._max_bond,
            experiment.injection,
        )
        circuit = self._read(experiment.circuit, layout)
        if experiment.injection and experiment.injection.is_signed:
            return signed.solve(circuit, request)
        return engines.solve(circuit, request)

    def _read(self, circuit: QuantumCircuit | Layered, layout: Sequence[int]) -> Layered:
        if isinstance(circuit, Layered):
            circuit = resolve_stretches(circuit, layout, self._model.device)
        # Layouts may share one circuit. The entry holds the circuit, so its id stays its own.
        key = (id(circuit), len(circuit), getattr(circuit, "num_parameters", 0))
        return self._circuits.get(key, lambda: (circuit, runnable(circuit)))[1]


class _Recent(Generic[T]):
    """A cache of the latest few values. It is pickled empty."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[Hashable, T] = {}
        self._lock = Lock()

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return type(self), (self._size,)

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        value = self._values.get(key)
        if value is None:
            value = build()
            with self._lock:
                self._values[key] = value
                if len(self._values) > self._size:
                    del self._values[next(iter(self._values))]
        return value


def _departures(options: Any) -> list[tuple[str, Any]]:
    """The options that differ from the defaults, as they would read in any process."""
    return [
        (name, "function" if callable(value) else value)
        for name, value in sorted(vars(options).items())
        if name != "entropy" and value != getattr(type(options), name)
    ]


def _checked_gain(gain: Gain) -> Gain:
    if gain is None or callable(gain):
        return gain
    if not isinstance(gain, Mapping):
        raise InputError(
            f"true_gain must be a function or a mapping such as {{1.5: 2.0}}, not {gain!r}."
        )
    return {
        check_number("A requested gain", asked, minimum=1): check_number(
            "A true gain", got, minimum=0
        )
        for asked, got in gain.items()
    }


def _check_compatible(changes: Changes, hidden: Hidden, parts: Lifelike) -> None:
    if changes.channel != "device" and parts.idle_decay:
        raise InputError(
            f"With channel={changes.channel!r} there is no T1 or T2 for idle_decay to use. "
            "Leave one of the two out."
        )
    if changes.channel != "device" and changes.coherence != 1:
        raise InputError(
            f"With channel={changes.channel!r} there is no T1 or T2 for coherence to change. "
            "Use scale to make that noise stronger."
        )
    if changes.channel not in ("device", "depolarizing") and hidden.pauli_bias != 1:
        raise InputError(
            f"pauli_bias reshapes depolarizing noise, and channel={changes.channel!r} has none. "
            "Leave one of the two out."
        )
