"""Runtime's tree of options, as its older and newer releases name them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

from quiesce.errors import InputError, check_choice


@dataclass
class _Group:
    """A group of options. None stands for one that is not set."""

    def __setattr__(self, name: str, value: Any) -> None:
        known = {each.name: each for each in fields(self)}
        check_choice("option", name, known)
        kind = known[name].default_factory
        if isinstance(kind, type) and issubclass(kind, _Group):
            if not isinstance(value, kind):
                value = kind().update(**plain(value))
        elif _is_unset(value):
            value = kind() if callable(kind) else known[name].default
        elif isinstance(value, Iterator):  # such as a zip of layers and maps, which is read twice
            value = list(value)
        object.__setattr__(self, name, value)

    def update(self, **changes: Any) -> Any:
        """Set these options, and leave the others. A dictionary updates a group of them."""
        for name, value in changes.items():
            own = getattr(self, name, None)
            if isinstance(own, _Group):
                own.update(**plain(value))
            else:
                setattr(self, name, value)
        return self

    def model_dump(self) -> dict[str, Any]:
        """The options as nested dictionaries."""
        return {
            name: value.model_dump() if isinstance(value, _Group) else value
            for name, value in vars(self).items()
        }

    def _given(self, path: str = "") -> Iterator[tuple[str, Any]]:
        """The dotted name and the value of each option that is set."""
        for name, value in vars(self).items():
            if isinstance(value, _Group):
                yield from value._given(f"{path}{name}.")
            elif value is not None and not (isinstance(value, str) and value == "auto"):
                yield path + name, value


@dataclass
class DynamicalDecouplingOptions(_Group):
    enable: Any = None
    sequence_type: Any = None
    extra_slack_distribution: Any = None
    scheduling_method: Any = None
    skip_reset_qubits: Any = None


@dataclass
class TwirlingOptions(_Group):
    enable_gates: Any = None
    enable_measure: Any = None
    num_randomizations: Any = None
    shots_per_randomization: Any = None
    strategy: Any = None
    group: Any = None


@dataclass
class ExecutionOptions(_Group):
    init_qubits: Any = None
    rep_delay: Any = None
    scheduler_timing: Any = None
    stretch_values: Any = None


@dataclass
class EnvironmentOptions(_Group):
    log_level: Any = None
    job_tags: Any = field(default_factory=list)
    private: Any = None
    max_execution_time: Any = None
    image: Any = None
    callback: Any = None  # of older releases


@dataclass
class SimulatorOptions(_Group):
    seed_simulator: Any = None
    noise_model: Any = None
    layer_noise_model: Any = None
    coupling_map: Any = None
    basis_gates: Any = None
    angle_decimals: Any = None
    warn_absent: Any = None


@dataclass
class MeasureNoiseLearningOptions(_Group):
    num_randomizations: Any = None
    shots_per_randomization: Any = None


@dataclass
class LayerNoiseLearningOptions(_Group):
    max_layers_to_learn: Any = None
    num_randomizations: Any = None
    shots_per_randomization: Any = None
    layer_pair_depths: Any = None


@dataclass
class ZneOptions(_Group):
    amplifier: Any = None
    noise_factors: Any = None
    extrapolator: Any = None
    extrapolated_noise_factors: Any = None


@dataclass
class PecOptions(_Group):
    max_overhead: Any = 100  # here None means no limit
    noise_gain: Any = None


@dataclass
class ResilienceOptions(_Group):
    measure_mitigation: Any = None
    zne_mitigation: Any = None
    pec_mitigation: Any = None
    layer_noise_model: Any = None
    measure_noise_learning: MeasureNoiseLearningOptions = field(
        default_factory=MeasureNoiseLearningOptions
    )
    layer_noise_learning: LayerNoiseLearningOptions = field(
        default_factory=LayerNoiseLearningOptions
    )
    zne: ZneOptions = field(default_factory=ZneOptions)
    pec: PecOptions = field(default_factory=PecOptions)


@dataclass
class EstimatorOptions(_Group):
    """The options of Runtime's Estimator, under the same names and in the same groups.

    Set them as keywords, by assignment, or with `update`. A group may be given as a dictionary.
    An option that is not set is None, and a misspelt one is refused at once.

    Attributes:
        default_precision: Stands for 1 / precision² shots of each circuit. By default 1/64.
        default_shots: The shots of each circuit. They override `default_precision`.
        resilience_level: 0 for no mitigation, 1 for that of the readout, and 2 for ZNE too.
        seed_estimator: Makes the random choices repeat.
        max_execution_time: The most seconds of device time for each run.
        experimental: Handed to IBM's Sampler.
        dynamical_decoupling: Echoes for the qubits that wait.
        twirling: The twirls of gates and measurements.
        execution: The wait between shots.
        environment: The tags, privacy and logging of IBM's jobs.
        simulator: The seed of a simulated run.
        resilience: Readout mitigation, ZNE, PEA and PEC.
    """

    default_precision: Any = None
    default_shots: Any = None
    resilience_level: Any = None
    seed_estimator: Any = None
    max_execution_time: Any = None
    experimental: Any = field(default_factory=dict)
    dynamical_decoupling: DynamicalDecouplingOptions = field(
        default_factory=DynamicalDecouplingOptions
    )
    twirling: TwirlingOptions = field(default_factory=TwirlingOptions)
    execution: ExecutionOptions = field(default_factory=ExecutionOptions)
    environment: EnvironmentOptions = field(default_factory=EnvironmentOptions)
    simulator: SimulatorOptions = field(default_factory=SimulatorOptions)
    resilience: ResilienceOptions = field(default_factory=ResilienceOptions)


def read(options: Any) -> EstimatorOptions:
    """A copy of our own, from a dictionary or from either package's `EstimatorOptions`."""
    own = deepcopy(options) if isinstance(options, _Group) else options
    return EstimatorOptions().update(**plain(own))


def set_by_name(options: Any, name: str, value: Any) -> None:
    """Set an option by its dotted name, in our options or in Runtime's."""
    *groups, last = name.split(".")
    for group in groups:
        options = getattr(options, group)
    setattr(options, last, value)


def plain(options: Any) -> Mapping[str, Any]:
    """A group of options as a dictionary. Of Runtime's own, only those that are not defaults."""
    if options is None or isinstance(options, Mapping):
        return options or {}
    if is_dataclass(options):
        given = {f.name: getattr(options, f.name) for f in fields(options) if f.name[0] != "_"}
        return {name: value for name, value in given.items() if not _is_unset(value)}
    if hasattr(type(options), "model_fields"):
        usual = type(options)()
        return {
            name: getattr(options, name)
            for name in type(options).model_fields
            if name in options.model_fields_set or getattr(options, name) != getattr(usual, name)
        }
    raise InputError(
        f"Options are a dictionary or an EstimatorOptions, not a {type(options).__name__}."
    )


def _is_unset(value: Any) -> bool:
    """Whether it is the marker by which Runtime's older releases leave an option out."""
    return type(value).__name__ == "UnsetType"
