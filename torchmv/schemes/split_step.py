"""The split-step scheme: an implicit drift stage, then the noise."""

from torch import Tensor

from torchmv import arguments
from torchmv.model import McKeanVlasovSDE
from torchmv.noise.increment import Increment
from torchmv.schemes.implicit import Implicit
from torchmv.schemes.milstein_noise import milstein_noise


class SplitStep(Implicit):
    """y = x + v(t, y, μˣ) δ, and then y + (b − v)(t, y, μʸ) δ + the noise at (t, y, μʸ).

    μˣ and μʸ are the measures of x and y. The implicit part v is the whole drift b, unless the
    model defines ``stiff_drift(t, x, mu)``; its ``drift`` is still the whole of b.

    Args:
        milstein: whether the noise is `Milstein`'s, for strong order 1, or `Euler`'s, for 1/2.
        lions: with ``milstein``, False drops the Lions term.

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.full((1, 1), 10.0)  # Euler's step would end at -88.
        >>> mv.SplitStep(mv.models.Example2())(0.0, x, mv.Increment(0.1, dW=0 * x))
        tensor([[4.0948]])
    """

    def __init__(self, model: McKeanVlasovSDE, milstein: bool = False, lions: bool = True) -> None:
        super().__init__(model)
        self._milstein = arguments.flag("milstein", milstein)
        self.lions = arguments.flag("lions", lions) and milstein

    @property
    def milstein(self) -> bool:
        """Whether the noise has Milstein's correction."""
        return self._milstein

    differentiates = milstein

    @property
    def order(self) -> float:  # type: ignore[override]
        return 1.0 if self.milstein else 0.5

    @property
    def implicit_name(self) -> str:
        return "drift" if getattr(self.model, "stiff_drift", None) is None else "stiff_drift"

    def forward(self, t: Tensor | float, x: Tensor, increment: Increment) -> Tensor:
        y = self.stage(self.evaluate(t, x, increment), x)
        at = self.evaluate(t, y, increment)
        change = milstein_noise(at, self.lions) if self.milstein else at.noise
        if self.implicit_name != "drift":
            change = change + (at.drift - self.implicit_drift(at.t, y, at.mu)) * increment.dt
            return y + change
        return at.with_correction(y + change)

    def extra_repr(self) -> str:
        return f"milstein={self.milstein}, lions={self.lions}"
