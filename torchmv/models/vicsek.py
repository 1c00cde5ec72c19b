"""Self-propelled particles that align with their neighbours."""

import torch
from torch import Tensor

from torchmv.arguments import positive
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.measure.short_range import ShortRange
from torchmv.model import PeriodicSDE, TransportSDE
from torchmv.models.base import ReadyMadeModel, Scalar
from torchmv.models.kuramoto import Kuramoto


class Vicsek(ReadyMadeModel, PeriodicSDE, TransportSDE):
    """dX = c (cos θ, sin θ) dt,  dθ = ν sin(θ̄ − θ) dt + √(2D) dW, in a periodic square.

    Particles (..., N, 3) hold X and then θ. c is `speed`, ν `alignment` and D `diffusivity`. θ̄ is
    the direction of the mean velocity within `radius` of X, which includes the particle's own. The
    side of the square is `length`. It and the radius are plain numbers.

    A flock that is uniform in space, with many neighbours for each particle, has the stationary
    order parameter I₁(ν/D) / I₀(ν/D). The drift is periodic, so wrapping with a `Circle` is
    optional. It jumps when a neighbour arrives, so no strong order is promised, and gradients do
    not see who the neighbours are. Use `Euler`. A step costs O(N × neighbours).

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.tensor([[0.1, 0.0, 0.0], [4.9, 0.0, torch.pi / 3], [2.5, 0.0, 0.0]])
        >>> mv.models.Vicsek().drift(0.0, x, mv.EmpiricalMeasure(x))[:, 2]  # Two meet at the edge.
        tensor([ 0.5000, -0.5000,  0.0000])
    """

    dim = 3
    _bounds = {"diffusivity": (0,)}

    def __init__(
        self,
        alignment: Scalar = 1.0,
        diffusivity: Scalar = 0.5,
        speed: Scalar = 1.0,
        radius: float = 1.0,
        length: float = 5.0,
    ) -> None:
        super().__init__(alignment=alignment, diffusivity=diffusivity, speed=speed)
        self.radius, self.length = positive("radius", radius), positive("length", length)
        self._nearby_headings()  # This refuses a radius that is too large for the square.

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        self._coordinates(x)
        own = _with_heading(x)
        # With headings as coordinates, sines are taken for each particle and not for each pair.
        flux = mu.map(_with_heading).interact(self._nearby_headings(), own)
        squared = flux.square().sum(-1, keepdim=True)
        across = own[..., 2:3] * flux[..., 1:] - own[..., 3:] * flux[..., :1]
        turn = across / torch.where(squared == 0, 1, squared).sqrt()
        return torch.cat([self.speed * own[..., 2:], self.alignment * turn], -1)

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        turn = (2 * self.diffusivity) ** 0.5 * torch.ones_like(x[..., 2:])
        return torch.cat([torch.zeros_like(x[..., :2]), turn], -1)

    def periods(self) -> dict[int, float]:
        return {0: self.length, 1: self.length, 2: 2 * torch.pi}

    def periodic_reach(self) -> dict[int, float]:
        return {0: self.radius, 1: self.radius}

    def position_count(self, size: int) -> int:
        return 2

    def mirrored_velocity(self, v: Tensor, mirrored: Tensor) -> Tensor:
        in_x, in_y = mirrored.split(1, -1)
        heading = torch.where(in_x, torch.where(v < 0, -torch.pi - v, torch.pi - v), v)
        return torch.where(in_y, -heading, heading)

    @staticmethod
    def order_parameter(mu: EmpiricalMeasure) -> Tensor:
        """Return |E e^{iθ}|, of shape (..., 1, 1)."""
        return Kuramoto.order_parameter(mu.map(lambda y: y[..., 2:]))

    def _nearby_headings(self) -> ShortRange:
        return ShortRange(_heading, self.radius, self.length, coordinates=(0, 1))


def _with_heading(x: Tensor) -> Tensor:
    return torch.cat([x[..., :2], x[..., 2:].cos(), x[..., 2:].sin()], -1)


def _heading(x: Tensor, y: Tensor) -> Tensor:
    return y[..., 2:]
