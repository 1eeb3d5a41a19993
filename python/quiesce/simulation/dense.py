"""The dense engine: every Pauli expectation value of a few qubits."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from quiesce.noise.channels import Floats
from quiesce.simulation import sampling
from quiesce.simulation.evolution import Draw, Evolution, Request, Solution
from quiesce.terms import support

MAX_WIDTH = 13  # 512 MiB


def solve(evolution: Evolution) -> Solution:
    return Solution("dense", read(evolution.blocks.values, evolution.wires, evolution.request))


def solve_product(evolution: Evolution) -> Solution:
    """The same for any number of qubits that never interact."""
    states = np.ones((evolution.sequence.width, 4))
    states[evolution.wires] = evolution.blocks.start
    draws = []
    for group in evolution.request.groups:
        if evolution.request.exact:
            draws.append(sampling.exact(states[np.arange(len(states)), group].prod(axis=1)))
        else:
            draws.append(sampling.independent(states[sampling.basis_of(group)]))
    return Solution("product", draws)


def clusters(evolution: Evolution) -> dict[int, list[int]]:
    """The terms' rows, under the largest light cones that hold them."""
    found: dict[int, list[int]] = {}
    cones = evolution.cones
    widest_first = sorted(range(len(cones)), key=lambda row: -cones[row].bit_count())
    for row in widest_first:
        holders = (mask for mask in found if mask | cones[row] == mask)
        found.setdefault(next(holders, cones[row]), []).append(row)
    return found


def solve_cones(evolution: Evolution) -> Solution:
    """One small dense state for each light cone."""
    values = np.empty(len(evolution.terms))
    for rows in clusters(evolution).values():
        blocks, qubits = evolution.blocks.cone(support(evolution.terms[rows]))
        values[rows] = blocks.values(evolution.terms[rows][:, qubits] @ 4 ** np.arange(len(qubits)))
    return Solution(*sampling.from_values(evolution.request, values, "dense light cones"))


def cost(width: int, blocks: float) -> float:
    """Roughly the multiply-adds of one evolution."""
    return 16.0 * blocks * 4.0**width


def read(
    state: Callable[[NDArray[np.int64]], Floats], wires: Sequence[int], request: Request
) -> list[Draw]:
    """Measure each group on a state whose qubit k is `wires[k]`, asking it for entries once."""
    strides = np.zeros(request.terms.shape[1], dtype=np.int64)
    strides[wires] = 4 ** np.arange(len(wires))
    if request.exact:
        return [sampling.exact(part) for part in request.split(state(request.terms @ strides))]
    tables = []
    for group in request.groups:
        qubits, letters = sampling.basis_of(group)
        subsets = np.zeros(1, dtype=np.int64)
        for step in letters * strides[qubits]:
            subsets = np.concatenate([subsets, subsets + step])
        tables.append(subsets)
    ends = np.cumsum([len(table) for table in tables])[:-1]
    return [sampling.tabulated(part) for part in np.split(state(np.concatenate(tables)), ends)]
