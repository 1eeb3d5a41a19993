"""Programs that were stopped with jobs in flight, for `samples/stopped-N.zip`.

The archive holds each checkpoint, the shots of the jobs that the service was still running, and
what the program gave when it was left alone. `python -m tests.estimator.interrupted` adds the
present version's. It uses public names only, so that it runs with any release.
"""

import io
import json
import sqlite3
import tempfile
import warnings
import zipfile
from contextlib import closing, suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.primitives import BitArray, DataBin, SamplerPubResult
from qiskit.quantum_info import SparsePauliOp

import quiesce as qs
from tests.devices import Scripted, line
from tests.workloads import ghz, tilted

FOLDER = Path(__file__).with_name("samples")


def _chain(size=4):
    return line(size, error=lambda edge: 0.01 + 0.004 * edge, readout=0.02)


def _ring():
    target = line(6, error=lambda edge: 0.01 + 0.004 * edge)
    target.update_instruction_properties("cz", (0, 1), target["cz"][2, 3])
    closed = type(target)(num_qubits=6)
    for name in target.operation_names:
        places = None if name == "if_else" else dict(target[name])
        if name == "cz":
            places |= dict.fromkeys([(0, 5), (5, 0)], places[4, 5])
        closed.add_instruction(target.operation_from_name(name), places, name=name)
    return closed


def _swept():
    circuit = tilted()
    circuit.rx(Parameter("a"), 0)
    return circuit


def _ornate():
    """With all that is taken out of a circuit, or rewritten, on the way in."""
    inner = QuantumCircuit(2, name="swap", global_phase=0.3)
    inner.ry(0.4, 0)
    inner.cx(0, 1)
    circuit = QuantumCircuit(4, 1)
    circuit.initialize([0.6, 0.8], 0)
    with circuit.box():
        circuit.append(PauliEvolutionGate(SparsePauliOp("XY"), 0.3), [0, 1])
    circuit.append(inner.to_gate(), [1, 2])
    circuit.measure(2, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    circuit.measure_all()
    return circuit


def _program(name):
    """The estimator's arguments, each call's pubs, and the job that stays in flight."""
    few = {"shots": 3000, "job_shots": 1100}
    plain, swept = (tilted(), ["ZZ", "XX"]), (_swept(), [["ZZ"], ["XI"]], [0.1, 0.9, 2.0])
    mixed = SparsePauliOp(["IIZZ", "ZIIX", "IIXX", "IZYI", "IIII"], [1, 0.5, -2, 1e-10, 3])
    model = qs.models.ising(3)
    evolved = qs.trotter(model, time=0.6, steps=2), "IIZ"
    paired = (_swept(), ["ZZ", "XI"], [0.1, 0.9])
    fractional = line(3, ("rz", "sx", "x", "rx", "cz", "rzz"), error=lambda edge: 0.01)
    return {
        "auto": (_chain(), "auto", {"shots": 9000, "job_shots": 4000}, [[plain], [swept]], 4),
        "bare": (_chain(), "none", few | {"twirling": False, "readout": False}, [[paired]], 1),
        "ornate": (_chain(), "none", few, [[(_ornate(), mixed)]], 1),
        "pubs": (_chain(), "vns", few, [[plain, (tilted(), "II"), (ghz(3), "XXX"), paired]], 3),
        "checked": (_chain(), "zne", few | {"check": True}, [[(ghz(3), ["YYX", "IIZ"])]], 1),
        "packed": (_chain(6), "ff", few | {"pack": True, "decoupling": "XX"}, [[plain]], 1),
        "probed": (_chain(6), qs.FoldingFree(score="qic", probes=3), few, [[plain]], 1),
        "probing": (_chain(6), qs.FoldingFree(score="qic", probes=3), few, [[plain]], 0),
        "clp": (_ring(), "clp", few, [[plain]], 1),
        "balanced": (_chain(6), "balanced", few, [[plain]], 0),
        "guess": (_chain(), qs.GUESS(remeasure=1), {"shots": 4000}, [[evolved]], 1),
        "two-devices": ([_chain(), _chain(3)], "zne", few, [[plain]], 1),
        "pilot": (_chain(), "zne", {}, [[(*swept, 0.012)]], 0),
        "precise": (_chain(), "zne", {"job_shots": 5000}, [[(*plain, None, 0.012)]], 2),
        "sweep": (_chain(), "none", {}, [[(ghz(2), "ZZ", None, 0.1), (*paired, 0.02)]], 2),
        "copied": (_chain(6), "zne", few | {"copies": 2}, [[plain]], 1),
        "angles": (fractional, "zne", {"shots": 8000, "gate_angles": True}, [[evolved]], 0),
    }[name]


NAMES = (
    *("auto", "bare", "ornate", "pubs", "checked", "packed", "probed", "probing", "clp"),
    *("balanced", "guess", "two-devices", "pilot", "precise", "sweep", "copied", "angles"),
)


class Service(Scripted):
    """Knows the jobs in `flying` too: {id: each pub's (bytes, bits, register)}."""

    def __init__(self, flying=(), **options):
        super().__init__(**options)
        self.flying = dict(flying)

    def job(self, job_id):
        results = [
            SamplerPubResult(DataBin(**{register: BitArray(np.array(array, np.uint8), bits)}))
            for array, bits, register in self.flying[job_id]
        ]
        return SimpleNamespace(job_id=lambda: job_id, result=lambda: results)


def run(name, path, services, **changes):
    backend, method, options, calls, _ = _program(name)
    sampler = services if isinstance(backend, list) else services[0]
    options = {"seed": 0, "sampler": sampler, "checkpoint": path, **options, **changes}
    estimator = qs.Estimator(backend, method, **options)
    return [result for pubs in calls for result in estimator.run(pubs).result()]


def _stop(name, path):
    """Lose one job's result and have the next but one refused, and note what was paid for."""
    lost = _program(name)[-1]
    services = [Service(fates={lost: "lose", lost + 1: "refuse"}), Service(seed=1)]
    with suppress(qs.QuiesceError):
        run(name, path, services)
    job = Scripted.job(services[0], services[0].submitted[lost].job_id())
    arrays = [list(item.data.items())[-1] for item in job.result()]
    flying = {job.job_id(): [(a.array.tolist(), a.num_bits, key) for key, a in arrays]}
    paid = [service.shots for service in services]
    whole = [Service(), Service(seed=1)]
    results = run(name, None, whole)
    return {
        "flying": flying,
        "paid": sum(paid),
        "whole": sum(service.shots for service in whole),
        "evs": [result.data.evs.tolist() for result in results],
        "stds": [result.data.stds.tolist() for result in results],
    }


def main():
    warnings.simplefilter("ignore")
    packed = io.BytesIO()
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(packed, "w", 8) as archive:
        for name in NAMES:
            path = Path(folder, name)
            archive.writestr(f"{name}.json", json.dumps(_stop(name, path)))
            with closing(sqlite3.connect(path)) as database:
                (version,) = database.execute("PRAGMA user_version").fetchone()
                database.execute("VACUUM")
            archive.write(path, f"{name}.sqlite")
    if not (target := FOLDER / f"stopped-{version}.zip").exists():
        target.write_bytes(packed.getvalue())


if __name__ == "__main__":
    main()
