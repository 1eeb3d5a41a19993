"""The designs of formats 1 and 2, in which a plan had a `kind` and a dictionary of details.

The details gained keys from release to release. A missing one gets the value under which the fit
does what it did without it.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from quiesce.codec import TYPE, to_tree

Tree = Mapping[str, Any]
_RENAMED_RATES = {
    "doubt": "place_stds",
    "sampling": "sampling_stds",
    "common_doubt": "common_std",
    "idle_doubts": "idle_stds",
}


def leaf_design(kind: str, details: Tree) -> Tree | None:
    """The tree of today's design, for a plan that one method made."""
    details = {"many_modes": False, **details}
    match kind:
        case "constant":
            return None
        case "single":
            return {TYPE: "none", **_among(details, "many_modes")}
        case "amplified":
            return {TYPE: "amplified", **_amplified(details)}
        case "cancelled":
            return {TYPE: "pec", **_amplified(details), **_among(details, "left", "bound")}
        case "learning":
            return {TYPE: "learning", **_among(details, "layers")}
        case "trained":
            copies = [_training_copy(copy) for copy in details["trained"]]
            return {TYPE: "cdr", "own": _amplified(details["own"]), "copies": copies}
        case "guided":
            return {TYPE: "guess", **_guided(details)}
        case "ff" if "found" in details:
            return {TYPE: "ff probes", **_among(details, "found", "probed")}
        case "ff":
            return {TYPE: "ff", **_folding_free(details)}
        case "rings":
            return {TYPE: "clp", **_weighted(details), **_among(details, "ring_size")}
        case "balanced":
            return {TYPE: "balanced", **_weighted(details)}
    raise ValueError(f"a plan has the unknown kind {kind!r}")


def _among(details: Tree, *keys: str) -> dict[str, Any]:
    """Those of the `keys` that the details have. The others get their fields' defaults."""
    return {key: details[key] for key in keys if key in details}


def _amplified(details: Tree) -> Tree:
    design = _among(details, "factors", "amplified", "asymmetry", "turned", "terms")
    decays = _among(details, "rates", "levels", "level_errors", "turn_rates", "many_modes")
    design["decays"] = {"many_modes": False, **decays}
    design["spectrum"] = _among(details, "s_min", "g_det", "wires")
    if "least_rates" in details:
        design["folded"] = {"expected": details["folded_rates"], "least": details["least_rates"]}
    return design


def _training_copy(copy: Tree) -> Tree:
    return {"design": _amplified(copy["details"]), "terms": copy["known"], "values": copy["values"]}


def _guided(details: Tree) -> Tree:
    rows, columns = details["symmetry_entries"]
    count = len(details["gains"])
    return {
        "weights": np.full(count, 1 / count),
        "combinations": to_tree(csr_array((details["symmetry_weights"], (rows, columns)))),
        **_among(details, "terms", "symmetries", "own", "gains", "weights", "many_modes"),
        **_among(details, "passes", "remeasured", "dropped"),
    }


def _folding_free(details: Tree) -> Tree:
    rates = {_RENAMED_RATES.get(key, key): value for key, value in details["rates"].items()}
    kept = _among(details, "scores", "score_errors", "readout", "parameters", "waits")
    return {**kept, "rates": rates}


def _weighted(details: Tree) -> Tree:
    return {
        **_among(details, "rates", "exposure", "many_modes"),
        **_among(details, "checks", "drift_in_value", "drift_in_checks"),
        "idle_factor": float(details.get("idle_factor", 1)),
        "uncancelled_stds": details["doubts_left"],
    }
