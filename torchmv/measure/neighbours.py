"""The search for all pairs within a radius, by tensor operations on any device.

Up to three coordinates place the atoms in a grid. All but the last of them name a column whose
width is the radius, and the last one a thin layer of that column. With the atoms sorted by column
and layer, a point's candidates in each adjacent column are one run of consecutive atoms, which
bisection finds. Only occupied cells take memory. Copies of the atoms near a periodic boundary stand
for their images.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv import devices, memory

_LAYERS = 16  # in one radius
_SLACK = 1e-6  # Cells are so much wider than the radius, for rounding.
_BYTES_PER_PAIR = 16


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Pairs of points and atoms, both renumbered in the order of the cells, which suits the cache.

    Attributes:
        points, atoms: for each new number, the old one, counted through all replicas. An atom may
            occur several times.
        rows, columns: the new numbers of each pair's point and atom, with ``rows`` increasing.
    """

    points: Tensor
    atoms: Tensor
    rows: Tensor
    columns: Tensor


def find_neighbours(
    x: Tensor, y: Tensor, present: Tensor, radius: float, periods: Sequence[float]
) -> Neighbours:
    """The pairs of a replica that are closer than ``radius``.

    Args:
        x, y: finite coordinates of the points ``(c, replicas, n)`` and of the atoms.
        present: which atoms ``(replicas, N)`` to include.
        periods: for each coordinate, at least twice the radius, or infinity.
    """
    (replicas, n), size = x.shape[1:], y.shape[-1]
    x, y = (_wrapped(z.flatten(1).double(), periods) for z in (x, y))
    atoms = present.flatten().nonzero().squeeze(-1)
    y, atoms = _with_images(_take(y, atoms), atoms, radius, periods)
    grid = _Grid(x, replicas, radius)
    replica_of_point = torch.arange(replicas * n, device=x.device) // n
    point_keys, points = grid.keys(x, replica_of_point).sort(stable=True)
    keys, order = grid.keys(y, atoms // size).sort(stable=True)
    x, y, atoms = _take(x, points), _take(y, order), atoms.index_select(0, order)
    index = torch.int32 if max(len(points), len(atoms)) + replicas < 2**31 else torch.int64
    rows, columns = list[Tensor](), list[Tensor]()
    block = max(1, devices.tuning(x.device).pair_tile // 2)
    for first in range(0, len(points), block):
        some = x[:, first : first + block]
        starts, lengths = grid.runs(some, point_keys[first : first + block], keys)
        _require_room(sum(map(len, rows)) + int(lengths.sum()), x.device)
        for i, j in _close_pairs(some, y, starts, lengths, radius):
            rows.append(i.to(index).add_(first))
            columns.append(j.to(index))
    return Neighbours(points, atoms, torch.cat(rows), torch.cat(columns))


def _require_room(pairs: int, device: torch.device) -> None:
    memory.require(
        _BYTES_PER_PAIR * pairs,
        f"a list of about {pairs:,} pairs of neighbours, or more,",
        "The radius holds a large share of the particles. Use a smaller one, or a plain kernel "
        "with a cut-off, whose pairs are not stored.",
        device,
    )


def _take(coordinates: Tensor, index: Tensor) -> Tensor:
    return torch.stack([z.index_select(0, index) for z in coordinates])


def _wrapped(x: Tensor, periods: Sequence[float]) -> Tensor:
    pairs = zip(x, periods, strict=True)
    return torch.stack([z if period == math.inf else z.remainder(period) for z, period in pairs])


def _with_images(
    y: Tensor, atoms: Tensor, radius: float, periods: Sequence[float]
) -> tuple[Tensor, Tensor]:
    """The atoms, and those of their images that lie within ``radius`` of the box."""
    reach = radius * (1 + _SLACK)
    for axis, period in enumerate(periods):
        if period == math.inf:
            continue
        coordinates, numbers = [y], [atoms]
        for near, shift in ((y[axis] < reach, period), (y[axis] > period - reach, -period)):
            chosen = near.nonzero().squeeze(-1)
            coordinates.append(_take(y, chosen))
            coordinates[-1][axis] += shift
            numbers.append(atoms.index_select(0, chosen))
        y, atoms = torch.cat(coordinates, -1), torch.cat(numbers)
    return y, atoms


class _Grid:
    """Numbers the cells around the points ``x``, such that a 64-bit key holds replica and cell.

    Positions beyond the outermost cells are moved into them. That shortens distances, so it adds
    candidates and loses none.
    """

    def __init__(self, x: Tensor, replicas: int, radius: float) -> None:
        self.axes, self.width = min(len(x), 3), radius * (1 + _SLACK)
        self.reach = min(2**28, int((2**62 / _LAYERS / replicas) ** (1 / self.axes)) // 2 - 2)
        sample = x[: self.axes, :: max(1, x.shape[-1] // 1000)]
        self.centre = sample.median(-1, keepdim=True).values
        self.side = 2 * self.reach + 4
        self.strides = [_LAYERS * self.side**k for k in range(self.axes - 1, 0, -1)]

    def _positions(self, x: Tensor) -> Tensor:
        """Positive coordinates in units of the width, with room for one more cell on each side."""
        scaled = (x[: self.axes] - self.centre) / self.width
        return scaled.clamp_(-self.reach, self.reach).add_(self.reach + 2)

    def keys(self, x: Tensor, replicas: Tensor) -> Tensor:
        *across, along = self._positions(x)
        keys = replicas * (_LAYERS * self.side**self.axes) + (along * _LAYERS).long()
        for position, stride in zip(across, self.strides, strict=True):
            keys.add_(position.long(), alpha=stride)
        return keys

    def runs(self, x: Tensor, point_keys: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
        """The starts and lengths ``(n, columns)`` of the runs of ``keys`` near each point."""
        *across, along = self._positions(x)
        along = along * _LAYERS
        bottoms = point_keys - along.long()
        # These are the squared distances to the columns before, at and after each point.
        gaps = [
            {-1: z.square(), 0: torch.zeros_like(z), 1: (1 - z).square()}
            for z in map(torch.frac, across)
        ]
        starts, ends = [], []
        for shifts in itertools.product((-1, 0, 1), repeat=len(across)):
            left = torch.ones_like(along)
            for gap, shift in zip(gaps, shifts, strict=True):
                left.sub_(gap[shift])
            chord = left.clamp_(min=0).sqrt_().mul_(_LAYERS)
            column = bottoms + sum(
                s * stride for s, stride in zip(shifts, self.strides, strict=True)
            )
            starts.append(torch.searchsorted(keys, column + (along - chord).long()))
            ends.append(torch.searchsorted(keys, column + (along + chord).long(), right=True))
        first = torch.stack(starts, -1)
        return first, torch.stack(ends, -1) - first


def _close_pairs(
    x: Tensor, y: Tensor, starts: Tensor, lengths: Tensor, radius: float
) -> Iterator[tuple[Tensor, Tensor]]:
    """The candidates that are closer than ``radius``, tested for a few points at a time."""
    counts = lengths.sum(-1)
    totals = counts.cumsum(0)
    total, tile = int(totals[-1]), devices.tuning(x.device).pair_tile
    cuts = torch.searchsorted(totals, torch.arange(0, total + 1, tile, device=x.device)).tolist()
    for first, end in itertools.pairwise(sorted({0, *cuts, len(counts)})):
        runs = lengths[first:end].flatten()
        offsets = starts[first:end].flatten() - (runs.cumsum(0) - runs)
        run = torch.repeat_interleave(runs)
        j = offsets.index_select(0, run).add_(torch.arange(len(run), device=x.device))
        owners = torch.arange(first, end, device=x.device).repeat_interleave(lengths.shape[-1])
        i = owners.index_select(0, run)
        squares = x.new_zeros(len(run))
        for ours, theirs in zip(x, y, strict=True):
            gap = ours.index_select(0, i).sub_(theirs.index_select(0, j))
            squares.addcmul_(gap, gap)
        close = (squares < radius**2).nonzero().squeeze(-1)
        yield i.index_select(0, close), j.index_select(0, close)
