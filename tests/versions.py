"""What tests cannot do on the oldest versions allowed."""

import pytest
import qiskit
from qiskit_ibm_runtime import fake_provider


def need_qiskit(major, minor):
    """The saved samples need 2.6, which wrote their QPY."""
    if tuple(map(int, qiskit.__version__.split(".")[:2])) < (major, minor):
        pytest.skip(f"needs Qiskit {major}.{minor}")


def fake(name):
    if not hasattr(fake_provider, name):
        pytest.skip(f"this release of qiskit-ibm-runtime has no {name}")
    return getattr(fake_provider, name)()
