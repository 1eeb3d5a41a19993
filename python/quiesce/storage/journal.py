"""What a run has done so far, kept so that it can resume without paying twice.

A checkpoint is an SQLite file with one table, `entries(run, key, value)`, whose values are
archives. Each entry is committed as it is made, so a kill at any moment leaves a valid file.
"""

from __future__ import annotations

import os
import shutil
import sqlite3
import tempfile
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from quiesce.errors import QuiesceError, RecordError
from quiesce.storage import archive
from quiesce.storage.locks import SharedLock

VERSION = 4
_APPLICATION_ID = int.from_bytes(b"QSCE")
_SQLITE_MAGIC = b"SQLite format 3\0"
# The faults of the disk, not of the file.
_OF_THE_DISK = ("FULL", "IOERR", "CANTOPEN", "READONLY", "PERM", "BUSY", "LOCKED", "TOOBIG")


class Unwritable(OSError):
    """The disk takes no more entries, so nothing more may be spent."""


class Journal:
    """The entries of one run, in memory."""

    def __init__(self) -> None:
        self._entries: dict[str, Any] = {}

    def get(self, key: str) -> Any:
        return self._entries.get(key)

    def keys(self) -> list[str]:
        return list(self._entries)

    def put(self, key: str, value: Any) -> None:
        self.update({key: value})

    def update(self, entries: dict[str, Any]) -> None:
        """Add all of `entries` at once. What a disk refuses is kept in memory."""
        self._entries.update(entries)

    def finish(self, entries: dict[str, Any]) -> None:
        """Replace all entries at once."""
        self._entries = entries

    def flush(self, room: int = 0) -> None:
        """Raise `Unwritable` unless all entries are safe, with `room` bytes to spare."""

    def rescue(self) -> Path:
        """The path of a checkpoint that holds these entries, written now if there is none."""
        with _spare_file() as path:
            spare = CheckpointFile(path)
            Checkpoint(spare, 0).finish(self._entries)
            spare.flush()
        return path


class Checkpoint(Journal):
    """The entries of an estimator's `run`-th run, in a file."""

    def __init__(self, file: CheckpointFile, run: int) -> None:
        self._file, self._run, self.path = file, run, file.path

    def get(self, key: str) -> Any:
        return self._file.read(self._run, key)

    def keys(self) -> list[str]:
        return self._file.keys(self._run)

    def update(self, entries: dict[str, Any]) -> None:
        self._file.write(self._run, entries)

    def finish(self, entries: dict[str, Any]) -> None:
        self._file.write(self._run, entries, replacing=True)

    def flush(self, room: int = 0) -> None:
        self._file.flush(room)

    def rescue(self) -> Path:
        return self._file.rescue()


