"""A learned model, its file, and Qiskit's and Runtime's forms of it."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap

from quiesce.circuits.boxes import LAYER_GATES, SYMMETRIC, Layer
from quiesce.circuits.injection import Generators
from quiesce.circuits.layered import Indices, Kind
from quiesce.circuits.waits import crowding
from quiesce.device import Device
from quiesce.errors import InputError, RecordError, check_choice, check_path, printable
from quiesce.learning.prior import gate_places
from quiesce.planning.data import Floats
from quiesce.storage import archive
from quiesce.terms import LETTERS, from_labels

FORMAT, VERSION = "quiesce noise", 1
DAY = 86_400.0  # seconds for which a model is taken to hold
_SAVED = (
    "backend qubits pairs gates rates covariances preparation preparation_errors learned_at after"
)


@dataclass(frozen=True, eq=False, repr=False)
class LearnedNoise:
    """A sparse Pauli-Lindblad model of some layers of two-qubit gates, from `learn_noise`.

    A layer's noise is exp(L), with L(ρ) = Σₖ λₖ (PₖρPₖ − ρ). The Paulis Pₖ are the `generators`,
    each on one qubit or on a coupled pair, and the λₖ are the layer's `rates`.

    Attributes:
        backend: The device's name, or "" if it is not known.
        qubits: The physical qubits that the model covers, idle ones included.
        pairs: The coupled pairs, as positions in `qubits`.
        gates: Each layer's gates, in an internal form. `layers` gives their names and qubits.
        rates: For each layer, the rate of each of `generators`.
        covariances: For each layer, the covariance of its rates.
        preparation: For each of `qubits`, the rate of a bit flip before the circuit.
        preparation_errors: The standard errors of those rates.
        learned_at: When it was learned, in seconds since the epoch.
        after: Whether the noise acts after a layer's gates. Otherwise it acts before them.
    """

    backend: str
    qubits: tuple[int, ...]
    pairs: Indices
    gates: tuple[Layer, ...]
    rates: Floats
    covariances: Floats
    preparation: Floats
    preparation_errors: Floats
    learned_at: float = field(default_factory=time.time)
    after: bool = False

    @cached_property
    def _generators(self) -> Generators:
        return Generators(len(self.qubits), self.pairs)

    @property
    def age(self) -> float:
        """The seconds since it was learned."""
        return time.time() - self.learned_at

    @property
    def layers(self) -> list[list[tuple[str, tuple[int, int]]]]:
        """Each layer's gates with their physical qubits, such as `("cz", (3, 4))`."""
        qubits = self.qubits
        return [
            [(Kind(k).name.lower(), (qubits[a], qubits[b])) for k, a, b in g] for g in self.gates
        ]

    @property
    def generators(self) -> list[tuple[str, tuple[int, ...]]]:
        """The Pauli of each rate, with its physical qubits, such as `("XZ", (3, 4))`."""
        own = zip(self._generators.letters.tolist(), self._generators.wires.tolist(), strict=True)
        return [
            (
                "".join(LETTERS[k] for k in letters if k),
                tuple(dict.fromkeys(self.qubits[w] for w in wires)),
            )
            for letters, wires in own
        ]

    def fidelity(self, layer: int, pauli: str, qubits: Sequence[int]) -> tuple[float, float]:
        """The factor by which a layer's noise shrinks a Pauli, and its standard error.

        The factor is exp(−2 Σ λₖ), over the generators that anticommute with the Pauli. The letters
        of `pauli` go with `qubits` in order, as in `fidelity(0, "XZ", (3, 4))`.
        """
        if len(pauli) != len(qubits) or set(pauli) - set(LETTERS) or set(qubits) - set(self.qubits):
            raise InputError(f"Give a letter of IXYZ for each of some of the qubits {self.qubits}.")
        term = np.zeros((1, len(self.qubits)), dtype=np.uint8)
        term[0, list(map(self.qubits.index, qubits))] = from_labels([pauli[::-1]])[0]
        slopes = 2 * self._generators.clashes(term).toarray()[0]
        value = float(np.exp(-slopes @ self.rates[layer]))
        return value, value * float(np.sqrt(max(slopes @ self.covariances[layer] @ slopes, 0)))

    def to_maps(self) -> list[PauliLindbladMap]:
        """A `PauliLindbladMap` for each layer. Its qubit k is the k-th lowest of `qubits`."""
        place = {qubit: k for k, qubit in enumerate(sorted(self.qubits))}
        named = [(letters, [place[q] for q in qubits]) for letters, qubits in self.generators]
        return [
            PauliLindbladMap.from_sparse_list(
                [(*name, rate) for name, rate in zip(named, rates.tolist(), strict=True) if rate],
                len(place),
            )
            for rates in self.rates
        ]

    @classmethod
    def from_maps(
        cls,
        layers: Sequence[Any],
        maps: Any,
        *,
        site: str = "after",
        learned_at: float | None = None,
    ) -> LearnedNoise:
        """A model from another tool.

        Args:
            layers: For each layer, a circuit on the device's qubits, or the instruction of a box
                in one, as `NoiseLearnerV3` takes. One-qubit gates in it are ignored.
            maps: A `PauliLindbladMap` for each layer, or the results of `NoiseLearnerV3`. A map
                is on all the device's qubits, or on the layer's in ascending order.
            site: Whether the noise acts "after" the gates or "before" them.
            learned_at: In seconds since the epoch; by default now.
        """
        check_choice("site", site, ("after", "before"))
        maps = list(maps.values() if isinstance(maps, Mapping) else maps)
        if len(maps) != len(layers) or not maps:
            raise InputError(f"{len(layers)} layers need as many maps, not {len(maps)}.")
        read = [_read_layer(layer, one) for layer, one in zip(layers, maps, strict=True)]
        spans = [
            at for gates, terms in read for at in (*(g[1:] for g in gates), *(t[1] for t in terms))
        ]
        qubits = sorted({qubit for at in spans for qubit in at})
        wire = {qubit: k for k, qubit in enumerate(qubits)}
        pairs = sorted({tuple(sorted(map(wire.__getitem__, at))) for at in spans if len(at) == 2})
        size, zeros = 3 * len(qubits) + 9 * len(pairs), np.zeros(len(qubits))
        model = cls(
            "",
            tuple(qubits),
            np.array(pairs, dtype=np.intp).reshape(-1, 2),
            tuple(canonical([(k, wire[a], wire[b]) for k, a, b in gates]) for gates, _ in read),
            np.zeros((len(read), size)),
            np.zeros((len(read), size, size), dtype=np.float32),
            zeros,
            zeros,
            time.time() if learned_at is None else learned_at,
            site == "after",
        )
        place = {frozenset(zip(*each, strict=True)): k for k, each in enumerate(model.generators)}
        for layer, (_, terms) in enumerate(read):
            shared: dict[int, list[tuple[int, float]]] = {}
            for letters, at, rate, group, error in terms:
                index = place[frozenset(zip(letters, at, strict=True))]
                model.rates[layer, index] += rate
                shared.setdefault(group, []).append((index, error))
            for members in shared.values():  # generators that were learned as one share their error
                indices, errors = map(list, zip(*members, strict=True))
                model.covariances[layer][np.ix_(indices, indices)] += np.outer(errors, errors)
        return model

    def gate_errors(self, device: Device) -> dict[tuple[str, tuple[int, ...]], float]:
        """Each two-qubit gate's error, as a calibration would publish it: (4/5)·(1 − exp(−λ)).

        λ is the sum of the rates on the gate's qubits, corrected for gates that run side by side,
        less the part due to one-qubit pulses. A gate in several layers gets the mean.
        """
        found: dict[tuple[str, tuple[int, ...]], list[float]] = {}
        pulses = np.nan_to_num(device.rates("sx")) if "sx" in device.gates else None
        for named, gates, rates in zip(self.layers, self.gates, self.rates, strict=True):
            for gate, places in zip(named, gate_places(gates, self._generators), strict=True):
                total = rates[places].sum() / crowding(device)
                own = total - (0 if pulses is None else 3 * pulses[list(gate[1])].sum())
                found.setdefault(gate, []).append(0.8 * -np.expm1(-max(own, total / 4)))
        return {gate: float(np.mean(errors)) for gate, errors in found.items()}

    def _to_tree(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _SAVED.split()}

    @classmethod
    def _from_tree(cls, tree: Mapping[str, Any]) -> LearnedNoise:
        gates = tuple(tuple(map(tuple, layer)) for layer in tree["gates"])
        model = cls(**{**tree, "qubits": tuple(tree["qubits"]), "gates": gates})
        if model.rates.shape != (len(gates), len(model._generators)):
            raise ValueError("its rates do not match its layers")
        return model

    def save(self, path: str | os.PathLike) -> None:
        """Write the model to a file, for `LearnedNoise.load`."""
        check_path("path", path)
        tree = {"format": FORMAT, "version": VERSION, "noise": self._to_tree()}
        archive.write_atomically(path, archive.dumps(tree))

    @classmethod
    def load(cls, path: str | os.PathLike) -> LearnedNoise:
        """Open a model that `save` wrote."""
        check_path("path", path)
        try:
            tree = archive.loads(Path(path).read_bytes())
            version = tree["version"] if tree["format"] == FORMAT else None
            model = cls._from_tree(tree["noise"]) if version == VERSION else None
        except OSError as error:
            raise RecordError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        except Exception:
            version = model = None
        if model is None:
            newer = isinstance(version, int) and version > VERSION
            raise RecordError(
                f"{path} was saved by a newer release. Upgrade quiesce."
                if newer
                else f"{path} is not a noise model saved by quiesce, or is damaged. Check the path."
            )
        return model

    def __repr__(self) -> str:
        return (
            f"<Noise of {len(self.gates)} layers on {len(self.qubits)} qubits of "
            f"{printable(self.backend or 'a device')}, learned {self.age / 3600:.1f} hours ago>"
        )


