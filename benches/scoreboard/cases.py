"""The scoreboard's rows, and the circuit, layout and device that all tools share in each."""

import hashlib
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp

import quiesce as qs
from benches.scoreboard.exact import Noise
from benches.scoreboard.workloads import WORKLOADS, Workload
from quiesce.circuits.structure import active_qubits, restrict, walk
from quiesce.cli.backends import load_backend

DEVICES = ("torino", "sherbrooke", "berlin")
DRIFTS = {"true": 0.0, "drifted": 0.3}
LIFELIKE = "lifelike"  # in place of a drift, for the rows of lifelike.py
SHOTS = (10**5, 10**6)
# A row's repeats fall on several days. Each day has its own drift and its own twirls.
DAYS, REPEATS_A_DAY = 4, 4


class Setting(NamedTuple):
    """The rows that differ only in their shots."""

    workload: str
    device: str
    calibration: str


@dataclass(frozen=True, eq=False)
class Case:
    """A workload, transpiled once for a device."""

    source: Workload
    circuit: QuantumCircuit  # as wide as the device
    observables: list[SparsePauliOp]
    # The same without idle qubits, for the peers, who would otherwise measure them all.
    layout: list[int]
    narrow_circuit: QuantumCircuit
    narrow_observables: list[SparsePauliOp]

    @classmethod
    def of(cls, source, circuit):
        layout = active_qubits(circuit)
        ends = [layout.index(qubit) for qubit in circuit.layout.final_index_layout()]
        return cls(
            source=source,
            circuit=circuit,
            observables=[item.apply_layout(circuit.layout) for item in source.observables],
            layout=layout,
            narrow_circuit=restrict(circuit, layout),
            narrow_observables=[o.apply_layout(ends, len(layout)) for o in source.observables],
        )


def seed_for(*key):
    """A seed that depends on `key` alone."""
    return int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:4], "little")


@cache
def backend(device):
    return load_backend(f"fake_{device}")


@cache
def workload(name):
    return WORKLOADS[name]()


def settings():
    """All settings, except dynamic circuits on a device that cannot branch."""
    return [
        Setting(name, device, calibration)
        for name, device, calibration in product(WORKLOADS, DEVICES, DRIFTS)
        if "if_else" in backend(device).target or not workload(name).circuit.has_control_flow_op()
    ]


@cache
def case(name, device):
    source = workload(name)
    circuit = transpile(source.circuit, backend(device), optimization_level=3, seed_transpiler=1)
    return Case.of(source, circuit)


def simulator(setting, day):
    """The device on one day. Without drift, all days share one, and what it has solved."""
    drift = DRIFTS[setting.calibration]
    return _simulator(setting.device, drift, seed_for(*setting, day) if drift else 0)


@cache
def _simulator(device, drift, seed):
    return qs.Simulator(backend(device), drift=drift, seed=seed)


def true_noise(device, layout):
    """The channels of the simulator `device` on the qubits in `layout`."""
    model, wires = device._model, {qubit: wire for wire, qubit in enumerate(layout)}
    after = {
        (name, tuple(wires[qubit] for qubit in qubits)): model.after(name, qubits)
        for name in ("rz", "sx", "x", "cz", "ecr")
        if name in model.device.gates
        for qubits in model.device.gates[name].rows
        if wires.keys() >= set(qubits)
    }
    flips = map(model.misreading, layout)
    return Noise(after, np.array([[[1 - up, down], [up, 1 - down]] for up, down in flips]))


@cache
def fingerprint(setting):
    """A digest of all that a cached result depends on, apart from the tool."""
    shared = case(setting.workload, setting.device)
    parts = [DAYS, REPEATS_A_DAY, [item.to_list() for item in shared.narrow_observables]]
    for item, qubits in walk(shared.circuit):
        parts.append((item.name, qubits, [round(float(angle), 6) for angle in item.params]))
    for day in range(DAYS):
        noise = true_noise(simulator(setting, day), shared.layout)
        arrays = [noise.confusion, *noise.after.values()]
        parts.append([round(float(np.abs(array).sum()), 9) for array in arrays])
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
