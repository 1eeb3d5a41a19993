"""Which job a checkpoint belongs to, in terms that outlive a release."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from quiesce.circuits import digest
from quiesce.execution.orders import Options
from quiesce.methods import Method
from quiesce.planning.pubs import Pub, read_pubs
from quiesce.results.records import frozen, method_to_tree
from quiesce.workflow.format1 import identity as format1


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The options that shape a run. A calibration, a seed or a limit on shots does not."""

    method: Method | None  # None for the automatic choice
    options: Options
    shots: int | None
    check: bool
    job_shots: int

    @cached_property
    def settings(self) -> dict[str, Any]:
        """All of it as plain values. A method's options that are objects are left out."""
        own = method_to_tree(self.method)["options"] if self.method else {}
        return {
            **{field.name: getattr(self.options, field.name) for field in fields(Options)},
            **{name: getattr(self, name) for name in ("shots", "check", "job_shots")},
            "method": self.method.name if self.method else "auto",
            **{f"method.{name}": value for name, value in own.items()},
        }

    def departures(self, usual: Recipe) -> list[str]:
        """The settings that a program must have chosen, as they are not the `usual` ones."""
        defaults = replace(usual, method=self.method and type(self.method)()).settings
        return [key for key, value in self.settings.items() if _differ(value, defaults.get(key))]

    def resuming(self, saved: Mapping[str, Any]) -> Recipe:
        """With the `saved` settings. An option that is newer than they are is turned off."""
        names = [field.name for field in fields(Options)]
        changes = {
            key.removeprefix("method."): frozen(value)
            for key, value in saved.items()
            if key.startswith("method.") and _differ(value, self.settings.get(key, value))
        }
        return Recipe(
            method=replace(self.method, **changes) if self.method and changes else self.method,
            options=Options(**{name: frozen(saved[name]) for name in names if name in saved}),
            **{name: saved[name] for name in ("shots", "check", "job_shots")},
        )


class Request:
    """The pubs of one call to `run`, both read and as they were given.

    One that `may_resume` is read as format 1 did too, at once: copies would not read the same.
    """

    def __init__(self, pubs: Any, precision: float | None, *, may_resume: bool) -> None:
        given = list(pubs) if isinstance(pubs, Iterable) else pubs
        self.pubs: list[Pub] = read_pubs(given, precision)
        parts = [p if isinstance(p, tuple | list) else (p.circuit, p.observables) for p in given]
        self._circuits: list[QuantumCircuit] = [part[0].copy() for part in parts]
        sources = [(pub, part[0], part[1]) for pub, part in zip(self.pubs, parts, strict=True)]
        self._format1, self.format1_questions = format1.read(sources) if may_resume else (b"", [])

    @cached_property
    def _digests(self) -> list[bytes]:
        return [digest.digest(circuit) for circuit in self._circuits]

    @cached_property
    def _identity(self) -> dict[str, Any]:
        """The digest of format 1 sees less, but it never changes."""
        repeats = all(map(digest.is_repeatable, self._digests))
        return {
            "questions": [_question_digest(pub) for pub in self.pubs],
            "circuits": {
                "1": [format1.circuit_digest(circuit).hex() for circuit in self._circuits],
                **({digest.SCHEME: [d.hex() for d in self._digests]} if repeats else {}),
            },
        }

    def to_tree(self, recipe: Recipe, chosen: list[str], backends: list) -> dict[str, Any]:
        settings = {"settings": recipe.settings, "chosen": chosen}
        return {**self._identity, **settings, "backends": backends}

    def recognise(
        self, job: str | Mapping[str, Any], recipe: Recipe, chosen: Sequence[str], backends: list
    ) -> Recipe | None:
        """The recipe that a saved `job` began with, or None if it is another job.

        Defaults may have changed since. Settings that the program chose, then or now, may not.
        """
        if isinstance(job, str):
            settings = format1.recognise(job, self._format1, recipe.settings, chosen, backends)
            if settings is None:
                return None
        else:
            own, theirs = self._identity["circuits"], job["circuits"]
            scheme = digest.SCHEME if digest.SCHEME in own.keys() & theirs.keys() else "1"
            settings, chosen = job["settings"], [*chosen, *job["chosen"], "method"]
            asked = [self._identity["questions"], own[scheme], backends, recipe.settings["method"]]
            if asked != [job["questions"], theirs[scheme], job["backends"], settings["method"]]:
                return None
        began = recipe.resuming(settings)
        for key in chosen:
            then = settings.get(key, began.settings.get(key))
            newer = key.startswith("method.") and key not in settings
            if newer or _differ(recipe.settings.get(key, ...), then):
                return None
        return began

    def repeats(self, other: Request) -> bool:
        return self._identity == other._identity


def _question_digest(pub: Pub) -> str:
    """Whatever the order of the terms."""
    question = pub.question
    order = np.lexsort(question.terms.T)
    matrix = question.coefficients[:, order].sorted_indices()
    matrix.eliminate_zeros()
    state = hashlib.blake2b(question.terms[order].tobytes(), digest_size=16)
    for array in (matrix.data, matrix.indices, matrix.indptr, question.constants, question.values):
        state.update((np.asarray(array, dtype="<f8") + 0.0).tobytes())
    shapes = [question.observables_shape, question.values_shape, pub.precision]
    state.update(json.dumps(shapes).encode())
    return state.hexdigest()


def _differ(one: Any, other: Any) -> bool:
    def text(value: Any) -> str:
        return json.dumps(value, default=lambda item: getattr(item, "tolist", item.__repr__)())

    return text(one) != text(other)
