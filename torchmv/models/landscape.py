"""The real function of a particle that an optimiser or a sampler explores."""

from collections.abc import Callable

from torch import Tensor

from torchmv.errors import ShapeError
from torchmv.measure.values import shape_or_type

Landscape = Callable[[Tensor], Tensor]


def checked_landscape(name: str, given: Landscape | None, default: Landscape) -> Landscape:
    """Return the function `given`, or `default` for None."""
    if given is not None and (isinstance(given, type) or not callable(given)):
        raise TypeError(f"{name} must be a function of the particles (..., N, d); got {given!r}.")
    return default if given is None else given


def heights(name: str, landscape: Landscape, x: Tensor) -> Tensor:
    """Return the function at the particles as (..., N, 1). It may give that shape or (..., N)."""
    values, rows = landscape(x), x.shape[:-1]
    if not isinstance(values, Tensor) or values.shape not in (rows, (*rows, 1)):
        raise ShapeError(
            f"{name} must map particles {tuple(x.shape)} to one number for each, got "
            f"{shape_or_type(values)}. Index coordinates as x[..., 0], and reduce with .sum(-1)."
        )
    return values.reshape(*rows, 1)
