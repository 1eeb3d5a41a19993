"""The metadata of Runtime's results, from both its client-side and its server-side Estimator."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import Any

from quiesce.planning.pubs import Pub
from quiesce.results.result import Result
from quiesce.runtime.fields import extrapolators_taken
from quiesce.runtime.layers import layer_errors
from quiesce.runtime.settings import Settings, learns_noise


def pub_metadata(result: Result, pub: Pub, settings: Settings) -> dict[str, Any]:
    """The keys that Runtime gives a pub's result. Our own `shots` becomes `total_shots`."""
    shots = settings.shots.per_circuit(pub.precision)
    resilience: dict[str, Any] = {}
    if settings.extrapolation:
        taken = extrapolators_taken(result, settings)
        resilience["zne"] = {"extrapolator": taken, "extrapolators": taken}
    if "overhead" in result.metadata:
        scaling = min(result.metadata["overhead"], settings.shots.max_overhead)
        resilience["pec"] = {"num_randomizations_scaling": math.ceil(scaling)}
    return {
        "shots": shots,
        "total_shots": result.metadata["shots"],
        "target_precision": pub.precision or shots**-0.5,
        "num_randomizations": settings.shots.twirls_for(pub.precision)
        if settings.is_twirled
        else 1,
        "circuit_metadata": pub.circuit.metadata,
        "resilience": resilience,
        "warnings": [*result.metadata["warnings"], *_learning_warnings(result, settings)],
    }


def _learning_warnings(result: Result, settings: Settings) -> list[str]:
    layers, most = result.metadata.get("distinct_layers", 0), settings.shots.most_layers
    if layers <= most:
        return []
    return [
        f"The circuit has {layers} distinct layers, and max_layers_to_learn is {most}. quiesce "
        f"learned and mitigated them all, and added the shots of {most} to the budget."
    ]


def job_metadata(
    results: Sequence[Result], precision: float | None, settings: Settings
) -> dict[str, Any]:
    """The keys that Runtime gives a job's results: mostly the options as they were used."""
    options = settings.final.model_dump()
    resilience = options["resilience"]
    given_model = resilience.pop("layer_noise_model")
    for method in ("zne", "pec"):
        if not resilience[f"{method}_mitigation"]:
            del resilience[method]
    model = given_model
    if learns_noise(settings.run.method) and "qiskit_ibm_runtime" in sys.modules:
        learned = (result.noise for result in results if result.noise)
        model = [layer for noise in learned for layer in layer_errors(noise)]
    return {
        "options": options,
        "shots": settings.shots.asked(precision),
        "target_precision": precision,
        "dynamical_decoupling": options["dynamical_decoupling"],
        "twirling": options["twirling"],
        "resilience": {**resilience, "layer_noise_model": model} if model else resilience,
    }
