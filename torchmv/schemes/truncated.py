"""The truncated Euler scheme."""

from __future__ import annotations

from torch import Tensor

from torchmv import arguments
from torchmv.coefficients.values import as_time, drift_at
from torchmv.model import McKeanVlasovSDE
from torchmv.noise.increment import Increment
from torchmv.schemes.stepper import Stepper, noise_term
from torchmv.schemes.taming import norm


class TruncatedEuler(Stepper):
    """`Euler` with all coefficients taken at π(x) = x · min(1, R / |x|) and at its measure.

    R = radius / δ^rate, and the particles themselves are not truncated. Strong order 1/2, also
    for a super-linear diffusion. The defaults keep δ |x|³ ≤ |x| on the ball.

    Args:
        radius: the size of ordinary states. Particles beyond R move too slowly.
    """

    def __init__(self, model: McKeanVlasovSDE, radius: float = 1.0, rate: float = 0.5) -> None:
        super().__init__(model)
        self.radius = arguments.positive("radius", radius)
        self.rate = arguments.positive("rate", rate)

    def forward(self, t: Tensor | float, x: Tensor, increment: Increment) -> Tensor:
        inside = self._inside(x, increment.step_size or increment.dt)
        t, mu = as_time(t, x), increment.measure(inside)
        moved = x + drift_at(self.model, t, inside, mu) * increment.dt
        return moved + noise_term(
            self.diffusion(t, inside, mu._moved(inside), increment), increment
        )

    def _inside(self, x: Tensor, step_size: float) -> Tensor:
        """π(x)."""
        bound = self.radius / step_size**self.rate
        return x / (norm(x) / bound).clamp(min=1)

    def extra_repr(self) -> str:
        return f"radius={self.radius}, rate={self.rate}"
