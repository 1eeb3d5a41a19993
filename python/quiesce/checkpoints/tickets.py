"""The id of each run, by which a later call or a later process takes over an unfinished one."""

from __future__ import annotations

import logging
import os
import threading
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from quiesce.checkpoints.identity import Request
from quiesce.errors import RecordError
from quiesce.execution.control import Control
from quiesce.storage import home
from quiesce.storage.home import Listing, Stage
from quiesce.storage.locks import is_locked
from quiesce.workflow.job import Ticket

_LOG = logging.getLogger("quiesce")
_LOCK = threading.RLock()
# This process's runs whose results the user may still read, and those at work that nobody awaits.
_CLAIMED: dict[str, RunTicket] = {}
_ABANDONED: list[RunTicket] = []
_KEPT = 16  # abandoned runs that have ended

if hasattr(os, "register_at_fork"):  # their threads stay with the parent
    os.register_at_fork(after_in_child=_ABANDONED.clear)
    os.register_at_fork(after_in_child=_CLAIMED.clear)


class RunTicket(Ticket):
    """One call to `run`, `extend` or `resume`. A run on a real device is listed in the home folder.

    Args:
        key: Equal for calls that ask for the same run.
        owner: Tells the calls of one estimator from those of another.
        checkpoint: The program's own, if it names one.
    """

    def __init__(
        self,
        request: Request,
        control: Control,
        key: str,
        owner: str,
        checkpoint: Path | None,
        *,
        is_paid: bool,
    ) -> None:
        super().__init__(control, is_paid=is_paid)
        self.request, self.key, self.owner, self.checkpoint = request, key, owner, checkpoint
        self.listing: Listing | None = None
        self.number: int | None = None  # its place among the estimator's runs, once it is open
        self.replaced: list[RunTicket] = []

    def take_over(self, listing: Listing | None = None) -> None:
        """Take the place of the run that is listed so, or else of any unfinished one like this."""
        with _LOCK:
            for other in list(_CLAIMED.values()):
                if other.interrupted and (other.key == self.key or self._needs_file_of(other)):
                    other.abandon()
            alike = [other for other in _ABANDONED if other.key == self.key]
            self._replace([other for other in alike if not other.listing])
            self._replace(list(filter(self._needs_file_of, _ABANDONED)))
            if self.is_paid:
                self.listing = listing or self._unfinished({other.id for other in alike})
                self.id = self.listing.id if self.listing else self.id
                _CLAIMED[self.id] = self
                # A program may ask for the same run several times, and each call takes one.
                self._replace([other for other in _ABANDONED if other.id == self.id])

    def _needs_file_of(self, other: RunTicket) -> bool:
        shared = self.checkpoint is not None and other.checkpoint == self.checkpoint
        return shared and other.owner != self.owner

    def _replace(self, others: list[RunTicket]) -> None:
        self.replaced += others
        for other in others:
            _ABANDONED.remove(other)
            other.control.stop()

    def _unfinished(self, abandoned_here: set[str]) -> Listing | None:
        for listing in home.unfinished(self.key):
            if listing.id in _CLAIMED or not listing.journal.exists():
                continue
            if listing.checkpoint:
                return listing
            if home.is_awaited_elsewhere(listing):
                continue
            # A notebook keeps the lock after Ctrl-C. To be refused is better than to pay again.
            given_up = listing.id in abandoned_here or listing.process is None
            if given_up or not is_locked(listing.journal):
                _LOG.warning(
                    "Going on with the unfinished run %s, begun at %s, so that no shot is paid for "
                    "twice. To measure afresh next time, delete it with `quiesce clear`.",
                    listing.id,
                    listing.start_time,
                )
                return listing
        return None

    def list_run(self, backends: list[str]) -> None:
        """Before the first shot: without the listing, nothing could find the journal again."""
        pubs = self.request.pubs
        values = sum(pub.estimand.places.size for pub in pubs)
        listing = Listing(
            id=self.id,
            key=self.key,
            started=datetime.now(UTC).astimezone().isoformat(),
            backends=backends,
            description=f"{_counted(len(pubs), 'pub')}, {_counted(values, 'value')}",
            stage=Stage.PLANNED,
            bill=self.control.bill.entry["id"],
            checkpoint=str(self.checkpoint) if self.checkpoint else None,
            number=(self.number or 0) if self.checkpoint else 0,
        )
        if self.listing and self.listing.bill == listing.bill:
            listing = self.listing
        try:
            listing = replace(listing, process=home.this_process())
            home.write(listing)
            self.listing = listing
        except OSError as error:
            if not self.checkpoint:
                raise no_home(error) from None

    def reach(self, stage: Stage) -> None:
        with _LOCK, suppress(OSError):  # the journal is what counts
            if self.listing and self.listing.stage not in (stage, Stage.COMBINED):
                self.listing = replace(self.listing, stage=stage)
                (home.finish if stage is Stage.COMBINED else home.write)(self.listing)

    def abandon(self) -> None:
        with _LOCK:
            if self.abandoned:
                return
            self.abandoned = True
            _CLAIMED.pop(self.id, None)
            if self.listing and self.listing.process and self.listing.stage != Stage.COMBINED:
                self.listing = replace(self.listing, process=None)
                with suppress(OSError):
                    home.write(self.listing)
            ended = [other for other in _ABANDONED if other.idle.is_set()]
            for other in ended[:-_KEPT]:
                _ABANDONED.remove(other)
            _ABANDONED.append(self)

    def deliver(self) -> None:
        with _LOCK:
            self.reach(Stage.COMBINED)
            _CLAIMED.pop(self.id, None)
            if self in _ABANDONED:
                _ABANDONED.remove(self)


def no_home(error: OSError) -> RecordError:
    return RecordError(
        f"Cannot keep the run's journal in {home.folder()}: {error.strerror or error}. Nothing was "
        "run. Set QUIESCE_HOME to a folder that can be written, or pass checkpoint=."
    )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)