def canonical(gates: Sequence[tuple[int, int, int]]) -> Layer:
    return tuple(sorted((k, *sorted((a, b))) if k in SYMMETRIC else (k, a, b) for k, a, b in gates))  # type: ignore[misc]


def _read_layer(layer: Any, given: Any) -> tuple[list[tuple], list[tuple]]:
    """A layer's gates, and each generator's letters, qubits, rate, group and standard error."""
    if isinstance(layer, QuantumCircuit):
        body, places = layer, list(range(layer.num_qubits))
    elif getattr(layer, "name", None) == "box":
        body = layer.operation.body
        places = [getattr(qubit, "_index", -1) for qubit in layer.qubits]
    else:
        raise InputError(
            f"A layer is a circuit or a box's instruction, not {type(layer).__name__}."
        )
    gates = []
    for item in body.data:
        if len(item.qubits) > 1 and item.name != "barrier":
            check_choice("gate in a layer", item.name, [kind.name.lower() for kind in LAYER_GATES])
            at = (places[body.find_bit(qubit).index] for qubit in item.qubits)
            gates.append((int(Kind[item.name.upper()]), *at))
    used = [qubit for gate in gates for qubit in gate[1:]]
    one = given.to_pauli_lindblad_map() if hasattr(given, "to_pauli_lindblad_map") else given
    if (
        len(set(used)) < len(used)
        or not set(places).isdisjoint({None, -1})
        or not isinstance(one, PauliLindbladMap)
    ):
        raise InputError("Each layer needs gates that share no qubit, and a PauliLindbladMap.")
    order = sorted(places if one.num_qubits == len(places) else used)
    if one.num_qubits != len(order):
        if one.num_qubits <= max(used, default=0):
            raise InputError(f"A map on {one.num_qubits} qubits does not fit the layer on {order}.")
        order = list(range(one.num_qubits))
    sizes = [len(group) for group in getattr(given, "_generators", ())] or [1] * len(one)
    groups = np.repeat(np.arange(len(sizes)), sizes)
    errors = np.asarray(getattr(given, "_rates_std", np.zeros(len(sizes))))[groups]
    terms = [
        (letters, tuple(order[k] for k in at), rate, group, error)
        for (letters, at, rate), group, error in zip(
            one.to_sparse_list(), groups, errors, strict=True
        )
        if letters
    ]
    if any(len(term[1]) > 2 or not 0 <= term[2] < np.inf for term in terms):
        raise InputError(
            "A map's generators must be on one or two qubits, with rates of at least 0."
        )
    return gates, terms
