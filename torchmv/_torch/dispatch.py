"""Watching the ATen operations of eager code. Where this fails, a run stays eager."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import torch

from torchmv._torch.missing import warn_missing


def intercepting(handle: Callable[[Any, Any, Any], Any]) -> contextlib.AbstractContextManager[Any]:
    """A block in which ``handle(op, args, kwargs)`` carries out each ATen operation."""
    return _mode_class()(handle)


def can_intercept() -> bool:
    """Whether `intercepting` works in this version of PyTorch. If not, this warns."""
    try:
        _mode_class(), written_arguments(torch.ops.aten.add.Tensor)
    except (ImportError, AttributeError):
        warn_missing("TorchDispatchMode")
        return False
    return True


@functools.cache
def _mode_class() -> Any:
    from torch.utils._python_dispatch import TorchDispatchMode

    class Intercept(TorchDispatchMode):
        def __init__(self, handle: Callable[[Any, Any, Any], Any]) -> None:
            super().__init__()
            self.handle = handle

        @classmethod
        def _should_skip_dynamo(cls) -> bool:
            return False  # Skipping it would import it, which takes more than a second.

        def __torch_dispatch__(self, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            return self.handle(op, args, kwargs or {})

    return Intercept


def is_dispatch_intercepted() -> bool:
    """Whether a mode, such as a trace, sees ATen operations; True if that is unknown."""
    try:
        hidden = torch._C._dispatch_tls_is_dispatch_key_excluded(torch.DispatchKey.Python)
        return torch._C._len_torch_dispatch_stack() > 0 and not hidden
    except AttributeError:
        warn_missing("a view of the dispatch modes")
        return True


@functools.cache
def written_arguments(op: Any) -> tuple[tuple[int, str], ...]:
    """The positions and names of the arguments that an ATen operation writes to."""
    arguments = enumerate(op._schema.arguments)
    return tuple(
        (k, arg.name) for k, arg in arguments if arg.alias_info and arg.alias_info.is_write
    )
