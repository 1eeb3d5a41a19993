"""One user at a time for a file, among threads and processes alike."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from quiesce.errors import RecordError

_PATIENCE = 3.0  # seconds; a cancelled job takes a moment to let go


@contextmanager
def exclusively(path: Path) -> Iterator[None]:
    """Hold SQLite's lock on an empty file beside `path`. The system frees it if we are killed."""
    lock = path.with_name(f"{path.name}.lock")
    with ExitStack() as stack:
        try:
            while not _acquire(lock, stack):
                pass
        except (OSError, sqlite3.Error) as error:
            if getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY":
                raise RecordError(
                    f"Another estimator is running on the checkpoint {path}, so nothing was run. "
                    "Wait for its job or cancel it, and run again: no shot will be repeated."
                ) from None
            # Where no lock can be made no entry can be written, and that is reported.
        yield


def _acquire(lock: Path, stack: ExitStack) -> bool:
    """False if the last holder deleted the file while we waited for it."""
    with suppress(FileExistsError):
        lock.touch(exist_ok=False)  # closing an existing one would drop this process's lock
    with suppress(FileNotFoundError):
        before = lock.stat()
        database = sqlite3.connect(lock, timeout=_PATIENCE, isolation_level=None)
        stack.enter_context(closing(database))
        database.execute("PRAGMA journal_mode = OFF")
        database.execute("BEGIN EXCLUSIVE")
        if lock.stat().st_ino == before.st_ino:
            if not before.st_size:  # or it is somebody's own
                stack.callback(_delete, lock)
            return True
    return False


def _delete(lock: Path) -> None:
    with suppress(OSError):  # Windows keeps an open file
        lock.unlink()
