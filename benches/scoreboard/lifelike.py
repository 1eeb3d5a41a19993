"""Accuracy on the lifelike simulator: four workloads, three devices, and Runtime's Estimator.

Instance 0 of each workload is the one that is reported. Tune on others.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product
from unittest.mock import patch

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Estimator, Executor
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
from scipy.linalg import hadamard
from scipy.optimize import minimize

import quiesce as qs
from benches.scoreboard import cases, ibm_peers
from benches.scoreboard.workloads import Workload, _mean, _solved
from quiesce.circuits.layered import Kind, Layered, Mark
from quiesce.circuits.structure import active_qubits, restrict
from quiesce.planning.samples import Experiment
from quiesce.terms import Z

DEVICES = ("boston", "pittsburgh", "sherbrooke")
SHOTS = 200_000
# Each day has its own hidden detunings, Pauli errors and over-rotations, and its own twirls.
DAYS, REPEATS_A_DAY = 2, 4
_WIDEST_TWIRL_BY_TWIRL = 10


def brickwork(rng, width=7):
    """A quench of the Ising chain, in which nearly every qubit has a gate in every layer."""
    model = qs.models.ising(width, field=round(rng.uniform(0.5, 0.9), 2))
    circuit = qs.trotter(model, round(rng.uniform(1.2, 1.8), 2), 6)
    return _solved(circuit, [qs.models.magnetization(width), qs.models.correlator(width)])


def cluster(rng, width=6):
    """Coupled-cluster excitations of a half-filled state. Their ladders leave most qubits idle."""

    def lowering(orbital):
        strings = [("Z" * orbital + letter, range(orbital + 1)) for letter in "XY"]
        return SparsePauliOp.from_sparse_list([(*strings[0], 0.5), (*strings[1], 0.5j)], width)

    half, circuit = width // 2, QuantumCircuit(width)
    circuit.x(range(half))
    moves = [([half - 2, half - 1], [half, half + 1]), ([0], [width - 1])]
    for filled, empty in moves:
        excitation = SparsePauliOp("I" * width)
        for source, target in zip(filled, empty, strict=True):
            excitation = excitation.compose(lowering(source)).compose(lowering(target).adjoint())
        generator = (1j * (excitation - excitation.adjoint())).simplify()
        evolution = PauliEvolutionGate(generator, round(rng.uniform(0.2, 0.5), 2))
        circuit.compose(evolution.definition, inplace=True)
    holes = _mean([("Z", [orbital]) for orbital in range(half)], width)
    return _solved(circuit, [holes, _mean([("XXXX", range(half - 2, half + 2))], width)])


def qaoa(rng, width=6):
    """MaxCut on a random graph of degree three, two rounds at their best angles, routed."""
    ring = {frozenset((k, (k + 1) % width)) for k in range(width)}
    chords = ring
    while chords & ring:
        chords = set(map(frozenset, rng.permutation(width).reshape(-1, 2).tolist()))
    edges = rng.permutation(sorted(map(sorted, ring | chords))).tolist()
    alignment = _mean([("ZZ", edge) for edge in edges], width)

    def ansatz(angles):
        circuit = QuantumCircuit(width)
        circuit.h(range(width))
        for gamma, beta in np.reshape(angles, (2, 2)):
            circuit.rzz(gamma, *zip(*edges, strict=True))
            circuit.rx(beta, range(width))
        return circuit

    best = minimize(lambda x: _solved(ansatz(x), [alignment]).ideal[0], [-0.5, 1.1, -0.9, 0.6])
    return _solved(ansatz(best.x.round(2)), [alignment])


def ghz(rng, width=24):
    """The parity and the end-to-end correlation of a GHZ state, grown from near its middle."""
    root, circuit = width // 2 + int(rng.integers(-2, 2)), QuantumCircuit(width)
    circuit.h(root)
    circuit.cx(range(root, 0, -1), range(root - 1, -1, -1))
    circuit.cx(range(root, width - 1), range(root + 1, width))
    observables = [SparsePauliOp("X" * width), _mean([("ZZ", (0, width - 1))], width)]
    return Workload(circuit, observables, np.ones(2))


WORKLOADS = {build.__name__: build for build in (brickwork, cluster, qaoa, ghz)}


@dataclass(frozen=True)
class Row:
    workload: str
    device: str
    instance: int = 0
    width: int | None = None  # the workload's own by default


def rows(instance=0):
    return [Row(name, device, instance) for name, device in product(WORKLOADS, DEVICES)]


@cache
def case(row):
    rng = np.random.default_rng(cases.seed_for(row.workload, row.instance))
    source = WORKLOADS[row.workload](rng, *[row.width] * bool(row.width))
    backend = cases.backend(row.device)
    circuit = transpile(source.circuit, backend, optimization_level=3, seed_transpiler=row.instance)
    layout = active_qubits(circuit)
    ends = [layout.index(qubit) for qubit in circuit.layout.final_index_layout()]
    return cases.Case(
        source=source,
        circuit=circuit,
        observables=[item.apply_layout(circuit.layout) for item in source.observables],
        layout=layout,
        narrow_circuit=restrict(circuit, layout),
        narrow_observables=[item.apply_layout(ends, len(layout)) for item in source.observables],
    )


@cache
def simulator(row, day):
    seed = cases.seed_for(row.device, row.instance, day)
    return qs.Simulator(cases.backend(row.device), lifelike=True, seed=seed)


def ours(row, method="zne", *, days=DAYS, **options):
    """The errors, and the stated √(stds² + biases²), with a row for each repeat."""
    shared, errors, widths = case(row), [], []
    for day in range(days):
        seed = cases.seed_for(row, day)
        estimator = qs.Estimator(simulator(row, day), method, shots=SHOTS, seed=seed, **options)
        for _ in range(REPEATS_A_DAY):
            data = estimator.run([(shared.circuit, shared.observables)]).result()[0].data
            errors.append(data.evs - shared.source.ideal)
            widths.append(np.hypot(data.stds, data.biases))
    return np.array(errors), np.array(widths)


@cache
def runtime(row, *, days=DAYS, averaged=None):
    """The errors of Runtime's Estimator at level 2 with its decoupling on, as for `ours`."""
    shared, errors = case(row), []
    options = {
        "resilience_level": 2,
        "default_shots": 4096,
        "dynamical_decoupling": {"enable": True},
    }
    with patch(ibm_peers._LOCAL_DEVICE):
        estimator = Estimator(simulator(row, 0).to_aer(shared.layout), options)
        job = estimator.run([(shared.narrow_circuit, shared.narrow_observables)])
        job.wait_for_final_state()
    averaged = len(shared.layout) > _WIDEST_TWIRL_BY_TWIRL if averaged is None else averaged
    for day in range(days):
        rng = np.random.default_rng(cases.seed_for("runtime", row, day))
        device = _Device(job.inputs, shared, simulator(row, day), rng, averaged)
        device.spend(SHOTS)
        with patch(ibm_peers._LOCAL_DEVICE, device.run):
            for _ in range(REPEATS_A_DAY):
                data = Executor(AerSimulator()).run(device.program).result()[0].data
                errors.append(data.evs - shared.source.ideal)
    return np.array(errors)


