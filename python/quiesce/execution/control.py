"""A running job's link with its user."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager

from quiesce.execution.meter import Bill, Meter

Progress = Callable[[str, int, int], None]


class Control:
    """Progress and charges go out through it, and the requests to stop come in."""

    def __init__(self, progress: Progress | None = None, meter: Meter | None = None) -> None:
        self.bill = Bill(meter)
        self.progress: Progress = progress or (lambda stage, done, total: None)
        self.cancelled = False  # the device's jobs are to be cancelled too
        self.resting = threading.Event()  # there is nothing to do but wait for devices
        self.on_submitted: Callable[[], None] = lambda: None  # a device has accepted a job
        self._stopped = threading.Event()
        self._lock = threading.Lock()
        self._hooks: list[Callable[[], None]] = []
        self._sending: set[str] = set()
        self._waiting: set[str] = set()

    @property
    def stopped(self) -> bool:
        return self._stopped.is_set()

    def check(self) -> None:
        if self.cancelled:
            raise CancelledError
        if self.stopped:
            raise CancelledError("The job was interrupted, and a later one has taken its place.")

    def sleep(self, seconds: float) -> None:
        self._stopped.wait(seconds)
        self.check()

    def cancel(self) -> None:
        self.cancelled = True
        self.stop()

    def stop(self) -> None:
        """End the work, and leave the device's jobs to go on."""
        with self._lock:
            self._stopped.set()
            hooks = list(self._hooks)
        for hook in hooks:
            hook()

    @contextmanager
    def on_stop(self, hook: Callable[[], None]) -> Iterator[None]:
        with self._lock:
            self._hooks.append(hook)
        try:
            yield
        finally:
            with self._lock:
                self._hooks.remove(hook)

    def sending(self, devices: Iterable[str]) -> None:
        """A round begins on these devices, each named by its key in the journal."""
        with self._lock:
            self._sending, self._waiting = set(devices), set()
            self.resting.clear()

    def sent(self, device: str, *, waiting: bool) -> None:
        """A device has all the jobs that it can be given. Unless `waiting`, they have ended."""
        with self._lock:
            self._sending.discard(device)
            if waiting:
                self._waiting.add(device)
            else:
                self._waiting.discard(device)
            if self._sending or not self._waiting:
                self.resting.clear()
            else:
                self.resting.set()
