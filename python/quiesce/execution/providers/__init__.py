"""The one door to hardware, `BaseSamplerV2`, and the ways that lead to it."""

from __future__ import annotations

import re
import time
from collections.abc import Mapping
from typing import Any

from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2

from quiesce.errors import InputError
from quiesce.execution.providers import braket
from quiesce.execution.providers.aer import AerBackendProvider, AerProvider
from quiesce.execution.providers.base import (
    Provider,
    StatevectorProvider,
    descends_from,
    has_failed,
    is_forgotten,
    is_from,
)
from quiesce.execution.providers.ibm import (
    IBMProvider,
    check_options,
    check_repetition_delay,
    device_of,
    is_dedicated,
    is_fake,
    is_runtime,
    option,
    plain_sampler,
)
from quiesce.execution.providers.ionq import IonQProvider
from quiesce.execution.providers.vendors import VendorProvider

__all__ = [
    "Provider",
    "check_repetition_delay",
    "device_of",
    "has_failed",
    "is_dedicated",
    "is_fake",
    "is_forgotten",
    "provider_for",
    "refresh",
    "repetition_delay",
]

REFRESH_SECONDS = 600
_AER = "qiskit_aer"
_IBM_OR_SIMULATED = (
    _AER,
    "qiskit_ibm_runtime",
    "qiskit.providers.basic_provider",
    "qiskit.providers.fake_provider",
    "quiesce",
)


def provider_for(backend: Any, sampler: BaseSamplerV2 | None, seed: int | None) -> Provider:
    device = device_of(backend)
    if sampler is None and is_runtime(backend, "Session", "IBMBackend"):
        if not (descends_from(device, _AER) or is_runtime(device, "IBMBackend") or is_fake(device)):
            raise _would_simulate(device)
        sampler = plain_sampler(backend)
    if sampler is None:
        if isinstance(backend, BackendV2):
            return _vendor_provider(backend, seed, {})
        raise InputError(
            f"A {type(backend).__name__} cannot run circuits. Pass a BackendV2, a Batch, a Session "
            "or a quiesce.Simulator, or add sampler=."
        )
    if not isinstance(sampler, BaseSamplerV2):
        raise InputError(f"sampler must be a BaseSamplerV2, not a {type(sampler).__name__}.")
    check_options(sampler)
    runs_on = _backend_of(sampler)
    _refuse_other_device(device, runs_on)
    foreign = runs_on is not None and not descends_from(runs_on, *_IBM_OR_SIMULATED)
    if foreign and descends_from(sampler, "qiskit_ibm_runtime"):
        raise _would_simulate(runs_on)
    provider: Provider
    if is_runtime(runs_on, "IBMBackend"):
        provider = IBMProvider(sampler)
    elif type(sampler) is StatevectorSampler:
        provider = StatevectorProvider(sampler, device)
    elif type(sampler) is BackendSamplerV2 and not (
        descends_from(runs_on, _AER) or is_fake(runs_on)
    ):
        # It would read binary outcomes as hexadecimal, and knows of no vendor's limits.
        options = sampler.options
        provider = _vendor_provider(runs_on, options.seed_simulator, options.run_options or {})
    elif descends_from(sampler, braket.PROVIDER):  # it would let the provider move qubits
        provider = _vendor_provider(runs_on, None, sampler._options)
    else:
        on_aer = descends_from(sampler, _AER) or (runs_on is not None and not _is_real(runs_on))
        provider = (AerProvider if on_aer else Provider)(sampler)
        simulates = descends_from(sampler, _AER, "qiskit.primitives.statevector_sampler")
        provider.is_paid = not simulates and _is_real(runs_on or device)
    provider.is_backend = is_runtime(device, "IBMBackend") and is_runtime(sampler, "Sampler")
    return provider


def repetition_delay(sampler: Any, usual: float | None) -> float | None:
    """The seconds between shots: the sampler's own, its backend's, or else the `usual` ones."""
    if (own := option(sampler, "execution", "rep_delay")) is not None:
        return float(own)
    return getattr(_backend_of(sampler), "default_rep_delay", usual)


def refresh(backend: Any) -> str:
    """Now and then, renew a calibration that a client would keep for ever. Returns any warning.

    The backend keeps the time, since a loop may make a new estimator at every step.
    """
    from_ibm = is_runtime(backend, "IBMBackend")
    if not (from_ibm or is_from(backend, braket.PROVIDER, "BraketAwsBackend")):
        return ""
    now = time.time()  # a monotonic clock stops while the computer sleeps
    if now - vars(backend).setdefault("_quiesce_read_at", now) >= REFRESH_SECONDS:
        try:
            backend.refresh() if from_ibm else braket.refresh(backend)
        except Exception as error:
            return (
                f"The calibration of {backend.name} could not be fetched again "
                f"({type(error).__name__}), so the earlier one chose the qubits."
            )
        backend._quiesce_read_at = now
    return ""


def _vendor_provider(
    backend: BackendV2, seed: int | None, options: Mapping[str, Any]
) -> VendorProvider:
    if descends_from(backend, "qiskit_ionq"):
        return IonQProvider(backend, seed, options)
    if descends_from(backend, braket.PROVIDER):
        return braket.BraketProvider(backend, seed, options)
    if not _is_real(backend):
        return AerBackendProvider(backend, seed, options)
    provider = VendorProvider(backend, seed, options)
    provider.is_paid = True
    return provider


def _is_real(device: Any) -> bool:
    """Any backend that is not known to be a simulator or a snapshot counts as a real device."""
    if is_runtime(device, "IBMBackend"):
        return True
    return isinstance(device, BackendV2) and not descends_from(device, *_IBM_OR_SIMULATED)


def _backend_of(sampler: Any) -> Any:
    found = getattr(sampler, "backend", None) or getattr(sampler, "_backend", None)
    if callable(found) and not isinstance(found, BackendV2):
        found = found()
    return found if isinstance(found, BackendV2) else None


def _would_simulate(device: Any) -> InputError:
    return InputError(
        f"IBM's Sampler, Batch and Session would simulate {device.name} instead of running on it. "
        "Pass the backend itself."
    )


def _refuse_other_device(device: Any, runs_on: Any) -> None:
    """Aer can stand in for any device, and a snapshot for the device that it was taken of."""
    if runs_on is None or runs_on is device or descends_from(runs_on, _AER):
        return
    if isinstance(device, BackendV2):
        names = {re.sub(r"^(fake|ibmq?)_", "", str(each.name)) for each in (device, runs_on)}
        same = len(names) == 1
    else:
        same = getattr(device, "num_qubits", None) == runs_on.num_qubits
    if not same:
        raise InputError(
            f"The sampler runs on {runs_on.name}, but the backend is "
            f"{getattr(device, 'name', 'another device')}, whose qubits and error rates would be "
            "used. Pass the sampler's own backend, with calibration= if you want other rates."
        )
