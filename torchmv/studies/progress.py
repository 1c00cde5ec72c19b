"""Named parts of a study, each computed once, so that an interrupted study can resume."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor


class Parts(Protocol):
    """Where finished parts are kept. A dict is the store of a study without a checkpoint."""

    def get(self, name: str, /) -> Tensor | None: ...

    def __setitem__(self, name: str, value: Tensor, /) -> None: ...


def part(parts: Parts, name: str, compute: Callable[..., Tensor], *arguments: object) -> Tensor:
    """The stored part `name`, or else `compute(*arguments)`, which is then stored."""
    value = parts.get(name)
    if value is None:
        with torch.no_grad():
            value = compute(*arguments).to("cpu", torch.float64)
        parts[name] = value
    return value
