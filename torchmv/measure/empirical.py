"""The empirical measure of a particle system, with its statistical estimators."""

import math
from collections.abc import Sequence
from numbers import Real

import torch
from torch import Tensor

from torchmv import arguments
from torchmv.measure.base import Measure
from torchmv.measure.binning import MIN_BINS, SmoothingGrid
from torchmv.measure.values import Function, at_atoms, padded_to, widened

Bandwidth = float | Sequence[float] | Tensor | None

_ROOT_2PI = math.sqrt(2 * math.pi)


class EmpiricalMeasure(Measure):
    """μ = (1/N) Σⱼ δ(yⱼ) for atoms ``(..., N, d)``, with one measure for each leading index.

    A coefficient sees other particles only through it. Its calls can be nested, differentiated,
    batched and compiled. `Measure` has the basic ones: `mean`, `var`, `cov`, `expect`, `interact`
    and `cdf`.

    Example:
        >>> import torch, torchmv as mv
        >>> mu = mv.EmpiricalMeasure(torch.tensor([[1.0], [3.0]]))
        >>> mu.mean().item(), mu.expect(torch.square).item()
        (2.0, 5.0)
    """

    def weighted_expect(self, f: Function, log_weight: Function) -> Tensor:
        """Return ∫ f e^w dμ / ∫ e^w dμ with w = `log_weight`, of shape (..., 1, k). Cost O(N).

        `f` is as in `expect`, and `log_weight` gives (..., N, 1). Log-weights of any size are safe,
        and −inf leaves an atom out. If all are left out, the result is NaN.
        """
        values, log_weights = self.evaluate(f, "f"), self.evaluate(log_weight, "log_weight")
        if log_weights.shape[self._atoms.ndim - 1 :] != (1,):
            raise ValueError(
                "log_weight must return one number per atom, (..., N, 1); got shape "
                f"{tuple(log_weights.shape)}. Reduce with .sum(-1, keepdim=True)."
            )
        weights = (log_weights - self.maximum(log_weights.detach())).exp()
        weights, log_weights = (padded_to(w, values.ndim) for w in (weights, log_weights))
        weighted = weights * torch.where(log_weights == -math.inf, 0, values)
        return self.expect(lambda _: weighted) / self.expect(lambda _: weights)

    def conditional_expect(
        self,
        f: Function,
        given: Function,
        at: Tensor,
        *,
        bandwidth: Bandwidth = None,
        bins: int | None = None,
    ) -> Tensor:
        """Estimate E[f(Y) | given(Y) = at] by Gaussian kernel regression (Nadaraya–Watson).

            ∫ f(y) K(at − given(y)) μ(dy) / ∫ K(at − given(y)) μ(dy)

        `f` is as in `expect`, `given` gives (..., N, c), `at` is (..., n, c) and the result
        (..., n, k). It is NaN where no atom is within the kernel's reach, which cannot happen at an
        atom. `bandwidth`, `bins` and the cost are those of `density`.
        """
        values, points = self.evaluate(f, "f"), self.evaluate(given, "given")
        if points.ndim != self._atoms.ndim:
            raise ValueError(f"given must return (..., N, c); got shape {tuple(points.shape)}.")
        axis = points.ndim - 1
        width = _bandwidth(self.moved(points), bandwidth)
        columns = _columns(values, axis)
        sums = self._smooth(points, columns, at, width, bins)
        if (own := self.own_atoms(at)) is not None:
            moved = self.moved(own)
            new = moved.evaluate(given, "given"), _columns(moved.evaluate(f, "f"), axis)
            sums = sums + self._own_change(at, width, (points, columns), new)
        mass, total = sums[..., :1], sums[..., 1:]
        # The quotient's derivative divides by the square of the mass.
        empty = mass < torch.finfo(mass.dtype).tiny ** 0.5
        means = torch.where(empty, math.nan, total / torch.where(empty, 1, mass))
        if values.is_complex():
            means = torch.complex(*means.chunk(2, -1))
        return means if values.ndim == points.ndim else means.unflatten(-1, values.shape[axis:])

    def density(self, x: Tensor, *, bandwidth: Bandwidth = None, bins: int | None = None) -> Tensor:
        """Return the Gaussian kernel density estimate at `x` (..., n, d), of shape (..., n, 1).

        `bandwidth` is the kernel's standard deviation: a number, or one per coordinate. The
        default is Silverman's rule, s · (4 / ((d + 2) N))^(1 / (d + 4)) with s the standard
        deviation of each coordinate, or 1 where all atoms agree.

        The cost is O(n N). In one dimension, `bins` lowers it to O(n + N + bins²) by smoothing on
        a grid across the atoms. The grid's spacing should stay below the bandwidth: a coarser
        grid widens the kernel to about its spacing.
        """
        points = self.evaluate(lambda y: y, "the atoms")
        ones = torch.ones_like(points[..., :1])
        width = _bandwidth(self, bandwidth)
        sums = self._smooth(points, ones, x, width, bins)
        if (own := self.own_atoms(x)) is not None:
            sums = sums + self._own_change(x, width, (points, ones), (own, ones))
        return sums / (_ROOT_2PI * width).prod(-1, True)

    def quantile(self, q: float | Sequence[float] | Tensor) -> Tensor:
        """Return the quantiles of each coordinate at Q levels, of shape (..., Q, d).

        They interpolate linearly between order statistics, as `torch.quantile` does. One level
        gives (..., 1, d). Cost O(N log N).
        """
        ordered = self.atoms.sort(-2).values
        last = ordered.shape[-2] - 1
        rows = []
        for level in _levels(q):
            rank = math.floor(level * last)
            below, above = ordered[..., rank, :], ordered[..., min(rank + 1, last), :]
            rows.append(below + (level * last - rank) * (above - below))
        # Sorting puts NaN last, where most levels would not notice it.
        return torch.where(ordered[..., last:, :].isnan(), math.nan, torch.stack(rows, -2))

    def evaluate(self, f: Function, name: str) -> Tensor:
        """Return `f` at each local atom, (..., N, k). Errors call the function `name`."""
        atoms = self.local_atoms
        values = f(atoms)
        if not isinstance(values, Tensor):
            raise TypeError(f"{name} must return a tensor; got {type(values).__name__}.")
        values = at_atoms(name, values, atoms)
        values = values.expand(*atoms.shape[:-1], *values.shape[atoms.ndim - 1 :])
        return values.to(atoms.dtype.to_complex() if values.is_complex() else atoms.dtype)

    def _own_change(
        self, at: Tensor, width: Tensor, old: tuple[Tensor, Tensor], new: tuple[Tensor, Tensor]
    ) -> Tensor:
        """Return the change in `_smooth` when each row's own point and value are the `new` ones."""
        before, after = (_gaussian(at, points, width) * values for points, values in (old, new))
        return (after - before) / self.size

    def _smooth(
        self, points: Tensor, values: Tensor, at: Tensor, width: Tensor, bins: int | None
    ) -> Tensor:
        """Return (1/N) Σ_j K(at − points_j) values_j, for the Gaussian K of this width.

        K(0) = 1, since the normalising constant under- or overflows with many coordinates.
        """
        c = points.shape[-1]
        if at.ndim < 2 or at.shape[-1] != c:
            raise ValueError(
                f"the points of evaluation must have shape (..., n, {c}); got {tuple(at.shape)}. "
                "For a grid in one dimension, pass grid[:, None]."
            )
        at = widened(at, points)
        if at.dtype != points.dtype:
            raise TypeError(
                f"the points of evaluation are {at.dtype} but the atoms are {points.dtype}; "
                f"convert them with .to({points.dtype})."
            )
        at = at.expand(*torch.broadcast_shapes(at.shape[:-2], points.shape[:-2]), -1, -1)
        if bins is not None:
            if c != 1:
                raise ValueError(
                    f"bins needs one coordinate to smooth over; got {c}. Leave bins out for the "
                    "exact sum."
                )
            bins = arguments.integer("bins", bins, minimum=MIN_BINS)
            grid = SmoothingGrid(-self.maximum(-points), self.maximum(points), width, bins)
            sums = self.add_shards(grid.spread(points, values)) / self.size
            return grid.read(grid.smooth(sums), at) * (_ROOT_2PI * width)

        def gaussian(x: Tensor, y: Tensor) -> Tensor:
            return _gaussian(x, y[..., :c], width.unsqueeze(-2)) * y[..., c:]

        return self.moved(torch.cat([points, values], -1)).interact(gaussian, at)


