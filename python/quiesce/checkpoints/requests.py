"""Requests that come from a finished run or from a journal, and not from pubs."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from quiesce.checkpoints.identity import LASTING, Request, estimand_digest, resuming, settings
from quiesce.errors import RecordError
from quiesce.execution import meter
from quiesce.planning.pubs import Pub
from quiesce.planning.samples import Shots
from quiesce.results import records
from quiesce.results.records import Record
from quiesce.storage import archive
from quiesce.storage.home import Listing
from quiesce.storage.journal import Checkpoint, CheckpointFile
from quiesce.workflow.budgeting import read_seconds
from quiesce.workflow.options import RunOptions
from quiesce.workflow.starting import SizedPub

ENTRY = "request"  # its key in a journal
_LIMITS = ("seed", "max_shots", "job_tags", "rep_delay")  # options that are no part of `settings`


class Extension(Request):
    """A call to `extend`."""

    def __init__(self, earlier: Sequence[Record], shots: int | None, seconds: float | None) -> None:
        self.sized = [SizedPub(_pub_of(record), shots, record) for record in earlier]
        self.pubs = [each.pub for each in self.sized]
        self.seconds = read_seconds(seconds, self.pubs)

    @cached_property
    def _identity(self) -> dict[str, Any]:
        return {"questions": [self.fingerprint], "circuits": {LASTING: []}}

    @cached_property
    def fingerprint(self) -> str:
        state = hashlib.blake2b(digest_size=16)
        for pub, shots, earlier in self.sized or ():
            assert earlier is not None
            state.update(f"{estimand_digest(pub)} {shots or f'{self.seconds} s'}".encode())
            for *_, sample in earlier.sample_set.samples:
                measured = sample.outcomes if isinstance(sample, Shots) else sample.means
                state.update(measured.tobytes())
        return state.hexdigest()


class Resumption(Request):
    """A call to `resume`, with all that the journal holds of the first call."""

    def __init__(self, listing: Listing) -> None:
        journal = journal_of(listing)
        self.options, self.sized = RunOptions(), []
        saved, start = journal.get(ENTRY), journal.get("start")
        if saved and start:  # a run that has all its shots keeps only its records
            self.options, plans = _options_from_tree(saved), start["plans"]
            self.sized = [_from_tree(*pair) for pair in zip(saved["pubs"], plans, strict=True)]
            self.seconds = start.get("budget", {}).get("seconds")
        self.pubs = [each.pub for each in self.sized]


def journal_of(listing: Listing) -> Checkpoint:
    journal = Checkpoint(CheckpointFile(listing.journal), listing.number)
    bill = journal.get(meter.ENTRY) if listing.journal.is_file() else None
    if not bill or bill["id"] != listing.bill:
        raise RecordError(
            f"{listing.journal} does not hold the run {listing.id}. Restore that file if it was "
            "moved or replaced. If the run stopped before its first job, run it again."
        )
    return journal


def request_to_tree(
    sized: Sequence[SizedPub], options: RunOptions, max_seconds: float | None
) -> dict[str, Any]:
    """What a later process needs, besides the plans, to go on without the program."""
    limits = {name: getattr(options, name) for name in _LIMITS}
    return {
        "pubs": [_to_tree(each) for each in sized],
        "settings": settings(options),
        "limits": {**limits, "max_seconds": max_seconds},
    }


def _options_from_tree(tree: Mapping[str, Any]) -> RunOptions:
    """The methods are restored from the plans."""
    options = resuming(RunOptions(), tree["settings"], ())
    assert options is not None
    return replace(options, **{name: records.frozen(v) for name, v in tree["limits"].items()})


def _to_tree(sized: SizedPub) -> dict[str, Any]:
    pub, shots, earlier = sized
    if earlier is not None:
        return {"shots": shots, "earlier": records.record_to_tree(earlier)}
    try:
        circuit = np.frombuffer(archive.dumps(pub.circuit), np.uint8)
    except Exception:  # QPY cannot write every class of gate, and that must not stop the run
        circuit = None
    return {"shots": shots, "precision": pub.precision, "circuit": circuit}


def _from_tree(tree: Mapping[str, Any], plans: Sequence[Mapping[str, Any]]) -> SizedPub:
    if "earlier" in tree:
        earlier = records.record_from_tree(tree["earlier"])
        return SizedPub(_pub_of(earlier), tree["shots"], earlier)
    try:
        circuit = archive.loads(tree["circuit"].tobytes())
    except Exception as error:
        raise RecordError(
            "A circuit of this run has a gate that Qiskit cannot save. Run the same program "
            "again, which fetches the same jobs."
        ) from error
    estimand = records.estimand_from_tree(plans[0]["question"])
    return SizedPub(Pub(circuit, estimand, tree["precision"]), tree["shots"])


def _pub_of(record: Record) -> Pub:
    """A record has the circuits that ran, so it needs none to plan from."""
    return Pub(QuantumCircuit(record.estimand.terms.shape[1]), record.estimand, None)
