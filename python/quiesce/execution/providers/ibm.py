"""IBM's service, through Runtime's `Sampler`."""

from __future__ import annotations

import atexit
import math
import re
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any
from weakref import WeakKeyDictionary

from qiskit import QuantumCircuit
from qiskit.primitives.containers.sampler_pub import SamplerPub

from quiesce.circuits.structure import walk
from quiesce.errors import InputError
from quiesce.execution.billing import JOB_OVERHEAD
from quiesce.execution.providers.base import Provider, is_from
from quiesce.execution.providers.feedback import broadcast_load
from quiesce.execution.providers.receipts import TAG_PREFIX, Search

_ENDINGS = ("RuntimeJobFailureError", "RuntimeJobMaxTimeoutError", "RuntimeInvalidStateError")
_LONGEST_JOB = 3 * 3600  # seconds
_LONGEST_REASON = 500
_MOST_TAGS = 8  # of a job
# A job's tag and time limit are set in its sampler's options, which several runs may share.
_SENDING: WeakKeyDictionary[Any, threading.Lock] = WeakKeyDictionary()


def is_runtime(item: Any, *names: str) -> bool:
    return is_from(item, "qiskit_ibm_runtime", *names)


def is_fake(backend: Any) -> bool:
    """Whether this is a mere snapshot of an IBM device, with no way of its own to run circuits."""
    module = sys.modules.get("qiskit_ibm_runtime.fake_provider.fake_backend")
    return (
        module is not None
        and isinstance(backend, module.FakeBackendV2)
        and getattr(backend.run, "__func__", None) is module.FakeBackendV2.run
    )


def device_of(backend: Any) -> Any:
    """The backend behind a `Batch` or a `Session`; anything else as it is."""
    return backend._backend if is_runtime(backend, "Session") else backend


def is_dedicated(mode: Any) -> bool:
    """Whether this is a `Session`, which is billed by the wall clock. A `Batch` is not."""
    return is_runtime(mode, "Session") and not is_runtime(mode, "Batch")


def check_repetition_delay(backend: Any, seconds: float | None) -> None:
    """Refuse a `rep_delay` that the device does not take. The client sends it unchecked."""
    if seconds is None or not (is_runtime(backend, "IBMBackend") or is_fake(backend)):
        return
    configuration = backend.configuration()
    if not getattr(configuration, "dynamic_reprate_enabled", False):
        raise InputError(f"{backend.name} has a fixed wait between shots. Leave rep_delay unset.")
    low, high = getattr(configuration, "rep_delay_range", (0, math.inf))
    nearest = min(max(seconds, low), high)
    if not math.isclose(seconds, nearest):  # the range was converted from microseconds
        raise InputError(
            f"rep_delay={seconds:g} is outside the range of {backend.name}. Give a number of "
            f"seconds from {low:g} to {high:g}."
        )


def plain_sampler(mode: Any) -> Any:
    from qiskit_ibm_runtime import Sampler

    sampler = Sampler(mode=mode)
    sampler.options.twirling.enable_gates = sampler.options.twirling.enable_measure = False
    sampler.options.dynamical_decoupling.enable = False
    return sampler


def option(sampler: Any, *path: str) -> Any:
    """One of Runtime's options, or None if the sampler has no such option or leaves it unset."""
    value = getattr(sampler, "options", None)
    for name in path:
        value = getattr(value, name, None)
    return value if isinstance(value, bool | int | float | str) else None


def check_options(sampler: Any) -> None:
    if option(sampler, "twirling", "enable_gates") or option(sampler, "twirling", "enable_measure"):
        raise InputError(
            "The sampler's own twirling is on, and would change the shots that quiesce counts on. "
            "Turn it off, and use the estimator's twirling= and readout=."
        )
    if option(sampler, "execution", "meas_type") not in (None, "classified"):
        raise InputError("quiesce needs bits. Set the sampler's meas_type to 'classified'.")
    if option(sampler, "execution", "init_qubits") is False:
        raise InputError(
            "With init_qubits=False, a shot starts where the last one ended. Set it to True."
        )


