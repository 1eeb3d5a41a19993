import os
import tempfile
import uuid
from pathlib import Path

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
