"""Means of a general kernel over all atoms, in tiles and without repeats."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.errors import ShapeError
from torchmv.measure.kernels import Kernel
from torchmv.measure.tiles import map_tiles
from torchmv.snapshot import Snapshot

# Elements in one tile: what stays in a CPU's cache, and what keeps a GPU busy.
_CPU_TILE = 2**17
_GPU_TILE = 2**24


class _Finished:
    """A pairwise mean, and all that it depends on."""

    def __init__(self, kernel: Kernel, x: Tensor, y: Tensor, result: Tensor) -> None:
        self.kernel, self.x, self.y, self.result = kernel, x, y, result
        self.state = Snapshot(kernel, generators=False, checksums=False)
        self.conditions = self._conditions()

    def _conditions(self) -> list[object]:
        return [torch.is_grad_enabled(), *map(_torch.version, (self.x, self.y, self.result))]

    def serves(self, kernel: Kernel, x: Tensor, y: Tensor) -> bool:
        """Whether evaluating ``kernel`` at ``x`` and ``y`` now would give the same result."""
        if not (x is self.x and y is self.y and kernel == self.kernel):
            return False
        if None in self.conditions or self.conditions != self._conditions():
            return False
        # The same kernel may read another value by now, such as the variable of a loop.
        return not self.state.changed()


class Interactions:
    """The pairwise means of one step. One that drift and diffusion share is computed once.

    Attributes:
        tiled: off while a step is traced, since a compiled step has tiles of its own.
        pairs: how many pairs were evaluated.
    """

    def __init__(self) -> None:
        self.tiled = True
        self.pairs = 0
        self._finished: list[_Finished] = []

    def mean(self, kernel: Kernel, x: Tensor, y: Tensor) -> Tensor:
        """(1/N) Σⱼ kernel(xᵢ, yⱼ)."""
        if not isinstance(x, Tensor) or x.ndim < 2:
            got = tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__
            raise ShapeError(f"mu.interact needs points of shape (..., n, d), got {got}.")
        for finished in self._finished:
            if finished.serves(kernel, x, y):
                return finished.result.clone()  # either caller may write to its own
        result = self._evaluate(kernel, x, y)
        self._finished = [*self._finished[-7:], _Finished(kernel, x, y, result)]
        return result

    def _evaluate(self, kernel: Kernel, x: Tensor, y: Tensor) -> Tensor:
        self.pairs += x.shape[-2] * y.shape[:-1].numel()
        rows = max(1, (_CPU_TILE if y.device.type == "cpu" else _GPU_TILE) // y.numel())
        if not self.tiled or rows >= x.shape[-2]:
            return _tile_mean(kernel, x, y)
        tiles = [slice(start, start + rows) for start in range(0, x.shape[-2], rows)]
        axis = max(x.ndim, y.ndim) - 2
        return map_tiles(lambda tile: _tile_mean(kernel, x[..., tile, :], y), tiles, axis)


def _tile_mean(kernel: Kernel, x: Tensor, y: Tensor) -> Tensor:
    x, y = x.unsqueeze(-2), y.unsqueeze(-3)
    values = kernel(x, y)
    axis = max(x.ndim, y.ndim) - 2
    if (
        not isinstance(values, Tensor)
        or values.ndim < axis + 2
        or values.shape[axis - 1] not in (1, x.shape[-3])
        or values.shape[axis] not in (1, y.shape[-2])
    ):
        got = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ShapeError(
            f"The kernel must map points {tuple(x.shape)} and atoms {tuple(y.shape)} to "
            f"(..., n, n', k), got {got}. Keep the last dimension, with keepdim=True in sums."
        )
    if not (values.is_floating_point() or values.is_complex()):
        values = values.to(y.dtype)
    mean = values.mean(axis)
    return mean.expand(*mean.shape[: axis - 1], x.shape[-3], *mean.shape[axis:])
