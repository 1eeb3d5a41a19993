"""Seconds and peak memory until IBM's client has encoded a run's first job, in a fresh process.

`python -m benches.first_job METHOD GATES [BASES]`. The method "runtime" is IBM's own Estimator at
resilience level 2. The service is a stand-in that takes the request and refuses it.
"""

import json
import os
import re
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import Estimator

import quiesce as qs
from tests.vendors.ibm_service import IBM

WIDTH, SHOTS = 100, 10**5


def brickwork(width, gates):
    """A chain in the device's gates, with two pulses on each qubit before each `cz`."""
    rng, circuit = np.random.default_rng(0), QuantumCircuit(width)
    edges = [*range(0, width - 1, 2), *range(1, width - 1, 2)]
    for step in range(gates):
        edge = edges[step % len(edges)]
        for qubit in (edge, edge + 1):
            for _ in range(2):
                circuit.rz(rng.uniform(-3, 3), qubit)
                circuit.sx(qubit)
        circuit.cz(edge, edge + 1)
    return circuit


class Door(IBM):
    def program_run(self, *, params, **options):
        json.dumps(params)
        # getrusage would count the peak of the process that started this one.
        peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024
        print(json.dumps({"seconds": time.process_time() - self.started, "megabytes": peak}))
        sys.stdout.flush()
        os._exit(0)


def main(method, gates, bases="1"):
    warnings.simplefilter("ignore")
    service = Door("boston")
    backend, circuit = service.backend(), brickwork(WIDTH, int(gates))
    sites = [(letter, [site], 1) for letter in "ZXY"[: int(bases)] for site in range(WIDTH)]
    observable = SparsePauliOp.from_sparse_list(sites, WIDTH)
    estimator = qs.Estimator(backend, method if method != "runtime" else "none", shots=SHOTS)
    if method == "runtime":
        circuit = transpile(circuit, backend, optimization_level=1, seed_transpiler=0)
        observable = observable.apply_layout(circuit.layout)
        estimator = Estimator(backend, {"resilience_level": 2, "default_shots": SHOTS})
    service.started = time.process_time()
    estimator.run([(circuit, observable)]).result()


if __name__ == "__main__":
    main(*sys.argv[1:])
