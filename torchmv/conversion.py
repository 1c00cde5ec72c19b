"""Users' NumPy arrays, pandas objects and lists as plain numbers.

A direct conversion reads the numbers under a mask, counts dates in whatever unit they are stored
in, and looks pandas' values up by their labels. pandas is recognised without importing it.
"""

import datetime
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmv.errors import warn_caller

_SECOND = "np.timedelta64(1, 's')"


def plain(name: str, given: Any) -> Tensor:
    """``given`` as a tensor without a loss of precision. A masked entry is refused."""
    values, mask = with_mask(name, given)
    if mask is not None:
        place = np.argwhere(mask)[0].tolist()
        raise ValueError(
            f"{name} is masked{f' at index {place}' if place else ''}, and the number under a mask "
            f"is no data. Leave the masked entries out, or give them a value with {name}.filled(v)."
        )
    return values


def times(name: str, given: Any) -> Tensor:
    """``given`` in float64 on the CPU. A table of one column counts as that column."""
    values = plain(name, given).to("cpu", torch.float64)
    return values.squeeze(-1) if hasattr(given, "columns") else values


def constant_times(name: str, given: Any) -> Tensor:
    """`times` without a graph. It warns if a gradient would be expected."""
    values = times(name, given)
    if values.requires_grad and torch.is_grad_enabled():
        warn_caller(f"No gradient flows to {name}, which requires one. Pass {name}.detach().")
    return values.detach()


def with_mask(name: str, given: Any) -> tuple[Tensor, np.ndarray | None]:
    """``given`` as a tensor, and its mask if it has one. Masked and missing entries are NaN."""
    if isinstance(given, torch.masked.MaskedTensor):
        data, known = given.get_data(), given.get_mask()
        given = np.ma.array(data.numpy(force=True), mask=~known.numpy(force=True))
    if isinstance(given, Tensor):
        return given, None
    if isinstance(given, Iterable) and not (isinstance(given, str | Mapping) or _is_array(given)):
        given = list(given)
    if isinstance(given, list) and (tensors := [z for z in given if isinstance(z, Tensor)]):
        return torch.stack([plain(name, each).to(tensors[0].device) for each in given]), None
    if len(getattr(given, "columns", ())) <= 1:  # Beside other columns, dates are labels.
        refuse_dates(name, given)
    array = _array(given)
    data, mask = np.ma.getdata(array), np.ma.getmaskarray(array)
    if mask.any():
        data = np.where(mask, np.nan, data)
    if data.dtype.kind not in "biufc":
        data = np.array([_number(name, each) for each in data.flat]).reshape(data.shape)
    # The copy is writable, in the machine's byte order and without negative strides.
    dtype = np.float64 if data.dtype == np.longdouble else data.dtype.newbyteorder("=")
    return torch.from_numpy(np.array(data, dtype, order="C")), mask if mask.any() else None


def refuse_dates(name: str, given: Any) -> None:
    """Refuse dates and durations, which have no number until the model's unit of time is known."""
    first = _first(given)
    is_duration = isinstance(first, datetime.timedelta | np.timedelta64)
    if not (is_duration or isinstance(first, datetime.date | np.datetime64) or _is_period(first)):
        return
    # NumPy's arrays of objects and Python's lists have no arithmetic with a timedelta64.
    is_whole = first is given or getattr(getattr(given, "dtype", None), "kind", "O") in "mM"
    value = name if is_whole else "t"
    listed = f"np.ravel({name})" if getattr(given, "ndim", 1) > 1 else name
    unit, word = _SECOND, "seconds"
    if _is_period(first):
        value += ".start_time"
    elif str(getattr(first, "dtype", "")).endswith(("[Y]", "[M]")):
        unit, word = "np.timedelta64(1, 'M')", "months"
    start = ""
    if is_duration:
        formula = f"{value} / {unit}"
    elif name != "times":
        formula, start = f"({value} - start) / {unit}", ", where start is the date of t = 0"
    else:
        earliest = "times.min()" if is_whole else f"min({listed})" + value.removeprefix("t")
        formula = f"({value} - {earliest}) / {unit}"
        start = ". Subtract the same date from all times of a run, also those of a Series"
    formula = formula if is_whole else f"[{formula} for t in {listed}]"
    raise TypeError(
        f"{name} is given as {'durations' if is_duration else 'dates'} ({_type_name(first)}), but "
        f"the model's unit of time is not known. Pass numbers in that unit: for {word}, "
        f"`{formula}`{start}."
    )


def _is_array(given: Any) -> bool:
    return hasattr(given, "__array__")


def _is_period(value: Any) -> bool:
    return type(value).__name__ == "Period"


def _type_name(value: Any) -> str:
    if isinstance(value, np.generic):
        return str(value.dtype)
    return type(value).__name__ + (", like datetime64" if hasattr(value, "to_datetime64") else "")


def _first(given: Any) -> Any:
    """The first element of a list or an array, or else ``given`` itself."""
    if isinstance(given, list | tuple):
        return _first(given[0]) if given else None
    if _is_array(given) and not isinstance(given, Tensor | np.generic):
        return next(np.asarray(given).flat, None)
    return given


def _array(given: Any) -> np.ndarray:
    """``given`` as an array, with the masks of the arrays in a list."""
    if isinstance(given, list | tuple) and _has_mask(given):
        return np.ma.stack([_array(each) for each in given])
    return given if isinstance(given, np.ma.MaskedArray) else np.asarray(given)


def _has_mask(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return any(map(_has_mask, given))
    return isinstance(given, np.ma.MaskedArray)


def _number(name: str, value: Any) -> float:
    """An element of an array of objects, such as a table with pandas' nullable columns."""
    if value is None or type(value).__name__ == "NAType":
        return np.nan
    is_label = isinstance(value, str | bytes | np.datetime64 | np.timedelta64)
    if is_label or not hasattr(value, "__float__"):
        raise TypeError(
            f"{name} must hold numbers, but holds the {type(value).__name__} {value!s}. Leave "
            "labels out, and give times as numbers in the model's unit."
        )
    return float(value)
