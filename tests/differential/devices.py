"""Small devices that publish errors which they do not have."""

from functools import cache
from itertools import combinations, product

import numpy as np
from qiskit.circuit import BreakLoopOp, ContinueLoopOp, get_control_flow_name_mapping
from qiskit.transpiler import CouplingMap, InstructionProperties, Target

from tests.devices import GATES

FLOW = get_control_flow_name_mapping() | {
    "break_loop": BreakLoopOp,
    "continue_loop": ContinueLoopOp,
}
DEVICES = {
    "cz": ("rz", "sx", "x", "cz"),
    "ecr": ("rz", "sx", "x", "ecr"),
    "iswap": ("rz", "sx", "x", "iswap"),
    "fractional": ("rz", "sx", "x", "rx", "cz", "rzz"),
    "ions": ("rz", "r", "rxx"),
    "line": ("rz", "sx", "x", "cx"),
    "broken": ("rz", "sx", "x", "cz"),
}
# The methods are told of noise that they then do not find.
BY_CHANCE = [
    *("no clear decay", "used the rescaled", "off by more", "possible range", "layouts leave"),
    *("eadout mitigation", "Rename your gate", "were not decoupled", "held back", "cannot follow"),
    *("no static ZZ", "will stay on", "into the shot noise before", "misses the learning data"),
    *("uses a dead qubit", "too few gates"),
]


@cache
def device(kind):
    """A ladder of eight qubits. "broken" has two dead rungs; "ions" and "line" have six qubits."""
    rng, size = np.random.default_rng(0), 6 if kind in ("ions", "line") else 8
    rows = 1 if kind == "line" else 2
    edges = CouplingMap.from_grid(rows, size // rows, bidirectional=False).get_edges()
    edges = list(combinations(range(size), 2) if kind == "ions" else edges)
    target = Target(num_qubits=size, dt=1e-9)
    for name in (*DEVICES[kind], "measure", "reset", "delay"):
        places = {}
        for place in edges if GATES[name].num_qubits == 2 else product(range(size)):
            error = rng.uniform(0.002, 0.02) / (1 if len(place) == 2 or name == "measure" else 20)
            seconds, error = (0, 0) if name == "rz" else (32e-9 * len(place) ** 3, error)
            if kind == "broken" and place in ((1, 5), (2, 6)):
                error = 1.0
            for way in [place] if name == "ecr" else [place, place[::-1]]:
                places[way] = None if name == "delay" else InstructionProperties(seconds, error)
        target.add_instruction(GATES[name], places)
    for name, operation in FLOW.items():
        target.add_instruction(operation, name=name)
    return target
