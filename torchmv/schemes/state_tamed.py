"""Euler's scheme with drift and diffusion tamed by the size of the state."""

from torch import Tensor

from torchmv import arguments
from torchmv.coefficients.constants import moving
from torchmv.model import McKeanVlasovSDE
from torchmv.noise.increment import Increment
from torchmv.schemes.stepper import Stepper
from torchmv.schemes.taming import norm


class StateTamedEuler(Stepper):
    """x + (b δ + σ ΔW + σ⁰ ΔW⁰) / (1 + δ^rate · (|x| / radius)^power).

    Strong order min(rate, 1/2), also for a super-linear diffusion.

    Args:
        power: at least q, for coefficients that grow like |x|^(q+1); the default suits a cubic.
        radius: the size of ordinary states.

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.full((1, 1), 10.0)  # Euler's step would end at -88.
        >>> mv.StateTamedEuler(mv.models.Example2())(0.0, x, mv.Increment(0.1, dW=0 * x))
        tensor([[6.9845]])
    """

    order = 0.5

    def __init__(
        self, model: McKeanVlasovSDE, power: float = 2.0, rate: float = 0.5, radius: float = 1.0
    ) -> None:
        super().__init__(model)
        self.power = arguments.finite("power", power)
        if self.power < 1:
            raise ValueError(f"power must be at least 1, got {power!r}.")
        self.rate = arguments.positive("rate", rate)
        self.radius = arguments.positive("radius", radius)

    def forward(self, t: Tensor | float, x: Tensor, increment: Increment) -> Tensor:
        at = self.evaluate(t, x, increment)
        return x + (at.drift * increment.dt + at.noise) / self.divisor(x, increment.delta)

    def divisor(self, x: Tensor, step_size: float) -> Tensor:
        """1 + δ^rate · (|x| / radius)^power, ``(..., N, 1)``."""
        return 1 + step_size**self.rate * (norm(moving(self.model, x)) / self.radius) ** self.power

    def extra_repr(self) -> str:
        return f"power={self.power}, rate={self.rate}, radius={self.radius}"
