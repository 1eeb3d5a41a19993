import os
import random
import secrets
import tempfile
import uuid
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

# Qiskit would otherwise fork a pool for lists of circuits, inside pytest's own workers.
os.environ.setdefault("QISKIT_PARALLEL", "FALSE")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # Aer's idle threads would spin
os.environ.setdefault("MPLBACKEND", "Agg")
# No test may write to the real home folder, not even in a fixture that outlives one test.
_HOME = tempfile.TemporaryDirectory(prefix="quiesce-home-")
os.environ["QUIESCE_HOME"] = _HOME.name

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


_ENTROPY, _PROCESS = random.Random(0), os.getpid()


def _repeatable_bits(count):
    """In place of the system's entropy. A forked process still gets its own."""
    return (_ENTROPY if os.getpid() == _PROCESS else random.SystemRandom()).getrandbits(count)


# So a test that gives no seed draws the same numbers in every run, and cannot fail by chance.
secrets.randbits = np.random.bit_generator.randbits = _repeatable_bits


@pytest.fixture(scope="session", autouse=True)
def seeded_aer():
    from qiskit_aer.backends.aerbackend import AerBackend

    unseeded = AerBackend.run

    def run(backend, *circuits, **options):
        if options.get("seed_simulator") is None and backend.options.seed_simulator is None:
            options["seed_simulator"] = _repeatable_bits(31)
        return unseeded(backend, *circuits, **options)

    AerBackend.run = run


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    _ENTROPY.seed(item.nodeid + os.environ.get("TEST_ENTROPY", ""))


def pytest_configure(config):
    # A test expects the warnings that it should get. See tests/warned.py.
    config.addinivalue_line("filterwarnings", "error::quiesce.QuiesceWarning")


@pytest.fixture(autouse=True)
def home(monkeypatch):
    """Each test has a home of its own, so that none takes over another's unfinished run."""
    folder = Path(_HOME.name, uuid.uuid4().hex)
    monkeypatch.setenv("QUIESCE_HOME", str(folder))
    monkeypatch.setattr("quiesce.execution.providers.receipts.PAUSES", (0, 0, 0))
    return folder


def _fake(name):
    from tests.versions import fake

    return fake(name)


@pytest.fixture(scope="session")
def torino():
    return _fake("FakeTorino")


@pytest.fixture(scope="session")
def fez():
    return _fake("FakeFez")


@pytest.fixture(scope="session")
def sherbrooke():
    return _fake("FakeSherbrooke")


@pytest.fixture(scope="session")
def washington():
    return _fake("FakeWashingtonV2")


@pytest.fixture(scope="session")
def nighthawk():
    return _fake("FakeNighthawk")


@pytest.fixture(scope="session")
def miami():
    return _fake("FakeMiami")


@pytest.fixture(scope="session")
def kyoto():
    return _fake("FakeKyoto")


@pytest.fixture(scope="session")
def fractional():
    return _fake("FakeFractionalBackend")
