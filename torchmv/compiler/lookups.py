"""Table look-ups, and the other operations that check their input, in a compiled step.

An eager step raises an error for an index out of range or a matrix that cannot be factorised. A
compiled program cannot raise, so it clamps the index and makes the step's result NaN. The back
end then takes those steps eagerly, and the user sees the eager error.
"""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.compiler.decompositions import Decompositions, aten

# These take (values, dim, index, ...).
_ALONG_A_DIMENSION = (
    *("gather", "scatter", "scatter_add", "scatter_reduce"),
    *("index_select", "index_add", "index_copy", "index_fill"),
)


class Checks:
    """Collects, while a step is traced, the conditions under which an eager step would raise.

    Args:
        height: the rows in a tile of pairs, whose own index is in range by construction.
    """

    def __init__(self, height: int) -> None:
        self._height, self._reentered = height, False
        self.failures: list[Tensor] = []

    def nan_if_failed(self, x: Tensor) -> Tensor:
        """``x``, or NaN if one of the conditions holds."""
        if not self.failures:
            return x
        return x.masked_fill(functools.reduce(torch.add, self.failures) > 0, math.nan)

    def decompositions(self) -> Decompositions:
        table: Decompositions = {
            _torch.operator("_linalg_check_errors"): lambda info, *_, **__: self._fail(info != 0),
            _torch.operator("_assert_async"): lambda holds: self._fail(holds == 0),
            _torch.operator("_assert_async", "msg"): lambda holds, message: self._fail(holds == 0),
        }
        names = (*_ALONG_A_DIMENSION, "index", "index_put")
        for name in (*names, *(f"{name}_" for name in names), "embedding", "take"):
            packet = getattr(aten, name, None)
            for op in [getattr(packet, each) for each in packet.overloads()] if packet else ():
                table[op] = functools.partial(self._look_up, name.rstrip("_"), op)
        return table

    def _look_up(self, name: str, op: Any, values: Tensor, *args: Any, **kwargs: Any) -> Any:
        if self._reentered:  # The call below comes here again.
            return NotImplemented
        first, *rest = args
        if name in ("index", "index_put"):
            indices, dim = [], 0
            for index in first:
                is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
                plain = index is None or is_mask
                indices.append(index if plain else self._clamp(index, values.shape[dim], True))
                dim += index.ndim if is_mask else 1
            first = indices
        elif name in ("embedding", "take"):
            size = len(values) if name == "embedding" else values.numel()
            first = self._clamp(first, size, name == "take")
        elif values.ndim and rest[0].shape != (self._height,):
            rest[0] = self._clamp(rest[0], values.shape[first], name == "index_fill")
        self._reentered = True
        try:
            return op(values, first, *rest, **kwargs)
        finally:
            self._reentered = False

    def _clamp(self, index: Tensor, size: int, from_end: bool) -> Tensor:
        inside = index.clamp(-size if from_end else 0, size - 1)
        self._fail(inside != index)
        return inside

    def _fail(self, flags: Tensor) -> None:
        self.failures.append(flags.float().sum())  # A sum, so that it adds up over tiles.
