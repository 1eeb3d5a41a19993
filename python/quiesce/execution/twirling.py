"""One template circuit whose rows of angles are Pauli twirls and readout flips."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, ParameterExpression

from quiesce._core import dressing as kernel
from quiesce.circuits.fractional import LEAST_ANGLE, in_range
from quiesce.circuits.injection import Injection
from quiesce.circuits.layered import ROW, Kind, Layered
from quiesce.circuits.nested import map_blocks
from quiesce.execution.angles import Expressions
from quiesce.noise.angles import AngleErrors


@dataclass(frozen=True, eq=False)
class Template:
    """A dressed circuit with a *slot* for each angle that twirls or parameters vary."""

    layered: Layered  # its symbols are to be the slots
    twirls: kernel.Twirls
    numbers: NDArray[np.float64]  # of each slot before twirling, as in a row
    symbols: NDArray[np.integer]
    expressions: Expressions
    measured: NDArray[np.intp]  # the wire of each readout bit
    flip: bool  # whether they are flipped at random
    rzz_slots: NDArray[np.intp]
    rzz_wires: NDArray[np.integer]  # (those slots, 2)
    # For the gates that rows cannot describe: by extra, the slot of each parameter that has one.
    extra_slots: dict[int, dict[int, int]]

    @classmethod
    def of(
        cls,
        dressed: Layered,
        basis: NDArray,
        *,
        twirling: bool,
        flip: bool,
        compiled: dict[tuple[int, ...], Expressions],
    ) -> Template:
        """`compiled` lets the templates of one circuit share the work on its parameters."""
        rows, words, twirls = kernel.template(dressed.words, dressed.width, twirling)
        layered, slots = dressed.with_rows(rows), words.view(ROW)
        expressions, extra_slots = list(dressed.symbols), {}
        extras = layered.rows["extra"]
        unusual = extras[(extras >= 0) & layered.where(Kind.GATE, Kind.DELAY)]
        for extra in np.unique(unusual).tolist():
            own = {}
            for index, value in enumerate(layered.extras[extra].params):
                if isinstance(value, ParameterExpression) and value.parameters:
                    own[index] = len(slots) + len(expressions) - len(dressed.symbols)
                    expressions.append(value)
            if own:
                extra_slots[extra] = own
        added = np.arange(len(dressed.symbols), len(expressions)) + 1
        numbers = np.append(slots["angle"], np.zeros(len(added)))
        key = tuple(map(id, expressions))
        if key not in compiled:
            compiled[key] = Expressions(expressions)
        angles = numbers, np.append(slots["symbol"], added), compiled[key]
        rzz = np.flatnonzero(slots["kind"] == Kind.RZZ)
        wires = np.column_stack([slots["a"][rzz], slots["b"][rzz]])
        return cls(layered, twirls, *angles, np.flatnonzero(basis), flip, rzz, wires, extra_slots)

    def __len__(self) -> int:
        return len(self.numbers)

    def angles(self, values: Mapping[str, float]) -> NDArray[np.float64]:
        """The slots before twirling, for parameter values by name."""
        return self.numbers + np.sign(self.symbols) * self.expressions(values)[abs(self.symbols)]

    def filled(self, slots: Sequence[Any]) -> Layered:
        """The circuit with these parameters in its slots, and with no other."""
        extras = list(self.layered.extras)
        for extra, own in self.extra_slots.items():
            operation = extras[extra].operation.copy()
            operation.params = [
                slots[own[k]] if k in own else p for k, p in enumerate(operation.params)
            ]
            extras[extra] = extras[extra].replace(operation=operation)
        frame = self.layered.frame.copy_empty_like()
        frame.global_phase = 0
        return replace(
            self.layered, frame=frame, extras=tuple(map(_phaseless, extras)), symbols=slots
        )

    def draw(
        self,
        angles: NDArray[np.float64],
        seed: int,
        rows: NDArray[np.float64],
        injection: Injection | None = None,
        correction: AngleErrors | None = None,
    ) -> NDArray:
        """Fill `rows` with twirls of `angles`, and return each row's flip of each readout bit.

        An injection with signs adds a bit, which is set where a row counts negatively. The
        `correction` is for couplers named by their wires.
        """
        flips = np.empty((len(rows), self.layered.width), dtype=bool)
        errors, signs = np.empty(0, dtype=np.uint8), flips[:, :0]
        if injection and injection.rates.any():
            errors, negative = injection.sample(len(rows), np.random.default_rng(seed))
            signs = negative[:, None] if injection.is_signed else signs
        rzz = in_range(angles[self.rzz_slots])
        paulis = np.column_stack([rzz.is_reversed, rzz.is_odd])
        corrected = correction.corrected(self.rzz_wires, rzz.sizes) if correction else None
        sent = angles.copy()
        sent[self.rzz_slots] = np.maximum(corrected.angles if corrected else rzz.sizes, LEAST_ANGLE)
        if corrected is None or not corrected.chances.any():
            self.twirls.draw(sent, seed, rows, flips, errors.ravel(), paulis)
        else:  # each pair of rows mirrors other gates
            rng = np.random.default_rng([seed, 1])
            for first in range(0, len(rows), 2):
                pair, own_seed = slice(first, first + 2), int(rng.integers(2**63))
                own_paulis = paulis ^ corrected.draw_mirrors(rng)
                own_errors = errors[pair].ravel()
                self.twirls.draw(sent, own_seed, rows[pair], flips[pair], own_errors, own_paulis)
        return np.hstack([flips[:, self.measured] & self.flip, signs])


def _phaseless(item: CircuitInstruction) -> CircuitInstruction:
    """A block's phase may hold a parameter."""
    if not item.is_control_flow() or not any(b.global_phase != 0 for b in item.operation.blocks):
        return item
    return item.replace(operation=map_blocks(item.operation, _without_phase))


def _without_phase(block: QuantumCircuit) -> QuantumCircuit:
    own = block.copy()
    own.global_phase = 0
    return own
