"""The order to which the root of an implicit stage is differentiated.

Each correction that is recorded after the search makes one more derivative exact.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.errors import AccuracyWarning, warn_caller


def corrections(y: Tensor) -> int:
    """How many corrections to record: two, or one for each `torch.func` transform around ``y``."""
    depth = 0
    while _torch.is_transformed(y):
        y = torch.func.debug_unwrap(y, recurse=False)
        depth += 1
    return max(2, depth)


def warn_of_third_derivative(y: Tensor) -> None:
    """Warn if three nested backward passes reach ``y``. A step cannot foresee them.

    A pass is nested if it reaches the gradient of an earlier one. The third must then reach ``y``
    too, which it does not in a Hessian-vector product that takes three passes.
    """
    if not y.requires_grad or _torch.is_transformed(y):
        return
    is_third = False

    def watch(order: int) -> Callable[[Tensor | None], None]:
        def hook(gradient: Tensor | None) -> None:
            nonlocal is_third
            if order == 1 and is_third:
                is_third = False
                warn_caller(
                    "A third derivative through an implicit scheme is not exact in nested backward "
                    "passes. Nest torch.func.grad instead, or use an explicit scheme.",
                    AccuracyWarning,
                )
            if order == 3:
                is_third = True
            elif gradient is not None and gradient.requires_grad:
                gradient.register_hook(watch(order + 1))

        return hook

    y.register_hook(watch(1))
