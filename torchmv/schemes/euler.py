"""The Euler–Maruyama scheme."""

from torch import Tensor, nn

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.model import McKeanVlasovSDE
from torchmv.noise.increment import Increment
from torchmv.schemes.stepper import Stepper


class Euler(Stepper):
    """x + b_δ δ + σ ΔW + σ⁰ ΔW⁰, where b_δ is the drift after ``taming``. Strong order 1/2.

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.ones(1, 1)  # Particles are (..., N, d). Here b = 0.625 and σ = 1.
        >>> mv.Euler(mv.models.Example2())(0.0, x, mv.Increment(0.1, dW=0.5 * x))
        tensor([[1.5625]])
    """

    order = 0.5

    def __init__(self, model: McKeanVlasovSDE, taming: nn.Module | None = None) -> None:
        super().__init__(model)
        if taming is not None and not isinstance(taming, nn.Module):
            raise TypeError(f"taming must be None or an instance such as Taming(), got {taming!r}.")
        self.taming = taming

    def forward(self, t: Tensor | float, x: Tensor, increment: Increment) -> Tensor:
        at = self.evaluate(t, x, increment)
        return x + self.tamed(at.drift, increment) * increment.dt + at.noise

    def tamed(self, drift: Tensor, increment: Increment) -> Tensor:
        """b_δ, which is the drift itself without a ``taming``."""
        return drift if self.taming is None else self.taming(drift, increment.delta)

    def _measure(self, x: Tensor, increment: Increment) -> EmpiricalMeasure:
        # Give the measure a separate view of x, so that Milstein can tell dependence on μ from
        # dependence on x, and still reuse the pairwise sums of the drift.
        return increment.measure(x.view_as(x) if x.shape[-1] > 1 else x)
