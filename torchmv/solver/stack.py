"""The storage for one quantity that a run keeps over time."""

import torch
from torch import Tensor

from torchmv import _torch, memory


class Stack:
    """Values at a known number of times, in one tensor unless they are differentiated or mapped."""

    def __init__(self, name: str, length: int) -> None:
        self.name, self.length, self.filled = name, length, 0
        self._stored: Tensor | None = None
        self._tracked: dict[int, Tensor] = {}

    def reserve(self, like: Tensor) -> None:
        nbytes = self.length * like.numel() * like.element_size()
        advice = "Keep fewer times, or keep observables in place of states."
        memory.require(nbytes, f"{self.name} at {self.length:,} times", advice, like.device)
        self._stored = like.new_empty((self.length, *like.shape))

    def put(self, row: int, value: Tensor) -> None:
        if self._stored is None:
            self.reserve(value)
        assert self._stored is not None
        if value.shape != self._stored.shape[1:]:
            raise ValueError(
                f"The shape of {self.name} changed from {tuple(self._stored.shape[1:])} to "
                f"{tuple(value.shape)} during the run."
            )
        if value.dtype != self._stored.dtype:  # A first value may be an integer, such as 0.
            self._stored = self._stored.to(torch.promote_types(self._stored.dtype, value.dtype))
        if value.requires_grad or _torch.is_transformed(value):
            self._tracked[row] = value.clone()  # A callback may write to it later.
        else:
            # Unlike the method, the operator also takes fake CUDA tensors on a CPU build.
            torch.ops.aten.copy_(self._stored.select(0, row), value)
        self.filled = max(self.filled, row + 1)

    def memory(self, rows: range, like: Tensor) -> Tensor:
        """These rows, which the caller will fill with values such as ``like``."""
        if self._stored is None:
            self.reserve(like)
        assert self._stored is not None
        if like.shape != self._stored.shape[1:] or like.dtype != self._stored.dtype and rows:
            self.put(rows.start, like)  # It refuses another shape, and widens the type.
        self.filled = max(self.filled, rows.stop) if rows else self.filled
        return self._stored[rows.start : rows.stop]

    def refill(self, values: Tensor) -> None:
        """Start from the `values` of an earlier run."""
        if self._stored is None:
            self.reserve(values[0])
        assert self._stored is not None
        self.filled = len(values)
        self._stored.narrow(0, 0, self.filled).copy_(values)

    def values(self) -> Tensor:
        """What has been appended so far."""
        if self._stored is None:
            return torch.empty(0)
        stored = self._stored.narrow(0, 0, self.filled)
        if not self._tracked:
            return stored
        return torch.stack([self._tracked.get(k, row) for k, row in enumerate(stored)])
