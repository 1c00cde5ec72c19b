"""Neurons that spike at a threshold, and excite each other."""

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.measure import guard
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.model import LimitedSDE
from torchmv.models.base import ReadyMadeModel, Scalar


class IntegrateAndFire(ReadyMadeModel, LimitedSDE):
    """dV = (I − λ V) dt + σ dW. At V = 1 a neuron spikes and drops by 1, and all rise by J/N.

    Particles (..., N, 2) hold V, which starts below 1, and the number of spikes so far. I is
    `current`, λ `leak` and J `coupling`. The spikes are the event ``Crossing(model.level,
    model.effect)``. Without a leak the stationary firing rate is I / (1 − J), and for J ≥ 1 there
    is none. `Euler` has weak order 1. A step costs O(N) for each round of a cascade.

    Example:
        >>> import torch, torchmv as mv
        >>> model = mv.models.IntegrateAndFire(sigma=0.0)
        >>> stepper = mv.WithEvents(mv.Euler(model), mv.Crossing(model.level, model.effect))
        >>> mv.solve(stepper, torch.tensor([[0.95, 0.0], [0.0, 0.0]]), t1=0.1, steps=1).final
        tensor([[0.3000, 1.0000],
                [0.3500, 0.0000]])
    """

    dim = 2
    constant_coordinates = 1

    def __init__(
        self, current: Scalar = 1.0, leak: Scalar = 0.0, sigma: Scalar = 0.5, coupling: Scalar = 0.5
    ) -> None:
        super().__init__(current=current, leak=leak, sigma=sigma, coupling=coupling)

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        potential = self._coordinates(x)[0]
        stuck = mu.expect(lambda y: (~(y[..., :1] >= 1)).to(y.dtype)) == 0
        if guard.can_raise(stuck) and guard.holds_anywhere(stuck):
            raise ValueError(
                "All neurons of IntegrateAndFire are above the threshold 1, so none can cross it. "
                "Start them below it, give the stepper the model's Crossing, and keep the coupling "
                "below 1 and the steps short."
            )
        return self.current - self.leak * potential

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return self.sigma * torch.ones_like(x[..., :1])

    def start_fault(self, x0: Tensor) -> str | None:
        if type(self).level is not IntegrateAndFire.level or not _torch.any_set(x0[..., 0] >= 1):
            return None
        return (
            "Some neurons of IntegrateAndFire start at or above the threshold 1, so they spike "
            "only when another one does. Start them all below it."
        )

    def level(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        """Return the distance to the threshold, of shape (..., N, 1)."""
        return 1 - x[..., :1]

    def effect(
        self, t: Tensor, x: Tensor, mu: EmpiricalMeasure, fired: Tensor, u: Tensor
    ) -> Tensor:
        """Return all particles after the spikes of those that have `fired`."""
        potential, spikes = self._coordinates(x)
        # A neuron that is still above the threshold would never cross it, so it spikes with these.
        fired = fired | (potential >= 1)
        spiked, kick = fired.to(x.dtype), self.coupling * mu.where(fired).mass
        return torch.cat([potential - spiked + kick, spikes + spiked], -1)
