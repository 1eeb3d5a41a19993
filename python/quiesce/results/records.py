"""A finished run, and its versioned file. `docs/records.md` describes the format."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cache
from importlib.metadata import version as release
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from quiesce._core import __version__
from quiesce.circuits.injection import Injection
from quiesce.device import Device, GateTable
from quiesce.errors import QuiesceError, RecordError
from quiesce.execution.measurements import MeasurementPlan, Setting
from quiesce.execution.orders import Options, SampleSet
from quiesce.methods import NAMES, Method, method_class
from quiesce.planning.plan import Plan, Variant
from quiesce.planning.pubs import Estimand
from quiesce.planning.samples import Moments, Sample, Shots
from quiesce.storage import archive
from quiesce.storage.journal import is_sqlite

FORMAT = "quiesce run"
VERSION = 2
# What is saved of each class. To add a field, name it here and give it a default that means
# "as before there was such a field": older files get that.
_VARIANT = "layout terms weight noise gain probe label ideal calibration ends"
_PLAN = "kind details summary warnings share"
_DEVICE = "name num_qubits t1 t2 zz layer_factor idle_factor dt"
_GATE_TABLE = "qubits published durations"
_OPTIONS = "twirling readout decoupling pack cut grouping conserved twirls"
_SETTING = "variant layout terms key signed"
_AGENDA = "packs sizes signal reference hosts guests weights spreads expected"


@dataclass(frozen=True, eq=False)
class Record:
    """All that is needed to combine a pub's shots again."""

    estimand: Estimand
    method: Method
    plan: Plan
    measurements: MeasurementPlan
    device: Device
    options: Options
    precision: float | None  # asked for; None under a budget of shots
    sample_set: SampleSet
    rounds: NDArray[np.int64]  # the shots of each round, over all parameter sets
    check: Record | None = None  # the same method's run of a stand-in with known values
    # The estimator's `seed`, the number of its `run`, the `versions`, and the pub's `seconds`.
    origin: Mapping[str, Any] = field(default_factory=dict)


@cache
def versions() -> dict[str, str]:
    names = "qiskit", "qiskit-ibm-runtime", "numpy"
    return {"quiesce": __version__, **{name: release(name) for name in names}}


def save(record: Record, path: str | os.PathLike) -> None:
    tree = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    archive.write_atomically(path, archive.dumps({**tree, "run": record_to_tree(record)}))


def load(path: str | os.PathLike) -> Record:
    path = Path(path)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise RecordError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if is_sqlite(path):
        raise RecordError(
            f"{path} is a checkpoint, not a saved run. Run the same job with checkpoint= set to "
            "it, which repeats no finished work, and save the result."
        )
    foreign = RecordError(f"{path} is not a run saved by quiesce. Check the path.")
    if data and not data.startswith(b"PK"):
        raise foreign
    try:
        header = archive.loads(data, shallow=True)
        if header["format"] != FORMAT:
            raise foreign
        if header["version"] > VERSION:
            raise RecordError(
                f"{path} comes from a newer release of quiesce (format {header['version']}; "
                f"this one reads up to {VERSION}). Upgrade quiesce."
            )
        return record_from_tree(archive.loads(data)["run"])
    except QuiesceError:
        raise
    except Exception as error:  # ZIP, zlib, JSON and QPY each have their own
        raise damaged(path, error) from error


def damaged(path: str | os.PathLike, error: Exception) -> RecordError:
    if "QPY format version" in str(error):
        return RecordError(f"{path} was saved with a newer release of Qiskit. Upgrade Qiskit.")
    return RecordError(
        f"{path} is damaged ({type(error).__name__}: {error}). Restore it from a copy."
    )


def record_to_tree(record: Record) -> dict[str, Any]:
    sample_set = record.sample_set
    return {
        "question": estimand_to_tree(record.estimand),
        "method": method_to_tree(record.method),
        "plan": plan_to_tree(record.plan),
        "scheme": measurements_to_tree(record.measurements),
        "device": device_to_tree(record.device),
        "options": _take(record.options, _OPTIONS),
        "precision": record.precision,
        "samples": samples_to_tree(sample_set.samples),
        **_take(sample_set, "job_ids engines warnings truncation_error"),
        "rounds": record.rounds,
        "origin": record.origin,
        "check": record.check and record_to_tree(record.check),
    }


def record_from_tree(tree: Mapping[str, Any]) -> Record:
    samples = samples_from_tree(tree["samples"])
    sizes = [len(variant["terms"]) for variant in tree["plan"]["variants"]]
    if sizes != list(tree["scheme"]["sizes"]):
        raise ValueError("the plan does not match what was measured")
    return Record(
        estimand=estimand_from_tree(tree["question"]),
        method=method_from_tree(tree["method"]),
        plan=plan_from_tree(tree["plan"]),
        measurements=measurements_from_tree(tree["scheme"]),
        device=device_from_tree(tree["device"]),
        options=Options(**tree["options"]),
        precision=tree["precision"],
        sample_set=SampleSet(
            samples, tree["job_ids"], tree["engines"], tree["warnings"], tree["truncation_error"]
        ),
        rounds=tree["rounds"],
        origin=tree.get("origin", {}),
        check=tree["check"] and record_from_tree(tree["check"]),
    )


