"""What the runner asks of a back end in one round, and what it gets back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from quiesce.circuits.dressing import Dressed, dress
from quiesce.device import Device
from quiesce.execution.caches import Caches
from quiesce.execution.control import Control
from quiesce.execution.measurements import MeasurementPlan, Setting
from quiesce.noise.angles import AngleErrors
from quiesce.planning.plan import Variant
from quiesce.planning.samples import Sample
from quiesce.planning.symmetry import Conserved
from quiesce.storage.journal import Journal


@dataclass(frozen=True, kw_only=True)
class Options:
    """A default here is what runs did before the option existed, and what old checkpoints get."""

    twirling: bool
    readout: bool
    decoupling: str | None = None
    pack: bool = False
    copies: int | str = 1  # or "auto"
    gate_angles: bool | str = False  # or "auto"; it takes `twirling`
    cut: bool = False
    grouping: str | None = None  # None also shares no term between bases
    conserved: Conserved = ()
    twirls: int | None = None
    readout_twirling: bool = False  # even without `readout`, which always has it

    def as_dict(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(Options)}

    @property
    def flips(self) -> bool:
        """Whether each qubit is flipped at random before it is read."""
        return self.readout or self.readout_twirling

    def dress(
        self, source: Variant | Setting, layout: Sequence[int], device: Device, basis: Any = None
    ) -> Dressed:
        """The circuit that runs for a variant, or for the setting of a calibration."""
        if isinstance(source, Setting):
            circuit, variant = source.calibration_circuit, None
        else:
            circuit, variant = source.layered, source
        return dress(
            circuit,
            layout,
            device,
            twirling=self.twirling,
            decoupling=self.decoupling if variant else None,
            gain=variant.gain if variant else 1.0,
            added_layers=variant.added_layers if variant else (),
            basis=basis,
            flip=self.flips,
            boxed=bool(variant and variant.injection),
        )


@dataclass(frozen=True, eq=False)
class ShotOrder:
    """One pub's share of a round."""

    variants: Sequence[Variant]
    measurements: MeasurementPlan
    # (packs, parameter sets). A calibration serves every set, and stands in the first column.
    shots: NDArray[np.int64]
    unit: int  # from `Backend.unit`; all shot counts are multiples of it
    bindings: Sequence[Mapping[str, float]]  # each parameter set's values by name
    seed: int
    exact: bool = False  # if so, `shots` only marks what is wanted
    caches: Caches = field(default_factory=Caches)
    correction: AngleErrors = field(default_factory=AngleErrors)  # for the angles of `rzz`

    def seed_for(self, *path: int) -> int:
        """A seed for one piece of the order. Far apart, as Aer needs."""
        sequence = np.random.SeedSequence(self.seed, spawn_key=tuple(map(int, path)))
        return int(sequence.generate_state(1, np.uint64)[0] >> 1)


@dataclass(eq=False)
class SampleSet:
    """What came of an `ShotOrder`."""

    samples: list[tuple[int, int, Sample]] = field(default_factory=list)  # setting, set, sample
    job_ids: list[str] = field(default_factory=list)
    engines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    truncation_error: float = 0.0

    def absorb(self, other: SampleSet) -> None:
        self.samples += other.samples
        self.job_ids = list(dict.fromkeys([*self.job_ids, *other.job_ids]))
        self.engines = list(dict.fromkeys([*self.engines, *other.engines]))
        self.warnings = list(dict.fromkeys([*self.warnings, *other.warnings]))
        self.truncation_error = max(self.truncation_error, other.truncation_error)


class Backend(ABC):
    """Something that measures orders: a sampler, or the simulator."""

    offers_exact_values = False
    takes_any_width = False  # whether reading every qubit at once is sure to be no burden
    takes_copies = False  # whether a shot of many circuits side by side costs as much as one

    @abstractmethod
    def unit(self, shots: int, packs: int, *, injected: bool = False) -> int:
        """The step in which `shots` can be shared among `packs`, with any `injected` Paulis."""

    def billed_circuits(self, shots: int, unit: int) -> int:
        """The circuits that `shots` are sent as, if the service bills each circuit. Else zero."""
        return 0

    @abstractmethod
    def job_seconds(self, orders: Sequence[ShotOrder]) -> list[float]:
        """The device time that each of a round's jobs should take, by IBM's formula."""

    @abstractmethod
    def check(self, order: ShotOrder) -> None:
        """Refuse, without spending anything, an order that could not be measured."""

    @abstractmethod
    def measure(
        self, orders: Sequence[ShotOrder], journal: Journal, key: str, control: Control
    ) -> list[SampleSet]:
        """Measure a round. Work that `journal` holds under `key` is not done again."""
