"""Recorded values as a function of time."""

import math
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from torchmv.measure import guard
from torchmv.measure.values import padded_to


class Series(nn.Module):
    """``series(t)`` interpolates the ``values`` ``(T, ...)`` that were recorded at ``times``.

    A ``t`` that misses one of the times by rounding is at that time, and one outside their range is
    an error. It compiles, and gradients reach the values, which may be an `nn.Parameter`.

    Args:
        kind: ``"linear"``, or ``"previous"`` to hold each value until the next time.

    Example:
        >>> import torch, torchmv as mv
        >>> times, values = [0.0, 1.0, 3.0], torch.tensor([0.0, 10.0, 0.0])
        >>> mv.Series(times, values)(2.5), mv.Series(times, values, "previous")(2.5)
        (tensor(2.5000), tensor(10.))
    """

    values: Tensor
    time_bits: Tensor

    def __init__(
        self, times: Any, values: Any, kind: Literal["linear", "previous"] = "linear"
    ) -> None:
        super().__init__()
        if kind not in ("linear", "previous"):
            raise ValueError(f'kind must be "linear" or "previous", got {kind!r}.')
        knots = _tensor(times).detach().to("cpu", torch.float64, copy=True)
        values = _tensor(values)
        if knots.ndim != 1 or len(knots) < 2 or values.shape[:1] != knots.shape:
            raise ValueError(
                "A Series needs at least two times (T,), and values (T, ...) with time first; got "
                f"shapes {tuple(knots.shape)} and {tuple(values.shape)}."
            )
        if not (knots.isfinite().all() and (knots.diff() > 0).all()):
            raise ValueError("The times of a Series must be finite and increase strictly.")
        self.kind = kind
        # As integers the times and their slacks follow `to` between devices, but are never rounded.
        bits = torch.stack([knots, _slacks(knots)]).view(torch.int64)
        self.register_buffer("time_bits", bits.to(values.device))
        if isinstance(values, nn.Parameter):
            self.values = values
        else:
            inexact = values.is_floating_point() or values.is_complex()
            self.register_buffer("values", values if inexact else values.to(torch.float64))

    @property
    def times(self) -> Tensor:
        """The times ``(T,)``, in float64."""
        return self.time_bits.view(torch.float64).select(0, 0)

    def forward(self, t: Tensor | float) -> Tensor:
        """The values ``(*t.shape, ...)`` at ``t``."""
        (times, slacks), values = self.time_bits.view(torch.float64).unbind(), self.values
        t = torch.as_tensor(t, dtype=torch.float64, device=times.device)
        at, last = t.reshape(-1), len(times) - 1
        # The knot after t counts as reached if t misses it by rounding.
        following = torch.searchsorted(times, at.detach().contiguous()).clamp(max=last)
        reached = at >= times.index_select(0, following) - slacks.index_select(0, following)
        index = (following - reached.logical_not().long()).clamp(min=0)
        start, slack = times.index_select(0, index), slacks.index_select(0, index)
        at_knot = (at - start).abs() <= slack
        inside = at_knot | ((at > start) & (index < last))
        if guard.can_raise(inside) and guard.holds_anywhere(~inside):
            raise guard.GuardedError(
                f"A Series is read at t = {at[~inside][0].item():.12g}, outside its times from "
                f"{times[0].item():.12g} to {times[-1].item():.12g}. Extend the data."
            )
        result = values.index_select(0, index)
        if self.kind == "linear":
            following = (index + 1).clamp(max=last)
            gap = torch.where(index == last, 1, times.index_select(0, following) - start)
            share = (at - torch.where(at_knot, at.detach(), start)) / gap
            change = values.index_select(0, following) - result
            # A missing value does not spoil the knot before it.
            change = torch.where(padded_to(at_knot, values.ndim) & ~change.isfinite(), 0, change)
            result = result + padded_to(share.to(values.real.dtype), values.ndim) * change
        result = torch.where(padded_to(inside, values.ndim), result, math.nan)
        return result.view((*t.shape, *values.shape[1:]))

    def extra_repr(self) -> str:
        return f"{len(self.values)} times, kind={self.kind!r}"


def _slacks(knots: Tensor) -> Tensor:
    """By how much a time may miss each knot: float32's rounding, but a small part of a gap."""
    gaps = knots.diff()
    gaps = torch.minimum(torch.cat([gaps[:1], gaps]), torch.cat([gaps, gaps[-1:]]))
    rounded = knots.float().double().equal(knots) and not knots.round().equal(knots)
    sizes = torch.maximum(knots.abs(), torch.maximum(knots[0].abs(), gaps))
    single = torch.minimum(2.0**-21 * sizes, (0.1 if rounded else 1e-5) * gaps)
    return torch.maximum(single, torch.minimum(2.0**-48 * sizes, 0.1 * gaps))


def _tensor(given: Any) -> Tensor:
    """A tensor as it is, and anything else without a loss of precision."""
    return given if isinstance(given, Tensor) else torch.from_numpy(np.array(given))
