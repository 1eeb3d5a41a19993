"""The user's folder, which lists the runs on real devices and holds their journals.

    unfinished/ID.KEY.json   a run whose results nobody has read yet
    finished/ID.KEY.json     any other run
    journals/ID.checkpoint   its entries, unless the program named a checkpoint of its own
    processes/NAME.lock      locked while a process that lists runs is alive

Only the owner can read any of it.
"""

from __future__ import annotations

import atexit
import json
import os
import tempfile
import uuid
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, fields
from enum import StrEnum
from functools import cache
from pathlib import Path

from quiesce.errors import InputError
from quiesce.storage.locks import exclusively, is_locked

_SHOWN_RUNS = 10  # in a message


class Stage(StrEnum):
    """How far a run has come."""

    PLANNED = "planned"  # its circuits and its first round are chosen
    SUBMITTED = "submitted"  # a device has accepted jobs of it
    CANCELLED = "cancelled"  # the user has cancelled the jobs that the device still had
    COLLECTED = "collected"  # all its shots are in the journal
    COMBINED = "combined"  # its results have been handed to the user


@dataclass(frozen=True)
class Listing:
    """What it takes to show a run, and to find its journal."""

    id: str
    key: str  # equal for runs of the same pubs, options and backends
    started: str  # in ISO 8601
    backends: list[str]
    description: str
    stage: str
    bill: str  # the id of its "usage" entry, which tells it from a later run in the same place
    checkpoint: str | None = None  # the program's own
    number: int = 0  # its place in that checkpoint
    process: str | None = None  # the name of the one that means to read its results

    @property
    def journal(self) -> Path:
        return Path(self.checkpoint) if self.checkpoint else journal_path(self.id)

    @property
    def start_time(self) -> str:
        return self.started[:16].replace("T", " ")

    def __str__(self) -> str:
        return f"{self.id} ({' + '.join(self.backends)}, {self.description}, {self.stage})"


def folder() -> Path:
    import platformdirs

    own = os.environ.get("QUIESCE_HOME")
    return Path(own).expanduser() if own else platformdirs.user_data_path("quiesce", False)


def journal_path(run_id: str) -> Path:
    return folder() / "journals" / f"{run_id}.checkpoint"


def create_journal(run_id: str) -> Path:
    """SQLite would make the file readable by all."""
    path = journal_path(run_id)
    _make(path.parent)
    path.touch(0o600)
    return path


def this_process() -> str:
    return _named_process(folder(), os.getpid())


@cache
def _named_process(home: Path, pid: int) -> str:
    name, held = uuid.uuid4().hex, ExitStack()
    _make(home / "processes")
    (home / "processes" / f"{name}.lock").touch(0o600)
    held.enter_context(exclusively(home / "processes" / name))

    @atexit.register
    def release() -> None:
        if os.getpid() == pid:  # a forked child shares the lock
            held.close()

    return name


def is_awaited_elsewhere(listing: Listing) -> bool:
    """Whether another process is alive that means to read the run's results."""
    if listing.process is None or listing.process == this_process():
        return False
    return is_locked(folder() / "processes" / listing.process)


def write(listing: Listing) -> None:
    """Add an unfinished run to the list, or replace it there."""
    path = _path(listing, "unfinished")
    _make(path.parent)
    handle, draft = tempfile.mkstemp(dir=path.parent)
    with os.fdopen(handle, "w", encoding="utf-8") as file:
        json.dump(asdict(listing), file)
        file.flush()
        os.fsync(file.fileno())
    os.replace(draft, path)
    _make(folder() / "finished")  # now, so that `finish` needs no room on the disk


def finish(listing: Listing) -> None:
    """Note that the user has a run's results."""
    _path(listing, "unfinished").replace(_path(listing, "finished"))


def runs() -> list[Listing]:
    """All that are listed, the oldest first."""
    return _read(folder().glob("*finished/*.json"))


def unfinished(key: str) -> list[Listing]:
    return _read(folder().glob(f"unfinished/*.{key}.json"))


def find(run_id: str) -> Listing:
    paths = folder().glob("*finished/*.json")
    for listing in _read(path for path in paths if path.name.partition(".")[0] == run_id):
        return listing
    raise InputError(
        f"There is no run {run_id!r} in {folder()}. Only runs on real devices are kept. {summary()}"
    )


def summary() -> str:
    """The latest runs, for a message."""
    listed = runs()
    if not listed:
        return "It holds no runs. If the run had another QUIESCE_HOME, set that."
    lines = [f"  {listing}" for listing in listed[-_SHOWN_RUNS:]]
    if len(listed) > _SHOWN_RUNS:
        lines.append(f"  and {len(listed) - _SHOWN_RUNS:,} older ones, which `quiesce jobs` lists")
    return "\n".join(["The runs are:", *lines])


def clear(listing: Listing) -> None:
    """Delete a run, unless it is being worked on. A program's own checkpoint stays."""
    with exclusively(journal_path(listing.id), patience=0):
        unlist(listing)
        journal_path(listing.id).unlink(missing_ok=True)


def unlist(listing: Listing) -> None:
    for shelf in ("unfinished", "finished"):
        _path(listing, shelf).unlink(missing_ok=True)


def _path(listing: Listing, shelf: str) -> Path:
    return folder() / shelf / f"{listing.id}.{listing.key}.json"


def _make(inner: Path) -> None:
    inner.parent.mkdir(0o700, parents=True, exist_ok=True)
    inner.mkdir(0o700, exist_ok=True)


def _read(paths: Iterable[Path]) -> list[Listing]:
    found = {}
    for path in paths:
        # Another process may have moved it. One damaged file must not hide the other runs.
        with suppress(OSError, ValueError, LookupError, TypeError):
            saved = json.loads(path.read_bytes())
            if path.parent.name == "finished":
                saved["stage"] = Stage.COMBINED
            found[saved["id"]] = Listing(*(saved[field.name] for field in fields(Listing)))
    return sorted(found.values(), key=lambda listing: listing.started)