def _bandwidth(mu: Measure, bandwidth: Bandwidth) -> Tensor:
    """Return one bandwidth per replica and coordinate, of shape (..., 1, d)."""
    mean = mu.mean()
    d = mean.shape[-1]
    if bandwidth is None:
        variance = mu.var()
        round_off = (4 * torch.finfo(mean.dtype).eps * mean).square()
        spread = torch.where(variance <= round_off, 1, variance).sqrt()
        return spread * (4 / ((d + 2) * mu.size)) ** (1 / (d + 4))
    if isinstance(bandwidth, Tensor):
        if bandwidth.shape[-1:] not in ((), (1,), (d,)):
            raise ValueError(
                f"bandwidth must broadcast to {tuple(mean.shape)}; got shape "
                f"{tuple(bandwidth.shape)}."
            )
        # Its values cannot be checked without a branch, so a bad one shows as NaN.
        return torch.where(bandwidth > 0, bandwidth, math.nan).to(mean.dtype).expand_as(mean)
    widths = list(bandwidth) if isinstance(bandwidth, Sequence) else [bandwidth] * d
    if len(widths) != d or not all(isinstance(h, Real) and 0 < h < math.inf for h in widths):
        raise ValueError(
            f"bandwidth must be a positive number, or one for each of {d} coordinates; got "
            f"{bandwidth!r}. Leave it out for Silverman's rule."
        )
    return torch.cat([torch.full_like(mean[..., :1], h) for h in widths], -1)


def _gaussian(x: Tensor, y: Tensor, width: Tensor) -> Tensor:
    return (-0.5 * ((x - y) / width).square().sum(-1, keepdim=True)).exp()


def _columns(values: Tensor, axis: int) -> Tensor:
    """Return a column of ones, and then each atom's `values` as one row of real numbers."""
    row = values.flatten(axis)
    parts = [row.real, row.imag] if row.is_complex() else [row]
    return torch.cat([torch.ones_like(parts[0][..., :1]), *parts], -1)


def _levels(q: float | Sequence[float] | Tensor) -> list[float]:
    given = q.tolist() if hasattr(q, "tolist") else q
    levels = list(given) if isinstance(given, Sequence) else [given]
    if not levels or not all(isinstance(u, Real) and 0 <= float(u) <= 1 for u in levels):
        raise ValueError(f"q must be a number in [0, 1] or a list of such numbers; got {q!r}.")
    return levels
