"""Devices that answer at once with random bits, so that only an estimator's own time is taken."""

import time
from types import SimpleNamespace

import numpy as np
from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, SamplerPubResult
from qiskit.result import Result
from qiskit_ibm_runtime.fake_provider import FakeFez


class Instant(BaseSamplerV2):
    def __init__(self):
        self.circuits, self.rng = 0, np.random.default_rng(0)

    def run(self, pubs, *, shots=None):
        self.circuits += len(pubs)
        results = [self._bits(pub) for pub in pubs]
        return SimpleNamespace(job_id=lambda: "job", result=lambda: results)

    def _bits(self, pub):
        register = pub.circuit.cregs[-1]
        array = self.rng.integers(
            256, size=(*pub.shape, pub.shots, -(-len(register) // 8)), dtype="u1"
        )
        array[..., 0] &= 255 >> (-len(register) % 8)
        bits = BitArray(array, len(register))
        return SamplerPubResult(DataBin(**{register.name: bits}, shape=pub.shape))


class InstantBackend(FakeFez):
    """For `BackendEstimatorV2`. The time that it spends on its answer is kept apart."""

    circuits, seconds = 0, 0.0

    def run(self, circuits, shots, **options):
        started, rng = time.process_time(), np.random.default_rng(0)
        self.circuits += len(circuits)
        experiments = []
        for circuit in circuits:
            outcomes = rng.integers(2**circuit.num_clbits, size=shots)
            pairs = zip(*np.unique(outcomes, return_counts=True), strict=True)
            experiments.append(
                {
                    "shots": shots,
                    "success": True,
                    "data": {"counts": {hex(outcome): int(count) for outcome, count in pairs}},
                    "header": {"memory_slots": circuit.num_clbits},
                }
            )
        result = Result.from_dict({"results": experiments, "success": True})
        self.seconds += time.process_time() - started
        return SimpleNamespace(result=lambda: result)
