"""Layers and their noise, in the forms that Runtime's noise learners take and give."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import PauliLindbladMap, PauliList, SparsePauliOp

from quiesce.circuits.layered import Kind
from quiesce.errors import InputError
from quiesce.learning.model import LearnedNoise
from quiesce.learning.placed import boxer_for
from quiesce.planning.plan import Problem

_GATES = get_standard_gate_name_mapping()  # its `rzz` has a parameter, as a layer has any angle
_ADVICE = (
    "Pass pairs of a box and its PauliLindbladMap, the result of NoiseLearner, or a model from "
    "quiesce.learn_noise."
)


def read_model(given: Any) -> LearnedNoise | None:
    """The option `layer_noise_model`, in the form of any of Runtime's releases or in ours."""
    if isinstance(given, LearnedNoise | None):
        return given
    try:
        layers, maps, sites = zip(*map(_read_layer, given), strict=True)
    except (TypeError, ValueError, AttributeError):
        raise InputError("resilience.layer_noise_model is not a list of layers.", _ADVICE) from None
    if len(set(sites)) > 1:
        raise InputError(
            "resilience.layer_noise_model has noise before the gates of some layers and after "
            "those of others. Learn all layers in one way."
        )
    return LearnedNoise.from_maps(layers, maps, site=sites[0])


def _read_layer(entry: Any) -> tuple[Any, Any, str]:
    """A layer, its map, and whether the noise acts "before" or "after" its gates."""
    if hasattr(entry, "error"):
        return *_read_layer_error(entry), "before"
    layer, noise = entry
    annotations = getattr(getattr(layer, "operation", None), "annotations", ())
    sites = [annotation.site.value for annotation in annotations if hasattr(annotation, "site")]
    return layer, noise, sites[0] if sites else "after"


def _read_layer_error(entry: Any) -> tuple[QuantumCircuit, PauliLindbladMap]:
    """A `LayerError` on the device's qubits. One without an error stands for no noise."""
    qubits, terms = list(entry.qubits), []
    circuit = QuantumCircuit(max(qubits) + 1).compose(entry.circuit, qubits)
    if entry.error is not None:
        generators = SparsePauliOp(entry.error.generators).to_sparse_list()
        for (letters, places, _), rate in zip(generators, entry.error.rates, strict=True):
            terms.append((letters, [qubits[place] for place in places], rate))
    return circuit, PauliLindbladMap.from_sparse_list(terms, circuit.num_qubits)


def layer_errors(model: LearnedNoise) -> list[Any]:
    """A model that a run has learned, as the `LayerError`s of Runtime's metadata."""
    try:
        from qiskit_ibm_runtime.results.noise_learner import LayerError, PauliLindbladError
    except ImportError:  # older releases keep them elsewhere
        from qiskit_ibm_runtime.utils.noise_learner_result import LayerError, PauliLindbladError

    qubits = list(model.qubits)
    terms = [(letters, [qubits.index(q) for q in at], 1) for letters, at in model.generators]
    generators: PauliList = SparsePauliOp.from_sparse_list(terms, len(qubits)).paulis
    errors = []
    for gates, rates in zip(model.layers, model.rates, strict=True):
        circuit = QuantumCircuit(len(qubits))
        for name, pair in gates:
            circuit.append(_GATES[name], [qubits.index(qubit) for qubit in pair])
        errors.append(LayerError(circuit, qubits, PauliLindbladError(generators, rates.tolist())))
    return errors


def unique_boxes(problems: Sequence[Problem], *, readouts: bool) -> list[CircuitInstruction]:
    """A box for each distinct layer that would run, and with `readouts` for each readout too.

    Every box spans all of its circuit's active qubits, since all are twirled with each layer.
    """
    from samplomatic import InjectNoise, Twirl  # type: ignore[import-untyped]

    boxes: dict[tuple, CircuitInstruction] = {}
    for problem in problems:
        boxer = boxer_for(problem)
        qubits = tuple(sorted(boxer.layout))
        contents = [
            tuple((Kind(k).name.lower(), boxer.layout[a], boxer.layout[b]) for k, a, b in layer)
            for layer in boxer.box(problem.translation.layered).distinct
            if layer
        ]
        if readouts:
            contents.append(tuple(("measure", qubit, bit) for bit, qubit in enumerate(qubits)))
        for content in contents:
            key = qubits, tuple(sorted(content))
            name = hashlib.sha256(repr(key).encode()).hexdigest()[:12]
            annotations = [Twirl()] if content[0][0] == "measure" else [Twirl(), InjectNoise(name)]
            circuit = QuantumCircuit(problem.device.num_qubits, len(qubits))
            with circuit.box(annotations):
                circuit.noop(qubits)
                for operation, *arguments in content:
                    gate = _GATES[operation]
                    circuit.append(gate, arguments[: gate.num_qubits], arguments[gate.num_qubits :])
            boxes.setdefault(key, circuit.data[0])
    return list(boxes.values())
