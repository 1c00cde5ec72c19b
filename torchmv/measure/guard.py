"""Errors that depend on values, in code that may also be recorded or compiled.

A recorded step cannot raise, so it gives NaN instead. The solver notices that, and repeats the step
eagerly to raise the error.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from torch import Tensor

from torchmv import _torch

_tolerating: ContextVar[bool] = ContextVar("tolerating", default=False)


class GuardedError(ValueError):
    """An error for which a recorded or compiled step gives NaN."""


class NoWeightError(GuardedError):
    """No atom has any weight, where one is needed."""


def can_raise(x: Tensor) -> bool:
    """Whether an error may be raised now because of the values of ``x``."""
    return _torch.has_values(x) and not (_torch.is_dispatch_intercepted() or _tolerating.get())


def holds_anywhere(flags: Tensor) -> bool:
    """Whether any of ``flags`` is set. Whatever watches the model's operations does not see it."""
    with _torch.without_function_modes():
        return _torch.any_set(flags)


@contextlib.contextmanager
def tolerating() -> Iterator[None]:
    """Give NaN in place of these errors, for a block that sees only some of the particles."""
    token = _tolerating.set(True)
    try:
        yield
    finally:
        _tolerating.reset(token)
