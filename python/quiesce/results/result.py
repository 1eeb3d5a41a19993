"""A pub's result: values and error bars, combined from a record."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.primitives import DataBin, PrimitiveResult, PubResult
from scipy.sparse import csr_array

from quiesce.errors import (
    InputError,
    LimitError,
    NotApplicableError,
    QuiesceError,
    check_path,
    warn,
)
from quiesce.execution.sittings import measured_by_set
from quiesce.execution.statistics import Measured
from quiesce.learning.model import LearnedNoise
from quiesce.methods import Method, as_method, combining
from quiesce.planning.biases import Bias, Budget, excess, total
from quiesce.planning.data import Data, Estimate, Floats
from quiesce.planning.plan import Plan
from quiesce.reduction import tree
from quiesce.reduction.learned import model_of
from quiesce.results import records
from quiesce.results.budget import whole_budget
from quiesce.results.diagnosis import diagnose
from quiesce.results.export import Exportable
from quiesce.results.fits import Fits
from quiesce.results.records import Record
from quiesce.results.variants import MeasuredVariant

_FIELDS = ("evs", "stds", "raw_evs", "raw_stds")
_MOST_COVARIANT = 2000
_UNREADABLE_SHARE = 0.2  # of a value's variance


class Result(Exportable, PubResult):
    """What `Estimator.run` gives for one pub. It prints as a table.

    Quote a value as `evs` ± √(`stds`² + `biases`²).

    Attributes:
        data: Arrays of the pub's broadcast shape. `evs` are the mitigated values. `stds` are their
            standard errors from shot noise, √(gᵀCg), for the covariance C of the measured means and
            the gradient g of the method's fit. After `extend` they include any drift between the
            sittings. `biases` estimate the error that mitigation left, and are NaN where there is
            no evidence. `raw_evs` and `raw_stds` are the values and errors of the least noisy
            circuit, before extrapolation.
        metadata: What ran and what it cost, such as "method", "shots" and "warnings". The squares
            of its "bias_terms" add up to `biases`².
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        estimand, samples = record.estimand, record.sample_set.samples
        self._fits = Fits.of(estimand, record.plan, record.measurements, samples, record.sittings)
        self._measured, plan = self._fits.measured, self._fits.plan
        fitted = replace(record, plan=plan)
        columns = np.zeros((len(_FIELDS), estimand.places.size))
        budget: dict[Bias, Any] = defaultdict(lambda: np.zeros(estimand.shape))
        estimates, overhead, unreadable = [], 1.0, False
        for index in range(len(self._measured)):
            data = self._data_for(index)
            estimate = combining.combine(record.method, plan, data)
            raw = tree.raw(plan, data)
            stds = np.sqrt(data.variance(estimate.gradient) + estimate.extra_variance)
            raw_stds = np.sqrt(data.variance(raw.gradient))
            for name, entry in whole_budget(fitted, self._measured[index], data, estimate).items():
                budget[name].flat[estimand.places[index]] = entry
            row = (estimate.values, stds, raw.values, raw_stds)
            columns[:, estimand.places[index]] = np.broadcast_arrays(*row)
            overhead = max(overhead, _overhead(estimate, data))
            unreadable |= _rests_on_unreadable(raw, self._measured[index])
            estimates.append(estimate)
        self._estimates = estimates
        arrays = {name: c.reshape(estimand.shape) for name, c in zip(_FIELDS, columns, strict=True)}
        check = _check_errors(Result(record.check)) if record.check else None
        if check is not None:
            budget = _with_stand_in(budget, np.abs(arrays["evs"]) * check[estimand.observable_at])
        arrays["biases"] = np.asarray(np.zeros(estimand.shape) + total(budget))
        flags, warnings = diagnose(record, arrays, estimates, unreadable=unreadable)
        for key in ("evs", "raw_evs"):
            arrays[key] += estimand.constants[estimand.observable_at]
        metadata = {**_metadata(record, estimates, budget, overhead), **flags, "warnings": warnings}
        if check is not None:
            metadata["check_error"] = check
        super().__init__(DataBin(**arrays, shape=estimand.shape), metadata)

    @property
    def _pubs(self) -> Sequence[Result]:
        return [self]

    def _extend(self, fields: dict[str, Floats], **metadata: Any) -> None:
        data = DataBin(**dict(self.data.items()), **fields, shape=self.data.shape)
        super().__init__(data, {**self.metadata, **metadata})

    def _data_for(self, parameter_set: int) -> Data:
        return self._fits.data(parameter_set)

    @cached_property
    def _sets(self) -> Sequence[Measured]:
        """Each parameter set's own means, also where the fit is of their average."""
        record = self._record
        if not record.estimand.average:
            return self._measured
        samples, sets = record.sample_set.samples, len(record.estimand.values)
        return measured_by_set(record.measurements, samples, record.sittings, sets)

    def _view(self, index: Any = 0) -> tuple[Method, Plan, Data, int]:
        """What lies behind one value, given by its flat position or by a tuple of indices."""
        estimand = self._record.estimand
        try:
            places = np.arange(estimand.places.size)
            flat = int(
                places.reshape(estimand.shape)[index] if isinstance(index, tuple) else places[index]
            )
        except (IndexError, TypeError):
            raise InputError(
                f"{index!r} does not pick one value from shape {estimand.shape}."
            ) from None
        if not self._measured:
            raise InputError("The observables are constants, so nothing was measured.")
        parameter_set = int(estimand.set_at.flat[flat])
        row = int(np.searchsorted(estimand.places[parameter_set], flat))
        data = self._data_for(parameter_set)
        return combining.chief_source(self._record.method, self._fits.plan, data, row)

    def _warn(self, stacklevel: int) -> None:
        for message in self.metadata["warnings"]:
            warn(message, stacklevel=stacklevel + 1)

    @cached_property
    def variants(self) -> Sequence[MeasuredVariant]:
        """Each circuit that the method had run, with what was measured on it."""
        return [MeasuredVariant(self, index) for index in range(len(self._record.plan.variants))]

    @cached_property
    def covariance(self) -> Floats:
        """The covariance matrix C of the flattened `data.evs`, from shot noise.

        The error of a combination Σ wᵢ·evsᵢ, such as a gap, is √(wᵀCw). Values of different
        parameter sets count as independent.
        """
        stds, places = np.ravel(self.data.stds), self._record.estimand.places
        if len(stds) > _MOST_COVARIANT:
            raise LimitError(
                f"Covariance is for up to {_MOST_COVARIANT:,} values. Use smaller pubs."
            )
        matrix = np.zeros((len(stds), len(stds)))
        for index, estimate in enumerate(self._estimates):
            joint = self._measured[index].joint(csr_array(estimate.gradient))
            if estimate.borrowed is not None:
                joint = joint + estimate.borrowed @ estimate.borrowed.T
            matrix[np.ix_(places[index], places[index])] = joint
        np.fill_diagonal(matrix, stds**2)
        return matrix

    @property
    def noise(self) -> LearnedNoise | None:
        """The noise model that the run learned or was given, or None. You can use it again."""
        return model_of(self._record.plan)

    def save(self, path: str | os.PathLike) -> None:
        """Write the plan, the calibration, the job ids and the shots to a file, for `load`."""
        check_path("path", path)
        records.save(self._record, path)

    def combine(self, *, method: str | Method | None = None) -> Result:
        """A new result from the same shots. Nothing is run.

        `method` is a name or an instance whose fit is to be used: "none", or any method that could
        have planned the circuits that ran. Options that only shape a plan have no effect here.
        """
        record = self._record
        if method is not None:
            chosen = as_method(method)
            if record.plan.variants and not combining.can_combine(chosen, record.plan):
                raise NotApplicableError(
                    f"{chosen.name!r} cannot combine the circuits that {record.method.name!r} ran. "
                    f"Use {record.method.name!r} with other options, or 'none', or run again."
                )
            check = record.check and replace(record.check, method=chosen)
            record = replace(record, method=chosen, check=check)
            factors = getattr(chosen, "factors", None)
            if factors not in (None, getattr(self._record.method, "factors", None)):
                warn("factors= only shapes a plan, so the fit used the factors that were run.")
        result = Result(record)
        result._warn(stacklevel=2)
        return result

    def __repr__(self) -> str:
        method, data = self.metadata["method"], self.data
        return f"Result(method={method!r}, evs={data.evs}, stds={data.stds})"


