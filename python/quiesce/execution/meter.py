"""Device time: what each job is charged, and the cap on their sum."""

from __future__ import annotations

import math
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from quiesce.errors import CapError
from quiesce.execution.billing import JOB_OVERHEAD, Billing, SessionClock
from quiesce.storage.journal import Checkpoint, Journal

ENTRY = "usage"  # its key in a journal
_SESSION = "session"  # the key of the charge for a session's time between jobs
_HEADROOM = 2.0  # times its estimate: the least that a job is allowed, unless it runs alone
_AWAITED = 32  # jobs whose service is asked again
_PATIENCE = 5  # seconds to wait for a service's figure, when the cap is near

Report = Callable[[], float | None]  # asks the service what a job cost


class _Totals(NamedTuple):
    """The seconds of one run."""

    charged: float
    reported: float  # by the service, for the jobs that it has priced
    estimated: float  # by us, for the same jobs


class Meter:
    """All that one estimator has spent. `name` is the option that set the `limit`."""

    def __init__(
        self, limit: float = math.inf, name: str = "max_seconds", billing: Billing | None = None
    ) -> None:
        self.limit, self.name = limit, name
        self.billing = billing or Billing()
        self.shots_are_sized = True  # false where a budget of shots stands for a precision
        self._clock = SessionClock() if self.billing.by_wall_clock else None
        self._lock = threading.RLock()
        self._totals: dict[str, _Totals] = {}  # by run
        self._spare: dict[tuple[str, str], float] = {}  # what jobs in flight may take besides
        self._awaited: deque[tuple[Bill, str, Report]] = deque(maxlen=_AWAITED)

    def __deepcopy__(self, memo: dict) -> Meter:
        return self  # a copy of an estimator must not get a budget of its own

    def __reduce__(self) -> tuple:
        return Meter, (self.limit, self.name, self.billing), {"_totals": dict(self._totals)}

    @property
    def capped(self) -> bool:
        return self.limit < math.inf

    @property
    def seconds(self) -> float:
        with self._lock:
            return math.fsum(run.charged for run in self._totals.values())

    @property
    def left(self) -> float:
        with self._lock:
            idle = self._clock.idle_seconds if self._clock else 0.0
            return max(self.limit - self.seconds - idle, 0.0)

    @property
    def price_ratio(self) -> float:
        """How much more than our estimates the service has charged so far."""
        with self._lock:
            reported = sum(run.reported for run in self._totals.values())
            estimated = sum(run.estimated for run in self._totals.values())
        return max(reported / estimated, 1.0) if estimated else 1.0

    @property
    def markup(self) -> float:
        """The seconds under the cap that each estimated second needs."""
        return self.price_ratio * self.billing.margin

    def price(self, jobs: Sequence[float]) -> float:
        """The seconds of a budget that jobs with these estimates need, all in flight at once."""
        allowances = [estimate * self.markup for estimate in jobs]
        if self.billing.ends_jobs:
            allowances = list(map(math.ceil, allowances))
        between = self.billing.planned_job_seconds - JOB_OVERHEAD
        return math.fsum(allowances) + between * len(jobs)

    def count(self, entries: Iterable[dict[str, Any]]) -> None:
        """Take in runs' entries. One that is known already is not counted twice."""
        with self._lock:
            for entry in entries:
                charges = entry["charges"].values()
                known = [c for c in charges if c["reported"] and c["whole"]]
                self._totals[entry["id"]] = _Totals(
                    charged=math.fsum(c["seconds"] for c in charges),
                    reported=math.fsum(c["seconds"] for c in known),
                    estimated=math.fsum(c["estimate"] for c in known),
                )

    def refresh(self) -> None:
        """Ask again about the jobs that a service had not priced when they ended."""
        for bill, key, report in list(self._awaited):
            seconds = report()
            if seconds is not None:
                with self._lock:
                    bill.amend(key, seconds=seconds, reported=True)

    def catch_up(self, estimate: float = 0.0) -> None:
        """Fetch and save the service's prices. Wait briefly if `estimate` may depend on them."""
        for _ in range(_PATIENCE):
            self.refresh()
            unpriced = self._save_prices()
            near_the_cap = self.left < _HEADROOM * (estimate + unpriced)
            if not (unpriced and estimate and near_the_cap):
                return
            time.sleep(1)

    def _save_prices(self) -> float:
        """Stop asking about the jobs that have a price. Returns the others' estimated seconds."""
        unpriced = 0.0
        for item in list(self._awaited):
            bill, key, _ = item
            if bill.charges[key]["reported"]:
                with suppress(ValueError):  # another thread came first
                    self._awaited.remove(item)
                bill.save()
            else:
                unpriced += bill.charges[key]["seconds"]
        return unpriced

    def fits(self, estimate: float) -> bool:
        return not self.capped or estimate * self.markup <= self.left

    def check(self, estimate: float, what: str) -> None:
        if not self.fits(estimate):
            raise self.refusal(estimate, what)

    def check_budget(self, seconds: float) -> None:
        if seconds > self.left:
            raise CapError(
                f"seconds={seconds:g} is more than the {duration(self.left)} left of "
                f"{self.name}={self.limit:g}. Ask for fewer seconds, or raise {self.name}."
            )

    def refusal(self, estimate: float, what: str) -> CapError:
        return CapError(
            f"{self.shortfall(estimate, what)}, so it was not submitted. "
            f"Ask for fewer shots or less precision, or raise {self.name}."
        )

    def shortfall(self, estimate: float, what: str) -> str:
        need = f"{what} needs about {duration(estimate * self.price_ratio)} of device time"
        if self.billing.ends_jobs:
            safe = duration(math.ceil(estimate * self.markup))
            need += f" ({safe} with a margin, since a job that reaches the cap loses its shots)"
        return f"{need}, and {duration(self.left)} of {self.name}={self.limit:g} is left"


