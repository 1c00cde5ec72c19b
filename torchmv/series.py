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
        self.kind, self.span = kind, (knots[0].item(), knots[-1].item())
        rounding = 2.0**-21 if knots.float().double().equal(knots) else 2.0**-40
        self.slack = min(rounding * max(map(abs, self.span)), 0.1 * knots.diff().min().item())
        # As integers the times follow `to` between devices, but are never rounded to float32.
        self.register_buffer("time_bits", knots.view(torch.int64).to(values.device))
        if isinstance(values, nn.Parameter):
            self.values = values
        else:
            inexact = values.is_floating_point() or values.is_complex()
            self.register_buffer("values", values if inexact else values.to(torch.float64))

    @property
    def times(self) -> Tensor:
        """The times ``(T,)``, in float64."""
        return self.time_bits.view(torch.float64)

    def forward(self, t: Tensor | float) -> Tensor:
        """The values ``(*t.shape, ...)`` at ``t``."""
        times, values = self.times, self.values
        t = torch.as_tensor(t, dtype=torch.float64, device=times.device)
        at, last = t.reshape(-1), len(times) - 1
        first_time, last_time = times.narrow(0, 0, 1), times.narrow(0, last, 1)
        inside = (at >= first_time - self.slack) & (at <= last_time + self.slack)
        if guard.can_raise(inside) and guard.holds_anywhere(~inside):
            raise guard.GuardedError(
                f"A Series is read at t = {at[~inside][0].item():.12g}, outside its times from "
                f"{self.span[0]:.12g} to {self.span[1]:.12g}. Extend the data, or end sooner."
            )
        index = (torch.searchsorted(times, at + self.slack, right=True) - 1).clamp(0, last)
        result = values.index_select(0, index)
        if self.kind == "linear":
            following = (index + 1).clamp(max=last)
            start, end = times.index_select(0, index), times.index_select(0, following)
            at_knot = (at - start <= self.slack) | (index == last)
            share = ((at - start) / torch.where(at_knot, 1, end - start)).to(values.real.dtype)
            change = padded_to(share, values.ndim) * (values.index_select(0, following) - result)
            result = torch.where(padded_to(at_knot, values.ndim), result, result + change)
        result = torch.where(padded_to(inside, values.ndim), result, math.nan)
        return result.view((*t.shape, *values.shape[1:]))

    def extra_repr(self) -> str:
        return f"{len(self.values)} times from {self.span[0]:g} to {self.span[1]:g}, {self.kind}"


def _tensor(given: Any) -> Tensor:
    """A tensor as it is, and anything else without a loss of precision."""
    return given if isinstance(given, Tensor) else torch.from_numpy(np.array(given))
