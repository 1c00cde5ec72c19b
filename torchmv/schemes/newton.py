"""Newton's method for y = c + g(y), where every particle has its own d-dimensional equation.

An iteration takes one value of g and d forward-mode products, for all particles together. Each
particle has its own step length and stops on its own, so its root does not depend on the others.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv import _torch, memory
from torchmv.derivatives.directional import products
from torchmv.schemes.higher_derivatives import corrections, warn_of_third_derivative

Map = Callable[[Tensor], Tensor]

ITERATIONS = 400
_WITHOUT_VALUES = 2
# The residuals are evaluated again after so many iterations.
_RENEWAL = 8


@dataclass(frozen=True)
class Root:
    """The result ``y``, and each particle's failure flag and least residual, ``(..., N, 1)``."""

    y: Tensor
    unsolved: Tensor
    residual: Tensor


def fixed_point(g: Map, c: Tensor, start: Tensor, anywhere: Map, mean: Map) -> Root:
    """Solve y = c + g(y) from ``start``, to rounding.

    First and second derivatives of ``y`` are those of the implicit function, in ``c`` and in
    whatever ``g`` reads. The iterations themselves are not recorded.

    Args:
        g: acts on each row of ``(..., N, d)`` alone.
        anywhere: tells for flags ``(..., N, 1)`` whether any is set in a replica, ``(..., 1, 1)``.
        mean: averages ``(..., N, d)`` over the particles of each replica.
    """

    def residual(y: Tensor) -> Tensor:
        return y - c - g(y)

    nbytes = 8 * c.numel() * c.shape[-1] * c.element_size()
    advice = "Use fewer particles or replicas, or an explicit scheme."
    memory.require(nbytes, "the Jacobians of an implicit step", advice, c.device)
    # A replica that has already diverged passes through, for the solver to report as such.
    alive = anywhere(_every(c.isfinite()).logical_not()).logical_not()
    with torch.no_grad():
        unit = mean(torch.maximum(c.abs(), start.abs()).detach())
        search = _Search(lambda y: residual(y).detach(), c.detach(), start.detach(), alive, unit)
        has_values = _torch.has_values(c)
        for remaining in reversed(range(ITERATIONS if has_values else _WITHOUT_VALUES)):
            search.linearise(_jacobian(g, search.y))
            if not remaining or (has_values and not _torch.any_set(anywhere(search.unsolved))):
                break
            if remaining % _RENEWAL == 0:
                search.renew()
                search.detect_staircase(1 + remaining / ITERATIONS)
            search.advance()
    # At a root, each further step with the Jacobian held fixed gets one more derivative right.
    y = search.y - _times(search.inverse, residual(search.y))
    warn_of_third_derivative(y)
    for _ in range(corrections(y) - 1):
        y = y - _times(search.inverse, residual(y))
    return Root(y, search.unsolved, search.smallest)


