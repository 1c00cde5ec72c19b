"""A kernel that acts only between near particles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchmv import _torch, arguments
from torchmv.measure import guard, kernel_review, space
from torchmv.measure.base import Measure, StructuredKernel
from torchmv.measure.neighbours import Neighbours, find_neighbours
from torchmv.measure.pair_list import Pairs, by_coordinate, by_particle, pair_sums, partners, take
from torchmv.measure.values import Kernel, checked_kernel, padded_to

# A jump at the radius is looked for in so many pairs, and counts above this share of the kernel.
_TRIAL_PAIRS, _NEGLIGIBLE_JUMP = 8, 0.1


class ShortRange(nn.Module, StructuredKernel):
    """The mean of ``kernel`` over all N atoms, counting only pairs closer than ``radius``.

    A particle is its own neighbour. The cost is that of the close pairs, which are found anew at
    each step. The kernel gets them as a list: points and atoms are both ``(..., P, 1, d)``. It
    runs eagerly, and sharded.

    Args:
        period: a number, or one for each of the ``coordinates`` with None for an open one. The
            kernel gets the image of y that is nearest to x.
        coordinates: those in which the distance is measured; by default all that move.

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.tensor([[0.5], [4.0], [9.5], [6.0]])
        >>> attraction = mv.ShortRange(lambda x, y: y - x, radius=1.5, period=10.0)
        >>> mv.EmpiricalMeasure(x).interact(attraction, x).flatten()
        tensor([-0.2500,  0.0000,  0.2500,  0.0000])
    """

    def __init__(
        self,
        kernel: Kernel,
        radius: float,
        period: space.Period = None,
        coordinates: space.Coordinates = None,
    ) -> None:
        super().__init__()
        self.kernel = checked_kernel("ShortRange", kernel)
        self.radius = arguments.positive("radius", radius)
        self.period = space.checked_period(period)
        self.coordinates = space.checked_coordinates(coordinates)
        self._checked_radius()

    def integrate(self, mu: Measure, x: Tensor) -> Tensor:
        radius = self._checked_radius()
        chosen, periods = space.resolve("ShortRange", self.coordinates, self.period, mu, x)
        mu.interactions.structured = True
        mu.interactions.require_eager("a ShortRange kernel")
        with mu.gathered():
            kernel, y = partners(mu, _with_nearest_image(self.kernel, chosen, periods), x)
            replicas = torch.broadcast_shapes(x.shape[:-2], y.shape[:-2])
            x, y = by_coordinate(x, replicas), by_coordinate(y, replicas)
            found = _search(mu, x, y, chosen, periods, radius)
            review = kernel_review.current()
            moves = min(chosen) < len(x) - mu.constant_coordinates
            if moves and review.size and guard.can_raise(x) and review.is_due(self.kernel):
                review.has_sharp_cut_off |= _jumps(kernel, x, y, chosen, radius, replicas)
            points = take(x.flatten(1), found.points).unsqueeze(1)
            atoms = take(y.flatten(1), found.atoms).unsqueeze(1)
            sums, shape = pair_sums(
                "ShortRange", kernel, points, atoms, found.pairs, replicas, mu.size
            )
        sums = by_particle(take(sums, found.places), replicas, shape) / mu.rows
        undefined = padded_to(found.undefined.view(*replicas, -1), sums.ndim)
        return torch.where(undefined, math.nan, sums)

    def extra_repr(self) -> str:
        return f"radius={self.radius}, period={self.period}, coordinates={self.coordinates}"

    def _checked_radius(self) -> float:
        radius, period = (
            arguments.positive("radius", self.radius),
            space.checked_period(self.period),
        )
        shortest = min(period) if isinstance(period, tuple) else period
        if radius > shortest / 2:
            raise ValueError(
                f"radius = {radius:g} is more than half the period {shortest:g}, so a "
                "particle would meet two images of another. Use a smaller radius or a larger box."
            )
        return radius


@torch.no_grad()
def _jumps(
    kernel: Kernel, x: Tensor, y: Tensor, chosen: list[int], radius: float, replicas: torch.Size
) -> bool:
    """Whether the kernel is large at the radius, for ``(d, replicas, n)`` points and atoms."""
    shares = x.new_tensor([0.999, 0.75, 0.5, 0.25])
    index = torch.arange(_TRIAL_PAIRS * len(shares), device=x.device)
    pair = index % _TRIAL_PAIRS
    points, atoms = take(x, pair % x.shape[-1]), take(y, (pair + 1) % y.shape[-1])
    directions = (pair.to(x) + 1) * torch.arange(1, len(chosen) + 1).to(x).unsqueeze(-1)
    directions = directions.sin() / directions.sin().norm(dim=0)
    gaps = radius * shares.repeat_interleave(_TRIAL_PAIRS) * directions
    points[chosen] = (atoms[chosen] + gaps.unsqueeze(1)).to(points.dtype)
    values = pair_sums("ShortRange", kernel, points, atoms, Pairs(index, index), replicas, 0)[0]
    values = values.abs().nan_to_num(0, 0, 0)
    at_radius = values[..., :_TRIAL_PAIRS].amax(-1)
    return _torch.any_set(at_radius > _NEGLIGIBLE_JUMP * values.amax(-1))


def _with_nearest_image(kernel: Kernel, chosen: Sequence[int], periods: Sequence[float]) -> Kernel:
    periodic = {k: period for k, period in zip(chosen, periods, strict=True) if period < math.inf}

    def at_image(x: Tensor, y: Tensor) -> Tensor:
        image = list(y.unbind(-1))
        for k, period in periodic.items():
            turns = (torch.ops.aten.detach(x.select(-1, k) - image[k]) / period).round()
            image[k] = image[k].add(turns.to(y.dtype), alpha=period)
        return kernel(x, torch.stack(image).movedim(0, -1))

    return at_image if periodic else kernel


@dataclass(frozen=True, eq=False)
class _Found:
    """The neighbours in the form that `pair_sums` takes.

    Attributes:
        points, atoms: the old numbers of those that ``pairs`` refers to.
        places: the new number of each point.
        undefined: the points ``(replicas, n)`` that are not finite, or have such an atom.
    """

    pairs: Pairs
    points: Tensor
    atoms: Tensor
    places: Tensor
    undefined: Tensor


def _search(
    mu: Measure, x: Tensor, y: Tensor, chosen: list[int], periods: list[float], radius: float
) -> _Found:
    """The neighbours for ``(d, replicas, n)`` points and atoms. A step searches only once."""
    if not _torch.has_values(x):  # Any pairs give the right shapes.
        rows = torch.arange(x[0].numel(), device=x.device)
        pairs = Pairs(rows.view_as(x[0]), torch.zeros_like(rows).view_as(x[0]))
        return _Found(pairs, rows, rows.narrow(0, 0, 1), rows, rows.view_as(x[0]) < 0)
    weighted = mu.weights is not None
    if any(_torch.unwrapped(z).shape != z.shape for z in (x, y)):
        raise NotImplementedError(
            "A ShortRange kernel does not work under torch.vmap, since the number of pairs would "
            "differ within the batch. Use replicas: leading dimensions of the particles."
        )
    with _torch.plain_tensors():
        x, y = (_torch.unwrapped(z).detach() for z in (x, y))
        present = y[-1] != 0 if weighted else torch.ones_like(y[-1], dtype=torch.bool)
        given, settings = (x[chosen], y[chosen], present), (radius, periods, mu.rows)
        for other_settings, other, found in mu.interactions.searches:
            if settings == other_settings and all(map(torch.equal, given, other)):
                return found
        own_columns = mu.own_columns() if y.shape[-1] > mu.rows else None
        found = _search_anew(*given, *settings, own_columns)
    mu.interactions.searches[:] = [*mu.interactions.searches[-1:], (settings, given, found)]
    return found


def _search_anew(
    x: Tensor,
    y: Tensor,
    present: Tensor,
    radius: float,
    periods: list[float],
    size: int,
    own_columns: Tensor | None,
) -> _Found:
    finite_points, finite_atoms = x.isfinite().all(0), y.isfinite().all(0)
    undefined = ~finite_points | (present & ~finite_atoms).any(-1, keepdim=True)
    near = find_neighbours(x.nan_to_num(0, 0, 0), y, present & finite_atoms, radius, periods)
    (replicas, n), count = x.shape[1:], y.shape[-1]
    # In an implicit stage, a point meets its own atom at the trial position alone.
    if own_columns is not None:
        i, j = near.points[near.rows] % n, near.atoms[near.columns] % count
        wanted = torch.where(j < size, j != own_columns[i], j == size + i)
        near = replace(near, rows=near.rows[wanted], columns=near.columns[wanted])
    places = torch.empty_like(near.points)
    places[near.points] = torch.arange(len(places), device=x.device)
    if replicas == 1:
        pairs = Pairs(near.rows.unsqueeze(0), near.columns.unsqueeze(0))
        return _Found(pairs, near.points, near.atoms, places, undefined)
    return _Found(*_equally_many(near, replicas, n, count), places, undefined)


def _equally_many(
    near: Neighbours, replicas: int, n: int, size: int
) -> tuple[Pairs, Tensor, Tensor]:
    """The pairs as ``(replicas, P)``, and their points and atoms.

    A replica with fewer pairs repeats its first one, for a further point whose sum is not used.
    """
    replica = torch.arange(replicas, device=near.rows.device)
    firsts = torch.searchsorted(near.rows, (replica * n).to(near.rows.dtype))
    counts = firsts.diff(append=firsts.new_full((1,), len(near.rows)))
    spare_points, spare_atoms, some = replica * n, replica * size, counts > 0
    spare_points[some] = near.points[near.rows[firsts[some]]]
    spare_atoms[some] = near.atoms[near.columns[firsts[some]]]
    real = torch.arange(int(counts.max()), device=counts.device) < counts.unsqueeze(-1)
    rows, columns = (
        (len(old) + replica).unsqueeze(-1).to(new.dtype).expand_as(real).masked_scatter(real, new)
        for old, new in ((near.points, near.rows), (near.atoms, near.columns))
    )
    points, atoms = torch.cat([near.points, spare_points]), torch.cat([near.atoms, spare_atoms])
    return Pairs(rows, columns), points, atoms