def estimand_to_tree(estimand: Estimand) -> dict[str, Any]:
    return {
        **_take(estimand, "terms constants names values observables_shape values_shape as_written"),
        "coefficients": _take(estimand.coefficients, "data indices indptr"),
    }


def estimand_from_tree(tree: Mapping[str, Any]) -> Estimand:
    matrix = tree["coefficients"]
    coefficients = csr_array(
        (matrix["data"], matrix["indices"], matrix["indptr"]),
        shape=(len(tree["constants"]), len(tree["terms"])),
    )
    coefficients.check_format(full_check=True)
    tuples = {key: tuple(tree[key]) for key in ("names", "observables_shape", "values_shape")}
    return Estimand(**{**tree, **tuples, "coefficients": coefficients})


def measurements_to_tree(measurements: MeasurementPlan) -> dict[str, Any]:
    return {
        **_take(measurements, _AGENDA),
        "settings": [_take(s, _SETTING) for s in measurements.settings],
    }


def measurements_from_tree(tree: Mapping[str, Any]) -> MeasurementPlan:
    settings = [Setting(**{**s, "layout": tuple(s["layout"])}) for s in tree["settings"]]
    return MeasurementPlan(**{**tree, "settings": settings})


def _take(item: Any, names: str) -> dict[str, Any]:
    """Keys are spelled out, so that a new field cannot change the format unnoticed."""
    return {name: getattr(item, name) for name in names.split()}


def samples_to_tree(samples: Sequence[tuple[int, int, Sample]]) -> list[dict[str, Any]]:
    return [{"setting": s, "parameter_set": p, **_sample_to_tree(one)} for s, p, one in samples]


def samples_from_tree(trees: Sequence[Mapping[str, Any]]) -> list[tuple[int, int, Sample]]:
    return [(s["setting"], s["parameter_set"], _sample_from_tree(s)) for s in trees]


def _sample_to_tree(sample: Sample) -> dict[str, Any]:
    names = "outcomes counts cluster" if isinstance(sample, Shots) else "means covariance shots"
    return _take(sample, names)


def _sample_from_tree(tree: Mapping[str, Any]) -> Sample:
    if "outcomes" in tree:
        return Shots(tree["outcomes"], tree["counts"], tree["cluster"])
    return Moments(tree["means"], tree["covariance"], tree["shots"])


def method_to_tree(method: Method) -> dict[str, Any]:
    options = {each.name: getattr(method, each.name) for each in fields(method) if each.init}
    return {"name": method.name, "options": {k: v for k, v in options.items() if _is_plain(v)}}


def method_from_tree(tree: Mapping[str, Any]) -> Method:
    options = {name: frozen(value) for name, value in tree["options"].items()}
    kind = method_class(tree["name"]) if tree["name"] in NAMES else None
    if kind is None or not options.keys() <= {each.name for each in fields(kind)}:
        raise RecordError(
            f"The run used {tree['name']!r} as a newer release of quiesce has it. Upgrade quiesce."
        )
    return kind(**options)


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_plain, value))
    if isinstance(value, np.ndarray):
        return value.dtype != object
    return value is None or isinstance(value, bool | int | float | str | np.number)


def frozen(value: Any) -> Any:
    """A value with the tuples that JSON made lists of."""
    return tuple(map(frozen, value)) if isinstance(value, list) else value


def plan_to_tree(plan: Plan) -> dict[str, Any]:
    return {**_take(plan, _PLAN), "variants": [_variant_to_tree(v) for v in plan.variants]}


def _variant_to_tree(variant: Variant) -> dict[str, Any]:
    injection = variant.injection and _take(variant.injection, "pairs rates")
    return {"circuit": variant.layered, **_take(variant, _VARIANT), "injection": injection}


def _variant_from_tree(tree: Mapping[str, Any]) -> Variant:
    injection = tree.get("injection") and Injection(**tree["injection"])
    return Variant(**{**tree, "layout": tuple(tree["layout"]), "injection": injection})


def plan_from_tree(tree: Mapping[str, Any]) -> Plan:
    return Plan(**{**tree, "variants": list(map(_variant_from_tree, tree["variants"]))})


def device_to_tree(device: Device) -> dict[str, Any]:
    gates = {name: _take(table, _GATE_TABLE) for name, table in device.gates.items()}
    return {**_take(device, _DEVICE), "gates": gates}


def device_from_tree(tree: Mapping[str, Any]) -> Device:
    gates = {name: GateTable(**table) for name, table in tree["gates"].items()}
    return Device(**{**tree, "gates": gates})
