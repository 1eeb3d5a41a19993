"""A finished run, and its versioned file. `docs/records.md` describes the format."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache
from importlib.metadata import version as release
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from quiesce._core import __version__
from quiesce.codec import from_tree, to_tree
from quiesce.device import Device, GateTable
from quiesce.errors import QuiesceError, RecordError
from quiesce.execution.measurements import MeasurementPlan
from quiesce.execution.orders import Options, SampleSet
from quiesce.methods import NAMES, Method, method_class
from quiesce.methods.base import CLASSES
from quiesce.noise.angles import AngleErrors
from quiesce.planning.plan import Plan
from quiesce.planning.pubs import Estimand
from quiesce.planning.samples import Moments, Sample, Shots
from quiesce.reduction.tree import with_variants
from quiesce.results.old_trees import nested_plan
from quiesce.storage import archive
from quiesce.storage.journal import is_sqlite

FORMAT = "quiesce run"
VERSION = 4
# A device's other fields come from the backend, or do not bear on the values.
_DEVICE = (
    *("name", "num_qubits", "gates", "t1", "t2", "zz"),
    *("layer_factor", "idle_factor", "is_hardware", "dt"),
)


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
    # `dates` says when each sitting began.
    origin: Mapping[str, Any] = field(default_factory=dict)
    sittings: tuple[int, ...] = ()  # the first sample of each that `Estimator.extend` added
    angle_errors: Sequence[AngleErrors] = ()  # as measured for each sitting, if any was

    @property
    def corrections(self) -> Sequence[AngleErrors]:
        """The angle errors that each sitting corrected."""
        return self.angle_errors or [AngleErrors()] * (len(self.sittings) + 1)


@cache
def versions() -> dict[str, str]:
    names = "qiskit", "qiskit-ibm-runtime", "numpy"
    return {"quiesce": __version__, **{name: release(name) for name in names}}


def save(saved: Record | list[Record], path: str | os.PathLike) -> None:
    tree: dict[str, Any] = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    if isinstance(saved, Record):
        tree["run"] = record_to_tree(saved)
    else:
        tree["runs"] = list(map(record_to_tree, saved))
    archive.write_atomically(path, archive.dumps(tree))


def load(path: str | os.PathLike) -> Record | list[Record]:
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
        tree = archive.loads(data)
        if "runs" in tree:
            return list(map(record_from_tree, tree["runs"]))
        return record_from_tree(tree["run"])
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
        "options": record.options.as_dict(),
        "precision": record.precision,
        "samples": samples_to_tree(sample_set.samples),
        **_take(sample_set, "job_ids engines warnings truncation_error"),
        "rounds": record.rounds,
        "sittings": record.sittings,
        "angle_errors": to_tree(record.angle_errors, Sequence[AngleErrors]),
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
        sittings=tuple(tree.get("sittings", ())),
        angle_errors=from_tree(tree.get("angle_errors", ()), Sequence[AngleErrors]),
        origin=tree.get("origin", {}),
        check=tree["check"] and record_from_tree(tree["check"]),
    )


def estimand_to_tree(estimand: Estimand) -> dict[str, Any]:
    return to_tree(estimand, Estimand)


def estimand_from_tree(tree: Mapping[str, Any]) -> Estimand:
    shape = len(tree["constants"]), len(tree["terms"])  # which formats 1 and 2 did not save
    return from_tree({**tree, "coefficients": {"shape": shape, **tree["coefficients"]}}, Estimand)


def measurements_to_tree(measurements: MeasurementPlan) -> dict[str, Any]:
    return to_tree(measurements, MeasurementPlan)


def measurements_from_tree(tree: Mapping[str, Any]) -> MeasurementPlan:
    return from_tree(tree, MeasurementPlan)


def _take(item: Any, names: str) -> dict[str, Any]:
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
    kind = method_class(tree["name"]) if tree["name"] in (*NAMES, *CLASSES) else None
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
    """Only the root saves the variants, since those of its branches are among them."""
    return to_tree(replace(with_variants(plan, []), variants=plan.variants), Plan)


def plan_from_tree(tree: Mapping[str, Any]) -> Plan:
    for name in NAMES:  # a method's module names its design
        method_class(name)
    plan = from_tree(nested_plan(tree), Plan)
    return with_variants(plan, plan.variants)


def device_to_tree(device: Device) -> dict[str, Any]:
    tree = {name: getattr(device, name) for name in _DEVICE}
    return {**tree, "gates": to_tree(device.gates, Mapping[str, GateTable])}


def device_from_tree(tree: Mapping[str, Any]) -> Device:
    return from_tree(tree, Device)
