"""The split-step scheme: an implicit drift stage, then the noise."""

from __future__ import annotations

from torch import Tensor

from torchmv.checks.probe import Probe
from torchmv.coefficients.values import as_time, drift_at
from torchmv.model import McKeanVlasovSDE
from torchmv.noise.increment import Increment
from torchmv.schemes.euler import Euler
from torchmv.schemes.implicit import Implicit
from torchmv.schemes.milstein import Milstein


class SplitStep(Implicit, Milstein):
    """y = x + v(t, y, μˣ) δ, and then y + (b − v)(t, y, μʸ) δ + the noise at (t, y, μʸ).

    μˣ and μʸ are the measures of x and y. The implicit part v is the whole drift b, unless the
    model defines ``stiff_drift(t, x, mu)``; its ``drift`` is still the whole of b.

    Args:
        milstein: whether the noise is `Milstein`'s, for strong order 1, or `Euler`'s, for 1/2.
        lions: with ``milstein``, False drops the Lions term.
    """

    def __init__(self, model: McKeanVlasovSDE, milstein: bool = False, lions: bool = True) -> None:
        super().__init__(model, lions=lions)
        if not isinstance(milstein, bool):
            raise TypeError(f"milstein must be True or False, got {milstein!r}.")
        del self.taming
        self._milstein, self.lions = milstein, milstein and lions

    @property
    def milstein(self) -> bool:
        """Whether the noise has Milstein's correction."""
        return self._milstein

    @property
    def implicit_name(self) -> str:
        return "drift" if getattr(self.model, "stiff_drift", None) is None else "stiff_drift"

    def check(self, probe: Probe) -> None:
        Implicit.check(self, probe)
        if self.milstein:
            Milstein.check(self, probe)

    def forward(self, t: Tensor | float, x: Tensor, increment: Increment) -> Tensor:
        t = as_time(t, x)
        y = self.stage(t, x, increment.measure(x), x, increment)
        mu = increment.measure(y)
        change = (Milstein if self.milstein else Euler).noise(self, t, y, mu._moved(y), increment)
        if self.implicit_name != "drift":
            rest = drift_at(self.model, t, y, mu) - self.implicit_drift(t, y, mu)
            change = change + rest * increment.dt
        return y + change

    def extra_repr(self) -> str:
        return f"milstein={self.milstein}, lions={self.lions}"
