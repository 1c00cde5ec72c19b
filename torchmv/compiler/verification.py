"""The comparison of a compiled step, and of its gradient, with the stepper's own."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.checks.comparison import coordinate_sizes, largest_along, nudges, quasi_random
from torchmv.coefficients.constants import displaced
from torchmv.errors import CompileError
from torchmv.model import McKeanVlasovSDE

Step = Callable[[Tensor], Tensor]

# This share of the values may differ, since rounding can move a particle across a discontinuity.
_OUTLIERS = 1e-3


def verify(
    model: McKeanVlasovSDE, compiled: Step, eager: Step, x: Tensor, sources: Sequence[Tensor] | None
) -> None:
    """Raise `CompileError` unless the two steps agree to rounding near ``x``.

    Args:
        sources: the captured tensors in which to compare gradients too, or None for no gradients.
    """
    x, weights = x.detach(), quasi_random(x)
    try:  # Perturb x, since rounding would break ties, such as those of a start at one point.
        point = displaced(model, x, nudges(x))
        expected = _outcome(eager, point, weights, sources)
    except Exception:  # The perturbed point is outside the model's domain.
        point, expected = x, _outcome(eager, x, weights, sources)
    found = _outcome(compiled, point, weights, sources)
    eps = torch.finfo(x.dtype).eps
    relative, rounding = eps**0.4, 256 * eps
    change = (expected[0] - point).nan_to_num(0, 0, 0).abs()
    tolerance = relative * largest_along(change, -1) + rounding * coordinate_sizes(point)
    if _differ(found[0], expected[0], tolerance):
        raise CompileError("The compiled step differs from the eager one. Use compile=False.")
    # A gradient is a sum over the particles, whose terms may cancel.
    floors = [0.0, *[rounding * change.sum()] * len(sources or ())]
    for ours, theirs, floor in zip(found[1:], expected[1:], floors, strict=False):
        if _differ(ours, theirs, relative * theirs.nan_to_num(0, 0, 0).abs().max() + floor):
            raise CompileError(
                "The compiled gradient differs from the eager one. Use compile=False."
            )


def _outcome(
    step: Step, x: Tensor, weights: Tensor, sources: Sequence[Tensor] | None
) -> list[Tensor]:
    """The step's result and, with ``sources``, the gradients of a weighted sum of it."""
    result = step(x := x.clone().requires_grad_(sources is not None))
    if sources is None:
        return [result.detach()]
    found = _torch.local_gradients([result], [weights], [x, *sources])
    pairs = zip(found, [x, *sources], strict=True)
    gradients = [torch.zeros_like(z) if g is None else g.to_dense() for g, z in pairs]
    return [result.detach(), *gradients]


def _differ(found: Tensor, expected: Tensor, tolerance: Tensor) -> bool:
    wrong = expected.isfinite() & ((found - expected).abs() <= tolerance).logical_not()
    return int(wrong.sum()) > _OUTLIERS * wrong.numel()
