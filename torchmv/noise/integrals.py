"""The iterated integrals Iᵃᵇ = ∫∫ dWᵃ dWᵇ of one step, with ``a`` the inner integrator."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv.noise.fields import Field

Factors = tuple[Tensor, Tensor, Tensor | None]


@dataclass(frozen=True)
class Integrals:
    """What Milstein's scheme needs of a step. Each part is drawn only when it is asked for.

    Attributes:
        area: maps one of the fields in `AREAS` to its value, or to None for zero.
        legendre: gives the Legendre coefficients ξ₁..ξₚ times √δ, ``(p, ..., N, m)``, and those
            of the common noise. None where areas between particles are dense.
    """

    dt: float
    dW: Tensor
    common_dW: Tensor | None
    area: Callable[[Field], Tensor | None]
    legendre: Callable[[], tuple[Tensor, Tensor | None]] | None = None

    def squares(self) -> Tensor:
        """I(Wⁱᵏ, Wⁱᵏ) = (ΔW² − δ)/2, ``(..., N, m)``."""
        return (self.dW * self.dW - self.dt) * 0.5

    def own(self, commutative: bool = False) -> Tensor:
        """I(Wⁱ, Wⁱ), ``(..., N, m, m)``; its symmetric part alone if ``commutative``."""
        return self._square(self.dW, None if commutative else Field.OWN)

    def common(self) -> Tensor:
        """I(W⁰, W⁰), ``(..., 1, m0, m0)``."""
        return self._square(self._shared(), Field.COMMON)

    def mixed(self) -> tuple[Tensor, Tensor]:
        """I(Wⁱ, W⁰), ``(..., N, m, m0)``, and I(W⁰, Wⁱ), ``(..., N, m0, m)``."""
        half = self.dW.unsqueeze(-1) * self._shared().unsqueeze(-2) * 0.5
        area = self.area(Field.MIXED)
        return (half, half.mT) if area is None else (half + area, (half - area).mT)

    def factors(self, most: int) -> Iterator[Factors]:
        """The integrals between all particles as a sum of products, ``most`` terms at a time.

        Yields (U, V, V⁰), with I(Wʲˡ, Wⁱᵏ) = Σᵣ U[r, ..., j, l] V[r, ..., i, k] and
        I(Wʲˡ, W⁰ᵏ) = Σᵣ U[r, ..., j, l] V⁰[r, ..., 0, k].
        """
        if self.legendre is None:
            yield from self._dense_factors(most)
            return
        higher, common_higher = self.legendre()
        inner = torch.cat([self.dW.unsqueeze(0), higher])
        # The mean of ξₖᵃξₖᵇ stands in for 1{a=b}, which would need the Jacobian's diagonal.
        outer = _integrate_legendre(inner) - inner * (0.5 / len(inner))
        common = None
        if common_higher is not None:
            common = _integrate_legendre(torch.cat([self._shared().unsqueeze(0), common_higher]))
        for start in range(0, len(inner), most):
            u, v = _rows(inner, start, most), _rows(outer, start, most)
            yield u, v, None if common is None else _rows(common, start, most)

    def _dense_factors(self, most: int) -> Iterator[Factors]:
        """One term for each Brownian motion a: U is its unit vector and V the row Iᵃ·."""
        shape, own = self.dW.shape[-2:], self.dW.flatten(-2)
        size = own.shape[-1]
        every = own if self.common_dW is None else torch.cat([own, self.common_dW], -1)
        index = torch.arange(every.shape[-1], device=own.device)
        area = self.area(Field.DENSE)
        for start in range(0, size, most):
            count = min(most, size - start)
            unit = (index.narrow(0, start, count).unsqueeze(-1) == index).to(own.dtype)
            product = own.narrow(-1, start, count).unsqueeze(-1) * every.unsqueeze(-2)
            rows = (product - self.dt * unit) * 0.5
            if area is not None:
                rows = rows + area.narrow(-2, start, count)
            u, v = (z.expand_as(rows).movedim(-2, 0) for z in (unit, rows))
            shared = v.narrow(-1, size, v.shape[-1] - size).unsqueeze(-2)
            u, v = (z.narrow(-1, 0, size).unflatten(-1, shape) for z in (u, v))
            yield u, v, None if self.common_dW is None else shared

    def _shared(self) -> Tensor:
        assert self.common_dW is not None
        return self.common_dW.unsqueeze(-2)

    def _square(self, dW: Tensor, kind: Field | None) -> Tensor:
        m = dW.shape[-1]
        identity = torch.eye(m, dtype=dW.dtype, device=dW.device)
        symmetric = (dW.unsqueeze(-1) * dW.unsqueeze(-2) - self.dt * identity) * 0.5
        area = None if kind is None or m == 1 else self.area(kind)
        return symmetric if area is None else symmetric + area


def _rows(values: Tensor, start: int, most: int) -> Tensor:
    return values.narrow(0, start, min(most, len(values) - start))


def _integrate_legendre(xi: Tensor) -> Tensor:
    """V with Σₖ ξₖᵃ Vₖᵇ = ½ [ξ₀ᵃξ₀ᵇ + Σₖ (ξₖᵃξₖ₊₁ᵇ − ξₖ₊₁ᵃξₖᵇ) / √((2k+1)(2k+3))]."""
    k = torch.arange(len(xi), dtype=xi.dtype, device=xi.device).view(-1, *[1] * (xi.ndim - 1))
    first = (k == 0).to(xi.dtype)
    weight = (1 - first) * (4 * k * k - 1).abs().rsqrt()
    return (first * xi + (weight * xi).roll(-1, 0) - weight * xi.roll(1, 0)) * 0.5


def area_block(area: Tensor, kind: Field, particles: int, m: int) -> Tensor:
    """The part of a dense area that `Integrals` calls ``kind``."""
    if kind == Field.DENSE:
        return area
    size = particles * m
    shared = area.shape[-1] - size
    if kind == Field.COMMON:
        return area.narrow(-2, size, shared).narrow(-1, size, shared).unsqueeze(-3)
    rows = area.narrow(-2, 0, size).unflatten(-2, (particles, m))
    if kind == Field.MIXED:
        return rows.narrow(-1, size, shared)
    blocks = rows.narrow(-1, 0, size).unflatten(-1, (particles, m))
    return blocks.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
