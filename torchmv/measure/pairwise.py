"""Means of a general kernel over all atoms, in tiles and without repeats."""

from typing import Any

import torch
from torch import Tensor

from torchmv import _torch, devices, memory
from torchmv.errors import CompileError
from torchmv.measure.binning import SmoothingGrid
from torchmv.measure.rowwise import TRIAL_ROWS, try_on_rows
from torchmv.measure.tiles import map_tiles
from torchmv.measure.values import Kernel, at_pairs, require_points
from torchmv.snapshot import STEP, Snapshot

# A simple kernel holds this many arrays of all pairs at once.
_TEMPORARIES = 4


class _Finished:
    """A pairwise mean, and all that it depends on."""

    def __init__(self, kernel: Kernel, x: Tensor, y: Tensor, result: Tensor) -> None:
        self.kernel, self.x, self.y, self.result = kernel, x, y, result
        self.state = Snapshot(kernel, generators=False, most=STEP)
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
        return not (self.state.incomplete or self.state.changed())


class Interactions:
    """The pairwise means of one step. One that drift and diffusion share is computed once.

    Attributes:
        tiled: off while a step is traced, since a compiled step has tiles of its own.
        pairs: how many pairs were evaluated.
        boxes: how many sides of meshes were fitted to the points of a kernel.
        untileable: whether a kernel was found to need all its points at once.
        structured: whether a kernel has summed over neighbours, edges or a mesh.
        eager_only: the name of such a kernel that cannot be compiled.
        searches: the latest searches for neighbours.
        grids: the latest grids of calls with ``bins``.
    """

    def __init__(self) -> None:
        self.tiled = True
        self.pairs = 0
        self.boxes = 0
        self.untileable = False
        self.structured = False
        self.eager_only: str | None = None
        self.searches: list[Any] = []
        self.grids: list[SmoothingGrid] = []
        self._finished: list[_Finished] = []

    def require_eager(self, kernel: str) -> None:
        """Note that the step uses ``kernel``, which cannot be compiled."""
        if not self.tiled:
            raise cannot_compile(kernel)
        self.eager_only = kernel

    def mean(self, kernel: Kernel, x: Tensor, y: Tensor) -> Tensor:
        """(1/N) Σⱼ kernel(xᵢ, yⱼ)."""
        require_points(x)
        for finished in self._finished:
            if finished.serves(kernel, x, y):
                return finished.result.clone()  # Each caller may write to its result.
        result = self._evaluate(kernel, x, y)
        self._finished = [*self._finished[-7:], _Finished(kernel, x, y, result)]
        return result

    def _evaluate(self, kernel: Kernel, x: Tensor, y: Tensor) -> Tensor:
        self.pairs += x.shape[-2] * y.shape[:-1].numel()
        rows = max(1, devices.tuning(y.device).pair_tile // y.numel())
        if not self.tiled or x.shape[-2] <= max(rows, TRIAL_ROWS):
            return _tile_mean(kernel, x, y)
        trial = try_on_rows(kernel, x, y)
        if not trial.rowwise:
            self.untileable = True
            _require_all_pairs(x, y, trial.error)
            return _tile_mean(kernel, x, y)
        tiles = [slice(start, start + rows) for start in range(0, x.shape[-2], rows)]
        axis = max(x.ndim, y.ndim) - 2
        return map_tiles(lambda i: _tile_mean(kernel, x[..., i, :], y), tiles, axis, trial.replay)


def cannot_compile(feature: str) -> CompileError:
    """The error for a run that was to be compiled, but uses ``feature``."""
    return CompileError(f'A run with {feature} cannot be compiled. Use compile=False or "auto".')


def _require_all_pairs(x: Tensor, y: Tensor, error: Exception | None) -> None:
    """Refuse a kernel that cannot be tiled if its pairs do not fit in memory."""
    try:
        memory.require(
            _TEMPORARIES * x.shape[-2] * y.numel() * y.element_size(),
            "all pairs of a kernel that does not work on a part of its points",
            "To be evaluated in tiles, a kernel must treat each point on its own. Pass what "
            "belongs to a point as a coordinate of the points, and find a particle's pair with "
            "itself by its distance.",
            y.device,
        )
    except MemoryError as refusal:
        if error is None:
            raise
        error.add_note(str(refusal))  # The error may well be a plain mistake in the kernel.
        raise error from None


def _tile_mean(kernel: Kernel, x: Tensor, y: Tensor) -> Tensor:
    x, y = x.unsqueeze(-2), y.unsqueeze(-3)
    axis = max(x.ndim, y.ndim) - 2
    mean = at_pairs(kernel(x, y), x, y).mean(axis)
    return mean.expand(*mean.shape[: axis - 1], x.shape[-3], *mean.shape[axis:])
