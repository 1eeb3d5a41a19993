"""What a run has done so far, kept so that it can resume without paying twice.

A checkpoint is an SQLite file with one table, `entries(run, key, value)`, whose values are
archives. Each entry is committed as it is made, so a kill at any moment leaves a valid file.
"""

from __future__ import annotations

import os
import sqlite3
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from quiesce.errors import RecordError
from quiesce.storage import archive

VERSION = 2
_APPLICATION_ID = int.from_bytes(b"QSCE")
_SQLITE_MAGIC = b"SQLite format 3\0"


class Journal:
    """The entries of one run, in memory."""

    path: Path | None = None

    def __init__(self) -> None:
        self._entries: dict[str, Any] = {}

    def get(self, key: str) -> Any:
        return self._entries.get(key)

    def put(self, key: str, value: Any) -> None:
        self.update({key: value})

    def update(self, entries: dict[str, Any]) -> None:
        """Add all of `entries`, or none."""
        self._entries.update(entries)

    def finish(self, entries: dict[str, Any]) -> None:
        """Replace all entries at once."""
        self._entries = entries

    def rescue(self) -> Path:
        """The path of a checkpoint that holds these entries, written now if there is none."""
        handle, path = tempfile.mkstemp(prefix="quiesce-", suffix=".checkpoint")
        os.close(handle)
        Checkpoint(path, 0).finish(self._entries)
        return Path(path)


class Checkpoint(Journal):
    """The entries of an estimator's `run`-th run, in a file."""

    path: Path

    def __init__(self, path: str | os.PathLike, run: int) -> None:
        self.path, self._run = Path(path), run

    def get(self, key: str) -> Any:
        with self._transaction() as database:
            query = "SELECT value FROM entries WHERE run = ? AND key = ?"
            row = database.execute(query, (self._run, key)).fetchone()
            return row and archive.loads(row[0])

    def update(self, entries: dict[str, Any]) -> None:
        with self._transaction() as database:
            self._insert(database, entries)

    def finish(self, entries: dict[str, Any]) -> None:
        with self._transaction() as database:
            database.execute("DELETE FROM entries WHERE run = ?", (self._run,))
            self._insert(database, entries)

    def rescue(self) -> Path:
        return self.path

    def _insert(self, database: sqlite3.Connection, entries: dict[str, Any]) -> None:
        database.execute(f"PRAGMA user_version = {VERSION}")
        rows = [(self._run, key, archive.dumps(value)) for key, value in entries.items()]
        database.executemany("INSERT OR REPLACE INTO entries VALUES (?, ?, ?)", rows)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            if self.path.is_file() and self.path.stat().st_size and not is_sqlite(self.path):
                raise self._foreign()
            with closing(sqlite3.connect(self.path, timeout=60, isolation_level=None)) as database:
                database.execute("BEGIN IMMEDIATE")
                self._check_or_create(database)
                yield database
                database.execute("COMMIT")
        except (OSError, sqlite3.OperationalError) as error:
            raise RecordError(
                f"Cannot use {self.path} as a checkpoint: {error}. "
                "Give a file path in a folder that exists and can be written."
            ) from None
        except (sqlite3.DatabaseError, zipfile.BadZipFile) as error:
            raise RecordError(
                f"The checkpoint {self.path} is damaged ({error}). "
                "Restore it from a copy, or give another path to start afresh."
            ) from None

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

    def _foreign(self) -> RecordError:
        return RecordError(
            f"{self.path} exists and is not a quiesce checkpoint, so it was left untouched. "
            "Give another path."
        )


def is_sqlite(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_SQLITE_MAGIC)) == _SQLITE_MAGIC
