"""Ways to switch off a caller's `torch.compile` and `torch.autocast` where they would do harm."""

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")


def uncompiled(f: Callable[P, T]) -> Callable[P, T]:
    """`torch.compiler.disable`, without the seconds that it takes to import the compiler."""
    disabled: list[Callable[P, T]] = []

    @functools.wraps(f)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not disabled:
            if "torch._dynamo" not in sys.modules:  # Then nothing can be compiling.
                return f(*args, **kwargs)
            disabled.append(torch.compiler.disable(f))
        return disabled[0](*args, **kwargs)

    return call


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """A block in which matrix products on ``device`` keep the dtype of their factors."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False, cache_enabled=True)
    return contextlib.nullcontext()
