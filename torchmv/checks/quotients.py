"""The comparison of autograd's derivative of a diffusion with difference quotients."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.checks.comparison import extents, largest_along
from torchmv.coefficients.constants import displaced, moving
from torchmv.coefficients.derivative import DiffusionDerivative
from torchmv.coefficients.values import Diffusion, diffusion_at

# A smaller share of the slope is within the error of the difference quotients.
_SHARE_LOST = 0.002
# The quotients' relative steps are long enough for float32, which a float64 model may use inside.
_STEPS = (0.002, 0.0013, 0.0031, 0.0047)
_FLOAT32_EPS = torch.finfo(torch.float32).eps
# A cloud is narrow if the ordinary steps are made for one that is this many times as wide.
_NARROW = 30


@dataclass(frozen=True)
class _Verdict:
    """The entries of σ or σ⁰ whose slope the quotients clearly refute, and clearly confirm."""

    refuted: Tensor
    confirmed: Tensor


def is_refuted(derivative: DiffusionDerivative, moves_atoms: bool, suspected: bool) -> bool:
    """Whether the derivative is clearly wrong somewhere.

    The steps suit a model that varies on the scale of the particles' size, and of at least 0.1. A
    narrow cloud may mean a finer scale. If the derivative is ``suspected`` or seems wrong, steps
    on the cloud's own scale are therefore tried too.
    """
    x = derivative.x.detach()
    wide = torch.hypot(x, torch.full_like(x, 0.1))
    ordinary = _verdicts(derivative, moves_atoms, wide)
    refuted = any(_torch.any_set(verdict.refuted) for verdict in ordinary)
    resolved = 64 * torch.finfo(x.dtype).eps / _STEPS[0] * x.abs()
    narrow = extents(x).maximum(resolved).minimum(wide)
    is_narrow = _torch.any_set(moving(derivative.model, _NARROW * narrow < wide))
    if not (is_narrow and (suspected or refuted)):
        return refuted
    fine = _verdicts(derivative, moves_atoms, narrow)
    return any(
        _torch.any_set(close.refuted | (far.refuted & ~close.confirmed))
        for far, close in zip(ordinary, fine, strict=True)
    )


def _verdicts(
    derivative: DiffusionDerivative, moves_atoms: bool, lengths: Tensor
) -> list[_Verdict]:
    """The verdicts on σ and σ⁰, for steps that are fractions of ``lengths`` ``(..., N, d)``."""
    model, t, x = derivative.model, derivative.t, derivative.x.detach()
    weights = 1 + torch.arange(x.shape[-1], dtype=x.dtype, device=x.device).sin() / 4
    direction = displaced(model, torch.zeros_like(x), lengths * weights)
    along = direction.unsqueeze(0)
    found = derivative.along(state=along, atoms=along if moves_atoms else None)
    offset = moving(model, x / lengths).abs().nan_to_num(0, 0).max()

    def at(shift: float) -> Diffusion:
        point = x + shift * direction
        return diffusion_at(model, t, point, derivative.mu.moved(point if moves_atoms else x))

    nowhere = torch.zeros((), dtype=torch.bool, device=x.device)
    verdicts = [_Verdict(~nowhere, nowhere)] * 2
    for h in _STEPS:
        try:
            values = [at(k * h) for k in range(-2, 3)]
        except Exception:  # The points are outside the model's domain.
            return [_Verdict(nowhere, nowhere)] * 2
        latest = [
            _verdict(found.own, [v.own for v in values], h, offset, -1 if found.diagonal else -2),
            _verdict(found.common, [v.common for v in values], h, offset, -2),
        ]
        verdicts = [
            _Verdict(old.refuted & new.refuted, old.confirmed | new.confirmed)
            for old, new in zip(verdicts, latest, strict=True)
        ]
        if not any(_torch.any_set(verdict.refuted) for verdict in verdicts):
            break
    return verdicts


def _verdict(
    slope: Tensor | None, values: list[Tensor | None], h: float, offset: Tensor, axis: int
) -> _Verdict:
    """Compare ``slope`` with that of five ``values`` at distances of ``h``.

    Args:
        offset: how far the points are from 0, in the unit of ``h``. That magnifies their rounding.
        axis: the dimension of the coordinates, each of which has its own unit.
    """
    present = [value.detach() for value in values if value is not None]
    if not present:
        nowhere = torch.zeros_like(offset, dtype=torch.bool)
        return _Verdict(nowhere, nowhere)
    far_below, below, centre, above, far_above = present
    quotient, coarse = (above - below) / (2 * h), (far_above - far_below) / (4 * h)
    # This vanishes for a smooth function, and measures a kink or a jump at the point itself.
    kink = (far_above + far_below - 4 * (above + below) + 6 * centre) / (2 * h)
    steepest = largest_along(quotient, axis)
    rounding = _FLOAT32_EPS / h * (4 * largest_along(centre, axis) + offset * steepest)
    error = 5 * ((quotient - coarse).abs() + kink.abs()) + rounding
    gap = (quotient - (0 if slope is None else slope[0].detach())).abs()
    refuted = (gap > error + _SHARE_LOST * steepest) & (error < 2 * quotient.abs())
    return _Verdict(refuted, gap < 0.1 * quotient.abs())
