"""A noisy device on this computer."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from math import inf, isfinite, sqrt
from numbers import Real
from threading import Lock
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target

from quiesce.device import Device, Extras
from quiesce.errors import InputError, LimitError, check_choice, check_flag, check_integer
from quiesce.noise.channels import Floats
from quiesce.noise.lindblad import Layer, amplified_values
from quiesce.noise.model import Gain, Hidden, NoiseModel
from quiesce.noise.published import CHANNELS, Changes
from quiesce.noise.tape import Placement
from quiesce.planning.samples import Experiment, Outcome
from quiesce.simulation import engines
from quiesce.simulation.engines import ReadCircuit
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
    Methods see only `target`, the published calibration.

    Args:
        backend: The backend or `Target` to imitate.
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
        reset_error: The chance that a reset leaves an excited qubit excited.
        true_gain: The noise amplification that a requested one really gives, as a function or
            as points to interpolate, such as `{1.2: 1.4, 1.5: 2.0}`.
        tolerance: The estimated error in a term at which a truncated simulation may stop.
        max_bond: The largest bond dimension that it may use to get there.
    """

    def __init__(
        self,
        backend: Any,
        *,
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
        reset_error: float = 0.0,
        true_gain: Gain = None,
        tolerance: float = 1e-3,
        max_bond: int = 128,
    ) -> None:
        check_choice("channel", channel, CHANNELS)
        self._seed = None if seed is None else check_integer("seed", seed, minimum=0)
        self._tolerance = _number("tolerance", tolerance, 1e-7, 1)
        self._max_bond = check_integer("max_bond", max_bond, minimum=2)
        if self._max_bond > _MAX_BOND:
            raise LimitError(f"max_bond is {max_bond}, past the limit of {_MAX_BOND}. Lower it.")
        changes = Changes(
            one_qubit_noise=check_flag("one_qubit_noise", one_qubit_noise),
            two_qubit_noise=check_flag("two_qubit_noise", two_qubit_noise),
            readout_noise=check_flag("readout_noise", readout_noise),
            coherence=_number("coherence", coherence, 1e-9),
            channel=channel,
        )
        hidden = Hidden(
            drift=_number("drift", drift, 0),
            scale=_number("scale", scale, 0),
            pauli_bias=_number("pauli_bias", pauli_bias, 0),
            over_rotation=_number("over_rotation", over_rotation, -np.pi, np.pi),
            reset_error=_number("reset_error", reset_error, 0, 1),
            true_gain=_checked_gain(true_gain),
            entropy=secrets.randbits(63) if self._seed is None else self._seed,
        )
        _check_compatible(changes, hidden)
        self._settings = _departures(changes, Changes()) + _departures(hidden, Hidden())
        device = Device.read(backend)
        asymmetry = Extras.of(backend, device).asymmetry
        super().__init__(name=device.name)
        (self.default_rep_delay,) = device.repetition_delays
        if changes != Changes():
            changed = Device.read(changes.apply(device.target))
            device = replace(changed, name=device.name)
        if (device.t1 < 0).any() or (device.t2 < 0).any():
            raise InputError(f"A T1 or T2 of {device.name} is negative. Correct the Target.")
        self._extras = Extras(asymmetry, dict.fromkeys(map(tuple, device.arcs.tolist()), 0.0), 1.0)
        self._model: NoiseModel = NoiseModel(device, channel, asymmetry, hidden)
        self._run_seeds = np.random.default_rng(self._seed)
        self._circuits: _Recent[ReadCircuit] = _Recent(16)
        self._solutions: _Recent[Solution] = _Recent(128)

    @property
    def target(self) -> Target:
        """The published calibration."""
        return self._model.device.target

    @property
    def max_circuits(self) -> None:
        return None

    @classmethod
    def _default_options(cls) -> Options:
        return Options(shots=1024, memory=False, seed_simulator=None)

    def run(self, run_input: Any, **options: Any) -> Any:
        """Sample transpiled circuits under the true noise, in Aer. Returns Aer's job."""
        from quiesce.simulation.aer_noise import run

        circuits = list(run_input) if isinstance(run_input, list | tuple) else [run_input]
        options = {**self.options, **options}
        if options["seed_simulator"] is None:
            options["seed_simulator"] = int(self._run_seeds.integers(2**62))
        return run(self._model, circuits, options)

    def to_aer(self, qubits: Sequence[int]) -> AerSimulator:
        """A small Aer backend, whose qubit k is `qubits[k]`, for other tools to run on.

        Its `target` is the published calibration, and its noise is the true one. `true_gain`
        does not carry over, since Aer cannot know what gain a circuit was meant to have.
        """
        from quiesce.simulation.aer_noise import export

        return export(self._model, qubits)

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
        return f"<Simulator of {self.name}, drift={hidden.drift}, scale={hidden.scale}>"

    def _check(
        self, circuit: QuantumCircuit, layout: Sequence[int], terms: Terms, twirling: bool
    ) -> None:
        """Raise a `LimitError` if no engine can measure `terms` on this circuit."""
        placement = Placement(self._model, layout, twirling)
        request = Request(placement, [terms], False, True, self._tolerance, self._max_bond)
        engines.check(self._read(circuit), request)

    def _measure(self, experiment: Experiment) -> Outcome:
        """Run one experiment. The answer depends only on this simulator and the experiment."""
        if not len(experiment.groups):
            return Outcome([], "product")
        exact = not any(experiment.shots)
        if experiment.key is None:
            solution = self._solve(experiment, exact)
        else:
            key = (experiment.key, exact)
            solution = self._solutions.get(key, lambda: self._solve(experiment, exact))
        rng = np.random.default_rng(experiment.seed)
        shots = [int(count) for count in experiment.shots]
        samples = [draw(count, rng) for draw, count in zip(solution.draws, shots, strict=True)]
        warnings = []
        # An error matters once it also passes a third of one term's shot noise.
        if solution.error > max(self._tolerance, 0 if exact else 1 / (3 * sqrt(max(shots)))):
            warnings.append(
                f"The simulation {solution.cause}, so a term's value may be off by about "
                f"{solution.error:.1g}. Raise the Simulator's max_bond, or use a shallower "
                "circuit."
            )
        return Outcome(samples, solution.engine, solution.error, warnings)

    def _solve(self, experiment: Experiment, exact: bool) -> Solution:
        excess = self._model.hidden.excess(experiment.gain)
        placement = Placement(self._model, experiment.layout, experiment.twirling, excess)
        request = Request(
            placement,
            experiment.groups,
            exact,
            experiment.flip_readout,
            self._tolerance,
            self._max_bond,
        )
        return engines.solve(self._read(experiment.circuit), request)

    def _read(self, circuit: QuantumCircuit) -> ReadCircuit:
        # Many layouts share one circuit. The entry holds the circuit, so its id stays its own.
        key = (id(circuit), len(circuit.data), circuit.num_parameters)
        return self._circuits.get(key, lambda: ReadCircuit(circuit))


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


def _departures(options: Any, usual: Any) -> list[tuple[str, Any]]:
    """The options that differ from the defaults, as they would read in any process."""
    return [
        (name, "function" if callable(value) else value)
        for name, value in sorted(vars(options).items())
        if name != "entropy" and value != getattr(usual, name)
    ]


def _number(name: str, value: Any, low: float, high: float = inf) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and isfinite(value) and low <= float(value) <= high):
        bounds = f"of at least {low:g}" if high == inf else f"from {low:.3g} to {high:.3g}"
        raise InputError(f"{name} must be a finite number {bounds}, not {value!r}.")
    return float(value)


def _checked_gain(gain: Gain) -> Gain:
    if gain is None or callable(gain):
        return gain
    if not isinstance(gain, Mapping):
        raise InputError(
            f"true_gain must be a function or a mapping such as {{1.5: 2.0}}, not {gain!r}."
        )
    return {
        _number("A requested gain", asked, 1): _number("A true gain", got, 0)
        for asked, got in gain.items()
    }


def _check_compatible(changes: Changes, hidden: Hidden) -> None:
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
