"""Checks of numeric arguments. Each returns the value, or raises an error that names it."""

import math
import numbers
from typing import Any

import numpy as np
from torch import Tensor

from torchmv import _torch, conversion


def integer(name: str, value: Any, minimum: int = 1, maximum: int | None = None) -> int:
    """Return `value` as an int in [minimum, maximum]. A whole float such as 1e4 is accepted."""
    if not _is_number(value):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if not isinstance(value, numbers.Integral) and not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, got {value!r}.")
    whole = int(value)
    if whole < minimum or (maximum is not None and whole > maximum):
        bounds = f"at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
        raise ValueError(f"{name} must be {bounds}, got {value!r}.")
    return whole


def finite(name: str, value: Any, minimum: float = -math.inf, maximum: float = math.inf) -> float:
    """Return a number, or a tensor that holds one, as a finite float in [minimum, maximum]."""
    if isinstance(value, Tensor) and value.numel() == 1:
        if value.requires_grad:
            raise ValueError(f"No gradient flows to {name}: pass it as a plain number.")
        value = value.item()
    if not _is_number(value):
        conversion.refuse_dates(name, value)
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value!r}.")
    return float(finite_or_tensor(name, value, minimum, maximum))


def positive(name: str, value: Any) -> float:
    """Return `value` as a finite float above zero."""
    number = finite(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {value!r}.")
    return number


def finite_or_tensor(
    name: str, value: Any, minimum: float = -math.inf, maximum: float = math.inf
) -> float | Tensor:
    """Like `finite`, but check each entry of a tensor and return the tensor, with its graph."""
    if isinstance(value, Tensor):
        outside = ~value.isfinite() | (value < minimum) | (value > maximum)
        valid = not (_torch.has_values(value) and _torch.any_set(outside))
    elif _is_number(value):
        value = float(value)
        valid = math.isfinite(value) and minimum <= value <= maximum
    else:
        raise TypeError(f"{name} must be a number or a tensor; got {value!r}.")
    if not valid:
        bounds = f" of at least {minimum:g}" if minimum > -math.inf else ""
        bounds = f" in [{minimum:g}, {maximum:g}]" if maximum < math.inf else bounds
        raise ValueError(f"{name} must be a finite number{bounds}; got {value!s}.")
    return value


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)


def flag(name: str, value: Any) -> bool:
    """Return `value`, which must be True or False."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return value
