"""Electrons on a uniform background of ions, in one periodic dimension."""

import torch
from torch import Tensor

from torchmv.arguments import integer, positive
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.model import KineticSDE, PeriodicSDE
from torchmv.models.base import ReadyMadeModel, Scalar


class VlasovPoisson(ReadyMadeModel, PeriodicSDE, KineticSDE):
    """dq = v dt,  dv = (F(q) − γ v) dt + √(2γT) dW, with F′ = ρ − 1 on a period of length 2π/k.

    Particles (..., N, 2) hold q and v, and ρ is the density of q, scaled to mean 1. k is
    `wavenumber`, γ `friction` and T `temperature`. The force has its first M = `modes` Fourier
    modes, F(q) = Σₘ 2 E′[sin(mk (q − q′))] / (mk). It is periodic, so q need not be wrapped.

    Without friction, a small wave on standard normal velocities shows Landau damping: for k = 1/2
    its field decays at the rate 0.1534. Use `BAOAB`, which is then the leapfrog, of order 2. A step
    costs O(N M).

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.tensor([[0.0, 0.0], [torch.pi, 0.0]])  # The two repel each other.
        >>> mv.models.VlasovPoisson(modes=1).force(0.0, x, mv.EmpiricalMeasure(x)).flatten()
        tensor([-2.,  2.])
    """

    dim = 2
    _bounds = {"friction": (0,), "temperature": (0,)}

    def __init__(
        self,
        wavenumber: Scalar = 0.5,
        friction: Scalar = 0.0,
        temperature: Scalar = 1.0,
        modes: int = 3,
    ) -> None:
        super().__init__(wavenumber=wavenumber, friction=friction, temperature=temperature)
        if not isinstance(wavenumber, Tensor):
            positive("wavenumber", wavenumber)
        self.modes = integer("modes", modes)

    def force(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        position = self._coordinates(x)[0]
        force = torch.zeros_like(position)
        for mode in range(1, self.modes + 1):
            k = mode * self.wavenumber
            (cosine, sine), phase = _fourier_mode(mu, k), k * position
            force = force + 2 / k * (cosine * phase.sin() - sine * phase.cos())
        return force

    def periods(self) -> dict[int, float]:
        k = self.wavenumber
        return {} if isinstance(k, Tensor) else {0: 2 * torch.pi / k}

    def field_amplitude(self, mu: EmpiricalMeasure) -> Tensor:
        """Return the amplitude 2 |E e^{ikq}| / k of the force's first mode, as (..., 1, 1)."""
        return 2 / self.wavenumber * torch.hypot(*_fourier_mode(mu, self.wavenumber))


def _fourier_mode(mu: EmpiricalMeasure, k: Scalar) -> tuple[Tensor, Tensor]:
    return mu.expect(lambda y: (k * y[..., :1]).cos()), mu.expect(lambda y: (k * y[..., :1]).sin())
