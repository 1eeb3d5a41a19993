"""From a user's circuit, backend and scoring options to a `Space`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike, NDArray
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.transpiler import PassManager, generate_preset_pass_manager
from qiskit.transpiler.passes import Optimize1qGatesDecomposition

from quiesce.circuits.structure import unwrapped
from quiesce.circuits.validation import validate
from quiesce.device import Device
from quiesce.errors import InputError, check_choice, check_number, panics_as_errors
from quiesce.layouts.costs import charge
from quiesce.layouts.idle import idle_costs
from quiesce.layouts.pattern import Pattern, Tally, holding, tally
from quiesce.layouts.space import Space


class Restrictions(TypedDict, total=False):
    """The options, taken by every search, that change the score or rule places out."""

    idle: bool
    qubit_costs: ArrayLike | None
    edge_costs: ArrayLike | None
    avoid_qubits: Iterable[int]
    avoid_edges: Iterable[tuple[int, int]]


class SearchOptions(Restrictions, total=False):
    readout: bool
    include_dead: bool
    strict_direction: bool


_translators: dict[tuple[str, ...], PassManager] = {}


def check_options(options: SearchOptions) -> SearchOptions:
    """Refuse an option that no search has."""
    for name in options:
        check_choice("option", name, SearchOptions.__annotations__)
    return options


def check_positive(name: str, value: Any) -> float:
    return check_number(name, value, above=0, maximum=np.inf, advice="Give a positive one.")


def check_seconds(time_limit: float | None) -> float | None:
    return None if time_limit is None else check_positive("time_limit", time_limit)


def read_space(circuit: QuantumCircuit, backend: Any, options: SearchOptions) -> Space:
    """The layouts of a circuit's active qubits, priced as `options` say."""
    check_options(options)
    device = Device.read(backend)
    with panics_as_errors():
        circuit, counts = in_device_gates(validate(circuit, device.target, unrolls=False), device)
    pattern = Pattern.from_tally(counts)
    space = Space.of(
        pattern,
        device,
        readout=options.get("readout", True),
        include_dead=options.get("include_dead", False),
        strict_direction=options.get("strict_direction", False),
    )
    on_edges, on_wires = space.edge_costs, space.wire_costs
    own = options.get("qubit_costs")
    if own is not None:
        on_wires = _costs("qubit_costs", own, (device.num_qubits,))
    own = options.get("edge_costs")
    if own is not None:
        on_edges = _edge_costs(pattern, device, own)
    if options.get("idle"):
        on_wires = on_wires + idle_costs(circuit, pattern.qubits, device)
    space = space.with_costs(on_edges, on_wires)
    return _avoiding(space, options.get("avoid_qubits", ()), options.get("avoid_edges", ()))


def in_device_gates(circuit: QuantumCircuit, device: Device) -> tuple[QuantumCircuit, Tally]:
    """The circuit in the device's gates, on its own qubits, and its tally.

    Runs of one-qubit gates are merged, and nothing else: no qubit or edge drops out.
    """
    counts = tally(circuit)
    if all(name in device.gates for name, _ in counts):
        return circuit, counts
    try:
        translated = _translator(device).run(unwrapped(circuit))
    except QiskitError as error:
        raise InputError(
            f"The circuit cannot be translated for {device.name}: {error.message}"
        ) from None
    # A qubit whose gates merge to nothing still needs a place.
    wires: Tally = Counter((name, (qubit,)) for name, where in counts for qubit in where)
    return translated, holding(tally(translated), wires)


def _translator(device: Device) -> PassManager:
    # Building one takes longer than most searches, and it knows nothing of the calibration.
    names = device.target.operation_names
    key = tuple(sorted(repr(device.target.operation_from_name(name)) for name in names))
    if key not in _translators:
        if len(_translators) >= 16:
            _translators.clear()
        target = device.uncoupled_target
        manager = generate_preset_pass_manager(0, target=target, qubits_initially_zero=False)
        manager.optimization = PassManager([Optimize1qGatesDecomposition(target=target)])
        manager.scheduling = None
        _translators[key] = manager
    return _translators[key]


def _costs(name: str, values: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.float64]:
    try:
        costs = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers with shape {shape}.") from None
    if costs.shape != shape:
        raise InputError(f"{name} must have shape {shape} on this device, not {costs.shape}.")
    if not (costs > -np.inf).all():
        raise InputError(f"{name} holds NaN or minus infinity. Use numbers, or inf to forbid.")
    return costs


def _edge_costs(pattern: Pattern, device: Device, values: ArrayLike) -> NDArray[np.float64]:
    matrix = _costs("edge_costs", values, (device.num_qubits,) * 2)
    tails, heads = device.arcs.T
    total = np.zeros((len(pattern.edges), len(tails)))
    for counts in pattern.on_edges.values():
        charge(total, counts[:, 0], matrix[tails, heads])
        charge(total, counts[:, 1], matrix[heads, tails])
    return total


def _avoiding(space: Space, qubits: Iterable[int], edges: Iterable[tuple[int, int]]) -> Space:
    device = space.device
    on_wires = space.wire_costs.copy()
    on_edges = space.edge_costs.copy()
    on_wires[:, _indices("avoid_qubits", qubits, (), device)] = np.inf
    pairs = _indices("avoid_edges", edges, (2,), device)
    arcs = device.arc_index(pairs, pairs[:, ::-1])
    if (arcs < 0).any():
        stray = tuple(pairs[np.argmax(arcs[:, 0] < 0)].tolist())
        raise InputError(f"avoid_edges names {stray}, which is not a coupler of {device.name}.")
    on_edges[:, arcs] = np.inf
    return replace(space, wire_costs=on_wires, edge_costs=on_edges)


def _indices(name: str, values: Any, shape: tuple[int, ...], device: Device) -> NDArray[np.intp]:
    try:
        array = np.array([] if values is None else list(values))
    except (TypeError, ValueError):
        array = np.array([None])
    if not array.size:
        return np.empty((0, *shape), dtype=np.intp)
    if array.dtype.kind not in "iu" or array.shape[1:] != shape:
        example = "[(0, 1), (7, 8)]" if shape else "[0, 7]"
        raise InputError(f"{name} must be a list such as {example}, not {values!r}.")
    if array.min() < 0 or array.max() >= device.num_qubits:
        raise InputError(
            f"{name} goes outside {device.name}'s qubits, 0 to {device.num_qubits - 1}."
        )
    return array.astype(np.intp)
