"""The circuits that the layout benchmarks use, and each tool's way to lay them out."""

import os
import time
import warnings
from itertools import pairwise

from qiskit import transpile

import quiesce as qs
from quiesce.bench import peers as tools

# Where other work loads the machine, processor time is the steadier. It adds up all threads.
clock = time.process_time if os.environ.get("BUSY") else time.perf_counter


def measured(circuit):
    return circuit.measure_all(inplace=False)


def placed(circuit, backend, level=1):
    """The circuit where Qiskit puts it, which is where `VF2PostLayout` starts from."""
    return transpile(circuit, backend, optimization_level=level, seed_transpiler=0)


def exact_vf2(circuit, backend):
    """The layout of the active qubits from `VF2PostLayout`, with no call or trial limit."""
    moves = tools.exact_vf2(circuit, backend.target)
    active = sorted({q for item in circuit.data for q in item.qubits}, key=circuit.qubits.index)
    return [moves[circuit.find_bit(qubit).index] for qubit in active]


def rustworkx_chains(size, backend):
    return tools.rustworkx_count(size, list(pairwise(range(size))), backend.target)


def match_and_score(package, circuit, backend):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        layouts = package.matching_layouts(circuit, backend)
        return package.evaluate_layouts(circuit, layouts, backend)


def best_score(circuit, backend):
    found = qs.layouts.best(circuit, backend)
    assert found.complete
    return found.scores[0]
