"""Finding out whether a coefficient jumps between the states that the particles have visited.

A comparison or a rounding whose result differs between two states may be a mere kink, as in
``torch.where(x > 0, x, 0)``. So bisection finds the place where it changes, and the coefficient is
compared on the two sides of that place.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmv.checks.probe import Probe, ProbeMeasure
from torchmv.coefficients.trial import trial

_ROUNDINGS = frozenset({"sign", "sgn", "heaviside", "floor", "ceil", "round", "trunc"})
_MAX_PARTICLES = 32
_MAX_SEARCHED_OPERATIONS = 4
_HALVINGS = 14
# A jump keeps half of its size when the interval around it shrinks by this factor.
_ZOOM = 64
# A smaller jump than this share of a coefficient's size does not matter.
_NEGLIGIBLE = 0.01


class _Evaluation(NamedTuple):
    """The entries of the coefficients, and the results of their piecewise constant operations."""

    values: list[Tensor]
    steps: list[Tensor]


class _LoggingSteps(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.steps: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.numel() > 1:
            is_whole = not (result.is_floating_point() or result.is_complex())
            if is_whole or getattr(func, "__name__", "") in _ROUNDINGS:
                self.steps.append(result)
        return result


def has_jump(probe: Probe, x0: Tensor, final: Tensor) -> bool:
    """Whether the drift or the diffusion jumps on the way from ``x0`` to ``final``."""
    rows = slice(None, None, 1 + x0.shape[-2] // _MAX_PARTICLES)
    moving = x0.shape[-1] - probe.model.constant_coordinates
    start = x0.detach()[..., rows, :]
    end = torch.cat([final.detach()[..., rows, :moving], start[..., moving:]], -1)
    # A model may have values for each particle, and then cannot be tried on a few.
    with contextlib.suppress(Exception), torch.no_grad(), trial(probe.model) as before:

        def evaluate(x: Tensor) -> _Evaluation:
            before.restore()  # A random model then draws the same numbers.
            t, mu = probe.times[-1], ProbeMeasure(x)
            with _LoggingSteps() as log:
                values = [*probe.drift(t, x, mu), *probe.diffusion(t, x, mu)]
            return _Evaluation([each for each in values if each is not None], log.steps)

        if not evaluate(end).steps:
            return False
        # A start at one point may lie on a jump, which the particles then pass on either side.
        origins = [start.lerp(end, 0.02)]
        if (start[..., :moving] == start[..., :1, :moving]).all():
            origins.append(torch.cat([end[..., :moving].roll(1, -2), end[..., moving:]], -1))
        return any(_jumps_along(lambda s, a=a: evaluate(a.lerp(end, s))) for a in origins)
    return False


def _jumps_along(at: Callable[..., _Evaluation]) -> bool:
    """Whether the coefficients ``at(s)`` jump for some s between 0 and 1."""
    first, last = at(0.0), at(1.0)
    pairs = enumerate(zip(first.steps, last.steps, strict=False))
    changing = [k for k, (a, b) in pairs if not a.equal(b)]
    for k in changing[:_MAX_SEARCHED_OPERATIONS]:
        low, high = 0.0, 1.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            if at(middle).steps[k].equal(first.steps[k]):
                low = middle
            else:
                high = middle
        margin = _ZOOM * (high - low) / 2
        around = [at(s).values for s in (low - margin, low, high, high + margin)]
        if any(map(_is_jump, *around, last.values)):
            return True
    return False


def _is_jump(before: Tensor, left: Tensor, right: Tensor, after: Tensor, typical: Tensor) -> bool:
    gap = (right - left).abs()
    size = typical.abs().maximum(left.abs()).mean()
    return bool(((gap > (after - before).abs() / 2) & (gap > _NEGLIGIBLE * size)).any())