class Results(Exportable, PrimitiveResult):
    """What a job gives: one `Result` for each pub. It prints as one table."""

    @property
    def _pubs(self) -> Sequence[Result]:
        return list(self)

    def save(self, path: str | os.PathLike) -> None:
        """Write all the pubs to one file, which `load` opens as `Results` again."""
        check_path("path", path)
        records.save([result._record for result in self], path)

    def combine(self, *, method: str | Method | None = None) -> Results:
        """`Result.combine` for every pub."""
        return Results([result.combine(method=method) for result in self], metadata=self.metadata)


def _metadata(
    record: Record, estimates: Sequence[Estimate], budget: Budget, overhead: float
) -> dict[str, Any]:
    """How the values were got. `estimates` has one for each parameter set."""
    plan, estimand = record.plan, record.estimand
    fits = [dict(estimate.details) for estimate in estimates] or [{}]
    shots = int(record.rounds.sum())
    if record.check:
        shots += int(record.check.rounds.sum())
    layouts = dict.fromkeys(variant.shown_layout for variant in plan.variants)
    metadata = {
        **plan.summary,
        "method": record.method.name,
        "backend": record.device.name,
        "layouts": list(map(list, layouts)),
        "copies": plan.copies,
        "shots": -(-shots // len(estimand.values)),  # for each set, rounded up
        "device_seconds": record.origin.get("seconds"),
        "rounds": record.rounds.tolist(),
        "target_precision": record.precision,
        "sampling_overhead": overhead,
        "bias_terms": {name.value: np.asarray(b) for name, b in budget.items() if np.any(b)},
        "fit": fits if estimand.values_shape else fits[0],
        "twirling": record.options.twirling,
        "readout": record.options.readout,
        "decoupling": record.options.decoupling,
        "engines": list(record.sample_set.engines),
        "truncation_error": record.sample_set.truncation_error,
        "job_ids": list(record.sample_set.job_ids),
    }
    if record.angle_errors:
        metadata["gate_angles"] = {
            k: v.tolist() for k, v in asdict(record.angle_errors[-1]).items()
        }
    if estimand.average:
        metadata["averaged_sets"] = estimand.pooled
    if "kept" in fits[0]:
        metadata["kept"] = min(fit["kept"] for fit in fits)
    return metadata


def _with_stand_in(budget: Budget, measured: Floats) -> dict[Bias, Floats | float]:
    """Raised to the error `measured` on a stand-in, which also makes up for missing evidence."""
    checked = np.isfinite(measured)
    known = {name: np.where(checked, np.nan_to_num(b), b) for name, b in budget.items()}
    return {**known, Bias.STAND_IN: excess(measured, known)}


def _rests_on_unreadable(raw: Estimate, measured: Measured) -> bool:
    """Whether means that could not be calibrated matter, as those of a copy set aside do not."""
    squares, variances = raw.gradient.power(2), measured.errors**2
    theirs = squares @ (variances * measured.unreadable_means)
    return bool((theirs > _UNREADABLE_SHARE * (squares @ variances)).any())


def _overhead(estimate: Estimate, data: Data) -> float:
    """γ²: how many times more shots the worst observable needs than it would unmitigated."""
    count = data.offsets[-1]
    owners = np.repeat(np.arange(len(data.means)), np.diff(data.offsets))
    by_variant = csr_array((np.ones(count), (np.arange(count), owners)))
    gamma = np.sqrt((estimate.gradient.power(2) @ by_variant).toarray()).sum(axis=1)
    norms = data.coefficients.power(2).sum(axis=1)
    return float(np.divide(gamma**2, norms, np.zeros(len(norms)), where=norms > 0).max())


def _check_errors(check: Result) -> Floats:
    """Each observable's relative error on the stand-in, whose constants make the truth zero."""
    excess = np.sqrt(np.maximum(check.data.evs**2 - check.data.stds**2, 0))
    return np.where(check._record.estimand.constants == 0, np.nan, excess)


def load(path: str | os.PathLike) -> Any:
    """Open the `Result` or `Results` that `save` wrote, in this release or an earlier one.

    The values are fitted again from the saved shots. The run's warnings are not raised again, but
    are in `metadata["warnings"]`.
    """
    check_path("path", path)
    record = records.load(path)
    try:
        if isinstance(record, Record):
            return Result(record)
        return Results(map(Result, record), metadata={"version": 2})
    except QuiesceError:
        raise
    except (LookupError, TypeError, ValueError) as error:  # its parts do not fit together
        raise records.damaged(path, error) from error
