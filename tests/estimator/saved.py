"""The saved runs in `samples/`, which every later release must open.

After a change of format, add the new version's with `python -m tests.estimator.saved`. It never
replaces a file.
"""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np
from qiskit.circuit import Parameter
from qiskit.primitives import PubResult
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2, FakeTorino

import quiesce as qs
from quiesce.methods import NAMES as METHODS
from quiesce.results import records
from quiesce.storage import journal
from tests.devices import Scripted, line
from tests.workloads import ghz, tilted

FOLDER = Path(__file__).with_name("samples")
CHECKPOINTED = [(ghz(2), "XX"), (tilted(), ["ZZ", "XX"])]


def summary(result):
    if not isinstance(result, PubResult):
        each = [summary(own) for own in result]
        return {key: [item for own in each for item in _listed(own[key])] for key in each[0]}
    return {
        **{key: result.metadata[key] for key in ("method", "shots", "layouts", "job_ids")},
        "evs": result.data.evs.ravel().tolist(),
        "stds": result.data.stds.ravel().tolist(),
        "means": np.concatenate([v.means.ravel() for v in result.variants]).tolist(),
        "gates": [dict(variant.circuit.count_ops()) for variant in result.variants],
    }


def _listed(value):
    return value if isinstance(value, list) else [value]


def checkpointed(sampler, path):
    method = qs.ZNE(factors=(1, 3), extrapolator="linear")
    options = {"shots": 3000, "job_shots": 1100, "sampler": sampler, "checkpoint": path}
    return qs.Estimator(line(3, error=lambda edge: 0.01), method, seed=0, **options)


def estimators():
    device, options = FakeGuadalupeV2(), {"shots": 20_000, "seed": 0, "cut": False}
    yield from ((name, qs.Estimator(device, name, **options)) for name in METHODS if name != "clp")
    yield "clp", qs.Estimator(FakeTorino(), "clp", **options)
    yield "checked", qs.Estimator(device, "zne", check=True, **options)
    yield "cut", qs.Estimator(device, "zne", conserved=[("ZZI", 1)], shots=20_000, seed=0)
    yield "two-devices", qs.Estimator([device, device], "vns", **options)
    yield "sampled", qs.Estimator(device, "ff", sampler=Scripted(), pack=True, shots=4000, seed=0)
    yield "averaged", qs.Estimator(device, "zne", **options)
    yield "extended", qs.Estimator(device, "zne", **options)


def runs():
    """Each sample's name, and its result."""
    circuit = ghz(3)
    circuit.ry(Parameter("angle"), 0)
    pub = (circuit, [["ZIZ"], ["XXX"]], [0.3, 0.6])
    for name, estimator in estimators():
        result = estimator.run([pub], average=name == "averaged").result()[0]
        if name == "extended":
            result = estimator.extend(result, shots=10_000).result()[0]
        yield name, result
    device = qs.Simulator(FakeTorino(), fractional_gates=True, lifelike=True, seed=0)
    depths = [(qs.trotter(qs.models.ising(3), 0.3 * n, n), "IZI") for n in (2, 4, 6, 8)]
    yield "series", qs.Estimator(device, copies=2).run(depths, seconds=100).result()


def main():
    for name, result in runs():
        path = FOLDER / f"run-{records.VERSION}-{name}.quiesce"
        if not path.exists():
            result.save(path)
            path.with_suffix(".json").write_text(json.dumps(summary(result)) + "\n")
    path = FOLDER / f"checkpoint-{journal.VERSION}.sqlite"
    if not path.exists():
        estimator = checkpointed(Scripted({5: "refuse"}), path)
        with suppress(qs.QuiesceError):
            for pub in CHECKPOINTED:
                estimator.run([pub]).result()


if __name__ == "__main__":
    main()
