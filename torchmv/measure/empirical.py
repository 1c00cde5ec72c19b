"""The empirical measure of a particle system, with its statistical estimators."""

import math
from collections.abc import Sequence
from numbers import Real

import torch
from torch import Tensor

from torchmv import arguments
from torchmv.measure import ranks, weight_faults
from torchmv.measure.base import Measure
from torchmv.measure.binning import MIN_BINS, SmoothingGrid
from torchmv.measure.derived import DerivableMeasure
from torchmv.measure.energy import Energy, gradient_at, gradient_at_atoms
from torchmv.measure.matrix_root import covariance_root
from torchmv.measure.values import Function, padded_to, widened
from torchmv.measure.weights import scaled

Bandwidth = float | Sequence[float] | Tensor | None

_ROOT_2PI = math.sqrt(2 * math.pi)


class EmpiricalMeasure(DerivableMeasure):
    """μ = (1/N) Σⱼ δ(yⱼ) for atoms ``(..., N, d)``, with one measure for each leading index.

    A coefficient sees other particles only through it. Its calls can be nested, differentiated,
    batched and compiled. `Measure` has the basic ones: `mean`, `var`, `cov`, `expect`, `interact`
    and `cdf`. `where`, `weighted` and `map` give further measures, which have every call.

    Example:
        >>> import torch, torchmv as mv
        >>> mu = mv.EmpiricalMeasure(torch.tensor([[1.0], [3.0]]))
        >>> mu.mean().item(), mu.expect(torch.square).item()
        (2.0, 5.0)
    """

    def cov_root(self) -> Tensor:
        """Return the symmetric root of `cov`, of shape (..., 1, d, d).

        Its derivatives are finite where eigenvalues are equal or zero.
        """
        return covariance_root(self)

    def gradient(self, energy: Energy) -> Tensor:
        """Return the Lions derivative Dᴸ F(μ)(yᵢ) at each particle, of shape (..., N, d).

        `energy(mu)` gives F as one number for each replica. It costs one reverse pass. The result
        is 0 for atoms that are left out.

        Example:
            >>> import torch, torchmv as mv
            >>> mu = mv.EmpiricalMeasure(torch.tensor([[1.0], [3.0]]))
            >>> mu.gradient(lambda nu: nu.var()).flatten()  # 2 (y − mean)
            tensor([-2.,  2.])
        """
        if not callable(energy):
            raise TypeError(f"mu.gradient needs a function of a measure, got {energy!r}.")
        atoms, weights = self.local_atoms, self.weights
        points = None if self._points is None else self._points()
        if weights is not None and points is not None and points.shape != atoms.shape:
            raise ValueError(
                "After where or weighted, mu.gradient needs one point for each atom. Pass all the "
                "particles as the points x."
            )
        unequal = weights is not None and weights.logs is not None
        implicit = self._iterate is not None
        with self.gathered():
            whole = self.moved()

        def at_atoms() -> Tensor:
            slope = gradient_at_atoms(whole, energy)
            if slope.shape == atoms.shape:
                return slope
            return slope.narrow(-2, self.first_row, atoms.shape[-2])

        if points is None and not unequal:
            return at_atoms()
        try:
            slope = gradient_at(whole, energy, atoms if points is None else points, implicit)
        except (ValueError, RuntimeError, IndexError) as error:
            explicit = at_atoms()  # This raises if the energy is wrong in itself.
            if implicit and not unequal:
                return explicit
            raise ValueError(
                "mu.gradient of a weighted measure, or where its Lions derivative is taken, as in "
                "a diffusion under Milstein, adds atoms to the measure, and this energy does not "
                f"work with them: {error} Write it with expect and interact alone, as in "
                "nu.expect(lambda y: nu.interact(kernel, y))."
            ) from error
        return slope

    def weighted_expect(self, f: Function, log_weight: Function) -> Tensor:
        """Return ∫ f e^w dμ / ∫ e^w dμ with w = `log_weight`, of shape (..., 1, k). Cost O(N).

        `f` is as in `expect`, and `log_weight` gives (..., N, 1). Log-weights of any size are safe,
        and −inf leaves an atom out. If all are left out, the result is NaN.
        """
        if self.weights is not None:
            return self.weighted(log_weight).expect(f)

        def checked(y: Tensor) -> Tensor:
            logs = log_weight(y)
            if isinstance(logs, Tensor) and logs.shape[y.ndim - 1 :] not in ((), (1,)):
                raise ValueError(
                    "log_weight must return one number per atom, (..., N, 1); got shape "
                    f"{tuple(logs.shape)}. Reduce with .sum(-1, keepdim=True)."
                )
            return logs

        logs = self._log_weights("log_weight", checked)
        logs = torch.where(logs == -math.inf, -math.inf, logs)  # Its slope there may be NaN.
        largest = self.maximum(logs.detach())
        weight_faults.note_undefined("mu.weighted_expect", logs, self._atoms)
        weight_faults.note_empty("mu.weighted_expect", largest, self._atoms)
        weights = (logs - largest).exp()
        values = self._reweighted(weights != 0, None).evaluate(f, "f")
        weights = padded_to(weights, values.ndim)
        return self._mean_of(scaled(values, weights)) / self._mean_of(weights)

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
        if self.weights is not None:
            means = torch.where(self.weights.empty, 0, means)
        if values.is_complex():
            means = torch.complex(*means.chunk(2, -1))
        return means if values.ndim == points.ndim else means.unflatten(-1, values.shape[axis:])

    def density(self, x: Tensor, *, bandwidth: Bandwidth = None, bins: int | None = None) -> Tensor:
        """Return the Gaussian kernel density estimate at `x` (..., n, d), of shape (..., n, 1).

        `bandwidth` is the kernel's standard deviation: a number, or one per coordinate. The
        default is Silverman's rule, s · (4 / ((d + 2) N))^(1 / (d + 4)) with s the standard
        deviation of each coordinate, or 1 where all atoms agree. For atoms with unequal shares p, N
        is the effective size 1 / Σ p².

        The cost is O(n N). In one dimension, `bins` lowers it to O(n + N + bins²) by smoothing on
        a grid across the atoms. A spacing well above the bandwidth widens the kernel, and gives a
        warning.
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
        gives (..., 1, d). With weights, an atom counts as often as it has the smallest weight.
        Cost O(N log N).
        """
        atoms, weights = self.contents()
        if weights is None:
            return ranks.quantiles(atoms, _levels(q))
        return ranks.weighted_quantiles(atoms, weights, _levels(q))

    def _own_change(
        self, at: Tensor, width: Tensor, old: tuple[Tensor, Tensor], new: tuple[Tensor, Tensor]
    ) -> Tensor:
        """Return the change in `_smooth` when each row's own point and value are the `new` ones."""
        old = self.own_rows(old[0]), self.own_rows(old[1])
        if self.weights is not None:  # An atom that is left out may be NaN.
            kept = self.own_rows(self.weights.kept)
            old, new = ((torch.where(kept, y, 0), torch.where(kept, v, 0)) for y, v in (old, new))
        before, after = (_gaussian(at, points, width) * values for points, values in (old, new))
        if self.weights is None:
            return (after - before) / self.rows
        return scaled(after - before, self.own_rows(self.weights.density)) / self.rows

    def _weighed(self, values: Tensor) -> Tensor:
        """Return each local atom's `values` times N times its share."""
        return values if self.weights is None else scaled(values, self.weights.density)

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
        if self.weights is not None:  # An atom that is left out may be NaN.
            points, values = (torch.where(self.weights.kept, z, 0) for z in (points, values))
        at = at.expand(*torch.broadcast_shapes(at.shape[:-2], points.shape[:-2]), -1, -1)
        if bins is not None:
            if c != 1:
                raise ValueError(
                    f"bins needs one coordinate to smooth over; got {c}. Leave bins out for the "
                    "exact sum."
                )
            bins = arguments.integer("bins", bins, minimum=MIN_BINS)
            grid = SmoothingGrid(*self.bounds(points), width, bins)
            grid.review()
            self.interactions.grids = [*self.interactions.grids[-7:], grid]
            sums = self.add_shards(grid.spread(points, self._weighed(values))) / self.rows
            return grid.read(grid.smooth(sums), at) * (_ROOT_2PI * width)

        def gaussian(x: Tensor, y: Tensor) -> Tensor:
            return _gaussian(x, y[..., :c], width.unsqueeze(-2)) * y[..., c:]

        return self.moved(torch.cat([points, values], -1)).interact(gaussian, at)


def _bandwidth(mu: Measure, bandwidth: Bandwidth) -> Tensor:
    """Return one bandwidth per replica and coordinate, of shape (..., 1, d)."""
    mean = mu.mean()
    d = mean.shape[-1]
    if bandwidth is None:
        # In units of the mean deviation, the squares neither underflow nor overflow.
        centre = torch.ops.aten.detach(mean)
        unit = torch.ops.aten.detach(mu.expect(lambda y: (y - centre).abs()))
        unit = torch.where(unit > 0, unit, 1)
        variance = mu.moved((mu.local_atoms - centre) / unit).var()
        is_point = variance <= (4 * torch.finfo(mean.dtype).eps * centre / unit).square()
        spread = torch.where(is_point, 1, unit * torch.where(is_point, 1, variance).sqrt())
        return spread * (4 / ((d + 2) * _effective_size(mu))) ** (1 / (d + 4))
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


def _effective_size(mu: Measure) -> Tensor | int:
    """Return 1 / Σ p² for the atoms' shares p, and 1 for an empty measure."""
    if (weights := mu.weights) is None:
        return mu.size
    squares = mu.average(weights.density.square(), weights.density.ndim - 2)
    return mu.rows / torch.where(weights.empty, mu.rows, squares)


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