class IBMProvider(Provider):
    """A sampler whose jobs go to a real device."""

    is_hardware = is_paid = takes_limit = True

    def __init__(self, sampler: Any) -> None:
        super().__init__(sampler)
        limit = option(sampler, "max_execution_time")
        limit = limit or option(sampler, "environment", "max_execution_time")
        if limit:
            self.job_seconds = min(self.job_seconds, limit * 2 / 3 - JOB_OVERHEAD)
        if self.job_seconds <= 0:
            raise InputError(
                f"The sampler's max_execution_time={limit} may end a job before its shots, since "
                f"loading one takes about {JOB_OVERHEAD:g} s. Raise it."
            )

    def admit(self, circuit: QuantumCircuit) -> float:
        waits = "delay" in circuit.count_ops() or circuit.has_control_flow_op()
        if waits and any(i.name == "delay" and i.is_parameterized() for i, _ in walk(circuit)):
            raise InputError(
                "A delay's length is a parameter, which cannot be sent to IBM. "
                "Bind it first, with one pub for each length."
            )
        return broadcast_load(circuit)

    @contextmanager
    def limited(self, seconds: float) -> Iterator[None]:
        with _SENDING.setdefault(self.sampler, threading.Lock()):
            options = self.sampler.options
            before, own = options.max_execution_time, option(self.sampler, "max_execution_time")
            if seconds < (own or _LONGEST_JOB):
                options.max_execution_time = int(seconds)
            try:
                yield
            finally:
                options.max_execution_time = before

    def _run_sampler(self, pubs: Sequence[SamplerPub], shots: int, tag: str) -> Any:
        environment = self.sampler.options.environment
        before = environment.job_tags
        if self.search:
            environment.job_tags = [*(before or ()), tag]
        try:
            return self.sampler.run(pubs, shots=shots)
        finally:
            environment.job_tags = before

    @property
    def search(self) -> Search | None:
        tags = self.sampler.options.environment.job_tags or ()
        own = [tag for tag in tags if not tag.startswith(TAG_PREFIX)]
        return self._find if len(own) < _MOST_TAGS else None

    def _find(self, tag: str, since: float) -> str | None:
        backend = self.sampler.backend()
        jobs = backend.service.jobs(limit=1, job_tags=[tag], instance=backend._instance)
        return jobs[0].job_id() if jobs else None

    def hold(self) -> AbstractContextManager:
        check_options(self.sampler)  # they can be set at any time
        delay = option(self.sampler, "execution", "rep_delay")
        check_repetition_delay(self.sampler.backend(), delay)
        stack = ExitStack()
        if is_runtime(session := getattr(self.sampler, "mode", None), "Session"):
            stack.callback(_Closer.of(session).hold())
        return stack

    def reason(self, error: BaseException) -> str:
        """The service's own words, which hold no credentials."""
        text = str(getattr(error, "message", error))
        if type(error).__name__ not in _ENDINGS:  # of a refused request, only the answer's body
            codes = re.findall(r'"code":\s*"?(\w+)', text)
            messages = re.findall(r'"message":\s*"((?:[^"\\]|\\.)*)"', text)
            text = " ".join([*(f"Error code {code};" for code in codes[:1]), *messages[:1]])
        return super().reason(error) + f": {text[:_LONGEST_REASON]}" * bool(text)


class _Closer:
    """Stands in for a session's `close`, and puts it off until the runs begun in it have ended.

    Runtime's Estimator has submitted its one job by the time that `run` returns. Ours has later
    rounds, which depend on the first, and a closed session takes no job.
    """

    _lock = threading.RLock()

    def __init__(self, session: Any) -> None:
        self._session, self._close = session, session.close
        self._runs, self._asked = 0, False

    @classmethod
    def of(cls, session: Any) -> _Closer:
        with cls._lock:
            if not isinstance(session.close, cls):
                session.close = cls(session)
            return session.close

    def __call__(self) -> None:
        with self._lock:
            self._asked = True
            if self._runs:
                atexit.register(self._close_quietly)  # an open session costs money
                return
        self._close()

    def hold(self) -> Any:
        """Returns the function that lets go."""
        with self._lock:
            if self._asked or not self._session._active:
                kind = type(self._session).__name__
                raise InputError(
                    f"The {kind} is closed, so nothing was submitted. Call run() inside its "
                    f"`with` block, or make an estimator on a new {kind} or on the backend."
                )
            self._runs += 1
        return self._release

    def _release(self) -> None:
        with self._lock:
            self._runs -= 1
            due = self._asked and not self._runs
        if due:
            self._close_quietly()

    def _close_quietly(self) -> None:
        atexit.unregister(self._close_quietly)
        with suppress(Exception):  # no reason to lose a result: the service ends an idle session
            self._close()
