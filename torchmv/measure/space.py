"""The coordinates in which a kernel measures distances, and their periods."""

import math
from collections.abc import Sequence
from numbers import Integral

from torch import Tensor

from torchmv import arguments
from torchmv.measure import kernel_review
from torchmv.measure.base import Measure
from torchmv.measure.values import require_points

Period = float | Sequence[float | None] | None
Coordinates = int | Sequence[int] | None


def checked_period(period: Period) -> float | tuple[float, ...]:
    """One period, or one for each coordinate. Infinity stands for none."""

    def one(value: float | None) -> float:
        unbounded = value is None or (isinstance(value, float) and value == math.inf)
        return math.inf if unbounded else arguments.positive("period", value)

    if isinstance(period, Tensor) and period.requires_grad:
        raise ValueError("No gradient flows to period: pass it as plain numbers.")
    given = period.tolist() if hasattr(period, "tolist") else period  # type: ignore[union-attr]
    return tuple(map(one, given)) if isinstance(given, Sequence) else one(given)


def checked_coordinates(coordinates: Coordinates) -> tuple[int, ...] | None:
    if coordinates is None:
        return None
    given = coordinates.tolist() if hasattr(coordinates, "tolist") else coordinates
    indices = tuple(given) if isinstance(given, Sequence) else (given,)
    if not indices or not all(isinstance(k, Integral) and not isinstance(k, bool) for k in indices):
        raise ValueError(
            "coordinates must be a list of indices such as [0, 2], or None for all; got "
            f"{coordinates!r}."
        )
    return tuple(map(int, indices))


def resolve(
    name: str,
    coordinates: tuple[int, ...] | None,
    period: float | tuple[float, ...],
    mu: Measure,
    x: Tensor,
) -> tuple[list[int], list[float]]:
    """The chosen coordinates of the atoms and of the points ``x``, and the period of each.

    ``name`` is that of the kernel, for a warning.
    """
    require_points(x)
    # A callback may have changed them.
    coordinates, period = checked_coordinates(coordinates), checked_period(period)
    atoms = mu.local_atoms
    d = atoms.shape[-1]
    given = range(d - mu.constant_coordinates) if coordinates is None else coordinates
    chosen = [k % d for k in given]
    if not all(-d <= k < d for k in given) or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"coordinates must be distinct indices from 0 to {d - 1}; got {list(given)}."
        )
    if max(chosen) >= x.shape[-1]:
        raise ValueError(
            f"Distances are measured in the coordinates {chosen} of the atoms, but the points have "
            f"shape {tuple(x.shape)}. Pass whole particles, and choose with coordinates=."
        )
    periods = list(period) if isinstance(period, tuple) else [period] * len(chosen)
    if len(periods) != len(chosen):
        raise ValueError(
            f"period must be a number, or one for each of the coordinates {chosen}; got {periods}."
        )
    if coordinates is None and not mu.is_mapped:
        _warn_of_velocities(name, d)
    return chosen, periods


def _warn_of_velocities(name: str, size: int) -> None:
    """Warn if the default coordinates of atoms of this ``size`` include the run's velocities."""
    review = kernel_review.current()
    if review.velocities and size == review.size:
        review.warn_once(
            name,
            f"A {name} without coordinates= measures distances, and applies its period, in all "
            f"coordinates that move, including the velocities {list(review.velocities)}. Pass "
            f"coordinates={list(review.positions)} for the positions alone, or list all "
            "coordinates if that is meant.",
            RuntimeWarning,
        )


def columns(x: Tensor, chosen: Sequence[int]) -> list[Tensor]:
    """The ``chosen`` coordinates of ``x`` ``(..., n, d)``, each ``(..., n)``."""
    return [x.select(-1, k) for k in chosen]
