"""Recorded values as a function of time."""

import contextlib
import math
from collections.abc import Collection, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchmv import _torch, conversion, stamps
from torchmv.measure import guard
from torchmv.measure.values import padded_to


class Series(nn.Module):
    """``series(t)`` interpolates the ``values`` ``(T, ...)`` that were recorded at ``times``.

    A ``t`` that misses one of the times by rounding is at that time, also if the times were rounded
    when they were saved. One outside their range is an error. It compiles, and gradients reach the
    values, which may be an `nn.Parameter`.

    Args:
        times: increasing numbers, in the model's unit of time.
        values: a masked one counts as not recorded, so its neighbours take its place. NaN stays.
        kind: ``"linear"``, or ``"previous"`` to hold each value until the next time.

    Example:
        >>> import torch, torchmv as mv
        >>> times, values = [0.0, 1.0, 3.0], torch.tensor([0.0, 10.0, 0.0])
        >>> mv.Series(times, values)(2.5), mv.Series(times, values, "previous")(2.5)
        (tensor(2.5000), tensor(10.))
    """

    values: Tensor
    time_bits: Tensor
    rounding_bits: Tensor | None

    def __init__(
        self, times: Any, values: Any, kind: Literal["linear", "previous"] = "linear"
    ) -> None:
        super().__init__()
        if kind not in ("linear", "previous"):
            raise ValueError(f'kind must be "linear" or "previous", got {kind!r}.')
        try:
            knots = conversion.constant_times("times", times).clone()
            values, mask = conversion.with_mask("values", values)
        except (TypeError, ValueError) as error:
            raise type(error)(f"In a Series, {error}") from None
        if knots.ndim != 1 or len(knots) < 2 or values.shape[:1] != knots.shape:
            raise ValueError(
                "A Series needs at least two times (T,), and values (T, ...) with time first; got "
                f"shapes {tuple(knots.shape)} and {tuple(values.shape)}."
            )
        valid = knots.isfinite() & (knots.diff(prepend=knots[:1] - math.inf) > 0)
        if not valid.all():
            row = int(valid.logical_not().nonzero()[0])
            raise ValueError(
                "The times of a Series must be finite and increase strictly, but row "
                f"{row} (counted from 0) holds {knots[row].item():.12g}."
            )
        self.kind = kind
        # As integers the times and their slacks follow `to` between devices, but are never rounded.
        bits = torch.stack([knots, stamps.float_slacks(knots)]).view(torch.int64)
        self.register_buffer("time_bits", bits.to(values.device))
        self._estimate_rounding()
        if mask is not None:
            values = _bridged(knots, values, torch.from_numpy(mask.copy()), kind == "linear")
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
        times, slacks, true_times = knots_of(self)
        t = t if isinstance(t, Tensor | float | int) else conversion.plain("t", t)
        t = torch.as_tensor(t, dtype=torch.float64, device=times.device)
        at, last = t.reshape(-1), len(times) - 1
        # The knot after t counts as reached if t misses it by rounding.
        following = torch.searchsorted(times, at.detach().contiguous()).clamp(max=last)
        reached = at >= times.index_select(0, following) - slacks.index_select(0, following)
        index = (following - reached.logical_not().long()).clamp(min=0)
        start, slack = times.index_select(0, index), slacks.index_select(0, index)
        at_knot = (at >= start - slack) & (at - start <= slack)
        inside = at_knot | ((at > start) & (index < last))
        if guard.can_raise(inside) and guard.holds_anywhere(~inside):
            raise guard.GuardedError(
                f"A Series is read at t = {at[~inside][0].item():.12g}, outside its times from "
                f"{times[0].item():.12g} to {times[-1].item():.12g}. Extend the data."
            )
        values = self.values
        if (readings := _readings.get()) is not None:
            interpolated = index[inside & ~at_knot & (self.kind == "linear")]
            values = readings.read(self, torch.cat([index, interpolated + 1]))
        if self.kind == "linear":
            result = _interpolated(true_times, values, at, index, at_knot)
        else:
            result = values.index_select(0, index)
        result = torch.where(padded_to(inside, values.ndim), result, math.nan)
        return result.view((*t.shape, *values.shape[1:]))

    def extra_repr(self) -> str:
        return f"{len(self.values)} times, kind={self.kind!r}"

    def _estimate_rounding(self) -> None:
        """Derive ``rounding_bits`` from the times. It is not stored, as older files lack it."""
        bits = None
        if _torch.has_values(self.time_bits):
            rounding = stamps.rounding(self.times.cpu(), self.kind == "previous")
            if rounding is not None:
                bits = rounding.view(torch.int64).to(self.time_bits.device)
        self.register_buffer("rounding_bits", bits, persistent=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "rounding_bits" not in self._buffers:
            self._estimate_rounding()

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        self._estimate_rounding()


def knots_of(series: Series) -> tuple[Tensor, Tensor, Tensor]:
    """The stamps of a series, by how much a time may miss each, and their likely true times."""
    times, slacks = series.time_bits.view(torch.float64).unbind()
    if series.rounding_bits is None:
        return times, slacks, times
    slacks, true_times = series.rounding_bits.view(torch.float64).unbind()
    return times, slacks, true_times


def _interpolated(
    times: Tensor, values: Tensor, at: Tensor, index: Tensor, at_knot: Tensor
) -> Tensor:
    """The line from the knot ``index`` to the next. At a knot it has that value and its slope."""
    last = len(times) - 1
    neighbour = torch.where(index == last, index - 1, index + 1)
    start = times.index_select(0, index)
    gap = times.index_select(0, neighbour) - start
    share = (at - torch.where(at_knot, at.detach(), start)) / gap
    value = values.index_select(0, index)
    change = values.index_select(0, neighbour) - value
    # A missing value spoils neither the knot beside it nor the gradient with respect to the time.
    known = change.isfinite()
    share = padded_to(share.to(values.real.dtype), values.ndim)
    rise = share * torch.where(known, change, 0)
    return value + torch.where(known | padded_to(at_knot, values.ndim), rise, change)


def _bridged(times: Tensor, values: Tensor, masked: Tensor, linear: bool) -> Tensor:
    """Give each masked entry the value that the series has without it, or NaN beyond its ends."""
    last = len(times) - 1
    rows = padded_to(torch.arange(last + 1, device="cpu"), values.ndim)
    before = torch.where(masked, 0, rows).cummax(0).values
    after = torch.where(masked, last, rows).flip(0).cummin(0).values.flip(0)
    earlier, later = values.gather(0, before), values.gather(0, after)
    if linear:
        share = (times[rows] - times[before]) / (times[after] - times[before])
        earlier = earlier + share.to(values.real.dtype) * (later - earlier)
    return torch.where(masked, torch.where(masked.gather(0, after), math.nan, earlier), values)


Row = tuple[Series, int]


@dataclass
class Readings:
    """What a block of code has read from series that hold values which are not finite.

    Attributes:
        filled: the rows in which a finite stand-in replaces such values.
        missing: the rows with such a value that were read, in order and without repeats.
        incomplete: whether any such series was read, at any row.
    """

    filled: Collection[Row] = ()
    missing: dict[Row, None] = field(default_factory=dict)
    incomplete: bool = False

    def read(self, series: Series, rows: Tensor) -> Tensor:
        """Note that ``rows`` of ``series`` are read, and return the values to read them from."""
        values = series.values
        known = values.isfinite()
        if known.all():
            return values
        self.incomplete = True
        stand_in = values.where(known, math.nan).nanmean(0).nan_to_num(1)
        values = values.clone()
        for row in _torch.unwrapped(rows).flatten().tolist():
            if not known[row].all():
                self.missing[series, row] = None
            if (series, row) in self.filled:
                values[row] = torch.where(known[row], values[row], stand_in)
        return values


_readings: ContextVar[Readings | None] = ContextVar("readings", default=None)


@contextlib.contextmanager
def noting(readings: Readings) -> Iterator[None]:
    """A block of eager code in which each `Series` reports to ``readings``."""
    token = _readings.set(readings)
    try:
        yield
    finally:
        _readings.reset(token)
