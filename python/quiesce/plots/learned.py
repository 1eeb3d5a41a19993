"""A learned noise model, on its device."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from quiesce.device import Device, GateTable
from quiesce.errors import InputError, check_integer
from quiesce.learning.model import LearnedNoise
from quiesce.plots.devices import drawn

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def noise(model: LearnedNoise, backend: Any, *, layer: int = 0, ax: Axes | None = None) -> Axes:
    """Draw one layer's summed rates on each qubit and coupler, with a band round its gates.

    Args:
        model: From `learn_noise`.
        backend: The device that it was learned on.
        layer: Its place among `model.layers`.
        ax: The axes to draw on; by default those of a new figure.
    """
    chip = Device.read(backend)
    if not isinstance(model, LearnedNoise) or max(model.qubits) >= chip.num_qubits:
        raise InputError(f"Pass a model from learn_noise, of qubits that {chip.name} has.")
    if check_integer("layer", layer, minimum=0) >= len(model.gates):
        raise InputError(f"The model has {len(model.gates)} layers. Count them from 0.")
    qubits, (singles, doubles) = (
        np.array(model.qubits),
        np.split(model.rates[layer], [3 * len(model.qubits)]),
    )
    on_qubits, on_arcs = np.zeros(chip.num_qubits), np.zeros(len(chip.arcs) + 1)
    on_qubits[qubits] = singles.reshape(-1, 3).sum(axis=1)
    for ends in qubits[model.pairs].T, qubits[model.pairs].T[::-1]:
        on_arcs[chip.arc_index(*ends)] = doubles.reshape(-1, 9).sum(axis=1)
    gates = {
        "pair": GateTable(chip.arcs, on_arcs[:-1], on_arcs[:-1]),
        "measure": GateTable(np.arange(chip.num_qubits)[:, None], on_qubits, on_qubits),
    }
    shown = replace(chip, name=f"{chip.name}, layer {layer}", gates=gates)
    active = [qubit for _, pair in model.layers[layer] for qubit in pair]
    ax = drawn(shown, [active] if active else None, ax, ("Two-qubit rates", "One-qubit rates"))
    if legend := ax.get_legend():
        legend.get_texts()[0].set_text("Qubits with a gate")
    return ax