class _Search:
    """A damped Newton iteration for residual(y) = 0.

    A trial point is accepted if the next correction, with the same Jacobian, is shorter; that test
    does not depend on the scales of the equations. The step length halves after a refusal, and
    doubles while corrections keep their direction and size, as they do far out on a steep drift.

    ``unit`` is the ordinary size of each coordinate, to which a stalled search's residual is held.
    """

    inverse: Tensor
    _guide: Tensor
    _scalar: Tensor
    _close: Tensor
    _matrix: Tensor

    def __init__(
        self, residual: Map, c: Tensor, start: Tensor, unsolved: Tensor, unit: Tensor
    ) -> None:
        self.residual, self.c = residual, c
        self._unit = unit
        self._staircase = torch.zeros_like(c, dtype=torch.bool)
        self._stair_height = torch.zeros_like(c)
        self.y, self.r, self.unsolved = start, residual(start), unsolved
        self.smallest = _size(self.r)
        precision = torch.finfo(c.dtype)
        self._tolerance, self._huge = precision.eps ** (2 / 3), precision.max * 1e-6
        self._identity = torch.eye(c.shape[-1], dtype=c.dtype, device=c.device)
        self._length = c.new_ones((*c.shape[:-1], 1))
        self._accepted = self._length > 0
        self._stalls, self._last = torch.zeros_like(self._length), torch.zeros_like(c)
        self._close_stalls = self._stalls

    def linearise(self, slope: Tensor) -> None:
        """Take in ∇g at the iterates, and see which of them are roots."""
        slope = slope.nan_to_num(0.0, 0.0, 0.0)
        self._matrix = matrix = self._identity - slope
        inverse, sign = _invert(matrix)
        self.inverse = inverse.where(sign != 0, self._identity)
        # Where an eigenvalue is negative, Newton's direction leads to a root that does not tend to
        # c as the step shrinks. The fixed-point direction leads away from it. The determinant
        # misses a pair of them; the traces find it if d ≤ 3, and a diagonal matrix shows each.
        self._scalar = _every((slope * (1 - self._identity) == 0).flatten(-2))
        positive = sign > 0
        if slope.shape[-1] > 1:
            positive = positive & (_trace(matrix) > 0) & (_trace(inverse) > 0)
            positive = torch.where(self._scalar.unsqueeze(-1), matrix > 0, positive)
        self._guide = self.inverse.where(positive, self._identity)
        tolerance, scale = self._tolerance, self.y.abs() + self.c.abs()
        allowed = tolerance * scale + _times(tolerance * slope.abs(), self.y.abs())
        # Terms that cancel inside g leave rounding that no size seen here accounts for. It shows
        # as a stall, after which a residual that is small beside the other particles is enough.
        relative = tolerance**0.5 * scale * (self._stalls >= 4)
        floor = relative.minimum(tolerance * self._unit)
        # If all particles have decayed, nothing shows how large those terms are, so they count as
        # 1. That must not excuse a smooth equation in small units that has no root.
        absolute = tolerance * self._unit.clamp(min=1)
        last_resort = absolute.where(self._staircase, relative.minimum(absolute))
        last_resort = last_resort.maximum(tolerance * self._unit.clamp(max=1))
        last_resort = last_resort.maximum(self._stair_height)
        allowed = allowed + last_resort.where(self._stalls >= 64, floor)
        self._close = _every(self.r.abs() <= allowed.clamp(max=self._huge))
        # A stiff term allows a residual that can hide a slow direction. So the correction must be
        # small too, unless rounding keeps it from shrinking.
        settled = _every(_times(self.inverse, self.r).abs() <= tolerance * scale)
        solved = self._close & (settled | (self._close_stalls >= 8))
        self.unsolved = self.unsolved & solved.logical_not()

    def renew(self) -> None:
        """Evaluate the residuals again. A mesh that follows the iterates changes them a little."""
        r = self.residual(self.y)
        changed = _every(r == self.r).logical_not() & _every(r.isfinite())
        self.r, self._length = r.where(changed, self.r), self._length.masked_fill(changed, 1.0)

    def detect_staircase(self, stretch: float) -> None:
        """Note where rounding makes g a staircase, as it does 1 − exp(y) for a tiny y.

        A smooth g follows its slope over a short move, and one with a jump does so on one side.
        ``stretch`` varies the move, since the stairs may happen to line up with one.
        A stair on which the residual changes its sign shows the size of that rounding in any units.
        """
        eps, size = torch.finfo(self.y.dtype).eps, self.y.abs() + self.c.abs()
        slope = (self._identity - self._matrix).abs()
        share = stretch * eps ** (1 / 3)
        length = share * (size + self.r.abs() / (1 + slope.diagonal(0, -2, -1)))
        allowed = 8 * eps * (size + _times(slope, self.y.abs())) + share / 10 * self.r.abs()
        staircase = self.unsolved
        sides = []
        for move in (length, -length):
            first, second, third = (self.residual(self.y + k * move) for k in (1, 2, 3))
            # This is the slope at y of the parabola through the three points.
            change = (8 * second - 3 * third - 5 * first) / 2
            staircase = staircase & ((change - _times(self._matrix, move)).abs() > allowed)
            sides.append(first)
        self._staircase = self._staircase | staircase
        above, below = sides
        on_stair = staircase & (above.sign() == -below.sign())
        self._stair_height = (above - below).abs().where(on_stair, self._stair_height)

    def advance(self) -> None:
        """Try one new point for each unsolved particle."""
        step = _times(self._guide, self.r)
        onward = step / self._last > 0.5
        far, longer = _dot(step, self._last) > _dot(self._last, self._last) / 2, 2 * self._length
        longer = longer.where(far, longer.clamp(max=1))
        length = torch.where(self._accepted, longer, self._length / 2)
        # Lengthen the step only in coordinates that are far from the root. Others would overshoot.
        damping = length.clamp(max=1)
        trial = self.y - step * length.where(onward, damping)
        # Where g overflows there is no direction, so the search withdraws towards the origin.
        overflow = (_size(self.r) < self._huge).logical_not()
        trial = torch.where(overflow, self.y / 2, trial)
        r = self.residual(trial)
        rounding = self._tolerance / 16 * (self.y.abs() + _times(self._guide.abs(), self.c.abs()))
        before, after = ((z.abs() - rounding).clamp(min=0) for z in (step, _times(self._guide, r)))
        shrink = 1 - damping / 4
        # In a scalar equation, a point short of the sign change is progress, even across a hump.
        short = self._scalar & _every((r.sign() == self.r.sign()) | (after <= shrink * before))
        before, after = _size(before), _size(after)
        better = short | (after <= shrink * before)
        accepted = self.unsolved & (overflow | (better & (_size(r) < self._huge)))
        self.y, self.r = trial.where(accepted, self.y), r.where(accepted, self.r)
        self.smallest = self.smallest.fmin(_size(r))
        stalled = (accepted & (after < before / 2)).logical_not()
        self._stalls = self._stalls + stalled
        self._close_stalls = self._close_stalls + (stalled & self._close)
        self._length, self._accepted = length.masked_fill(overflow, 1.0), accepted
        self._last = step.masked_fill(overflow, 0.0)


def _jacobian(g: Map, y: Tensor) -> Tensor:
    """∇g for each particle, ``(..., N, d, d)``."""
    d = y.shape[-1]
    units = torch.eye(d, dtype=y.dtype, device=y.device).view(d, *[1] * (y.ndim - 1), d)
    (columns,) = products(lambda z: [g(z)], [y], [units.expand(d, *y.shape)])
    return y.new_zeros((*y.shape, d)) if columns is None else columns.detach().movedim(0, -1)


def _invert(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses, and the signs ``(..., 1, 1)`` of the determinants."""
    if matrix.shape[-1] == 1:
        return matrix.reciprocal(), matrix.sign()
    sign = torch.linalg.slogdet(matrix).sign
    return torch.linalg.inv_ex(matrix).inverse, sign.unsqueeze(-1).unsqueeze(-1)


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1).sum(-1, keepdim=True).unsqueeze(-1)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return _dot(matrix, vector.unsqueeze(-2)).squeeze(-1)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return a * b if a.shape[-1] == 1 else (a * b).sum(-1, keepdim=True)


def _size(vectors: Tensor) -> Tensor:
    return vectors.abs() if vectors.shape[-1] == 1 else vectors.abs().amax(-1, keepdim=True)


def _every(flags: Tensor) -> Tensor:
    return flags if flags.shape[-1] == 1 else flags.all(-1, keepdim=True)
