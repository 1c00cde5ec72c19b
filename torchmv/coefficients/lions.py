"""The Lions derivative of a function of a measure, as a full tensor."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv import _torch, memory
from torchmv.coefficients.trial import trial
from torchmv.derivatives.directional import products
from torchmv.errors import ShapeError
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.measure.energy import Energy

_DIRECTIONS_AT_ONCE = 128


def lions_derivative(
    f: Callable[[Tensor, EmpiricalMeasure], Tensor],
    x: Tensor,
    mu: EmpiricalMeasure | Tensor | None = None,
) -> Tensor:
    """Dᴸf(xᵢ, μ)(yⱼ) at every point xᵢ and every atom yⱼ. It costs N·d evaluations of ``f``.

    Args:
        f: ``f(x, mu)``, of shape ``(..., n or 1, k)``; ``k`` may be several dimensions.
        x: the points, ``(..., n, d)``.
        mu: the measure or its atoms ``(..., N, d)``. By default, the measure of ``x``.

    Returns:
        ``(..., n, N, k, d)``: entry [i, j, k, l] is the derivative of fₖ(xᵢ, μ) in coordinate l of
        atom j, times N.

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.tensor([[1.0], [3.0]])
        >>> mv.lions_derivative(lambda x, mu: mu.var(), x)[0].flatten()  # 2 (y − mean)
        tensor([-2.,  2.])
    """
    if not isinstance(mu, EmpiricalMeasure):
        mu = EmpiricalMeasure(x if mu is None else mu)
    if mu.weights is not None:
        raise ValueError(
            "lions_derivative needs a measure with equal weights. Pass the ordinary measure, and "
            "call mu.where or mu.weighted inside f."
        )
    atoms, constant = mu.atoms, mu.constant_coordinates
    function, axis = _Function(f, constant), atoms.ndim - 2
    with trial(f):
        points = x if function.takes_gradient_at(x, atoms) else None
        value = function(x, atoms, points)
    *replicas, size, d = atoms.shape
    if value.ndim < atoms.ndim or value.shape[axis] not in (1, x.shape[-2]):
        raise ShapeError(
            f"f must map points {tuple(x.shape)} to (..., n, k), got {tuple(value.shape)}."
        )
    shape = (*replicas, x.shape[-2], *value.shape[axis + 1 :])
    nbytes = 3 * torch.Size(shape).numel() * size * d * atoms.element_size()
    memory.require(nbytes, "this Lions derivative", "Pass fewer points x.", atoms.device)
    index, parts = torch.arange(size * d, device=atoms.device), []
    for some in index.split(_DIRECTIONS_AT_ONCE):
        units = (some.unsqueeze(-1) == index).to(atoms.dtype).view(-1, *[1] * axis, size, d)
        directions = units.expand(-1, *atoms.shape)
        (part,) = products(lambda y: [function(x, y, points)], [atoms], [directions])
        parts.append((value.new_zeros(()) if part is None else part).expand(len(some), *shape))
    return size * torch.cat(parts).unflatten(0, (size, d)).movedim((0, 1), (axis + 1, -1))


class _Measure(EmpiricalMeasure):
    """A measure whose `gradient` is taken at ``points``, or at the atoms for None."""

    def __init__(self, atoms: Tensor, points: Tensor | None, constant: int) -> None:
        super().__init__(atoms, constant_coordinates=constant)
        self.gradients: list[Tensor] = []  # Derived measures share the list.
        if points is not None:
            self._points = lambda: points.expand(*atoms.shape[:-2], -1, -1)

    def gradient(self, energy: Energy) -> Tensor:
        self.gradients.append(super().gradient(energy))
        return self.gradients[-1]


@dataclass(frozen=True)
class _Function:
    """f(x, μ), with the points of `mu.gradient` as a further argument."""

    f: Callable[[Tensor, EmpiricalMeasure], Tensor]
    constant: int

    def __call__(self, x: Tensor, atoms: Tensor, points: Tensor | None) -> Tensor:
        return self.f(x, _Measure(atoms, points, self.constant))

    def takes_gradient_at(self, x: Tensor, atoms: Tensor) -> bool:
        """Whether row i of `mu.gradient` belongs to the point xᵢ, which stays as an atom moves.

        A gradient that ``f`` averages belongs to the atoms instead, and moves with them.
        """
        measure = _Measure(atoms, None, self.constant)
        try:
            value = self.f(x, measure)
        except RuntimeError:  # The gradient at the atoms does not fit the points.
            return bool(measure.gradients)
        if not measure.gradients or not _torch.has_values(x):
            return False
        if x.shape[-2] != atoms.shape[-2]:
            return value.shape[atoms.ndim - 2] == atoms.shape[-2]
        try:
            if not self._mixes_points(x, atoms, value):
                return True
        except ValueError:  # The energy has no gradient at other points than the atoms.
            if self._ties_rows(x, atoms, value) and self._moves_gradients(x, atoms):
                raise
            return False
        if self._ties_rows(x, atoms, value):
            raise ValueError(
                "lions_derivative got a function that uses mu.gradient both for each point and in "
                "an average over the atoms. Differentiate the two parts separately."
            )
        return False

    def _mixes_points(self, x: Tensor, atoms: Tensor, value: Tensor) -> bool:
        """Whether the gradient at one point reaches the value at another."""
        odd = (torch.arange(x.shape[-2], device=x.device) % 2 == 1).unsqueeze(-1)
        spread = (x - x.nanmean(-2, keepdim=True)).abs().nanmean(-2, keepdim=True)
        uneven = _uneven(x) * torch.where(spread > 0, spread, 1)
        directions = torch.stack([uneven * odd, uneven * ~odd])
        (slopes,) = products(lambda points: [self(x, atoms, points)], [x], [directions])
        if slopes is None:
            return False
        slopes = slopes.flatten(atoms.ndim)
        own = torch.stack([slopes[0] * odd, slopes[1] * ~odd])
        # The tracers pull on each other very faintly, which shows if no point has a slope itself.
        floor = torch.finfo(x.dtype).eps * _largest(value)
        return _differ(slopes, own) and _torch.any_set(_largest(slopes - own) > floor)

    def _moves_gradients(self, x: Tensor, atoms: Tensor) -> bool:
        """Whether the gradients change with the atoms. If not, they belong to any point."""

        def gradients(y: Tensor) -> list[Tensor]:
            measure = _Measure(y, None, self.constant)
            self.f(x, measure)
            return measure.gradients

        slopes = products(gradients, [atoms], [_uneven(atoms).unsqueeze(0)])
        return any(slope is not None and _torch.any_set(slope != 0) for slope in slopes)

    def _ties_rows(self, x: Tensor, atoms: Tensor, value: Tensor) -> bool:
        """Whether a point's ``value`` depends on its row, with the gradient at the atoms."""
        rolled = self(x.roll(1, -2), atoms, None).roll(-1, atoms.ndim - 2)
        return _differ(value, rolled)


def _uneven(x: Tensor) -> Tensor:
    """A direction in the shape of ``x``, with entries between 1 and 3."""
    return 2 + torch.arange(x.numel(), device=x.device).to(x.dtype).sin().view(x.shape)


def _largest(values: Tensor) -> Tensor:
    return values.abs().nan_to_num(0, 0).max()


def _differ(a: Tensor, b: Tensor) -> bool:
    slack = torch.finfo(a.dtype).eps ** 0.5 * _largest(a)
    return _torch.any_set((a - b).abs() > slack)
