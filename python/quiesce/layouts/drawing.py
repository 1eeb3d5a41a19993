"""Where to draw a device's qubits."""

from collections import deque

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import shortest_path


def positions(size: int, couplers: NDArray[np.intp]) -> NDArray[np.float64]:
    """A point for each qubit, with coupled ones about one apart."""
    points = _on_grid(size, couplers)
    return _by_distance(size, couplers) if points is None else points


def _on_grid(size: int, couplers: NDArray[np.intp]) -> NDArray[np.float64] | None:
    """Positions for a lattice that is numbered row by row, or None for any other."""
    steps: list[list[tuple[int, complex]]] = [[] for _ in range(size)]
    for low, high in couplers.tolist():
        step = 1 if high == low + 1 else 1j
        steps[low].append((high, step))
        steps[high].append((low, -step))
    places, waiting = {0: 0j}, deque([0])
    while waiting:
        qubit = waiting.popleft()
        for other, step in steps[qubit]:
            if other not in places:
                places[other] = places[qubit] + step
                waiting.append(other)
            elif places[other] != places[qubit] + step:
                return None
    if len(set(places.values())) < size:
        return None
    return np.array([(places[qubit].real, places[qubit].imag) for qubit in range(size)])


def _by_distance(size: int, couplers: NDArray[np.intp]) -> NDArray[np.float64]:
    """Positions whose distances follow the graph's, by stress majorization."""
    graph = np.zeros((size, size))
    graph[tuple(couplers.T)] = 1
    wanted = shortest_path(graph, directed=False)
    wanted[np.isinf(wanted)] = wanted[np.isfinite(wanted)].max() + 1
    centring = np.eye(size) - 1 / size
    values, vectors = np.linalg.eigh(-centring @ wanted**2 @ centring / 2)
    points = vectors[:, :-3:-1] * np.sqrt(np.abs(values[:-3:-1]))
    points += np.random.default_rng(0).normal(scale=0.05, size=points.shape)
    weights = np.divide(1, wanted**2, out=np.zeros_like(wanted), where=wanted > 0)
    solve = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(100):
        apart = np.linalg.norm(points[:, None] - points, axis=2)
        pull = weights * wanted / np.maximum(apart, 1e-9)
        points = solve @ (np.diag(pull.sum(axis=1)) - pull) @ points
    nearest = np.median(np.sort(apart, axis=1)[:, 1])
    return points / nearest