class _Device(ibm_peers._Device):
    """Runs each circuit that Runtime built on the simulator, as it is written.

    A wide state takes seconds for each twirl. If `averaged`, the simulator's mean over all twirls
    stands for each, which spares Runtime the spread between them. The shots of an entangled state
    are then right only in the parities that its terms read.
    """

    def __init__(self, program, shared, simulator, rng, averaged):
        self.program, self.rng, self.simulator = program, rng, simulator
        self.layout, self.averaged = shared.layout, averaged
        self.circuits = sum(item.size() for item in program.items)
        masks = singles = np.eye(len(self.layout), dtype=int)
        if averaged:
            paulis = [pauli for item in shared.narrow_observables for pauli in item.paulis]
            masks = np.array([pauli.x | pauli.z for pauli in paulis], dtype=int)
        weights = 1 << np.arange(len(masks))
        products = (np.arange(2 ** len(masks))[:, None] & weights > 0) @ masks % 2
        strings = {0: 0 * singles[0]}  # one outcome for each pattern of parities
        for flip, change in zip(singles, masks.T @ weights, strict=True):
            strings = {key ^ change: bits ^ flip for key, bits in strings.items()} | strings
        self.strings = np.array([strings[key] for key in range(len(products))], dtype=bool)
        self.twirls, self.chances = [], []
        for item in program.items:
            drawn = broadcast_sample(item.samplex, item.samplex_arguments, item.shape, rng)
            angles = drawn.pop("parameter_values").reshape(item.size(), -1).astype(float)
            self.twirls.append(drawn)
            terms = singles if self._is_product(item) else products
            if averaged:
                (flips,), bases = drawn.values(), item.size() // item.shape[0]
                signs = 1 - 2 * (flips.reshape(-1, bases, len(singles)) @ terms.T % 2)
                values = signs * signs[0] * self._values(item.circuit, angles[:bases], terms)
            else:
                values = self._values(item.circuit, angles, terms)
            self.chances.append(values.reshape(item.size(), -1))

    def _is_product(self, item):
        return self.averaged and not Layered.of(item.circuit).pairs.any()

    def _values(self, circuit, angles, masks):
        """The mean parity of each mask of the outcome, for each row of angles."""
        for item in circuit.get_instructions("measure"):
            assert circuit.find_bit(item.qubits[0]).index == circuit.find_bit(item.clbits[0]).index
        template, terms = Layered.of(circuit), (Z * masks).astype(np.uint8)
        rows = template.rows[~template.where(Kind.MEASURE)]
        for wire in range(template.width * self.averaged):  # each pair of sx draws a new frame
            pulses = np.flatnonzero((rows["kind"] == Kind.SX) & (rows["a"] == wire))
            rows["mark"][pulses[1::2]] = Mark.RANDOM
        turning = rows["symbol"] != 0
        column_of = {parameter: column for column, parameter in enumerate(circuit.parameters)}
        columns = np.array([column_of[each] for each in template.symbols])
        columns, rows["symbol"] = columns[rows["symbol"][turning] - 1], 0
        # The angles come in single precision, in which a Clifford circuit is not quite one.
        whole, found = np.round(angles / (np.pi / 2)) * (np.pi / 2), []
        for values in np.where(abs(angles - whole) < 1e-5, whole, angles):
            rows["angle"][turning] = values[columns]
            bound, twirls = template.with_rows(rows.copy()), self.averaged
            experiment = Experiment(bound, self.layout, [terms], [0], twirls, twirls, 0)
            found.append(self.simulator._measure(experiment).samples[0].means)
        return np.array(found)

    def _measure(self, item, values):
        shots, (register,) = self.program.shots, item.circuit.cregs
        if self._is_product(item):
            bits = self.rng.uniform(-1, 1, (len(values), shots, len(register))) > values[:, None]
        else:
            chances = np.maximum(values @ hadamard(len(self.strings)), 0)
            counts = self.rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True))
            bits = np.tile(self.strings, (len(counts), 1)).repeat(counts.ravel(), axis=0)
        return {register.name: bits.reshape(*item.shape, shots, len(register))}
