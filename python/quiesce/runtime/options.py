"""Runtime's tree of options, as its older and newer releases name them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import asdict, field, fields, is_dataclass, make_dataclass
from typing import Any

from quiesce.errors import InputError, check_choice

# None stands for an option that is not set.
_TREE: dict[str, Any] = {
    **dict.fromkeys(["default_precision", "default_shots", "resilience_level", "seed_estimator"]),
    **dict.fromkeys(["max_execution_time", "experimental"]),
    "dynamical_decoupling": "enable sequence_type extra_slack_distribution scheduling_method "
    "skip_reset_qubits",
    "twirling": "enable_gates enable_measure num_randomizations shots_per_randomization strategy "
    "group",
    "execution": "init_qubits rep_delay scheduler_timing stretch_values",
    "environment": "log_level job_tags private max_execution_time image",
    "simulator": "seed_simulator noise_model layer_noise_model coupling_map basis_gates "
    "angle_decimals warn_absent",
    "resilience": {
        **dict.fromkeys(
            ["measure_mitigation", "zne_mitigation", "pec_mitigation", "layer_noise_model"]
        ),
        "measure_noise_learning": "num_randomizations shots_per_randomization",
        "layer_noise_learning": "max_layers_to_learn num_randomizations shots_per_randomization "
        "layer_pair_depths",
        "zne": "amplifier noise_factors extrapolator extrapolated_noise_factors",
        "pec": "max_overhead noise_gain",
    },
}


class _Branch:
    def __setattr__(self, name: str, value: Any) -> None:
        check_choice("option", name, [each.name for each in fields(self)])  # type: ignore[arg-type]
        kind = type(self).__annotations__[name]
        if kind is not Any and not isinstance(value, kind):
            value = kind().update(**plain(value))
        object.__setattr__(self, name, None if type(value).__name__ == "UnsetType" else value)

    def update(self, **changes: Any) -> Any:
        """Set these options, and leave the others. A dictionary updates a group of them."""
        for name, value in changes.items():
            if isinstance(own := getattr(self, name, None), _Branch):
                own.update(**plain(value))
            else:
                setattr(self, name, value)
        return self

    def model_dump(self) -> dict[str, Any]:
        return asdict(self)  # type: ignore[call-overload]

    def _given(self, path: str = "") -> Iterator[tuple[str, Any]]:
        for name, value in vars(self).items():
            if isinstance(value, _Branch):
                yield from value._given(f"{path}{name}.")
            elif value is not None and not (isinstance(value, str) and value == "auto"):
                yield path + name, value


def plain(options: Any) -> Mapping[str, Any]:
    """A group of options as a dictionary. Of Runtime's own, only those that are not defaults."""
    if options is None or isinstance(options, Mapping):
        return options or {}
    if is_dataclass(options):
        given = {f.name: getattr(options, f.name) for f in fields(options) if f.name[0] != "_"}
        return {n: v for n, v in given.items() if v is not None or isinstance(options, _Branch)}
    if hasattr(type(options), "model_fields"):
        usual = type(options)()
        pairs = ((name, getattr(options, name)) for name in type(options).model_fields)
        return {n: v for n, v in pairs if n in options.model_fields_set or v != getattr(usual, n)}
    raise InputError(
        f"Options are a dictionary or an EstimatorOptions, not a {type(options).__name__}."
    )


def _branch(name: str, tree: str | Mapping[str, Any]) -> Any:
    own = dict.fromkeys(tree.split()) if isinstance(tree, str) else tree
    kinds = {key: value and _branch(key, value) for key, value in own.items()}
    members = [
        (k, kind or Any, field(default_factory=kind or type(None))) for k, kind in kinds.items()
    ]
    return make_dataclass(name, members, bases=(_Branch,), namespace={"__module__": __name__})


EstimatorOptions = _branch("EstimatorOptions", _TREE)
EstimatorOptions.__doc__ = "Runtime's options, with None for those that are not set."


def read(options: Any) -> Any:
    return EstimatorOptions().update(
        **plain(deepcopy(options) if isinstance(options, _Branch) else options)
    )
