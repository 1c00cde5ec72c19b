"""The Itô form of an equation in Stratonovich's sense.

Its drift gains half the derivative of each column of the diffusion along that same column, taken
in the whole particle system. A particle's own Brownian motion moves its state, and its own atom of
the measure. A common one moves all states and all atoms.
"""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchmv.coefficients.constants import with_zeros
from torchmv.coefficients.evaluation import Coefficients
from torchmv.coefficients.values import Diffusion
from torchmv.outer_modes import uncompiled
from torchmv.schemes.milstein_noise import directions_at_once, inspect_diffusion, require_tracked


class ItoCoefficients(Coefficients):
    """The coefficients of a `StratonovichSDE`, with Itô's correction in the drift."""

    @property
    def drift(self) -> Tensor:
        return super().drift + self._correction

    def with_correction(self, y: Tensor) -> Tensor:
        return y + self._correction * self.increment.dt

    @functools.cached_property
    def _correction(self) -> Tensor | float:
        return _correction(self)


@uncompiled
def _correction(at: Coefficients) -> Tensor | float:
    diffusion, commutative = inspect_diffusion(at)
    couples = at.derivative.mu.was_read
    require_tracked(at, moves_atoms=couples)
    terms = [
        *_by_own_state(at, diffusion, commutative),
        *(_by_own_atom(at, diffusion) if couples else ()),
        *_by_common_noise(at, diffusion),
    ]
    return 0.5 * sum(terms[1:], terms[0]) if terms else 0.0


def _by_own_state(at: Coefficients, diffusion: Diffusion, commutative: bool) -> Iterator[Tensor]:
    """Σₖ ∇σᵏ σᵏ."""
    assert diffusion.own is not None
    # If each σₖ varies with xₖ alone, one product gives the whole diagonal.
    at_once = commutative and diffusion.diagonal
    directions = with_zeros(diffusion.own, diffusion.constant)[None] if at_once else None
    slope = at.derivative.along(state=diffusion.columns(at.x) if directions is None else directions)
    if slope.own is not None:
        units = at.x.new_ones(()) if at_once else _units(diffusion.sizes(at.x)[0], at.x)
        yield slope.slope_of(diffusion).times(units).sum(0)


def _by_common_noise(at: Coefficients, diffusion: Diffusion) -> Iterator[Tensor]:
    """Σₖ of the derivative of σ⁰ᵏ as all particles move along σ⁰ᵏ."""
    if diffusion.common is not None:
        columns = diffusion.common_columns(at.x)
        slope = at.derivative.along(state=columns, atoms=columns)
        if slope.common is not None:
            yield slope.slope_of(diffusion).times(None, _units(len(columns), at.x)).sum(0)


def _by_own_atom(at: Coefficients, diffusion: Diffusion) -> Iterator[Tensor]:
    """(1/N) Σₖ Dᴸσᵏᵢ(xᵢ) σᵏᵢ, which is the diagonal of a Jacobian.

    Each entry would take its own derivative. So the Brownian motions form a few groups, and those
    of a group move together, with random signs. Their effects on each other then have mean zero.
    """
    derivative, dW = at.derivative, at.increment.dW
    (held, m), first = dW.shape[-2:], derivative.mu.first_row
    groups = at.increment.groups(derivative.mu.size, m)
    group = torch.arange(first * m, (first + held) * m, device=dW.device).view(held, m) % groups
    signs, most = torch.where(dW < 0, -1, 1).to(dW.dtype), directions_at_once(derivative, diffusion)
    for start in range(0, groups, most):
        chosen = torch.arange(start, min(groups, start + most), device=dW.device)
        moves = signs * (group == chosen.view(-1, *[1] * dW.ndim))
        slope = derivative.along(atoms=diffusion.times(moves))
        if slope.own is None:
            return
        yield slope.slope_of(diffusion).times(moves).sum(0)


def _units(count: int, x: Tensor) -> Tensor:
    """The unit vectors as increments ``(count, ..., 1, count)``, to pick column k of slope k."""
    return torch.eye(count, dtype=x.dtype, device=x.device).view(count, *[1] * (x.ndim - 1), count)
