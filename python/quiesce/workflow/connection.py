"""From what a user calls a backend to a `MultiBackend` that can measure."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.providers.basic_provider import BasicSimulator

from quiesce.device import Device
from quiesce.errors import InputError
from quiesce.execution.avoidance import Avoided
from quiesce.execution.billing import Billing
from quiesce.execution.jobs import cancel_jobs
from quiesce.execution.multibackend import MultiBackend, offsets_of
from quiesce.execution.orders import Backend
from quiesce.execution.providers import (
    Provider,
    check_repetition_delay,
    device_of,
    is_dedicated,
    is_fake,
    provider_for,
    refresh,
    repetition_delay,
)
from quiesce.execution.sampled import SampledBackend
from quiesce.execution.simulated import SimulatedBackend
from quiesce.files.calibrations import as_rates
from quiesce.noise.lifelike import Lifelike
from quiesce.simulation import Simulator
from quiesce.storage.journal import Journal
from quiesce.workflow.options import RunOptions


class Connection:
    """With several backends, `sampler` and `calibration` are lists too, or None."""

    def __init__(
        self,
        backend: Any,
        sampler: Any,
        calibration: Any,
        options: RunOptions,
        executor: Executor | None,
    ) -> None:
        several = isinstance(backend, list | tuple)
        self._backends = list(backend) if several else [backend]
        if not self._backends:
            raise InputError("The list of backends is empty. Pass at least one.")
        self._calibrations = (
            self._one_each("calibration", calibration) if several else [calibration]
        )
        self._calibrations = list(map(as_rates, self._calibrations, map(device_of, self._backends)))
        samplers = self._one_each("sampler", sampler) if several else [sampler]
        self._options, self._executor = options, executor
        self._samplers = samplers
        self._multibackend: tuple[list, MultiBackend] | None = None
        self.names = [Device.read(device_of(each)).name for each in self._backends]
        self._providers = [
            None
            if own is None and _is_simulated(device_of(each))
            else provider_for(each, own, options.seed)
            for each, own in zip(self._backends, samplers, strict=True)
        ]
        self.billing = self._billing()
        self._backends = [
            device_of(each) if provider is None else each  # a simulator needs no session
            for each, provider in zip(self._backends, self._providers, strict=True)
        ]
        self.avoided = Avoided()
        for each in self._backends:
            check_repetition_delay(device_of(each), options.rep_delay)
        for provider in filter(None, self._providers):
            provider.configure(options.job_tags, options.rep_delay)
        devices = self.devices()  # refuses a bad calibration
        self.avoided = Avoided.read(options.avoid, devices, offsets_of(devices))

    def _billing(self) -> Billing:
        providers = [provider for provider in self._providers if provider]
        modes = [*self._backends, *(getattr(each.sampler, "mode", None) for each in providers)]
        return Billing(
            is_paid=self.is_paid,
            ends_jobs=any(provider.takes_limit for provider in providers),
            by_wall_clock=any(map(is_dedicated, modes)),
        )

    def __getstate__(self) -> dict[str, Any]:
        """A copy builds its own back ends, and simulates in its own process."""
        return {**vars(self), "_multibackend": None, "_executor": None}

    @property
    def origins(self) -> list[str]:
        """What the shots come from. A dry run and the real one have the same backend's name."""
        return [
            _simulated(backend)
            if provider is None
            else "device"
            if provider.is_backend
            else "sampler"
            for backend, provider in zip(self._backends, self._providers, strict=True)
        ]

    @property
    def only_backend(self) -> Any:
        """The device itself, or None if there are several."""
        return device_of(self._backends[0]) if len(self._backends) == 1 else None

    @property
    def is_paid(self) -> bool:
        """Whether any shots come from a real device."""
        return any(provider.is_paid for provider in self._providers if provider)

    @property
    def is_simulated(self) -> bool:
        """Whether all shots come from our own simulator."""
        return not any(self._providers)

    def _one_each(self, what: str, items: Any) -> list:
        if items is None:
            return [None] * len(self._backends)
        if not isinstance(items, list | tuple) or len(items) != len(self._backends):
            raise InputError(
                f"With {len(self._backends)} backends, pass a list of as many for {what}."
            )
        return list(items)

    def devices(self) -> list[Device]:
        """The calibration that methods are to see, as it stands now."""
        self._published = list(map(_read, map(device_of, self._backends), self._providers))
        each = zip(self._published, self._calibrations, offsets_of(self._published), strict=True)
        return [
            self.avoided.marked(device if rates is None else device.with_rates(rates), offset)
            for device, rates, offset in each
        ]

    def use(self, options: RunOptions) -> None:
        """Measure with other options from now on."""
        self._options, self._multibackend = options, None

    def with_options(self, options: RunOptions) -> Connection:
        """The same devices, for a run that measures with other options."""
        other = copy.copy(self)
        other._executor = self._executor
        other.use(options)
        return other

    def cancel_jobs(self, journal: Journal) -> bool:
        """False if a service did not answer."""
        answers = [
            cancel_jobs(provider, journal, part)
            for part, provider in enumerate(self._providers)
            if provider and provider.is_paid
        ]
        return all(answers)

    def hold(self) -> ExitStack:
        """Keep the backends' sessions open from now until the returned context ends."""
        with ExitStack() as stack:
            for provider in filter(None, self._providers):
                stack.enter_context(provider.hold())
            return stack.pop_all()

    def multibackend(self, devices: Sequence[Device]) -> MultiBackend:
        """Kept while the calibration stays the same, and with it all that simulators cache."""
        chosen = self._options.rep_delay
        pauses = [
            (repetition_delay(sampler, *device.repetition_delays) if chosen is None else chosen,)
            for sampler, device in zip(self._samplers, self._published, strict=True)
        ]
        key = [pauses, *(device.fingerprint for device in (*devices, *self._published))]
        if self._multibackend is None or self._multibackend[0] != key:
            devices = [
                device
                if device.repetition_delays == own
                else replace(device, repetition_delays=own)
                for device, own in zip(devices, pauses, strict=True)
            ]
            places = enumerate(zip(devices, offsets_of(devices), strict=True))
            whole = MultiBackend(devices, []).device
            backends = [self._backend(index, *place, whole) for index, place in places]
            self._multibackend = (
                key,
                MultiBackend(
                    devices, backends, self._options.job_shots, self.billing.planned_job_seconds
                ),
            )
        return self._multibackend[1]

    def _backend(self, index: int, device: Device, offset: int, whole: Device) -> Backend:
        backend, provider = self._backends[index], self._providers[index]
        if provider is not None:
            return SampledBackend(
                provider, device, self._options, offset=offset, job_shots=self._options.job_shots
            )
        simulator = backend if isinstance(backend, Simulator) else Simulator(backend)
        return SimulatedBackend(
            simulator,
            device,
            self._options,
            offset=offset,
            executor=self._executor,
            job_shots=self._options.job_shots,
            whole=whole,
        )


def _is_simulated(backend: Any) -> bool:
    return isinstance(backend, Simulator) or is_fake(backend)


def _read(backend: Any, provider: Provider | None) -> Device:
    if isinstance(backend, Simulator) and provider is None:
        return Device.read(backend)
    if provider is None:  # a fake backend runs on the plain simulator, which has no waits or ZZ
        return Lifelike().published(Device.read(backend))
    provider.staleness = refresh(backend)
    device = provider.read(backend)
    if provider.is_hardware:
        return replace(device, is_hardware=True)
    if not (provider.is_backend and _is_ideal(backend)):
        return device
    gates = {n: replace(t, published=np.nan_to_num(t.published)) for n, t in device.gates.items()}
    return replace(device, gates=gates, idle_factor=0.0)


def _is_ideal(backend: Any) -> bool:
    """Whether it is a simulator that publishes no errors because it has none."""
    if type(backend).__module__.startswith("qiskit_aer."):
        return getattr(backend.options, "noise_model", None) is None
    return type(backend) is BasicSimulator


def _simulated(backend: Any) -> str:
    return repr(backend._settings if isinstance(backend, Simulator) else [])
