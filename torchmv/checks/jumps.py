"""Finding out whether a coefficient jumps between the states or the times of a run.

A comparison or a rounding whose result differs between two states may be a mere kink, as in
``torch.where(x > 0, x, 0)``. So bisection finds the place where it changes, and the coefficient is
compared on the two sides of that place.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmv.checks.probe import Coefficient, Probe, ProbeMeasure
from torchmv.coefficients.trial import trial
from torchmv.measure.values import Function

_ROUNDINGS = frozenset({"sign", "sgn", "heaviside", "floor", "ceil", "round", "trunc"})
_REMAINDERS = frozenset({"remainder", "fmod", "__mod__"})
_MAX_PARTICLES = 32
_MAX_SEARCHED_OPERATIONS = 4
_HALVINGS = 14
# A jump keeps half of its size when the interval around it shrinks by this factor.
_ZOOM = 64
# A smaller jump than this share of a coefficient's size does not matter.
_NEGLIGIBLE = 0.01


class Seam(NamedTuple):
    """A map that ``wrap``s the moving coordinates round, and a ``lap`` of them that it undoes."""

    wrap: Function
    lap: Tensor


class _Evaluation(NamedTuple):
    """The entries of the coefficients, and the results of their piecewise constant operations."""

    values: list[Tensor]
    steps: list[Tensor]


class _LoggingSteps(TorchFunctionMode):
    """Logs piecewise constant results: all, or only those of ``differentiated`` arguments."""

    def __init__(self, differentiated: bool) -> None:
        super().__init__()
        self.differentiated = differentiated
        self.steps: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
        has_gradient = any(isinstance(each, Tensor) and each.requires_grad for each in args)
        if isinstance(result, Tensor) and (has_gradient or not self.differentiated):
            if name in _REMAINDERS and len(args) == 2:
                self.steps.append(((args[0] - result) / args[1]).detach().round())
            elif name in _ROUNDINGS or not (result.is_floating_point() or result.is_complex()):
                self.steps.append(result.detach())
        return result


def has_jump(
    probe: Probe,
    coefficients: Sequence[Coefficient],
    x0: Tensor,
    final: Tensor,
    seams: Sequence[Seam] = (),
    in_time: bool = False,
) -> bool:
    """Whether one of the ``coefficients`` jumps on the way from ``x0`` to ``final``.

    Args:
        seams: those that the particles pass.
        in_time: whether to look also for a jump at a time that has a gradient.
    """
    rows = slice(None, None, 1 + x0.shape[-2] // _MAX_PARTICLES)
    moving = x0.shape[-1] - probe.model.constant_coordinates
    start, constants = x0.detach()[..., rows, :].tensor_split([moving], -1)
    end = final.detach()[..., rows, :moving]
    first_time, last_time = probe.times[0], probe.times[-1]
    # A model may have values for each particle, and then cannot be tried on a few.
    with contextlib.suppress(Exception), trial(probe.model) as before:

        def evaluate(
            x: Tensor, t: Tensor = last_time, wrap: Function | None = None, timed: bool = False
        ) -> _Evaluation:
            before.restore()  # A random model then draws the same numbers.
            with torch.set_grad_enabled(timed), _LoggingSteps(timed) as log:
                x = torch.cat([x if wrap is None else wrap(x), constants], -1)
                mu = ProbeMeasure(x)
                values = [value for f in coefficients for value in f(t, x, mu)]
            rows = [_by_particle(each.detach(), x) for each in values if each is not None]
            return _Evaluation(rows, log.steps)

        def round_a_lap(seam: Seam, s: float) -> _Evaluation:
            return evaluate(end + s * seam.lap, wrap=seam.wrap)

        def ways() -> Iterator[Callable[[float], _Evaluation]]:
            for seam in seams:
                yield functools.partial(round_a_lap, seam)
            if not evaluate(end).steps:
                return
            yield lambda s: evaluate(start.lerp(end, 0.02 + 0.98 * s))
            # A start at one point may lie on a jump, which the particles then pass on either side.
            if (start == start[..., :1, :]).all():
                yield lambda s: evaluate(end.roll(1, -2).lerp(end, s))
            if in_time:
                yield lambda s: evaluate(end, first_time.lerp(last_time, s), timed=True)

        return any(map(_jumps_along, ways()))
    return False


def _by_particle(value: Tensor, x: Tensor) -> Tensor:
    """A coefficient with one dimension for all particles, before those of its entries."""
    return value.flatten(0, x.ndim - 2) if value.ndim >= x.ndim else value.unsqueeze(0)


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
        places = max(low - margin, 0.0), low, high, min(high + margin, 1.0)
        around = [at(s).values for s in places]
        if any(map(_is_jump, *around, last.values)):
            return True
    return False


def _is_jump(before: Tensor, left: Tensor, right: Tensor, after: Tensor, typical: Tensor) -> bool:
    gap = (right - left).abs()
    size = typical.abs().maximum(left.abs()).mean(0)  # Each entry has its own unit.
    return bool(((gap > (after - before).abs() / 2) & (gap > _NEGLIGIBLE * size)).any())
