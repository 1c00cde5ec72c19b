"""The error of a scheme that cannot complete a step."""

from typing import Any, Self

from torch import Tensor

from torchmv import _torch
from torchmv.errors import DivergenceError
from torchmv.noise.driver import DrawnIncrement
from torchmv.noise.increment import Increment


def largest(values: Tensor) -> float:
    """The largest of ``values``, over the whole batch under `torch.vmap`."""
    return float(_torch.unwrapped(values.detach()).max())


class StepError(DivergenceError):
    """An implicit equation was not solved, or an adaptive step reached its floor.

    Attributes:
        step: the number of the step, counted from 1; 0 for a hand-made `Increment`.
        time: the time at the end of that step.
        count: how many particles failed.
        state: the particles before that step.
        residual: the largest residual of an implicit equation, or None.

    Example:
        >>> import torch, torchmv as mv
        >>> stepper = mv.AdaptiveEuler(mv.models.Example2(), max_substeps=2)
        >>> mv.solve(stepper, torch.full((1, 1), 10.0), t1=1.0, steps=1)
        Traceback (most recent call last):
        torchmv.schemes.failure.StepError: Step 1 (t = 0 to 1) failed for 1 of 1 particles: ...
    """

    def __init__(
        self,
        message: str,
        step: int,
        time: float,
        count: int,
        state: Tensor,
        residual: float | None = None,
    ) -> None:
        super().__init__(step, time, count, state)
        self.args, self.residual = (message,), residual

    @classmethod
    def at(
        cls,
        t: Tensor,
        x: Tensor,
        increment: Increment,
        failed: Tensor,
        reason: str,
        residual: float | None = None,
    ) -> Self:
        """The error of the step from (t, x), where ``failed`` ``(..., N, 1)`` marks particles."""
        mu, start = increment.measure(x), float(t)
        count = int(largest(mu.add_shards(failed.sum().double())))
        total = x.shape[:-2].numel() * mu.size
        drawn = increment if isinstance(increment, DrawnIncrement) else None
        step = 0 if drawn is None else drawn.driver.step_at(drawn.first) + 1
        end = start + increment.dt
        message = (
            f"{f'Step {step}' if step else 'The step'} (t = {start:.6g} to {end:.6g}) failed for "
            f"{count} of {total} particles: {reason}"
        )
        return cls(message, step, end, count, x.detach(), residual)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.step, self.time, self.count, self.state, self.residual)
