"""The (tamed) Milstein scheme with the Lions term."""

from torch import Tensor, nn

from torchmv import arguments
from torchmv.model import McKeanVlasovSDE
from torchmv.noise.increment import Increment
from torchmv.schemes.euler import Euler
from torchmv.schemes.milstein_noise import milstein_noise
from torchmv.schemes.taming import tame


class Milstein(Euler):
    """`Euler`'s step with the further terms of `milstein_noise`. Strong order 1, for any noise.

    For one Brownian motion and a diffusion σ(x), that is x + b_δ δ + σ ΔW + σ′ σ (ΔW² − δ) / 2.
    All derivatives come from autograd.

    Args:
        taming: a `Taming`, for a drift that grows faster than linearly.
        lions: False drops the Lions term, which is of size √(δ/N) over a run.

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.ones(1, 1)  # Particles are (..., N, d). Here b = 0.625 and σ = x.
        >>> mv.Milstein(mv.models.Example2())(0.0, x, mv.Increment(0.1, dW=0.5 * x))
        tensor([[1.6375]])
    """

    order = 1.0
    differentiates = True

    def __init__(
        self, model: McKeanVlasovSDE, taming: nn.Module | None = None, lions: bool = True
    ) -> None:
        super().__init__(model, taming)
        self.lions = arguments.flag("lions", lions)

    def forward(self, t: Tensor | float, x: Tensor, increment: Increment) -> Tensor:
        at = self.evaluate(t, x, increment)
        drift = tame(self.taming, at.drift, increment)
        return x + drift * increment.dt + milstein_noise(at, self.lions)

    def extra_repr(self) -> str:
        return f"lions={self.lions}"
