"""The public searches: a circuit and a backend in, `Layouts` out.

Each takes a `BackendV2`, a `Target` or a `Simulator`, and these keyword options:

- `readout=True`: count the circuit's measurements in the score.
- `include_dead=False`: let layouts use gates and qubits whose error is 1.
- `strict_direction=False`: forbid turning a one-way gate round.
- `idle=False`: count decay, from T1 and T2, while a qubit waits.
- `qubit_costs`, `edge_costs`: the user's own costs, in place of the calibration's.
- `avoid_qubits`, `avoid_edges`: places that no layout may use.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray
from qiskit import QuantumCircuit

from quiesce.errors import LimitError, check_choice, check_integer, warn
from quiesce.layouts.found import Layouts
from quiesce.layouts.options import (
    Restrictions,
    SearchOptions,
    check_positive,
    check_seconds,
    read_space,
)
from quiesce.layouts.selection import check_layouts
from quiesce.layouts.space import Space
from quiesce.layouts.spread import MEMORY, candidates, choose_three, rows_within

_MAX_ROWS = 10**6
_MAX_CHUNK = 10**7


def search(
    circuit: QuantumCircuit,
    backend: Any,
    readout: bool = True,
    include_dead: bool = False,
    strict_direction: bool = False,
    *,
    memory_limit: float = 2**31,
    time_limit: float | None = 60.0,
    **restrictions: Unpack[Restrictions],
) -> Layouts:
    """Every layout on which the circuit runs without routing, best first.

    A layout's score is 1 − Π(1 − error), over the circuit's instructions on those qubits.

    Args:
        circuit: A circuit in the backend's gates.
        backend: A `BackendV2`, a `Target` or a `Simulator`.
        readout: Whether the circuit's measurements count in the score.
        include_dead: Whether layouts may use gates and qubits whose error is 1.
        strict_direction: Whether it is forbidden to turn a one-way gate round.
        memory_limit: In bytes. If the layouts would take more, this raises `LimitError`.
        time_limit: In seconds. After that it warns, and returns the layouts found so far.
        restrictions: `idle=True` also counts decay, from T1 and T2, while a qubit waits.
            `qubit_costs` and `edge_costs` are your own costs, in place of the calibration's.
            `avoid_qubits` and `avoid_edges` are places that no layout may use.
    """
    seconds = check_seconds(time_limit)
    flags = SearchOptions(
        readout=readout, include_dead=include_dead, strict_direction=strict_direction
    )
    space = read_space(circuit, backend, {**flags, **restrictions})
    memory = check_positive("memory_limit", memory_limit)
    as_bytes = space.device.num_qubits <= 256 and rows_within(memory, space) >= _MAX_ROWS
    most = rows_within(memory, space, as_bytes=as_bytes)
    found = space.listing(most, work_limit=None, time_limit=seconds, as_bytes=as_bytes)
    if found is None:
        raise LimitError(
            f"The circuit has more than {most:,} layouts on {space.device.name}, which would pass "
            f"the memory limit of {memory_limit / 2**20:,.4g} MiB. Use best(), sample() or "
            "stream(), or raise memory_limit."
        )
    if len(found) < _MAX_ROWS:  # sums on bytes overflow easily, so only a long list is kept in them
        found = replace(found, layouts=found.layouts.astype(np.uint16, copy=False))
    return _reported(found, space, "Raise time_limit, or use best().")


def best(
    circuit: QuantumCircuit,
    backend: Any,
    k: int = 1,
    *,
    time_limit: float | None = 10.0,
    **options: Unpack[SearchOptions],
) -> Layouts:
    """The `k` layouts with the lowest score, 1 − Π(1 − error), found without listing the others.

    The answer is exact. But after `time_limit` seconds it warns, and returns the best so far with
    `complete=False` and a `gap` that bounds their distance from the optimum. The other options are
    those of `search`.
    """
    k = _rows("k", k, _MAX_ROWS)
    seconds = check_seconds(time_limit)
    space = read_space(circuit, backend, options)
    return _reported(space.best(k, work_limit=None, time_limit=seconds), space, "Raise time_limit.")


def count(
    circuit: QuantumCircuit,
    backend: Any,
    include_dead: bool = False,
    *,
    strict_direction: bool = False,
    readout: bool = True,
    time_limit: float | None = 60.0,
    **restrictions: Unpack[Restrictions],
) -> int:
    """The number of layouts that `search` would list with the same options.

    Raises `LimitError` if counting takes more than `time_limit` seconds.
    """
    seconds = check_seconds(time_limit)
    flags = SearchOptions(
        readout=readout, include_dead=include_dead, strict_direction=strict_direction
    )
    space = read_space(circuit, backend, {**flags, **restrictions})
    number, exact = space.count(work_limit=None, time_limit=seconds)
    if not exact:
        raise LimitError(
            f"Counting stopped after {seconds:g} s, at {number:,} layouts. Raise time_limit."
        )
    return number


def stream(
    circuit: QuantumCircuit,
    backend: Any,
    *,
    chunk_size: int = 65536,
    **options: Unpack[SearchOptions],
) -> Iterator[Layouts]:
    """Every layout of `search`, once, in chunks of up to `chunk_size`, so that memory stays small.

    Each chunk is sorted by score, but the chunks come in no useful order.
    """
    size = _rows("chunk_size", chunk_size, _MAX_CHUNK)
    return read_space(circuit, backend, options).stream(size)


def sample(
    circuit: QuantumCircuit,
    backend: Any,
    size: int,
    *,
    seed: int | None = None,
    time_limit: float | None = 10.0,
    **options: Unpack[SearchOptions],
) -> Layouts:
    """`size` distinct layouts drawn at random, or all of them if there are fewer, best first.

    The other options are those of `search`.
    """
    size = _rows("size", size, _MAX_ROWS)
    seconds = check_seconds(time_limit)
    space = read_space(circuit, backend, options)
    found = space.sample(size, _seed(seed), work_limit=None, time_limit=seconds)
    return _reported(found, space, "Raise time_limit, or use best().")


def three(
    circuit: QuantumCircuit,
    backend: Any,
    *,
    algorithm: str = "exhaustive",
    a: float = 0.1,
    seed: int | None = 0,
    memory_limit: float = MEMORY,
    **options: Unpack[SearchOptions],
) -> Layouts:
    """FF-ZNE's three layouts: the best, and two worse ones with scores s₁ − s₀ ≈ s₂ − s₁.

    `algorithm` is "exhaustive" for `select_exhaustive`, which takes `a`, or "binary" for
    `select_binary`. If the layouts do not all fit in `memory_limit` bytes, the worse two come from
    a sample, with a warning and `complete=False`. The other options are those of `search`.
    """
    check_choice("algorithm", algorithm, ("exhaustive", "binary"))
    space = read_space(circuit, backend, options)
    pool = candidates(space, seed=_seed(seed), memory=check_positive("memory_limit", memory_limit))
    return _reported(choose_three(pool, algorithm=algorithm, a=a) if pool else pool, space, "")


def score(
    circuit: QuantumCircuit, backend: Any, layouts: ArrayLike, **options: Unpack[SearchOptions]
) -> NDArray[np.float64]:
    """The score of each row of `layouts`: 1 − Π(1 − error), over the circuit's instructions.

    A layout that cannot run the circuit, or that an option of `search` rules out, scores 1.
    """
    space = read_space(circuit, backend, options)
    rows = check_layouts(layouts, space.pattern.num_wires, space.device.num_qubits)
    return space.scores(rows)


def _reported(found: Layouts, space: Space, advice: str) -> Layouts:
    if not found.complete:
        warn(f"{found.reason} {advice}".strip(), stacklevel=3)
    elif not len(found):
        return replace(found, reason=space.why_empty())
    return found


def _rows(name: str, value: int, most: int) -> int:
    number = check_integer(name, value, minimum=1)
    if number > most:
        raise LimitError(f"{name} is limited to {most:,}. Use search() or stream() for more.")
    return number


def _seed(seed: int | None) -> int:
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    return check_integer("seed", seed, minimum=0)