class CheckpointFile:
    """The file, with the entries that could not be written to it yet."""

    def __init__(self, path: str | os.PathLike) -> None:
        # The working directory may change, and two names may lead to one file.
        self.path = Path(os.path.realpath(path))
        self._unwritten: dict[tuple[int, str], bytes] = {}
        self._replaced: set[int] = set()  # runs whose entries in the file are to go
        self._verified = False
        self._lock = SharedLock(self.path)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep every other estimator, in any process, off the file."""
        try:
            with self._lock:
                self._verify()
                yield
        except Unwritable as error:
            raise RecordError(
                f"Cannot use {self.path} as a checkpoint: {error}. Nothing was run. "
                "Give a file path in a folder that exists, can be written and has room."
            ) from None

    def _verify(self) -> None:
        """A flipped bit in a key would hide an entry, whose shots would be taken again."""
        if not self._verified:
            with self._transaction() as database:
                (verdict,) = database.execute("PRAGMA integrity_check(1)").fetchone()
            if verdict != "ok":
                raise self._damaged(verdict)
            self._verified = True

    def runs(self) -> list[int]:
        with _WRITING:
            found = self._select("SELECT DISTINCT run FROM entries")
            return sorted({*found, *(run for run, _ in self._unwritten)})

    def keys(self, run: int) -> list[str]:
        with _WRITING:
            found = self._select("SELECT key FROM entries WHERE run = ?", run)
            unwritten = [key for own, key in self._unwritten if own == run]
            return list(dict.fromkeys(found * (run not in self._replaced) + unwritten))

    def read(self, run: int, key: str) -> Any:
        with _WRITING:
            if (run, key) in self._unwritten:
                found = [self._unwritten[run, key]]
            elif run in self._replaced:
                found = []
            else:
                query = "SELECT value FROM entries WHERE run = ? AND key = ?"
                found = self._select(query, run, key)
        try:
            return archive.loads(found[0]) if found else None
        except Exception as error:  # ZIP, zlib, JSON and QPY each have their own
            raise self._damaged(error) from error

    def write(self, run: int, entries: dict[str, Any], *, replacing: bool = False) -> None:
        rows = {(run, key): archive.dumps(value, quickly=True) for key, value in entries.items()}
        with _WRITING:
            if replacing:
                self._replaced.add(run)
                self._unwritten = {k: v for k, v in self._unwritten.items() if k[0] != run}
            self._unwritten.update(rows)
        with suppress(Unwritable):
            self.flush()

    def flush(self, room: int = 0) -> None:
        with _WRITING:
            if self._unwritten:
                with self._transaction("IMMEDIATE") as database:
                    database.execute(f"PRAGMA user_version = {VERSION}")
                    runs = [(run,) for run in self._replaced]
                    database.executemany("DELETE FROM entries WHERE run = ?", runs)
                    rows = [(*key, value) for key, value in self._unwritten.items()]
                    database.executemany("INSERT OR REPLACE INTO entries VALUES (?, ?, ?)", rows)
                self._unwritten, self._replaced = {}, set()
        if room and (free := shutil.disk_usage(self.path.parent).free) < room:
            raise Unwritable(f"the disk has {free:,} bytes free, and the shots may need {room:,}")

    def rescue(self) -> Path:
        """This file if it lacks nothing, or else a whole copy in the temporary folder."""
        if not self._unwritten:
            return self.path
        with _spare_file() as path:
            shutil.copyfile(self.path, path)
            spare = CheckpointFile(path)
            spare._unwritten, spare._replaced = self._unwritten, self._replaced
            spare.flush()
        return path

    def _select(self, query: str, *values: Any) -> list:
        with self._transaction() as database:
            return [value for (value,) in database.execute(query, values)]

    @contextmanager
    def _transaction(self, kind: str = "DEFERRED") -> Iterator[sqlite3.Connection]:
        try:
            if self.path.is_file() and self.path.stat().st_size and not is_sqlite(self.path):
                raise self._foreign()
            with closing(sqlite3.connect(self.path, timeout=60, isolation_level=None)) as database:
                database.execute(f"BEGIN {kind}")
                self._check_or_create(database)
                yield database
                database.execute("COMMIT")
        except QuiesceError:
            raise
        except OSError as error:
            raise Unwritable(error.strerror or str(error)) from None
        except (sqlite3.Error, UnicodeError) as error:
            code = getattr(error, "sqlite_errorname", "").removeprefix("SQLITE_")
            if code.startswith(_OF_THE_DISK) or "disk is full" in str(error):
                raise Unwritable(str(error)) from None
            raise self._damaged(error) from None

    def _check_or_create(self, database: sqlite3.Connection) -> None:
        (owner,) = database.execute("PRAGMA application_id").fetchone()
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if not owner and not database.execute("SELECT 1 FROM sqlite_master").fetchone():
            database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            database.execute(f"PRAGMA user_version = {VERSION}")
            database.execute("CREATE TABLE entries (run, key, value, PRIMARY KEY (run, key))")
        elif owner != _APPLICATION_ID:
            raise self._foreign()
        elif version > VERSION:
            raise RecordError(
                f"The checkpoint {self.path} comes from a newer release of quiesce "
                f"(format {version}; this one reads up to {VERSION}). Upgrade quiesce."
            )

    def _damaged(self, cause: object) -> RecordError:
        if "QPY format version" in str(cause):
            return RecordError(f"{self.path} comes from a newer Qiskit. Upgrade Qiskit.")
        return RecordError(
            f"The checkpoint {self.path} is damaged ({cause}). "
            "Restore it from a copy, or give another path to start afresh."
        )

    def _foreign(self) -> RecordError:
        return RecordError(
            f"{self.path} exists and is not a quiesce checkpoint, so it was left untouched. "
            "Give another path."
        )


_WRITING = threading.RLock()  # each run, and each of its devices, has a thread of its own


@contextmanager
def _spare_file() -> Iterator[Path]:
    handle, name = tempfile.mkstemp(prefix="quiesce-", suffix=".checkpoint")
    os.close(handle)
    try:
        yield Path(name)
    except OSError:
        os.unlink(name)
        raise


def is_sqlite(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_SQLITE_MAGIC)) == _SQLITE_MAGIC
