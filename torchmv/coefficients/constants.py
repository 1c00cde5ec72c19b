"""The split of a particle into the coordinates that move and the constants that follow them."""

import torch
from torch import Tensor

from torchmv import arguments
from torchmv.model import McKeanVlasovSDE


def constant_count(model: McKeanVlasovSDE, x: Tensor) -> int:
    """The model's ``constant_coordinates``, checked against the particles ``x``."""
    count, d = model.constant_coordinates, x.shape[-1]
    if type(count) is not int or count < 0:
        count = arguments.integer("constant_coordinates", count, minimum=0)
    if count and count >= d:
        raise ValueError(
            f"{type(model).__name__} has constant_coordinates = {count}, but the particles have "
            f"d = {d}, so none would move. Append the constants to the state, as in "
            "torch.cat([state, constants], -1)."
        )
    return count


def moving(model: McKeanVlasovSDE, x: Tensor) -> Tensor:
    """The coordinates of ``x`` ``(..., d)`` that move."""
    return without_last(x, constant_count(model, x))


def with_constants(moved: Tensor, x: Tensor) -> Tensor:
    """Whole particles, from their ``moved`` coordinates and the constants of ``x``."""
    count = x.shape[-1] - moved.shape[-1]
    return torch.cat([moved, x.narrow(-1, -count, count)], -1) if count else moved


def displaced(model: McKeanVlasovSDE, x: Tensor, offset: Tensor) -> Tensor:
    """``x + offset`` in the coordinates that move. A trial point must keep labels exact."""
    return with_constants(moving(model, x + offset), x)


def without_last(values: Tensor, count: int) -> Tensor:
    """``values`` without their last ``count`` coordinates."""
    return values.narrow(-1, 0, values.shape[-1] - count) if count else values


def with_zeros(values: Tensor, count: int) -> Tensor:
    """``values`` with ``count`` further coordinates that are zero."""
    return torch.cat([values, values.new_zeros(*values.shape[:-1], count)], -1) if count else values
