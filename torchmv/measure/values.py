"""The values that functions of the atoms may return, which are the same for all of μ's calls."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmv.errors import ShapeError

Function = Callable[[Tensor], Tensor]
Kernel = Callable[[Tensor, Tensor], Tensor]


def widened(values: Tensor, like: Tensor) -> Tensor:
    """``values`` in the dtype of ``like`` if they are flags, integers or of half precision.

    Autocast gives half precision, in which a mean would keep only two or three digits.
    """
    if values.is_complex() or values.dtype in (torch.float32, torch.float64):
        return values
    return values.to(like.dtype)


def padded_to(values: Tensor, ndim: int) -> Tensor:
    """``values`` with trailing dimensions of size 1, so that they can scale matrices."""
    return values if values.ndim >= ndim else values[(..., *[None] * (ndim - values.ndim))]


def require_points(x: Any) -> None:
    """Refuse points of `Measure.interact` that are not ``(..., n, d)``."""
    if not isinstance(x, Tensor) or x.ndim < 2:
        raise ShapeError(f"mu.interact needs points of shape (..., n, d), got {shape_or_type(x)}.")


def at_atoms(name: str, values: Any, atoms: Tensor) -> Tensor:
    """The checked result ``(..., N or 1, k, ...)`` of the function ``name`` of the atoms."""
    axis = atoms.ndim - 2
    shape = values.shape if isinstance(values, Tensor) else ()
    has_replicas = len(shape) >= atoms.ndim and shape[:axis] == atoms.shape[:axis]
    if not has_replicas or shape[axis] not in (1, atoms.shape[axis]):
        raise ShapeError(
            f"{name} must map the atoms {tuple(atoms.shape)} to (..., N, k), got "
            f"{shape_or_type(values)}. Keep the last dimension: write y[..., :1], and "
            "keepdim=True in sums."
        )
    return widened(values, atoms)


def at_pairs(values: Any, x: Tensor, y: Tensor) -> Tensor:
    """The checked result of a kernel at points ``(..., n, 1, d)`` and atoms ``(..., 1, N, d)``."""
    axis = max(x.ndim, y.ndim) - 2
    shape = values.shape if isinstance(values, Tensor) else ()
    has_points = len(shape) >= axis + 2 and shape[axis - 1] in (1, x.shape[-3])
    if not has_points or shape[axis] not in (1, y.shape[-2]):
        raise ShapeError(
            f"The kernel must map points {tuple(x.shape)} and atoms {tuple(y.shape)} to "
            f"(..., n, n', k), got {shape_or_type(values)}. Keep the last dimension, with "
            "keepdim=True in sums."
        )
    return widened(values, y)


def shape_or_type(values: Any) -> object:
    return tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__


def checked_kernel(owner: str, kernel: Any) -> Any:
    """The function that a structured kernel, named ``owner``, is made of."""
    if not callable(kernel) or isinstance(kernel, torch.nn.Module) and hasattr(kernel, "integrate"):
        raise TypeError(f"{owner} needs a plain function as its kernel, got {kernel!r}.")
    return kernel


def no_mask(log_weights: Any) -> Any:
    """Refuse flags as log-weights. They would count as the weights e and 1, and not 1 and 0."""
    if isinstance(log_weights, Tensor) and log_weights.dtype == torch.bool:
        raise TypeError(
            "Log-weights must be numbers, not flags. To leave some out, use mu.where, or "
            "torch.where(flags, 0.0, -torch.inf)."
        )
    return log_weights


def broadcasts(values: Any, target: Sequence[int]) -> bool:
    """Whether ``values`` can be expanded to the shape ``target``. Anything but a tensor can."""
    shape = values.shape if isinstance(values, Tensor) else ()
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, full) for size, full in pairs)
