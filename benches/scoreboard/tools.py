"""The contestants. Each takes a setting and a day, and returns `estimate(shots)`.

`estimate` returns the observables' values and the shots spent, or raises `Refusal`.
"""

import atexit
import hashlib
import os
import pickle
import subprocess
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
from qiskit.transpiler import TranspilerError

import quiesce as qs
from benches.scoreboard import bases, cases, ibm_peers
from quiesce.errors import NotApplicableError
from quiesce.methods import NAMES

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
OURS = ("auto", *NAMES)
ONE_COPY = "copies=1"  # "auto" on a single layout
FOLDING_AND_LAYOUTS = tuple(name for name in OURS if name not in ("pea", "pec", "cdr"))


class Refusal(Exception):
    """The tool does not take this circuit on this device."""


def _ours(method, setting, day):
    shared = cases.case(setting.workload, setting.device)

    @cache
    def estimator(shots):
        # Methods share seeds, so that "auto" ties with the method that it chooses.
        seed = cases.seed_for(*setting, day, shots)
        return qs.Estimator(
            cases.simulator(setting, day), method=method, shots=shots, copies=1, seed=seed
        )

    def estimate(shots):
        try:
            result = estimator(shots).run([(shared.circuit, shared.observables)]).result()[0]
        except NotApplicableError as error:
            raise Refusal(error) from None
        return result.data.evs, result.metadata["shots"]

    return estimate


def _peer(start, name, setting, day):
    shared = cases.case(setting.workload, setting.device)
    noise = cases.true_noise(cases.simulator(setting, day), shared.layout)
    try:
        return start(shared, noise, np.random.default_rng(cases.seed_for(name, *setting, day)))
    except TranspilerError as error:
        if shared.circuit.has_control_flow_op():
            raise Refusal(error) from None
        raise


@cache
def _mitiq_process():
    python = os.environ.get("MITIQ_PYTHON", ROOT / ".venv-mitiq/bin/python")
    if not os.path.exists(python):
        raise SystemExit(f"{python} is missing. Run `make mitiq`, or set MITIQ_PYTHON.")
    process = subprocess.Popen(
        [python, "-E", "-m", "benches.scoreboard.mitiq_worker"],
        cwd=ROOT,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )
    atexit.register(process.communicate)
    return process


def _ask_mitiq(action, *arguments):
    process = _mitiq_process()
    pickle.dump((action, arguments), process.stdin)
    process.stdin.flush()
    answer, refusal = pickle.load(process.stdout)
    if refusal:
        raise Refusal(refusal)
    return answer


def _mitiq(technique, shared, noise, rng):
    _ask_mitiq(technique, shared.narrow_circuit, shared.narrow_observables, noise, rng)
    return partial(_ask_mitiq, "estimate")


_PEERS = {
    "raw": bases.raw,
    "runtime-1": partial(ibm_peers.runtime, 1),
    "runtime-2": partial(ibm_peers.runtime, 2),
    "qiskit-mitigation": ibm_peers.qiskit_mitigation,
    **{
        f"mitiq-{technique}": partial(_mitiq, technique)
        for technique in ("readout", "richardson", "exponential", "cdr")
    },
}
PEERS = tuple(_PEERS)
TOOLS = {
    **{name: partial(_peer, start, name) for name, start in _PEERS.items()},
    **{name: partial(_ours, name) for name in OURS},
}


def peer_versions():
    """The release of each peer's package."""
    pinned = (HERE / "mitiq-requirements.txt").read_text().rpartition("==")[2].strip()
    installed = {name: version(name) for name in ("qiskit-ibm-runtime", "qiskit-mitigation")}
    return {**installed, "mitiq": pinned}


@cache
def edition(tool):
    """A digest of the code behind a tool. Results from another edition are run again."""
    if tool in (*OURS, ONE_COPY):
        package = Path(qs.__file__).parent
        files = sorted([*package.rglob("*.py"), *ROOT.glob("rust/**/*.rs")])
    elif tool.startswith(("mitiq", "raw")):
        files = [HERE / "exact.py", HERE / "bases.py", *sorted(HERE.glob("mitiq_*.py"))]
    else:
        files = [HERE / name for name in ("exact.py", "ibm_peers.py", "lifelike_peers.py")]
    digest = hashlib.sha256(repr(peer_versions()).encode())
    for file in files:
        digest.update(file.read_bytes())
    return digest.hexdigest()[:16]
