"""One tool's time and peak memory on ever longer chains, in a process of its own.

Run as `python -m benches.layouts.growth TOOL DEVICE SECONDS SIZE...`. It prints a line of JSON for
each size, and dies at the first that takes more than SECONDS of processor time.
"""

import json
import resource
import signal
import subprocess
import sys
import warnings
from importlib import import_module

from qiskit_ibm_runtime import fake_provider

import quiesce as qs
from benches.layouts import peers
from tests.layouts.shapes import chain

PATIENCE = 2  # seconds

TOOLS = {
    "best": peers.best_score,
    "VF2PostLayout": peers.exact_vf2,
    "transpile": lambda circuit, backend: peers.placed(circuit, backend, 3),
    "mapomatic": lambda *job: import_module("mapomatic").best_overall_layout(*job),
    "search": lambda *job: qs.layouts.search(*job, include_dead=True).scores,
    "rustworkx": lambda circuit, backend: peers.rustworkx_chains(circuit.num_qubits, backend),
}


def growth(tool, device, sizes, patience=PATIENCE):
    """`(seconds, megabytes above the imports)` for each size that the tool finished."""
    command = [sys.executable, "-m", __name__, tool, device, *map(str, [patience, *sizes])]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    assert done.returncode in (0, -signal.SIGPROF)
    return [json.loads(line) for line in done.stdout.splitlines()]


def peak_megabytes():
    # On Linux `ru_maxrss` starts from the peak of the parent process.
    if sys.platform == "linux":
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main(tool, device, patience, *sizes):
    warnings.simplefilter("ignore")
    backend = getattr(fake_provider, device)()
    circuits = [peers.measured(chain(size)) for size in (2, *map(int, sizes))]
    if tool == "VF2PostLayout":
        circuits = [peers.placed(circuit, backend) for circuit in circuits]
    TOOLS[tool](circuits[0], backend)
    before = peak_megabytes()
    for circuit in circuits[1:]:
        signal.setitimer(signal.ITIMER_PROF, float(patience))
        started = peers.clock()
        try:
            TOOLS[tool](circuit, backend)
        except qs.QuiesceError:  # past the memory limit
            return
        print(
            json.dumps([peers.clock() - started, max(peak_megabytes() - before, 0)]),
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
