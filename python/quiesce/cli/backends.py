"""Backends by name."""

import re
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from quiesce.errors import InputError

SAVE_ACCOUNT = (
    'python -c "from qiskit_ibm_runtime import QiskitRuntimeService as S; '
    "S.save_account(token='YOUR_API_KEY', instance='YOUR_CRN', set_as_default=True)\""
)


def load_backend(name: str, fractional_gates: bool | None = False) -> Any:
    """The fake backend or, for a name that starts with "ibm_", the real device called `name`.

    With `fractional_gates=None`, a real device has them if it offers them.
    """
    if name.lower().startswith("ibm_"):
        return _real_backend(name.lower(), fractional_gates)
    if fractional_gates:
        from quiesce.simulation import Simulator

        return Simulator(load_backend(name), fractional_gates=True)
    fakes = _fake_backends()
    for known, backend_class in fakes.items():
        if _spelling(known) == _spelling(name):
            return backend_class()
    # Every name starts with "fake_", which would make them all look near.
    places = {known.removeprefix("fake_"): known for known in fakes}
    nearest = get_close_matches(re.sub(r"^(fake|ibmq?)", "", _spelling(name)), places, n=1)
    hint = f"Did you mean {places[nearest[0]]!r}?" if nearest else f"Try {', '.join(fakes)}."
    raise InputError(f"Unknown backend {name!r}. {hint} Real devices are named ibm_NAME.")


def backend_of_run(run_id: str) -> Any:
    """The device or devices of a journalled run, opened with the saved IBM account."""
    from quiesce.storage import home

    names = home.find(run_id).backends
    if not all(name.startswith("ibm_") for name in names):
        raise InputError(
            f"The run is on {' + '.join(names)}, and the command can open only IBM's devices. "
            f"In Python, make the backend and call quiesce.resume({run_id!r}, backend)."
        )
    backends = [load_backend(name, None) for name in names]  # the journal says which gates to use
    return backends if len(backends) > 1 else backends[0]


def load_rates(calibration: Path | None, backend: Any) -> Any:
    from quiesce.files import read_calibration

    return None if calibration is None else read_calibration(calibration, backend)


def load_device(name: str, calibration: Path | None, fractional_gates: bool = False) -> Any:
    """The gates and rates of a backend, for commands that run nothing on it."""
    from quiesce.device import Device

    device = Device.read(load_backend(name, fractional_gates))
    return device if calibration is None else device.with_rates(load_rates(calibration, device))


def _spelling(name: str) -> str:
    """What "fake_manila", "fake-manila" and "FakeManilaV2" have in common."""
    return re.sub(r"[-_ ]", "", name.lower()).removesuffix("v2")


def _fake_backends() -> dict[str, type]:
    from qiskit_ibm_runtime import fake_provider

    classes = [item for item in vars(fake_provider).values() if isinstance(item, type)]
    named = {getattr(item, "backend_name", None): item for item in classes}
    return {name: named[name] for name in sorted(filter(None, named))}


def _real_backend(name: str, fractional_gates: bool | None) -> Any:
    from qiskit.exceptions import QiskitError
    from qiskit.providers.exceptions import QiskitBackendNotFoundError
    from qiskit_ibm_runtime import QiskitRuntimeService
    from qiskit_ibm_runtime.accounts import AccountNotFoundError
    from qiskit_ibm_runtime.exceptions import IBMInputValueError

    try:
        service = QiskitRuntimeService()
        try:
            return service.backend(name, use_fractional_gates=fractional_gates)
        except QiskitBackendNotFoundError:
            offered = sorted(backend.name for backend in service.backends())
    except AccountNotFoundError:
        raise InputError(
            f"{name} needs an IBM Quantum account, and none is saved. Save one with:\n"
            f"  {SAVE_ACCOUNT}\n"
            "Or use a simulated device, such as fake_torino."
        ) from None
    except (QiskitError, OSError, ValueError) as error:
        if isinstance(error, IBMInputValueError) and "fractional" in str(error):
            raise InputError(
                f"{name} has no fractional gates. Leave out --fractional-gates."
            ) from None
        # The client's own text can quote a request, and with it the API key.
        raise InputError(
            f"Cannot open your saved IBM Quantum account ({type(error).__name__}). "
            f"Check your connection, or save the account again with overwrite=True in:\n"
            f"  {SAVE_ACCOUNT}"
        ) from None
    nearest = get_close_matches(name, offered, n=1, cutoff=0.75)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(
        f"Your account has no backend {name!r}.{hint} It offers: {', '.join(offered) or 'none'}."
    )
