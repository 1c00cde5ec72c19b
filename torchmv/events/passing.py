"""Particles that a step takes past a level, and that its domain then wraps or mirrors back."""

from collections.abc import Callable

import torch
from torch import Tensor

# So many halvings of the step's chord tell whether the level or the wall comes first.
_HALVINGS = 16


def reaches_level(
    level_at: Callable[[Tensor], Tensor],
    start: Tensor,
    free: Tensor,
    confine: Callable[[Tensor], Tensor],
) -> Tensor:
    """Whether the line from ``start`` to ``free`` meets the level's zero before any wall.

    It takes no derivative, since a level without a bridge need not have one.
    """
    near, far = start, free
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        above = level_at(middle) > 0
        near = torch.where(above, middle, near)
        far = torch.where(above, far, middle)
    # A wall that comes first moves the point before the zero, and that lifts the one after it.
    return level_at(far + (confine(near) - near)) <= 0
