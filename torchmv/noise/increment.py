"""The noise of one step."""

from dataclasses import dataclass, field

from torch import Tensor

from torchmv import arguments
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.noise.integrals import Integrals, area_block


@dataclass(frozen=True, eq=False)
class Increment:
    """The Brownian increments over a time ``dt``.

    Attributes:
        dW: each particle's own increments, ``(..., N, m)``.
        area: the Lévy areas (Iᵃᵇ − Iᵇᵃ)/2 as ``(..., n, n)``, where Iᵃᵇ = ∫∫ dWᵃ dWᵇ has ``a`` as
            the inner integrator and a = i·m + k for component k of particle i. The m0 common
            components come last, so n = N·m + m0. None means zero.
        common_dW: the increments of the common noise, ``(..., m0)``.
        step_size: the scheme's δ, if ``dt`` is only a part of a step. Taming uses it.

    Example:
        >>> import torch, torchmv as mv
        >>> increment = mv.Increment(dt=0.25, dW=torch.tensor([[1.0], [0.5]]))
        >>> increment.integrals(between_particles=False).squares().flatten()  # (ΔW² − δ) / 2
        tensor([0.3750, 0.0000])
    """

    dt: float
    dW: Tensor
    area: Tensor | None = None
    common_dW: Tensor | None = None
    step_size: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "dt", arguments.positive("dt", self.dt))
        if not isinstance(self.dW, Tensor) or self.dW.ndim < 2:
            raise ValueError("dW must be a tensor of shape (..., N, m).")
        replicas, size = self.dW.shape[:-2], self.dW.shape[-2:].numel()
        if self.common_dW is not None:
            shared = getattr(self.common_dW, "shape", ())[-1:] or (1,)
            self._check("common_dW", self.common_dW, (*replicas, *shared))
            size += self.common_dW.shape[-1]
        if self.area is not None:
            self._check("area", self.area, (*replicas, size, size))

    def _check(self, name: str, value: Tensor, shape: tuple[int, ...]) -> None:
        if not isinstance(value, Tensor):
            raise TypeError(f"{name} must be a tensor, got {type(value).__name__}.")
        if value.shape != shape:
            raise ValueError(
                f"With dW of shape {tuple(self.dW.shape)}, {name} must have shape {shape}; "
                f"got {tuple(value.shape)}."
            )
        if (value.dtype, value.device) != (self.dW.dtype, self.dW.device):
            raise TypeError(
                f"{name} has dtype {value.dtype} on device {value.device}, but dW has "
                f"{self.dW.dtype} on {self.dW.device}. Convert it with .to(dW)."
            )

    @property
    def delta(self) -> float:
        """The scheme's step size δ, of which ``dt`` may be only a part."""
        return self.step_size or self.dt

    @property
    def motions(self) -> tuple[Tensor, ...]:
        """ΔW ``(..., N, m)`` and, if there is common noise, ΔW⁰ as ``(..., 1, m0)``."""
        return (self.dW,) if self.common_dW is None else (self.dW, self.common_dW.unsqueeze(-2))

    def require_fit(self, x: Tensor, m: int, m0: int) -> None:
        """Refuse to drive particles ``x`` that need other Brownian motions than these."""
        dW, common_dW = self.dW, self.common_dW
        if dW.shape != (*x.shape[:-1], m):
            raise ValueError(
                f"dW must have shape (..., N, m) = {(*x.shape[:-1], m)}, got {tuple(dW.shape)}."
            )
        if (dW.dtype, dW.device) != (x.dtype, x.device):
            raise TypeError(
                f"dW has dtype {dW.dtype} on device {dW.device}, but the particles have "
                f"{x.dtype} on {x.device}. Convert it with .to(x)."
            )
        if m0 != (given := 0 if common_dW is None else common_dW.shape[-1]):
            raise ValueError(
                f"The model has {m0} common Brownian motions, but the increment has {given}. "
                "Pass them as Increment(dt, dW, common_dW=...), of shape (..., m0)."
            )

    def measure(self, atoms: Tensor) -> EmpiricalMeasure:
        """The measure that coefficients see during this step."""
        return EmpiricalMeasure(atoms)

    def groups(self, particles: int, m: int) -> int:
        """Into how many groups to put the Brownian motions, to estimate a Jacobian's diagonal."""
        return particles * m

    def require_cross_areas(self) -> None:
        """Refuse areas between particles that would have to be drawn and cannot fit in memory."""

    def integrals(self, between_particles: bool) -> Integrals:
        """The iterated integrals, for a scheme that uses those between particles or not."""
        area, (particles, m) = self.area, self.dW.shape[-2:]
        return Integrals(
            self.dt,
            self.dW,
            self.common_dW,
            lambda kind: None if area is None else area_block(area, kind, particles, m),
        )
