"""Keeping the atoms that a measure leaves out away from the functions that it integrates.

A function may be undefined at such an atom. Masking its value is not enough: it may raise an error,
and in a backward pass a zero gradient times an undefined slope is NaN. In those two cases the
function gets a stand-in, which is a copy of a kept atom, for each atom that is left out.
"""

import contextlib
import enum
import math
from collections.abc import Callable
from contextvars import ContextVar
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmv import _torch
from torchmv.derivatives.dataflow import tensors_in
from torchmv.measure import undefined

_PRODUCTS = {torch.nn.functional.linear, torch.matmul, Tensor.matmul, Tensor.__matmul__}


class _Replace(enum.Enum):
    """Which of the atoms that are left out get a stand-in."""

    NONE = enum.auto()
    NON_FINITE = enum.auto()
    ALL = enum.auto()


_replace: ContextVar[_Replace] = ContextVar("atoms to replace", default=_Replace.NONE)


class _PairsByRow(Exception):
    """A function reads an N × N matrix, so the row of an atom matters as well as its value."""


def if_needed(integral: Callable[[], Tensor], is_spoilt: Callable[[], bool]) -> Tensor:
    """``integral()``, repeated with stand-ins if it fails, takes a gradient or ``is_spoilt()``."""
    if _replace.get() is _Replace.NONE:
        with contextlib.suppress(Exception):  # A true mistake is raised by the second attempt.
            if not (_torch.needs_gradient(value := integral()) or is_spoilt()):
                return value
    return always(integral)


def always(integral: Callable[[], Tensor]) -> Tensor:
    """``integral()``, within which `replaced` and `gated` take effect."""

    def replacing(which: _Replace) -> Tensor:
        token = _replace.set(which)
        try:
            return integral()
        finally:
            _replace.reset(token)

    if _replace.get() is not _Replace.NONE:
        with undefined.unmasked():
            return integral()
    try:
        return replacing(_Replace.ALL)
    except _PairsByRow:  # A singular kernel that masks the diagonal must not meet a copy.
        return replacing(_Replace.NON_FINITE)


def replaced(atoms: Tensor, kept: Tensor) -> Tensor:
    """``atoms`` ``(..., N, d)``, with a stand-in for those not ``kept`` ``(..., N, 1)``."""
    if _replace.get() is _Replace.NONE or not atoms.numel():
        return atoms
    fixed = torch.ops.aten.detach(atoms)
    stand_in, found = _last_kept(fixed, kept)
    if atoms.shape[:-2].numel() > 1:  # A replica that keeps no atom borrows one from another.
        borrowed, anywhere = _last_kept(stand_in.flatten(0, -2), found.flatten(0, -2))
        stand_in = torch.where(found, stand_in, borrowed)
        found = anywhere
    stays = ~found if _replace.get() is _Replace.ALL else fixed.abs() < math.inf
    return torch.where(kept, atoms, torch.where(stays, fixed, stand_in))


def _last_kept(rows: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
    """The last of the ``kept`` rows, and whether there is one. The machine has no indexing."""
    numbers = torch.arange(rows.shape[-2], dtype=rows.dtype, device=rows.device).unsqueeze(-1)
    last = _largest(torch.where(kept, numbers, -1), -2)
    is_last = kept & (numbers == last)
    return _largest(torch.where(is_last, rows, -math.inf), -2), last >= 0


def _largest(values: Tensor, dim: int | None = None) -> Tensor:
    """The maximum. As a method it would look to Milstein's scheme like an order statistic."""
    return torch.ops.aten.amax.default(values, [] if dim is None else [dim], dim is not None)


def gated(f: Callable[..., Any], kept: Tensor) -> Callable[..., Any]:
    """``f``, whose last argument is the atoms, with no gradient at all if no atom is ``kept``.

    There is no stand-in then, so the gradient must be stopped at each tensor that ``f`` captures.
    """
    if _replace.get() is _Replace.NONE or not kept.numel():
        return f
    is_open = _largest(kept.to(torch.float32)) > 0
    refuses_matrices = _replace.get() is _Replace.ALL

    def through_gate(*arguments: Tensor) -> Any:
        with _Gate(arguments[-1], is_open, refuses_matrices):
            return undefined.call_masked(f, *arguments)

    return through_gate


class _Gate(TorchFunctionMode):
    """Where a value of the ``atoms`` meets another tensor, lets its gradient pass only if open."""

    def __init__(self, atoms: Tensor, is_open: Tensor, refuses_matrices: bool) -> None:
        super().__init__()
        self._is_open = is_open
        self._size = atoms.shape[-2]
        self._refuses_matrices = refuses_matrices and self._size > 1
        # Holding the tensors keeps their ids from being used again.
        self._of_atoms = {id(atoms): atoms}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        tensors = list(tensors_in([*args, *kwargs.values()]))
        if not any(id(x) in self._of_atoms for x in tensors):
            return func(*args, **kwargs)
        # A tensor that is written to, or in which a derivative is taken, must stay the same object.
        same = len(args) if func is torch.autograd.grad else int(_is_in_place(func))
        if self._refuses_matrices and not self._is_layer(func, args):
            self._refuse_matrices(tensors)
        passed = {name: self._passed(value) for name, value in kwargs.items()}
        result = func(*args[:same], *map(self._passed, args[same:]), **passed)
        self._of_atoms.update((id(x), x) for x in tensors_in([result, args[:same]]))
        return result

    def _is_layer(self, func: Any, args: Any) -> bool:
        """Whether a matrix acts on each atom's own values, and may be N × N by chance."""
        return func in _PRODUCTS and bool(args) and id(args[0]) in self._of_atoms

    def _refuse_matrices(self, tensors: list[Tensor]) -> None:
        shapes = (x.shape for x in tensors if id(x) not in self._of_atoms)
        if any((self._size, self._size) in pairwise(shape) for shape in shapes):
            raise _PairsByRow

    def _passed(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._passed, value))
        if not isinstance(value, Tensor) or id(value) in self._of_atoms:
            return value
        if value.layout is not torch.strided or not _torch.needs_gradient(value):
            return value
        return torch.where(self._is_open, value, torch.ops.aten.detach(value))


def _is_in_place(func: Any) -> bool:
    name = getattr(func, "__name__", "")
    return name.startswith(("__i", "__set")) or (name.endswith("_") and not name.endswith("__"))
