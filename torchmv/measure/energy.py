"""The Lions derivative of an energy F(μ), by one reverse pass.

At an atom of share s it is (∂F/∂y) / s. At any other point it is the same for a tracer: a further
atom there, whose share is too small to change F.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.derivatives.roots import FiniteRoots
from torchmv.errors import ShapeError
from torchmv.measure.base import Measure
from torchmv.measure.values import shape_or_type
from torchmv.measure.weights import Weights

Energy = Callable[[Any], Tensor]


def gradient_at_atoms(mu: Measure, energy: Energy) -> Tensor:
    """Dᴸ F at all atoms of ``mu``, which is not sharded. The kept atoms weigh the same."""
    slope = mu.rows * _slope(energy, mu.moved, mu.local_atoms)
    if mu.weights is None:
        return slope
    return torch.where(mu.weights.kept, slope * mu.weights.total, 0)


def gradient_at(mu: Measure, energy: Energy, points: Tensor) -> Tensor:
    """Dᴸ F at ``points`` ``(..., n, d)``, for a measure ``mu`` that is not sharded."""
    atoms, rows = mu.local_atoms, mu.rows + points.shape[-2]
    kept, logs = torch.ones_like(atoms.narrow(-1, 0, 1), dtype=torch.bool), None
    light = torch.full_like(points.narrow(-1, 0, 1), 1.5 * math.log(torch.finfo(atoms.dtype).eps))
    if mu.weights is not None:
        kept, logs = mu.weights.kept, mu.weights.logs
        light = light + torch.where(mu.weights.empty, 0, mu.weights.log_mass)
    kept = torch.cat([kept, torch.ones_like(light, dtype=torch.bool)], -2)
    logs = torch.cat(
        [torch.zeros_like(atoms.narrow(-1, 0, 1)) if logs is None else logs, light], -2
    )
    # The mass is a mean over the rows, of which there are more now.
    weights = Weights.of(mu, kept, logs + math.log(rows / mu.rows), atoms.dtype)
    slope = _slope(energy, lambda tracers: mu.with_tracers(tracers, weights), points)
    return rows * slope / weights.density.narrow(-2, mu.rows, points.shape[-2])


def _slope(energy: Energy, measure_at: Callable[[Tensor], Measure], points: Tensor) -> Tensor:
    """The gradient in ``points`` of each replica's energy."""
    if torch.is_inference_mode_enabled():  # The reverse pass would find no graph in this mode.
        with torch.inference_mode(False), torch.no_grad():
            return _slope(energy, measure_at, points.clone())

    def total(y: Tensor) -> Tensor:
        with FiniteRoots():
            return _checked_sum(energy(measure_at(y)), y.shape[:-2])

    value, pull = torch.func.vjp(total, points)[:2]
    # A graph of the reverse pass would keep every tile of pairs.
    return pull(torch.ones_like(value), create_graph=_torch.needs_gradient(value))[0]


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
