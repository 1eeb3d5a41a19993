"""Which job a checkpoint belongs to, in terms that outlive a release."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from quiesce.checkpoints.lasting import circuit_digest
from quiesce.circuits import digest
from quiesce.errors import check_flag
from quiesce.execution.orders import Options
from quiesce.planning.averaging import averaged
from quiesce.planning.pubs import Pub, read_pubs
from quiesce.results.records import frozen, method_to_tree
from quiesce.workflow.budgeting import read_seconds
from quiesce.workflow.options import RunOptions
from quiesce.workflow.starting import SizedPub

# The options that shape a run, besides its method. A seed or a limit on shots does not.
_MEASURING = [field.name for field in fields(Options)]
_BUDGETING = ["shots", "check", "job_shots"]
LASTING = "1"  # the name of the digest that never changes


def settings(options: RunOptions) -> dict[str, Any]:
    """The options that shape a run, as plain values. Those that are objects are left out."""
    method = options.method
    own = method_to_tree(method)["options"] if method else {}
    return {
        **{name: getattr(options, name) for name in _MEASURING + _BUDGETING},
        "method": method.name if method else "auto",
        **{f"method.{name}": value for name, value in own.items()},
    }


def departures(options: RunOptions) -> list[str]:
    """The settings that a program must have chosen, as they are not the defaults."""
    defaults = settings(RunOptions(method=options.method and type(options.method)()))
    return [key for key, value in settings(options).items() if _differ(value, defaults.get(key))]


def resuming(
    asked: RunOptions, saved: Mapping[str, Any], chosen: Iterable[str]
) -> RunOptions | None:
    """The options under the `saved` settings, or None if that changes a `chosen` one.

    An option that is newer than the settings is turned off.
    """
    now, method = settings(asked), asked.method
    changes = {
        key.removeprefix("method."): frozen(value)
        for key, value in saved.items()
        if key.startswith("method.") and _differ(value, now.get(key, value))
    }
    measuring = Options(**{name: frozen(saved[name]) for name in _MEASURING if name in saved})
    began = replace(
        asked,
        method=replace(method, **changes) if method and changes else method,
        **{name: getattr(measuring, name) for name in _MEASURING},
        **{name: saved[name] for name in _BUDGETING},
    )
    then = {**settings(began), **saved}
    for key in chosen:
        newer = key.startswith("method.") and key not in saved
        if newer or _differ(now.get(key, ...), then.get(key)):
            return None
    return began


def listed(pubs: Any) -> Any:
    """The pubs in a form that can be read twice."""
    return list(pubs) if isinstance(pubs, Iterable) else pubs


def as_given(pub: Any) -> tuple[QuantumCircuit, Any]:
    """A valid pub's circuit and observables, as the user wrote them."""
    return (pub[0], pub[1]) if isinstance(pub, tuple | list) else (pub.circuit, pub.observables)


class Request:
    """The pubs of one call to `run`, both read and as they were given."""

    sized: list[SizedPub] | None = None  # if the pubs come with their budgets
    seconds: float | None = None  # one budget for them all

    def __init__(
        self,
        pubs: Any,
        precision: float | None,
        seconds: float | None = None,
        average: bool = False,
    ) -> None:
        given = listed(pubs)
        self.pubs: list[Pub] = read_pubs(given, precision)
        if check_flag("average", average):
            self.pubs = list(map(averaged, self.pubs))
        self.seconds = read_seconds(seconds, self.pubs)
        self._circuits = [as_given(pub)[0].copy() for pub in given]

    @cached_property
    def _identity(self) -> dict[str, Any]:
        circuits = {LASTING: [circuit_digest(circuit).hex() for circuit in self._circuits]}
        digests = [digest.digest(circuit) for circuit in self._circuits]
        if all(map(digest.is_repeatable, digests)):
            circuits[digest.SCHEME] = [each.hex() for each in digests]
        questions = [estimand_digest(pub) for pub in self.pubs]
        if self.seconds:
            questions.append(f"{self.seconds} s")
        return {"questions": questions, "circuits": circuits}

    @cached_property
    def fingerprint(self) -> str:
        """Quicker than the identity in a checkpoint, but it holds only within a release."""
        budget = str(self.seconds or "").encode()
        return hashlib.blake2b(b"".join(pub.digest for pub in self.pubs) + budget).hexdigest()

    def key(self, options: RunOptions, *place: Any) -> str:
        """Equal for calls that ask for the same run in the same `place`."""
        chosen = [options.seed, options.job_tags, options.rep_delay, options.avoid]
        text = _text([self.fingerprint, settings(options), chosen, place])
        return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()

    def to_tree(self, began: RunOptions, asked: RunOptions, backends: list) -> dict[str, Any]:
        """The "job" entry of a run that goes by the options `began`, in a program that `asked`."""
        options = {"settings": settings(began), "chosen": departures(asked)}
        return {**self._identity, **options, "backends": backends}

    def recognise(self, job: Any, asked: RunOptions, backends: list) -> RunOptions | None:
        """The options that a saved `job` began with, or None if it is another job.

        Defaults may have changed since. Settings that the program chose, then or now, may not.
        """
        own, theirs = self._identity["circuits"], job["circuits"]
        scheme = digest.SCHEME if digest.SCHEME in own.keys() & theirs.keys() else LASTING
        now = [self._identity["questions"], own[scheme], backends, settings(asked)["method"]]
        if now != [job["questions"], theirs[scheme], job["backends"], job["settings"]["method"]]:
            return None
        return resuming(asked, job["settings"], [*departures(asked), *job["chosen"]])

    def repeats(self, other: Request) -> bool:
        return self._identity == other._identity


def estimand_digest(pub: Pub) -> str:
    """Whatever the order of the terms."""
    estimand = pub.estimand
    order = np.lexsort(estimand.terms.T)
    matrix = estimand.coefficients[:, order].sorted_indices()
    matrix.eliminate_zeros()
    state = hashlib.blake2b(estimand.terms[order].tobytes(), digest_size=16)
    for array in (matrix.data, matrix.indices, matrix.indptr, estimand.constants, estimand.values):
        state.update((np.asarray(array, dtype="<f8") + 0.0).tobytes())
    shapes = [estimand.observables_shape, estimand.values_shape, pub.precision]
    state.update(json.dumps(shapes).encode())
    if estimand.average:
        state.update(estimand.average.patterns.astype("<f8").tobytes())
        state.update(estimand.average.pattern_of[:, order].sorted_indices().data.astype("<i8"))
    return state.hexdigest()


def _differ(one: Any, other: Any) -> bool:
    return _text(one) != _text(other)


def _text(value: Any) -> str:
    return json.dumps(value, default=lambda item: getattr(item, "tolist", item.__repr__)())
