"""Runtime's Estimator on the lifelike simulator. Its own code builds and analyses each program."""

from functools import cache
from unittest.mock import patch

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, PauliLindbladMap, QubitSparsePauliList
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Estimator, Executor
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
from samplomatic import InjectNoise
from samplomatic.utils import get_annotation
from scipy.linalg import hadamard

import quiesce as qs
from benches.scoreboard import cases, ibm_peers, lifelike
from quiesce.circuits.layered import Kind, Layered, Mark
from quiesce.device import Device
from quiesce.execution.billing import JOB_OVERHEAD
from quiesce.execution.costs import cost
from quiesce.planning.samples import Experiment
from quiesce.terms import Z

_WIDEST_TWIRL_BY_TWIRL, _MOST_TERMS = 10, 20
_LEARNING_SHOTS = 10**8
_DRAWS = 1000  # of sampled Paulis, over all of a program's circuits
_ZNE = {"resilience_level": 2, "default_shots": 4096}
_XY4 = {"dynamical_decoupling": {"enable": True, "sequence_type": "XY4"}}
_PEA = {"zne": {"amplifier": "pea", "noise_factors": (1, 2, 3)}}
PEERS = {
    "runtime-2": _ZNE,
    "runtime-2 XX": {**_ZNE, "dynamical_decoupling": {"enable": True}},
    "runtime-2 XY4": {**_ZNE, **_XY4},
    "runtime PEA": {**_ZNE, **_XY4, "resilience": _PEA},
    "runtime PEC": {**_XY4, "resilience": {"pec_mitigation": True}},
}
WITH_DECOUPLING = "runtime-2 XX"


class TooSlow(Exception):
    """The peer's circuits differ draw by draw, and are too many or too wide to simulate."""


@cache
def runtime(row, peer=WITH_DECOUPLING, *, days=lifelike.DAYS, averaged=None, seconds=None):
    """The peer's errors, with a row for each repeat. It has `seconds`, or else the usual shots."""
    shared, errors = lifelike.case(row), []
    if averaged is None:
        terms = sum(map(len, shared.observables))
        averaged = len(shared.layout) > _WIDEST_TWIRL_BY_TWIRL or terms > _MOST_TERMS
    if averaged and "resilience" in PEERS[peer]:
        raise TooSlow(TooSlow.__doc__)
    for day in range(days):
        rng = np.random.default_rng(cases.seed_for("runtime", row, day))
        own = program(row, peer, day * ("resilience" in PEERS[peer]))
        device = _Device(own, shared, lifelike.simulator(row, day), rng, averaged)
        device.spend(device.shots_within(seconds) if seconds else lifelike.SHOTS)
        with patch(ibm_peers._LOCAL_DEVICE, device.run):
            for _ in range(lifelike.REPEATS_A_DAY):
                data = Executor(AerSimulator()).run(device.program).result()[0].data
                errors.append(data.evs - shared.source.ideal)
    return np.array(errors)


@cache
def program(row, peer, day):
    shared = lifelike.case(row)
    pubs = [(shared.narrow_circuit, shared.narrow_observables)]
    estimator = Estimator(lifelike.simulator(row, 0).to_aer(shared.layout), PEERS[peer])

    def built():
        with patch(ibm_peers._LOCAL_DEVICE):
            job = estimator.run(pubs)
            job.wait_for_final_state()
        return job.inputs

    if "resilience" in PEERS[peer]:
        boxes = estimator.find_unique_layers(pubs)
        maps = _maps(boxes, shared, lifelike.simulator(row, day))
        estimator.options.resilience.layer_noise_model = list(zip(boxes, maps, strict=True))
        twirling = estimator.options.twirling
        estimator.options.default_shots = 64
        twirling.num_randomizations, twirling.shots_per_randomization = 1, 64
        twirling.num_randomizations = max(_DRAWS // built().items[0].size(), 1)
        estimator.options.default_shots = 64 * twirling.num_randomizations
    return built()


def _maps(boxes, shared, simulator):
    """Each box's noise, learned by quiesce from shots for which the peer is not charged."""
    layout, circuit = shared.layout, QuantumCircuit(shared.circuit.num_qubits)
    layers, maps = [], []
    for box in boxes:
        wires = [shared.narrow_circuit.find_bit(qubit).index for qubit in box.qubits]
        layer, body = QuantumCircuit(len(layout)), box.operation.body
        for item in body.data:
            if len(item.qubits) == 2 and item.name != "barrier":
                layer.append(item.operation, [wires[body.find_bit(q).index] for q in item.qubits])
        circuit.sx(layout)
        circuit.compose(layer, layout, inplace=True)
        circuit.barrier(layout)
        layers.append((layer, sorted(wires)))
    model = qs.learn_noise(circuit, simulator, shots=_LEARNING_SHOTS, seed=0)
    keys = [{frozenset(pair) for _, pair in gates} for gates in model.layers]
    for box, (layer, wires) in zip(boxes, layers, strict=True):
        pairs = {frozenset(layout[layer.find_bit(q).index] for q in i.qubits) for i in layer.data}
        own = (
            model.to_maps()[keys.index(pairs)] if pairs else PauliLindbladMap.identity(len(layout))
        )
        if pairs and get_annotation(box.operation, InjectNoise).site == "after":
            moved = [Pauli(p).evolve(layer, frame="s") for p in own.generators().to_pauli_list()]
            paulis = QubitSparsePauliList.from_list([Pauli((p.z, p.x)).to_label() for p in moved])
            own = PauliLindbladMap.from_components(own.rates, paulis)
        maps.append(own.keep_qubits(wires).simplify())
    return maps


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
        if averaged and len(singles) > _WIDEST_TWIRL_BY_TWIRL:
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

    def shots_within(self, seconds):
        """The shots in all that one job of so many seconds holds, at the prices that we pay."""
        device, items = Device.read(self.simulator), self.program.items
        each = [cost(Layered.of(item.circuit), self.layout, device).seconds for item in items]
        shot = np.average(each, weights=[item.size() for item in items])
        return int((seconds - JOB_OVERHEAD) / shot)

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
