"""What a `BackendV2` of no known vendor may do with its jobs and results."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import JobStatus, Options
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator

import quiesce as qs
from quiesce.execution.limits import job_count
from tests.vendors.support import LABELS, first, ideal, lopsided
from tests.workloads import ghz


class Vendor(GenericBackendV2):
    """`report` turns a circuit's outcomes, as bit strings, into the data of its result."""

    max_circuits = 10

    def __init__(self, report=lambda shots: {"memory": shots}, failing=()):
        super().__init__(3, seed=0, noise_info=False)
        self.report, self.failing, self.jobs, self.sizes = report, failing, [], []

    @classmethod
    def _default_options(cls):
        options = Options(shots=100)
        options.set_validator("shots", (20, 2000))
        return options

    def run(self, circuits, *, shots, memory):
        number = len(self.jobs)
        self.set_options(shots=shots)  # validates them
        result = AerSimulator().run(
            circuits, shots=shots, memory=True, seed_simulator=10**6 * number
        )
        experiments = [
            SimpleNamespace(
                success=number not in self.failing,
                data=SimpleNamespace(**self.report(result.result().get_memory(index))),
            )
            for index in range(len(circuits))
        ]
        job = SimpleNamespace(
            job_id=lambda: str(number),
            status=lambda: JobStatus.DONE,
            result=lambda: SimpleNamespace(results=experiments),
        )
        self.jobs.append(job)
        self.sizes.append(shots * len(circuits))
        return job

    def retrieve_job(self, job_id):
        return self.jobs[int(job_id)]


def counted(shots):
    return dict(zip(*(part.tolist() for part in np.unique(shots, return_counts=True)), strict=True))


@pytest.mark.parametrize(
    "report",
    [
        lambda shots: {"memory": shots},
        lambda shots: {"memory": [" ".join(shot) for shot in shots]},
        lambda shots: {"memory": [hex(int(shot, 2)) for shot in shots]},
        lambda shots: {"counts": counted(shots), "memory": None},
        lambda shots: {"counts": counted(shots[1:])},  # as if rounded from probabilities
    ],
)
@pytest.mark.parametrize("through_sampler", [False, True])
def test_every_way_to_write_outcomes(report, through_sampler):
    backend, circuit = Vendor(report), lopsided()
    options = {"sampler": BackendSamplerV2(backend=backend)} if through_sampler else {}
    result = first(backend, circuit, LABELS, shots=20_000, twirling=False, readout=False, **options)
    assert result.data.evs == pytest.approx(ideal(circuit), abs=0.07)


@pytest.mark.parametrize(
    ("report", "cause"),
    [
        (lambda shots: {"memory": shots[:10]}, "returned 10 of"),
        (lambda shots: {"counts": {}}, "returned 0 of"),
        (lambda shots: {"memory": ["0x11"] * len(shots)}, "more than 2 bits"),
    ],
)
def test_results_that_are_not_the_shots_asked_for_give_no_value(report, cause):
    with pytest.raises(qs.QuiesceError, match=cause):
        first(Vendor(report), ghz(2), "ZZ")


@pytest.mark.parametrize(("shots", "twirling"), [(200, True), (9000, False)])
def test_the_range_of_shots_is_kept(shots, twirling):
    backend = Vendor()
    result = first(backend, ghz(2), "YY", shots=shots, twirling=twirling, readout=twirling)
    assert result.data.evs == -1
    assert sum(backend.sizes) == shots


def test_only_the_part_that_failed_is_paid_for_again(tmp_path):
    backend, options = Vendor(failing=[1]), {"shots": 1000, "checkpoint": tmp_path / "run"}
    with pytest.raises(qs.QuiesceError, match="failed a circuit"):
        first(backend, ghz(2), "YY", **options)
    assert first(backend, ghz(2), "YY", **options).data.evs == -1
    assert len(backend.jobs) > 3
    assert sum(backend.sizes) == 1000 + backend.sizes[1]


@given(st.lists(st.tuples(st.integers(1, 30), st.floats(0.01, 1)), min_size=1, max_size=6))
def test_no_job_is_overfull(packs):
    count = job_count([units for units, _ in packs], [[load] for _, load in packs])
    cards = [load for units, load in packs for _ in range(units)]
    assert max(sum(cards[job::count]) for job in range(count)) <= 1 + 1e-8
