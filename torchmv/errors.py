"""The exceptions and warnings that callers may want to catch by name."""

import inspect
import re
import warnings
from typing import Any

from torch import Tensor


class ShapeError(ValueError):
    """A coefficient returned a tensor that does not fit the particles."""


class CompileError(RuntimeError):
    """``compile=True`` was asked for where compilation cannot work.

    Example:
        >>> import torch, torchmv as mv
        >>> stepper = mv.ImplicitEuler(mv.models.Example2())
        >>> mv.solve(stepper, torch.ones(5, 1), t1=1.0, steps=4, compile=True)
        Traceback (most recent call last):
        torchmv.errors.CompileError: ImplicitEuler cannot be compiled, ...
    """


class AccuracyWarning(RuntimeWarning):
    """A run finishes, but its step size or tolerance is too coarse for the model.

    Example:
        >>> import warnings, torch, torchmv as mv
        >>> stepper = mv.Euler(mv.models.Example2(), mv.Taming())
        >>> with warnings.catch_warnings(action="error", category=mv.AccuracyWarning):
        ...     mv.solve(stepper, torch.full((5, 1), 100.0), t1=1.0, steps=32)
        Traceback (most recent call last):
        torchmv.errors.AccuracyWarning: Taming(power=1.0, rate=1.0) removes ...% of the drift ...
    """


class DivergenceError(RuntimeError):
    """A step made a particle infinite or NaN.

    Attributes:
        step: the number of the step that failed, counted from 1.
        time: the time at the end of that step.
        count: how many particles are not finite there.
        state: the particles before that step, which are all finite.

    Example:
        >>> import torch, torchmv as mv
        >>> mv.solve(mv.Euler(mv.models.Example2()), torch.full((5, 1), 10.0), t1=1.0, steps=8)
        Traceback (most recent call last):
        torchmv.errors.DivergenceError: 5 of 5 particles became non-finite at step 4 (t = 0.5). ...
    """

    def __init__(self, step: int, time: float, count: int, state: Tensor) -> None:
        super().__init__(
            f"{count} of {state.shape[:-1].numel()} particles became non-finite at step {step} "
            f"(t = {time:.6g}). If the drift grows faster than linearly, use taming "
            "(taming=Taming()) or an implicit scheme; otherwise take more steps, and check that "
            "the coefficients (and, for Milstein, the diffusion's derivative) are defined wherever "
            "the particles go."
            + " A kernel of mu.interact must be finite at x = y too."
            * (step == 1)
        )
        self.step, self.time, self.count, self.state = step, time, count, state

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.step, self.time, self.count, self.state), {"args": self.args}


def first_sentence(error: Exception) -> str:
    """The cause that an error names, without the advice that follows it."""
    return re.split(r"(?<=\.) (?=[A-Z]|compile=)", str(error), maxsplit=1)[0]


def warn_caller(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn at the first line of the stack that belongs to neither torchmv nor PyTorch."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_back is not None:
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in ("torchmv", "torch"):
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
