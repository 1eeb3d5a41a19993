"""Handing a job to a service exactly once, over a connection that may fail at any moment.

Before each request that costs money, the journal gets the tag that the request will carry. It
gets the job's id when the reply comes. So a tag without an id marks a job that the service may
have, and the service is searched for that tag before the job is sent again.
"""

from __future__ import annotations

import re
import time
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from quiesce.execution.control import Control
from quiesce.storage.journal import Journal

PAUSES = (0.2, 1.0, 3.0, 8.0, 15.0)  # seconds, before each further try
TAG_PREFIX = "quiesce-"
ID_SEPARATOR = " + "  # between the ids of the parts of a job
_STEADY = 10.0  # seconds: a wait that lasted this long before it failed starts the pauses afresh
_SEARCHES = 4  # after a lost reply, since a new job may take a moment to be listed
_SENDINGS = 2
_CLOCK_SKEW = 24 * 3600.0  # seconds by which our clock may be ahead of a service's
_BUSY = (408, 429)  # the statuses that ask a client to come back later

Search = Callable[[str, float], str | None]  # the id of the job with a tag, made after a Unix time
_T = TypeVar("_T")


def is_refusal(error: BaseException | None) -> bool:
    """Whether a service answered that it will not do what was asked."""
    while error is not None:  # clients wrap the error that holds the HTTP status
        response = getattr(error, "response", None)
        if isinstance(response, dict):  # AWS
            status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        else:
            status = getattr(error, "status_code", None) or getattr(response, "status_code", None)
        if isinstance(status, int):
            return 400 <= status < 500 and status not in _BUSY
        error = error.__context__
    return False


def patiently(
    ask: Callable[[], _T], control: Control, hopeless: Callable[[Exception], bool] = is_refusal
) -> _T:
    """Repeat a request that costs nothing, while its failure may be the connection's."""
    pauses = iter(PAUSES)
    while True:
        began = time.monotonic()
        try:
            return ask()
        except Exception as error:
            if time.monotonic() - began > _STEADY:
                pauses = iter(PAUSES)
            pause = next(pauses, None)
            if pause is None or hopeless(error):
                raise
        control.sleep(pause)


class Receipts:
    """The tags and ids of the service's jobs, or *parts*, that make up one of ours.

    Args:
        key: That of their entries in the journal, before the part's number.
        search: None if the service cannot be searched.
        whole_id: The id of our job, if it has one. Older checkpoints hold nothing else.
    """

    def __init__(
        self,
        journal: Journal,
        key: str,
        control: Control,
        search: Search | None,
        whole_id: str | None = None,
    ) -> None:
        self._journal, self._key, self._control = journal, key, control
        self._search, self._whole_id = search, whole_id
        self._parts: dict[int, dict[str, Any]] = {}
        self.in_doubt = False  # the service may have a part, and there is no way to ask

    @property
    def accepted(self) -> bool:
        """Whether the service is known to have any part."""
        return any("id" in receipt for receipt in self._parts.values())

    @property
    def outstanding(self) -> bool:
        """Whether it may have any."""
        return any(self._parts.values())

    def ids(self, count: int) -> list[str | None]:
        """The id of each part, or None if the service does not have it."""
        # Braket's provider joins the ids of its tasks with semicolons.
        known = re.split(f"{re.escape(ID_SEPARATOR)}|;", self._whole_id) if self._whole_id else []
        if self._whole_id and count == 1:
            known = [self._whole_id]
        for part in range(count):
            receipt = self._parts[part] = self._journal.get(f"{self._key} {part}") or {}
            if not receipt and len(known) == count:
                self._write(part, {"id": known[part]})
            elif receipt and "id" not in receipt:
                self._look_up(part)
        return [self._parts[part].get("id") for part in range(count)]

    def send(self, part: int, create: Callable[[str], Any], retrieve: Callable[[str], Any]) -> Any:
        """The job that `create` makes with a tag. If its reply is lost, `retrieve` gets the job."""
        self._control.check()
        tag = f"{TAG_PREFIX}{uuid.uuid4().hex[:16]}"
        self._write(part, {"tag": tag, "time": time.time()})
        try:
            self._journal.flush()
        except OSError:
            self._write(part, {})
            raise
        for tries_left in reversed(range(_SENDINGS)):
            try:
                job = create(tag)
                break
            except Exception as error:
                if self._search is None or is_refusal(error):
                    self._write(part, {})
                    raise
                if job_id := self._wait_for_listing(part):
                    job = patiently(partial(retrieve, job_id), self._control)
                    if job is None:  # it has failed already
                        raise
                    return job
                if self.in_doubt or not tries_left:
                    raise
        self._write(part, {"id": str(job.job_id())})
        return job

    def _wait_for_listing(self, part: int) -> str | None:
        for pause in PAUSES[:_SEARCHES]:
            self._control.sleep(pause)
            if job_id := self._look_up(part):
                return job_id
        return None

    def _look_up(self, part: int) -> str | None:
        if self._search is None:
            self.in_doubt = True
            return None
        receipt = self._parts[part]
        search = partial(self._search, receipt["tag"], receipt["time"] - _CLOCK_SKEW)
        try:
            job_id = patiently(search, self._control)
        except Exception as error:
            if not is_refusal(error):
                raise
            self.in_doubt = True  # the account may not list jobs
            return None
        if job_id:
            self._write(part, {"id": job_id})
        return job_id

    def _write(self, part: int, receipt: dict[str, Any]) -> None:
        self._parts[part] = receipt
        self._journal.put(f"{self._key} {part}", receipt)
