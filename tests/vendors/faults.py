"""A run on each vendor's stand-in, with one fault at a chosen call to the service or write."""

import threading
from collections import Counter
from contextlib import suppress

import quiesce as qs
from quiesce.storage import home
from quiesce.storage.journal import CheckpointFile, Unwritable
from tests.workloads import ghz

PUBS, VALUES = [(ghz(2), ["XX", "YY"])], [1, -1]  # certain, unless shots and flips are mixed up
KINDS = ("kill", "kill after", "error", "error after")  # "after" the step has had its effect


class Killed(BaseException):
    pass


class Faults:
    """Counts the steps by name, since threads take them in any order.

    A killed process takes no further step, so from then on every one fails.
    """

    def __init__(self, monkeypatch):
        self._monkeypatch, self._lock = monkeypatch, threading.Lock()
        self.arm(None)
        transaction = CheckpointFile._transaction
        write = self._step("write", lambda *both: transaction(*both), Unwritable("disk is full"))

        def begin(file, kind="DEFERRED"):
            return write(file, kind) if kind == "IMMEDIATE" else transaction(file, kind)

        monkeypatch.setattr(CheckpointFile, "_transaction", begin)
        monkeypatch.setattr(home, "write", self._step("list", home.write, OSError("disk is full")))

    def arm(self, step, kind=None):
        self.counts, self._fault, self._kind = Counter(), step, kind
        self.dead = self.struck = False

    def watch(self, service, error, *names):
        for name in names:
            self._monkeypatch.setattr(
                service, name, self._step(name, getattr(service, name), error)
            )

    def _step(self, name, take, error):
        def step(*arguments, **options):
            with self._lock:
                if self.dead:
                    raise error if name == "list" else Killed  # a run that ends updates the list
                self.counts[name] += 1
                strikes = (name, self.counts[name]) == self._fault
                if strikes:
                    self.struck, self.dead = True, self._kind.startswith("kill")
                    if self._kind.endswith("after"):
                        take(*arguments, **options)
                    raise Killed if self.dead else error
            return take(*arguments, **options)

        return step


def check_every_fault(faults, start, paying, kind):
    """`start()` resets the service, and gives a backend, options, and a function for the bill.

    `paying` names the call that costs money. Only after that one does a lost reply differ from a
    lost request. A stopped run goes on by turns through `resume` and through the same program.
    """

    def run(backend, options):
        return qs.Estimator(backend, "none", seed=0, **options).run(PUBS)

    backend, options, bill = start()
    faults.arm(None)
    job = run(backend, options)
    (whole,) = job.result()
    assert whole.data.evs.tolist() == VALUES
    expected, seconds = bill(), job.usage()
    assert len(expected) > 1
    names = [paying] if kind.endswith("after") else list(faults.counts)
    steps = [(name, n + 1) for name in names for n in range(faults.counts[name])]
    for turn, step in enumerate(steps):
        backend, options, bill = start()
        faults.arm(step, kind)
        job, result = run(backend, options), None
        with suppress(Killed, qs.QuiesceError):
            (result,) = job.result()
        job._ticket.idle.wait()
        assert faults.struck, step
        faults.arm(None)
        if kind.startswith("error") and step[0] not in ("write", "list"):
            assert result is not None, step  # one failed request stops no run
        if result is None:
            job = qs.resume(job.job_id(), backend) if turn % 2 and bill() else run(backend, options)
            (result,) = job.result()
        assert result.data.evs.tolist() == VALUES, step
        assert result.data.stds.tolist() == whole.data.stds.tolist(), step
        assert bill() == expected, step
        assert job.usage() == seconds, step
