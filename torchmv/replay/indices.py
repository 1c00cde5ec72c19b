"""Looking a value up by a tensor without dimensions, as in ``table[(100 * t).long()]``."""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmv import _torch

T = TypeVar("T")


class _Written(Exception):
    """The step wrote to the tables or the results of these look-ups, which so cannot be copies."""

    def __init__(self, lookups: set[int]) -> None:
        super().__init__(lookups)
        self.lookups = lookups


def with_views_where_written(trace: Callable[[frozenset[int]], T]) -> T:
    """Call ``trace(views)`` until its `ScalarIndices` has a view wherever a write needs one."""
    views: frozenset[int] = frozenset()
    while True:
        try:
            return trace(views)
        except _Written as written:
            views |= written.lookups


class ScalarIndices(TorchFunctionMode):
    """Traces ``table[k]`` for a 0-dimensional tensor k, which Python would turn into a number.

    The result is a copy where eager code gets a view. That differs only if the step then writes to
    one of the two, and `with_views_where_written` then traces it again.

    Args:
        views: the look-ups, counted from 0, that give PyTorch's view. Their k must be constant.
        count_writes: how often the memory of a tensor has been written to.
    """

    def __init__(
        self, views: frozenset[int], count_writes: Callable[[Tensor], int | None] = _torch.version
    ) -> None:
        super().__init__()
        self._views = views
        self._count_writes = count_writes
        self._lookups = itertools.count()
        self._watched: list[tuple[int, Tensor, int | None]] = []

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        written = {lookup for lookup, x, before in self._watched if self._count_writes(x) != before}
        if written and error[0] is None:
            raise _Written(written)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not Tensor.__getitem__:
            return func(*args, **(kwargs or {}))
        table, index = args
        items = list(index) if isinstance(index, tuple) else [index]
        if not any(map(_is_scalar_index, items)):
            return func(*args)
        lookup = next(self._lookups)
        if lookup in self._views:
            return _view(table, index)
        spare, dim = table.ndim - sum(map(_dimensions, items)), 0
        for position, item in enumerate(items):
            if _is_scalar_index(item):
                row = torch.where(item < 0, item + table.shape[dim], item).long().view(1)
                table, items[position] = table.index_select(dim, row.to(table.device)), 0
            dim += spare if item is Ellipsis else _dimensions(item)
        sides = map(_torch.unwrapped, (args[0], table))
        self._watched += [(lookup, x, self._count_writes(x)) for x in sides]
        return table[tuple(items)]


def _view(table: Tensor, index: Any) -> Tensor:
    try:
        return table[index]
    except RuntimeError as error:
        raise RuntimeError(
            "A tensor is indexed by a value that varies, and it or the result is then changed in "
            "place. Write b = b * c in place of b *= c."
        ) from error


def _is_scalar_index(item: Any) -> bool:
    return isinstance(item, Tensor) and item.ndim == 0 and item.dtype in (torch.int32, torch.int64)


def _dimensions(item: Any) -> int:
    """How many dimensions of a tensor one item of an index takes."""
    if item is None or item is Ellipsis or isinstance(item, bool):
        return 0
    return item.ndim if isinstance(item, Tensor) and item.dtype == torch.bool else 1
