"""The one object through which a scheme reaches its model."""

from torch import Tensor

from torchmv.coefficients.derivative import DiffusionDerivative, Findings
from torchmv.coefficients.values import Diffusion, diffusion_at, drift_at
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.model import McKeanVlasovSDE
from torchmv.noise.increment import Increment


class Coefficients:
    """A model at the time ``t``, the particles ``x`` and the measure ``mu``, within one step.

    `Stepper.evaluate` makes it. Each value is computed when it is first read, and then kept.

    Attributes:
        increment: the noise of the step.
        findings: what the checks have found, or None for a scheme that takes no derivative.

    Example:
        >>> import torch, torchmv as mv
        >>> stepper, x = mv.Euler(mv.models.Example2(sigma=2.0, c=0.0)), torch.ones(1, 1)
        >>> at = stepper.evaluate(0.0, x, mv.Increment(0.1, torch.full((1, 1), 0.5)))
        >>> at.drift.item(), at.noise.item()
        (1.0, 0.5)
    """

    def __init__(
        self,
        model: McKeanVlasovSDE,
        t: Tensor,
        x: Tensor,
        mu: EmpiricalMeasure,
        increment: Increment,
        findings: Findings | None,
    ) -> None:
        self.model, self.t, self.x, self.mu = model, t, x, mu
        self.increment, self.findings = increment, findings
        self._drift: Tensor | None = None
        self._diffusion: Diffusion | None = None
        self._noise: Tensor | None = None
        self._unbatched: EmpiricalMeasure | None = None

    @property
    def drift(self) -> Tensor:
        """b(t, x, μ), in the shape ``(..., N, d)`` of the particles."""
        if self._drift is None:
            self._drift = drift_at(self.model, self.t, self.x, self.mu)
        return self._drift

    @property
    def diffusion(self) -> Diffusion:
        """The pair (σ, σ⁰) at (t, x, μ), as ``own`` and ``common``."""
        if self._diffusion is None:
            self._diffusion = self.diffusion_at(self.x)
        return self._diffusion

    @property
    def noise(self) -> Tensor:
        """σ ΔW + σ⁰ ΔW⁰, in the shape ``(..., N, d)``, for every kind of noise."""
        if self._noise is None:
            self._noise = self.diffusion.times(*self.increment.motions)
        return self._noise

    @property
    def derivative(self) -> DiffusionDerivative:
        """The derivative of (σ, σ⁰), whose ``along(state=, atoms=)`` takes directions."""
        if self.findings is None:
            raise TypeError(
                "This scheme takes a derivative of the diffusion. Set differentiates = True in its "
                "class, so that the derivative is checked before the run."
            )
        return DiffusionDerivative(self.model, self.t, self.x, self._diffusion_measure())

    def diffusion_at(self, y: Tensor) -> Diffusion:
        """The pair (σ, σ⁰) at other particles ``y``, but at the same time and measure."""
        diffusion = diffusion_at(self.model, self.t, y, self._diffusion_measure())
        self.increment.require_fit(y, *diffusion.sizes(y))
        return diffusion

    def with_correction(self, y: Tensor) -> Tensor:
        """``y``, moved over this step by what `drift` has besides the model's own drift."""
        return y

    def over(self, increment: Increment) -> "Coefficients":
        """The coefficients at the same point, for a sub-step with the noise ``increment``."""
        return type(self)(self.model, self.t, self.x, self.mu, increment, self.findings)

    def _diffusion_measure(self) -> EmpiricalMeasure:
        """A copy of the measure, which shows whether the diffusion itself reads it."""
        if self._unbatched is None:
            self._unbatched = self.mu.moved()
        return self._unbatched
