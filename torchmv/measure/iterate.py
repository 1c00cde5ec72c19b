"""The particles' trial positions in an implicit stage, where the measure stays at the old ones.

Particle i then sees its own atom at its trial position. Otherwise it would interact with its old
position as with another particle, at a distance that shrinks with the step.
"""

import weakref
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmv import _torch
from torchmv.derivatives.dataflow import tensors_in
from torchmv.measure.values import Kernel, at_pairs, padded_to


class Iterate(TorchFunctionMode):
    """Trial positions ``y``. As a context, it notes which tensors are computed from them.

    This distinguishes the particles, or a function of them, from other sets of N points, such as
    the old atoms or a grid. Outside the context, any N points are taken to be the particles.

    Attributes:
        was_unclear: whether points other than ``y`` itself had a row for each particle.
    """

    def __init__(self, y: Tensor) -> None:
        super().__init__()
        self.y, self.was_unclear = y, False
        self._derived: weakref.WeakSet[Any] | None = None

    def __enter__(self) -> Self:
        # The atoms may share memory with the first iterate.
        self.y = self.y.clone()
        self._derived = weakref.WeakSet(_storages([self.y]))
        return super().__enter__()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        written = args[0] if name == "__setitem__" else result
        if self._derived is not None and isinstance(written, Tensor | tuple | list):
            sources = _storages(_value_arguments(name, args, kwargs or {}))
            if any(source in self._derived for source in sources):
                self._derived.update(_storages([written]))
        return result

    def moves(self, points: Tensor) -> bool:
        """Whether row i of ``points`` belongs to particle i at its trial position."""
        if points is self.y:
            return True
        if not isinstance(points, Tensor) or points.shape[-2:-1] != self.y.shape[-2:-1]:
            return False
        self.was_unclear = True
        return self.reaches(points)

    def reaches(self, values: Tensor) -> bool:
        """Whether ``values`` may have been computed from ``y``."""
        return self._derived is None or any(s in self._derived for s in _storages([values]))


@dataclass(frozen=True, eq=False)
class Twins:
    """Pairs each tracer of an energy in an implicit stage with its particle's old atom.

    Attributes:
        columns: the permutation of the rows that swaps the two.
        tracers: follows what is computed from them, also if that is detached.
    """

    columns: Tensor
    tracers: Iterate

    def are_at(self, points: Tensor) -> bool:
        """Whether ``points`` are a function of the energy's atoms, and not a grid of that size."""
        if not isinstance(points, Tensor) or points.shape[-2:-1] != self.columns.shape:
            return False
        if points.requires_grad and _torch.is_transformed(points):
            return True
        self.tracers.was_unclear = True
        return self.tracers.reaches(points)


def _value_arguments(name: str, args: Any, kwargs: dict[str, Any]) -> Any:
    """The arguments whose values reach the result, and not just their shape or dtype."""
    if name.endswith("_like") or name.startswith("new_"):
        return args[1:]
    return args[:1] if name == "to" or name.endswith("_as") else [*args, *kwargs.values()]


def _storages(values: Any) -> list[Any]:
    """The memory of the tensors among ``values``, which their views and wrappers share."""
    dense = (x for x in tensors_in(values) if x.layout is torch.strided)
    return [_torch.unwrapped(x).untyped_storage() for x in dense]


def with_own_pairs(
    kernel: Kernel, x: Tensor, renewed: Tensor, columns: Tensor
) -> tuple[Kernel, Tensor]:
    """A kernel and its points, which pair row i of ``x`` with ``renewed[columns[i]]``.

    All other pairs take the atoms that the new kernel is given. Each point gets its index as a last
    coordinate, so that the index is known in any tile. ``kernel`` sees its usual shapes.
    """
    numbers = torch.arange(renewed.shape[-2], dtype=torch.float64, device=x.device)
    own_numbers = columns.to(numbers.dtype).unsqueeze(-1).expand(*x.shape[:-1], 1)

    def paired(numbered: Tensor, atoms: Tensor) -> Tensor:
        points = numbered.narrow(-1, 0, x.shape[-1]).to(x.dtype)
        points = points.clone(memory_format=torch.contiguous_format)
        others = at_pairs(kernel(points, atoms), points, atoms)
        own = at_pairs(kernel(points, renewed.unsqueeze(-3)), points, atoms)
        is_own = numbered.narrow(-1, -1, 1) == numbers.unsqueeze(-1)
        matrix_dimensions = own.ndim - max(points.ndim, atoms.ndim)
        return torch.where(padded_to(is_own, is_own.ndim + matrix_dimensions), own, others)

    return paired, torch.cat([x.to(torch.promote_types(x.dtype, torch.float64)), own_numbers], -1)
