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
_CLAIMED: set[str] = set()
_ABANDONED: list[RunTicket] = []
_KEPT = 16  # abandoned runs that have ended

if hasattr(os, "register_at_fork"):  # their threads stay with the parent
    os.register_at_fork(after_in_child=_ABANDONED.clear)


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
            self.replaced = [other for other in _ABANDONED if self._displaces(other)]
            for other in self.replaced:
                _ABANDONED.remove(other)
                other.control.stop()
            if self.is_paid:
                self.listing = listing or self._unfinished()
                self.id = self.listing.id if self.listing else self.id
                _CLAIMED.add(self.id)

    def _displaces(self, other: RunTicket) -> bool:
        if self.checkpoint and other.checkpoint == self.checkpoint and other.owner != self.owner:
            return True  # it holds the file
        return other.key == self.key

    def _unfinished(self) -> Listing | None:
        replaced = {other.id for other in self.replaced}
        for listing in home.unfinished(self.key):
            if listing.id in _CLAIMED or not listing.journal.exists():
                continue
            if listing.checkpoint:
                return listing
            if home.is_awaited_elsewhere(listing):
                continue
            if listing.id in replaced or not is_locked(listing.journal):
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
            _CLAIMED.discard(self.id)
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
            _CLAIMED.discard(self.id)
            if self in _ABANDONED:
                _ABANDONED.remove(self)


def no_home(error: OSError) -> RecordError:
    return RecordError(
        f"Cannot keep the run's journal in {home.folder()}: {error.strerror or error}. Nothing was "
        "run. Set QUIESCE_HOME to a folder that can be written, or pass checkpoint=."
    )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)
