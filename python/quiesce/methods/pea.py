"""Probabilistic error amplification (Kim et al., Nature 618, 500).

Under twirls, a layer's noise is the channel exp(L), with L(ρ) = Σₖ λₖ·(PₖρPₖ − ρ) over Paulis Pₖ on
one qubit or on a coupled pair. Once the rates λₖ are learned, applying each Pₖ with the probability

    pₖ = (1 − exp(−2·(G − 1)·λₖ)) / 2

makes the channel exp(G·L). The values at several gains G are extrapolated to G = 0, as in ZNE.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from quiesce.methods.common.injected import Learning, Sampling
from quiesce.methods.common.series import AmplifiedDesign
from quiesce.methods.zne import ZNE
from quiesce.planning.data import Curve, Data, Estimate
from quiesce.planning.plan import Plan


@dataclass(frozen=True, kw_only=True)
class PEA(Learning):
    """Learn each layer's noise, amplify it by sampled Paulis, and extrapolate to zero.

    A Pauli with the learned rate λ is added with the probability (1 − exp(−2·(G − 1)·λ)) / 2, which
    multiplies the noise by G. The Paulis only change angles that twirling varies anyway, so depth
    and timing stay as they are.

    Args:
        noise: A model from `learn_noise`. By default the run learns its own.
        learning: The share of the shots for that: by default from 0.2 to 0.5, by the number of
            distinct layers.
        max_age: The seconds after which `noise` is refused as stale.
        pair_depths: The numbers of pairs of each layer that the learning circuits hold. By default
            they suit the layer's published errors.
        factors: As for `ZNE`, and so are `extrapolator` and `degree`.
    """

    name = "pea"
    _design = AmplifiedDesign

    factors: Sequence[float] | None = None
    extrapolator: str | Sequence[str] = "adaptive"
    degree: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "factors", self._zne.factors)
        object.__setattr__(self, "extrapolator", self._zne.extrapolator)

    @property
    def _zne(self) -> ZNE:
        return ZNE(factors=self.factors, extrapolator=self.extrapolator, degree=self.degree)

    def _with_model(self, sampling: Sampling, *, spent: bool = False) -> Plan:
        return sampling.plan(self._zne._points(sampling))

    def _combine(self, plan: Plan, data: Data) -> Estimate:
        return self._zne._combine(plan, data)

    def _curve(self, plan: Plan, data: Data, observable: int) -> Curve | None:
        return self._zne._curve(plan, data, observable)
