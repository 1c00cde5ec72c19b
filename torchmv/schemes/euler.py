"""The Euler–Maruyama scheme."""

from torch import Tensor, nn

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.model import McKeanVlasovSDE
from torchmv.noise.increment import Increment
from torchmv.schemes.stepper import Stepper
from torchmv.schemes.taming import tame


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
        if callable(getattr(self, "noise", None)) and "torchmv." in self.forward.__module__:
            raise TypeError(
                f"The method noise of {type(self).__name__} would never be called. Override "
                "forward, and take the coefficients from self.evaluate(t, x, increment)."
            )
        self.taming = taming

    def forward(self, t: Tensor | float, x: Tensor, increment: Increment) -> Tensor:
        at = self.evaluate(t, x, increment)
        return x + tame(self.taming, at.drift, increment) * increment.dt + at.noise

    def _measure(self, x: Tensor, increment: Increment) -> EmpiricalMeasure:
        # Give the measure a separate view of x, so that Milstein can tell dependence on μ from
        # dependence on x, and still reuse the pairwise sums of the drift.
        return increment.measure(x.view_as(x) if self.differentiates and x.shape[-1] > 1 else x)
