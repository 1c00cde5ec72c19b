"""Domains for `Constrained`. Each is a map from particles (..., N, d) into the domain."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from torchmv.measure.space import checked_coordinates

# A reflection over fewer than this many roundings of a box's width is not taken by folding.
_FOLDING_ROUNDINGS = 256


class Domain(ABC):
    """A set of states, given by a map that moves outside points into it and fixes the rest."""

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """Return the particles `x` (..., N, d), moved into the domain."""

    def difference(self, x: Tensor, y: Tensor) -> Tensor:
        """Return the shortest displacement from `y` to `x`, which studies use to measure errors."""
        return x - y


@dataclass(frozen=True)
class Circle(Domain):
    """Map `coordinates` (default: all) of x (..., N, d) to low + (x − low) mod (high − low).

    Example:
        >>> import torch, torchmv as mv
        >>> mv.Circle(0, 360)(torch.tensor([[370.0], [-90.0]])).tolist()
        [[10.0], [270.0]]
    """

    low: float = -math.pi
    high: float = math.pi
    coordinates: Sequence[int] | None = None

    def __post_init__(self) -> None:
        _checked_interval(self.low, self.high)
        if not math.isfinite(self.high - self.low):
            raise ValueError(f"a Circle needs finite ends; got [{self.low}, {self.high}).")
        object.__setattr__(self, "coordinates", checked_coordinates(self.coordinates))

    def __call__(self, x: Tensor) -> Tensor:
        return _apply(self._wrap, x, self.coordinates)

    def difference(self, x: Tensor, y: Tensor) -> Tensor:
        period = self.high - self.low
        return _apply(lambda gap: gap - period * (gap / period).round(), x - y, self.coordinates)

    def intervals(self, d: int) -> dict[int, tuple[float, float]]:
        """The ends for each chosen one of `d` coordinates."""
        return dict.fromkeys(_positions(self.coordinates, d), (self.low, self.high))

    def _wrap(self, x: Tensor) -> Tensor:
        wrapped = self.low + (x - self.low).remainder(self.high - self.low)
        # Rounding can land on the excluded end. Adding x − x keeps the derivative at 1.
        wrapped = torch.where(wrapped >= self.high, self.low + (x - x.detach()), wrapped)
        return torch.where((x >= self.low) & (x < self.high), x, wrapped)


@dataclass(frozen=True)
class Box(Domain):
    """Map `coordinates` (default: all) of x (..., N, d) to min(max(x, low), high).

    `low` and `high` are numbers, or lists with one entry for each of these coordinates, and may
    be infinite. With `reflect`, a particle outside the box moves to its mirror image instead, and
    `Constrained` turns its velocity round if the model is kinetic.

    Example:
        >>> import torch, torchmv as mv
        >>> mv.Box(0, 1, reflect=True)(torch.tensor([[1.25], [0.5]])).tolist()
        [[0.75], [0.5]]
    """

    low: float | Sequence[float]
    high: float | Sequence[float]
    coordinates: Sequence[int] | None = None
    reflect: bool = False

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            end = getattr(self, name)
            end = end.tolist() if hasattr(end, "tolist") else end
            object.__setattr__(self, name, tuple(end) if isinstance(end, Sequence) else end)
        object.__setattr__(self, "coordinates", checked_coordinates(self.coordinates))
        lists = [v for v in (self.coordinates, self.low, self.high) if isinstance(v, Sequence)]
        self._intervals(len(lists[0]) if lists else 1)

    def __call__(self, x: Tensor) -> Tensor:
        chosen = _positions(self.coordinates, x.shape[-1])
        columns = list(x.unbind(-1))
        for k, (low, high) in zip(chosen, self._intervals(len(chosen)), strict=True):
            columns[k] = _confine(columns[k], low, high, self.reflect)
        return torch.stack(columns, -1)

    def mirrored(self, x: Tensor) -> Tensor | None:
        """Flag the entries of `x` that are reflected an odd number of times, if any can be."""
        if not self.reflect:
            return None
        return _mirrored(x, self.intervals(x.shape[-1]))

    def intervals(self, d: int) -> dict[int, tuple[float, float]]:
        """The ends for each chosen one of `d` coordinates."""
        chosen = _positions(self.coordinates, d)
        return dict(zip(chosen, self._intervals(len(chosen)), strict=True))

    def _intervals(self, count: int) -> list[tuple[float, float]]:
        low, high = (e if isinstance(e, Sequence) else [e] * count for e in (self.low, self.high))
        if len(low) != count or len(high) != count:
            raise ValueError(
                f"a Box on {count} coordinates needs numbers or lists of that length; got "
                f"low={self.low}, high={self.high}."
            )
        return [_checked_interval(*ends) for ends in zip(low, high, strict=True)]


@dataclass(frozen=True)
class Positive(Domain):
    """Map `coordinates` (default: all) of x (..., N, d) to max(x, 0), or with `reflect` to |x|.

    Example:
        >>> import torch, torchmv as mv
        >>> mv.Positive(coordinates=[1])(torch.tensor([[-1.0, -2.0]])).tolist()
        [[-1.0, 0.0]]
    """

    coordinates: Sequence[int] | None = None
    reflect: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "coordinates", checked_coordinates(self.coordinates))

    def __call__(self, x: Tensor) -> Tensor:
        return _apply(lambda z: _confine(z, 0.0, math.inf, self.reflect), x, self.coordinates)

    def mirrored(self, x: Tensor) -> Tensor | None:
        """Flag the entries of `x` that are reflected an odd number of times, if any can be."""
        if not self.reflect:
            return None
        chosen = _positions(self.coordinates, x.shape[-1])
        return _mirrored(x, dict.fromkeys(chosen, (0.0, math.inf)))


def _confine(x: Tensor, low: float, high: float, reflect: bool) -> Tensor:
    if not reflect:
        # The slope of `clamp` on a wall depends on the version of PyTorch.
        return torch.where((x >= low) & (x <= high), x, x.clamp(low, high))
    image = torch.where(x < low, 2 * low - x, torch.where(x > high, 2 * high - x, x))
    if math.isinf(high - low):
        return image
    # Folding covers a step so long that it crosses the box more than once.
    folded = high - ((x - low).remainder(2 * (high - low)) - (high - low)).abs()
    # It rounds at the size of the box, and so would lose a much shorter overshoot.
    short = (image - x).abs() <= _FOLDING_ROUNDINGS * torch.finfo(x.dtype).eps * (high - low)
    return torch.where(short, image, folded.clamp(low, high))


def _mirrored(x: Tensor, walls: dict[int, tuple[float, float]]) -> Tensor:
    """Flag the entries that `_confine` reflects an odd number of times at their ``walls``."""

    def odd(z: Tensor, low: float, high: float) -> Tensor:
        overshoot = torch.maximum(low - z, z - high)
        if math.isinf(high - low):
            return overshoot > 0
        return (overshoot > 0) & (overshoot.remainder(2 * (high - low)) <= high - low)

    columns = enumerate(x.unbind(-1))
    return torch.stack([odd(z, *walls.get(k, (-math.inf, math.inf))) for k, z in columns], -1)


def _apply(f: Callable[[Tensor], Tensor], x: Tensor, coordinates: Sequence[int] | None) -> Tensor:
    if coordinates is None:
        return f(x)
    chosen = _positions(coordinates, x.shape[-1])
    return torch.stack([f(z) if k in chosen else z for k, z in enumerate(x.unbind(-1))], -1)


def _positions(coordinates: Sequence[int] | None, d: int) -> list[int]:
    if coordinates is None:
        return list(range(d))
    if not all(-d <= k < d for k in coordinates):
        raise ValueError(
            f"the domain names coordinates {list(coordinates)}, but the particles have only "
            f"0 to {d - 1}."
        )
    return [k % d for k in coordinates]


def _checked_interval(low: float, high: float) -> tuple[float, float]:
    if not (isinstance(low, Real) and isinstance(high, Real) and low < high):
        raise ValueError(f"a domain needs numbers low < high; got low={low!r}, high={high!r}.")
    return low, high
