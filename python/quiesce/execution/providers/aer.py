"""Samplers and backends that simulate with Aer, whose jobs go to it in a `safe_order`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.primitives.containers.sampler_pub import SamplerPub

from quiesce.execution.providers.base import Provider
from quiesce.execution.providers.receipts import Receipts
from quiesce.execution.providers.vendors import VendorProvider
from quiesce.simulation.aer_batches import safe_order


class AerProvider(Provider):
    def submit(self, pubs: Sequence[SamplerPub], shots: int, receipts: Receipts) -> Any:
        order = safe_order([pub.circuit for pub in pubs], shots)
        return _ReorderedJob(super().submit([pubs[k] for k in order], shots, receipts), order)

    def fetch(self, ids: Sequence[Any], pubs: Sequence[SamplerPub], shots: int) -> Any:
        order = safe_order([pub.circuit for pub in pubs], shots)
        job = super().fetch(ids, [pubs[k] for k in order], shots)
        return job and _ReorderedJob(job, order)


class AerBackendProvider(AerProvider, VendorProvider):
    """The same, through a backend's own `run`."""


class _ReorderedJob:
    """A job whose results come back in the order in which its pubs were given."""

    def __init__(self, job: Any, order: Sequence[int]) -> None:
        self._job, self._order = job, order

    def __getattr__(self, name: str) -> Any:
        return getattr(self._job, name)

    def result(self) -> list[Any]:
        results = self._job.result()
        return [results[place] for place in np.argsort(self._order).tolist()]
