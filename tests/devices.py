"""Small made-up devices, and samplers that misbehave."""

import threading
from types import SimpleNamespace

import numpy as np
from qiskit.circuit import Delay, IfElseOp, Measure, Parameter, Reset
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import JobStatus, QubitProperties
from qiskit.quantum_info import Operator
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer.primitives import SamplerV2

GATES = get_standard_gate_name_mapping()


def line(size, gates=("rz", "sx", "x", "cz"), *, one_way=False, error=None, readout=0.0):
    """A `Target` for a chain. `error(edge index)` gives the two-qubit rates, by default zero."""
    target = Target(num_qubits=size, dt=1e-9, qubit_properties=[QubitProperties()] * size)
    everywhere = [(qubit,) for qubit in range(size)]
    for name in gates:
        if GATES[name].num_qubits == 1:
            duration = 0.0 if name == "rz" else 32e-9
            places = {q: InstructionProperties(duration, 0.0) for q in everywhere}
        else:
            places = {}
            for edge in range(size - 1):
                pairs = [(edge, edge + 1), (edge + 1, edge)]
                for pair in [pairs[edge % 2]] if one_way else pairs:
                    places[pair] = InstructionProperties(400e-9, error(edge) if error else 0.0)
        target.add_instruction(GATES[name], places)
    target.add_instruction(Measure(), {q: InstructionProperties(1e-6, readout) for q in everywhere})
    target.add_instruction(Reset(), {q: InstructionProperties(1e-6) for q in everywhere})
    target.add_instruction(Delay(Parameter("t")), dict.fromkeys(everywhere))
    target.add_instruction(IfElseOp, name="if_else")
    return target


def drift(simulator, other):
    """Give a `Simulator` the true noise of another, which publishes the same calibration."""
    simulator._model, simulator._solutions = other._model, other._solutions


class Scripted(BaseSamplerV2):
    """Aer behind a script: `fates[n]` is "fail", "refuse", "lose" or "stall" for the n-th job.

    `noise(n)` gives that job's noise model. Jobs can be fetched by id, as from a provider.
    """

    _lock = threading.Lock()  # samplers may share their jobs, and run side by side

    def __init__(self, fates=None, noise=None, seed=0, jobs=None):
        self.fates, self.noise, self.seed = fates or {}, noise, seed
        self.jobs = {} if jobs is None else jobs
        self.submitted = []
        self.stalled = threading.Event()

    @property
    def pubs(self):
        return [pub for job in self.submitted for pub in job.pubs]

    @property
    def shots(self):
        return sum(pub.shots * pub.size for pub in self.pubs)

    def run(self, pubs, *, shots=None):
        with self._lock:
            return self._accept(pubs, shots)

    def _accept(self, pubs, shots):
        number = len(self.submitted)
        fate = self.fates.pop(number, None)
        if fate == "refuse":
            raise ConnectionError("401 for token SECRET-TOKEN")
        pubs = [SamplerPub.coerce(pub, shots) for pub in pubs]
        model = self.noise and self.noise(number)
        seed = int(np.random.default_rng([self.seed, len(self.jobs)]).integers(2**31))
        options = {"noise_model": model, "max_parallel_threads": 1}
        aer = SamplerV2(seed=seed, options={"backend_options": options})
        job = ScriptedJob(f"job-{len(self.jobs)}", pubs, aer, fate)
        self.submitted.append(job)
        self.jobs[job.job_id()] = job
        if fate == "stall":
            self.stalled.set()
        return job

    def job(self, job_id):
        job = self.jobs[job_id]
        if job.fate == "lose":  # the connection is back
            job.fate = None
        return job


class ScriptedJob:
    def __init__(self, job_id, pubs, aer, fate):
        self._id, self.pubs, self._aer, self.fate = job_id, pubs, aer, fate
        self.released = threading.Event()

    def job_id(self):
        return self._id

    def status(self):
        ended = {"fail": JobStatus.ERROR, "cancelled": JobStatus.CANCELLED}
        return ended.get(self.fate, JobStatus.RUNNING)

    def cancel(self):
        self.fate = "cancelled"
        self.released.set()

    def result(self):
        if self.fate == "stall":
            assert self.released.wait(60)
        if self.fate in ("fail", "cancelled"):
            raise RuntimeError("the fridge warmed up; token SECRET-TOKEN")
        if self.fate == "lose":
            raise ConnectionError("the connection dropped")
        return self._aer.run(self.pubs).result()


class Misreading(BaseSamplerV2):
    """Perfect gates on a few qubits, all rows at once. A bit `b` is misread with `chances[b]`."""

    def __init__(self, chances):
        self.chances, self.rng = np.array(chances), np.random.default_rng(0)

    def run(self, pubs, *, shots=None):
        results = [self._sample(SamplerPub.coerce(pub, shots)) for pub in pubs]
        return SimpleNamespace(job_id=lambda: "job", result=lambda: results)

    def _sample(self, pub):
        circuit, width = pub.circuit, pub.circuit.num_qubits
        rows = pub.parameter_values.as_array(circuit.parameters)
        angles = dict(zip(circuit.parameters, rows.T, strict=True))
        bits = np.arange(2**width)[:, None] >> np.arange(width) & 1
        states, read = np.eye(2**width, dtype=complex)[[0] * len(rows)], []
        for item in circuit.data:
            qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
            if item.name == "measure":
                read += qubits
            elif item.name == "rz":
                angle = angles.get(item.params[0], item.params[0])
                states *= np.exp(1j * np.outer(angle, bits[:, qubits[0]]))
            else:
                states @= Operator(np.eye(2**width)).compose(item.matrix, qubits).data.T
        thresholds = np.cumsum(np.abs(states) ** 2, axis=1)[:, None, :-1]
        outcomes = bits[(self.rng.random((len(rows), pub.shots, 1)) > thresholds).sum(axis=2)]
        outcomes ^= self.rng.random(outcomes.shape) < self.chances[outcomes]
        array = BitArray.from_bool_array(outcomes[..., read].astype(bool), order="little")
        return SamplerPubResult(DataBin(**{circuit.cregs[-1].name: array}, shape=pub.shape))


def rzz_angles(pubs):
    """Every angle that a sampler's pubs give to an `rzz`."""
    angles = []
    for pub in pubs:
        slots = [item.params[0] for item in pub.circuit.data if item.name == "rzz"]
        rows = pub.parameter_values.as_array(pub.circuit.parameters)
        columns = dict(zip(pub.circuit.parameters, rows.T, strict=True))
        angles += [angle for slot in slots for angle in columns[slot]]
    return angles
