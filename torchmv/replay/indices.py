"""Looking a value up by a tensor without dimensions, as in ``table[(100 * t).long()]``."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmv import _torch


class ScalarIndices(TorchFunctionMode):
    """Traces ``table[k]`` for a 0-dimensional tensor k, which Python would turn into a number.

    Its result is a copy where eager code gets a view, so a write to either side is an error.
    """

    def __init__(self) -> None:
        super().__init__()
        self._versions: list[tuple[Tensor, int | None]] = []

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        if error[0] is None and any(_torch.version(x) != before for x, before in self._versions):
            raise RuntimeError("A tensor is indexed by a tensor, and then changed in place.")

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not Tensor.__getitem__:
            return func(*args, **(kwargs or {}))
        table, index = args
        items = list(index) if isinstance(index, tuple) else [index]
        if not any(map(_is_scalar_index, items)):
            return func(*args)
        spare, dim = table.ndim - sum(map(_dimensions, items)), 0
        for position, item in enumerate(items):
            if _is_scalar_index(item):
                row = torch.where(item < 0, item + table.shape[dim], item).long().view(1)
                table, items[position] = table.index_select(dim, row.to(table.device)), 0
            dim += spare if item is Ellipsis else _dimensions(item)
        self._versions += [(x, _torch.version(x)) for x in (args[0], table)]
        return table[tuple(items)]


def _is_scalar_index(item: Any) -> bool:
    return isinstance(item, Tensor) and item.ndim == 0 and item.dtype in (torch.int32, torch.int64)


def _dimensions(item: Any) -> int:
    """How many dimensions of a tensor one item of an index takes."""
    if item is None or item is Ellipsis or isinstance(item, bool):
        return 0
    return item.ndim if isinstance(item, Tensor) and item.dtype == torch.bool else 1
