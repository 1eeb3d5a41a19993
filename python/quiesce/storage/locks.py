"""One user at a time for a file, among threads and processes alike."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from quiesce.errors import RecordError

_PATIENCE = 3.0  # seconds; a cancelled job takes a moment to let go


@contextmanager
def exclusively(path: Path) -> Iterator[None]:
    """Lock an empty file beside `path`. The system frees the lock if we are killed."""
    import filelock  # here, so that a run with no checkpoint does not wait for it

    marker = path.with_name(f"{path.name}.lock")
    lock = filelock.FileLock(marker, timeout=_PATIENCE)
    try:
        if path.parent.is_dir():  # filelock would make a misspelt folder
            lock.acquire()
    except filelock.Timeout:
        raise RecordError(
            f"Another estimator is running on the checkpoint {path}, so nothing was run. "
            "Wait for its job or cancel it, and run again: no shot will be repeated."
        ) from None
    except OSError:
        pass  # where no lock can be made no entry can be written, and that is reported
    try:
        yield
    finally:
        with suppress(OSError):  # Windows keeps an open file, which filelock then deletes
            if lock.is_locked and not marker.stat().st_size:
                marker.unlink()
        lock.release()