class Bill:
    """One run's charges, by job. A job that no service has priced is charged its estimate."""

    def __init__(self, meter: Meter | None = None) -> None:
        self.meter = meter or Meter()
        self.entry: dict[str, Any] = {"id": uuid.uuid4().hex, "charges": {}}
        self._file: Journal | None = None
        self._slack = _HEADROOM
        self.budget = math.inf  # the run's `seconds`
        self._unneeded = 0.0  # of the budget, for each estimated second of the present round

    def resume(self, journal: Journal) -> None:
        """Go on from what `journal` has been charged, and write further charges there."""
        self.entry = journal.get(ENTRY) or self.entry
        self.meter.count([self.entry])
        if isinstance(journal, Checkpoint):
            self._file = journal
        else:  # in memory the entry is shared, and the journal's shots need not stay alive
            journal.put(ENTRY, self.entry)

    @property
    def charges(self) -> dict[str, dict[str, Any]]:
        return self.entry["charges"]

    @property
    def seconds(self) -> float:
        with self.meter._lock:
            return math.fsum(charge["seconds"] for charge in self.charges.values())

    @property
    def has_budget(self) -> bool:
        return self.budget < math.inf

    @property
    def left(self) -> float:
        """The part of the budget that is neither charged nor allowed to a job in flight."""
        with self.meter._lock:
            spare = self.meter._spare.items()
            held = sum(seconds for (run, _), seconds in spare if run == self.entry["id"])
            return max(self.budget - self.seconds - held, 0.0)

    def refusal(self, seconds: float, what: str) -> CapError:
        return CapError(
            f"{what} needs about {duration(seconds)} of device time, and {duration(self.left)} "
            f"of seconds={self.budget:g} is left, so it was not submitted."
        )

    def save(self) -> None:
        if self._file:
            with self.meter._lock:
                self._file.put(ENTRY, self.entry)

    def amend(self, key: str, **changes: Any) -> None:
        with self.meter._lock:
            self.charges[key] = {**self.charges.get(key, {}), **changes}
            self.meter.count([self.entry])

    @contextmanager
    def booked(self, key: str, price: float) -> Iterator[None]:
        """Charge for simulated work before it starts, so that no other thread takes its room."""
        with self.meter._lock:
            fresh = key not in self.charges
            if fresh:
                self.meter.check(price, "The next job")
                self.amend(key, seconds=price, estimate=price, reported=False, whole=True)
        try:
            yield
        except BaseException:
            if fresh:
                self.refund(key)
            raise
        if fresh:
            self.save()

    def expect(self, jobs: Sequence[float]) -> None:
        """Let the jobs of a round, with these estimates, share all the time that is left."""
        estimate = sum(jobs) or 1.0
        self._slack = max(self.meter.left / (estimate * self.meter.price_ratio), _HEADROOM)
        self._unneeded = max(self.left - self.meter.price(jobs), 0.0) / estimate

    def _share_of_budget(self, estimate: float) -> float:
        """The seconds that a job may take, such that no other job of its round has to wait."""
        need = estimate * self.meter.price_ratio
        if need > self.left + 1e-9:
            raise self.refusal(need, "The next job")
        least = math.ceil(estimate * self.meter.markup) if self.meter.billing.ends_jobs else need
        return min(least + estimate * self._unneeded, self.left)

    def reserve(self, key: str, estimate: float, *, whole_seconds: bool) -> float | None:
        """Charge for a job before it is sent. Returns the seconds that it may take.

        None means "not yet": near the cap, the jobs in flight have to show their price first.
        """
        meter = self.meter
        with meter._lock:
            need = estimate * meter.price_ratio
            allowed = math.inf
            if self.has_budget:  # which lies within the cap
                allowed = min(self._share_of_budget(estimate), meter.left)
                meter.check(estimate / meter.billing.margin, "The next job")
            elif meter.capped:
                free = meter.left - sum(meter._spare.values())
                least = estimate * meter.markup
                if whole_seconds:
                    least = math.ceil(least)
                if meter._spare and free < _HEADROOM * least:
                    return None
                if least > meter.left + 1e-9:
                    raise meter.refusal(estimate, "The next job")
                allowed = min(free, max(need * self._slack, _HEADROOM * least))
            if allowed < math.inf:
                allowed = math.floor(allowed + 1e-9) if whole_seconds else allowed
                meter._spare[self.entry["id"], key] = allowed - need
            if meter._clock:
                self._charge_session(meter._clock.start((self.entry["id"], key)))
            self.amend(key, seconds=need, estimate=estimate, reported=False, whole=True)
            self.save()
        return allowed

    def _charge_session(self, seconds: float) -> None:
        """Add time for which a session held the device and ran no job."""
        total = self.charges.get(_SESSION, {}).get("seconds", 0.0) + seconds
        self.amend(_SESSION, seconds=total, estimate=0.0, reported=False, whole=True)

    def owe(self, key: str, estimate: float) -> None:
        """Charge for a job that turns out to have been accepted, unless that is done already."""
        with self.meter._lock:
            if key not in self.charges:
                need = estimate * self.meter.price_ratio
                self.amend(key, seconds=need, estimate=estimate, reported=False, whole=True)
                self.save()

    def refund(self, key: str) -> None:
        """The job was not accepted."""
        with self.meter._lock:
            self.release(key)
            del self.charges[key]
            self.meter.count([self.entry])
            self.save()

    def release(self, key: str) -> None:
        """Free the room under the cap that a job held beyond its charge."""
        with self.meter._lock:
            if self.meter._clock:
                self.meter._clock.forget((self.entry["id"], key))
            self.meter._spare.pop((self.entry["id"], key), None)

    def settle(self, key: str, seconds: float | None, report: Report | None, whole: bool) -> None:
        """A job has ended. If the service gave no `seconds` yet, `report` may later."""
        with self.meter._lock:
            self.release(key)
            self.amend(key, whole=whole)
            if self.meter._clock:
                own = self.charges[key]["seconds"] if seconds is None else seconds
                self._charge_session(self.meter._clock.end((self.entry["id"], key), own))
            if seconds is not None:
                self.amend(key, seconds=seconds, reported=True)
                self.save()
            elif report:
                self.meter._awaited.append((self, key, report))


def duration(seconds: float) -> str:
    """A time in seconds, followed by minutes, hours or days if it is long."""
    decimals = 1 if seconds < 1000 else 0
    text = f"{seconds:,.{decimals}f} s"
    for size, unit in ((86_400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 2 * size:
            return f"{text} ({seconds / size:,.1f} {unit})"
    return text
