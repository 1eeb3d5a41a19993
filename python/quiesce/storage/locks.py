"""One user at a time for a file, among threads and processes alike."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from quiesce.errors import RecordError

_PATIENCE = 3.0  # seconds; a cancelled job takes a moment to let go


@contextmanager
def exclusively(path: Path, patience: float | None = None) -> Iterator[None]:
    """Lock an empty file beside `path`. The system frees the lock if we are killed."""
    import filelock  # here, so that a run with no checkpoint does not wait for it

    marker = path.with_name(f"{path.name}.lock")
    timeout = _PATIENCE if patience is None else patience
    lock = filelock.FileLock(marker, timeout=timeout, thread_local=False)
    try:
        if path.parent.is_dir():  # filelock would make a misspelt folder
            lock.acquire()
    except filelock.Timeout:
        raise RecordError(
            f"Another estimator is running on the checkpoint {path}, so nothing was done. "
            "Wait for its job, or end the program or notebook that runs it, and try again: no "
            "shot will be repeated."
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


def is_locked(path: Path) -> bool:
    try:
        with exclusively(path, patience=0):
            return False
    except RecordError:
        return True


class SharedLock:
    """`exclusively`, for all the runs of one estimator. The last to leave frees the file."""

    def __init__(self, path: Path) -> None:
        self._path, self._holders = path, 0
        self._counting, self._held = threading.Lock(), ExitStack()

    def __enter__(self) -> None:
        with self._counting:
            if not self._holders:
                self._held.enter_context(exclusively(self._path))
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._counting:
            self._holders -= 1
            if not self._holders:
                self._held.close()

    def __reduce__(self) -> tuple:
        return SharedLock, (self._path,)


class ThreadLock:
    """A lock whose copy is a fresh one, so that its owner can be copied or pickled."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple:
        return ThreadLock, ()
