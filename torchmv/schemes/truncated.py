"""The truncated Euler scheme."""

from torch import Tensor

from torchmv import arguments
from torchmv.coefficients.constants import moving, with_constants
from torchmv.model import McKeanVlasovSDE
from torchmv.noise.increment import Increment
from torchmv.schemes.stepper import Stepper
from torchmv.schemes.taming import norm


class TruncatedEuler(Stepper):
    """`Euler` with all coefficients taken at π(x) = x · min(1, R / |x|) and at its measure.

    R = radius / δ^rate, and the particles themselves are not truncated. Strong order 1/2, also
    for a super-linear diffusion. The defaults keep δ |x|³ ≤ |x| on the ball.

    Args:
        radius: the size of ordinary states. Particles beyond R move too slowly.

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.full((1, 1), 10.0)  # Euler's step would end at -88.
        >>> mv.TruncatedEuler(mv.models.Example2())(0.0, x, mv.Increment(0.1, dW=0 * x))
        tensor([[7.3516]])
    """

    order = 0.5

    def __init__(self, model: McKeanVlasovSDE, radius: float = 1.0, rate: float = 0.5) -> None:
        super().__init__(model)
        self.radius = arguments.positive("radius", radius)
        self.rate = arguments.positive("rate", rate)

    def forward(self, t: Tensor | float, x: Tensor, increment: Increment) -> Tensor:
        at = self.evaluate(t, self.truncated(x, increment.delta), increment)
        return x + at.drift * increment.dt + at.noise

    def truncated(self, x: Tensor, step_size: float) -> Tensor:
        """π(x), the nearest point of the ball of radius R."""
        bound, state = self.radius / step_size**self.rate, moving(self.model, x)
        return with_constants(state / (norm(state) / bound).clamp(min=1), x)

    def extra_repr(self) -> str:
        return f"radius={self.radius}, rate={self.rate}"
