"""The Lions derivative of an energy F(μ), by one reverse pass.

At an atom of share s it is (∂F/∂y) / s. At any other point it is the same for a tracer: a further
atom there, whose share is too small to change F.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.derivatives.roots import FiniteRoots
from torchmv.errors import ShapeError
from torchmv.measure.base import Measure
from torchmv.measure.iterate import Iterate, Twins
from torchmv.measure.values import shape_or_type
from torchmv.measure.weights import Weights

Energy = Callable[[Any], Tensor]


def gradient_at_atoms(mu: Measure, energy: Energy) -> Tensor:
    """Dᴸ F at all atoms of ``mu``, which is not sharded. The kept atoms weigh the same."""
    slope = mu.rows * _slope(energy, mu.moved, mu.local_atoms)
    if mu.weights is None:
        return slope
    return torch.where(mu.weights.kept, slope * mu.weights.total, 0)


def gradient_at(mu: Measure, energy: Energy, points: Tensor, implicit: bool = False) -> Tensor:
    """Dᴸ F at ``points``, for a measure ``mu`` that is not sharded.

    Under weights, each point belongs to an atom. In an ``implicit`` stage the points are the
    trial positions, which do not meet their old atoms.
    """
    size, old, precision = points.shape[-2], mu.weights, torch.finfo(points.dtype)
    zeros = torch.zeros_like(mu.local_atoms.narrow(-1, 0, 1))
    first = mu.first_row if size < mu.rows else 0
    all_kept = zeros == 0 if old is None else old.kept
    logs = zeros if old is None or old.logs is None else old.logs
    if old is None:
        own_logs = torch.zeros_like(points.narrow(-1, 0, 1))
        kept = own_logs == 0
    else:
        own_logs = torch.ops.aten.detach(logs).narrow(-2, first, size)
        kept = all_kept.narrow(-2, first, size)
    # A tracer is much lighter than its particle's own atom, as far as numbers reach.
    light = (own_logs + 1.5 * math.log(precision.eps)).clamp(min=0.62 * math.log(precision.tiny))
    rows = mu.rows + size
    # The mass is a mean over the rows, of which there are more now.
    logs = torch.cat([logs, light], -2) + math.log(rows / mu.rows)
    shift = None if old is None else old.shift
    weights = Weights.of(mu, torch.cat([all_kept, kept], -2), logs, shift, points.dtype)
    twins = None
    if implicit:
        twins = Twins(_swaps(mu.rows, first, size, points.device), Iterate(points))
    measure_at = functools.partial(mu.with_tracers, weights=weights, twins=twins)
    slope = _slope(energy, measure_at, points)
    if twins is not None and twins.tracers.was_unclear:
        with twins.tracers as followed:
            slope = _slope(energy, measure_at, followed.y)
    density = weights.density.narrow(-2, mu.rows, size)
    return torch.where(kept, rows * slope / torch.where(kept, density, 1), 0)


def _swaps(atoms: int, first: int, tracers: int, device: torch.device) -> Tensor:
    """The permutation that swaps each tracer with its atom. Those begin at the row ``first``."""
    rows = torch.arange(atoms + tracers, device=device)
    before, own, after, traced = rows.split([first, tracers, atoms - first - tracers, tracers])
    return torch.cat([before, traced, after, own])


def _slope(energy: Energy, measure_at: Callable[[Tensor], Measure], points: Tensor) -> Tensor:
    """The gradient in ``points`` of each replica's energy."""
    if torch.is_inference_mode_enabled():  # The reverse pass would find no graph in this mode.
        with torch.inference_mode(False), torch.no_grad():
            return _slope(energy, measure_at, points.clone())

    def with_slope(y: Tensor) -> tuple[Tensor, Tensor]:
        with FiniteRoots():
            total = _checked_sum(energy(measure_at(y)), y.shape[:-2])
        # A graph of the reverse pass keeps every tile of pairs, so it is made only for a gradient.
        tracked = _torch.needs_gradient(torch.func.debug_unwrap(total, recurse=False))
        return total, torch.autograd.grad(total, y, create_graph=tracked)[0]

    # Tiles cannot be recomputed under forward mode once the transform has ended.
    return cast(Tensor, torch.func.vjp(with_slope, points, has_aux=True)[-1])


def _checked_sum(value: object, replicas: torch.Size) -> Tensor:
    is_real = isinstance(value, Tensor) and value.is_floating_point()
    if not (is_real and isinstance(value, Tensor) and value.numel() == replicas.numel()):
        raise ShapeError(
            "The energy in mu.gradient must return one real number for each replica, such as "
            f"{(*replicas, 1, 1)}; got {shape_or_type(value)}. Reduce over the atoms with "
            "mu.expect, and over the coordinates with .sum(-1, keepdim=True)."
        )
    total = value.sum()
    if not total.requires_grad:
        raise ValueError(
            "The energy in mu.gradient has no derivative in its argument, so the gradient would be "
            "0. Write mu.gradient(lambda nu: nu.expect(...)), with nu and not mu or x inside."
        )
    return total
