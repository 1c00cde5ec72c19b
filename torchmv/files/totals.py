"""Recognise a row that holds the sums or the means of the rows above it."""

import numpy as np

_SAMPLE = 1000


def chance(row: np.ndarray, above: np.ndarray, means: bool = True) -> float:
    """How likely a particle is to come as close as `row` to the totals of the rows `above`.

    It is 1 if `row` misses them by more than the rounding of the cells. NaN in `row` is ignored.
    """
    known = ~np.isnan(row)
    if len(above) < 2 or not known.any():
        return 1.0
    divisors = (1, len(above)) if means else (1,)
    with np.errstate(all="ignore"):
        return min(_chance(row[known], above[:, known], divisor) for divisor in divisors)


def are_evident(row: np.ndarray, above: np.ndarray, is_last: bool) -> bool:
    """Whether the numbers alone show that `row` holds totals.

    The centre of a symmetric cloud is an ordinary particle, so means need far stronger evidence.
    """
    limit = 1e-4 if not is_last else 0.02 if len(above) > 2 else 0.002
    return chance(row, above, means=False) <= limit or chance(row, above) <= 1e-6


def _chance(row: np.ndarray, above: np.ndarray, divisor: int) -> float:
    misses = np.abs(above.sum(0) / divisor - row)
    units = _last_digits(above[:_SAMPLE])
    # The sum may be a float32 number, and the cells' own errors add up like a random walk.
    noise = 1e-6 * np.abs(above).sum(0) / divisor
    rounding = np.sqrt(len(above) * np.square(units).mean(0)) / divisor
    rounding = np.where(units.min(0) == 1, 0, rounding)  # Whole numbers are exact.
    if not (misses <= noise + rounding + _last_digits(row) / 2).all():
        return 1.0
    low, high = above.min(0), above.max(0)
    spreads = np.maximum(high, row) - np.minimum(low, row)
    # A sum has the digits of its terms, even if its own last ones are zeros.
    digits = np.minimum(units.min(0), _last_digits(row)) if divisor == 1 else _last_digits(row)
    windows = np.maximum(2 * misses, digits)
    # Zero, the middle of the range and another particle's coordinate are ordinary coordinates.
    ordinary = np.vstack([np.zeros_like(row), (low + high) / 2, above])
    is_ordinary = (np.abs(ordinary - row) <= noise).any(0)
    shares = np.where(is_ordinary, 1, np.minimum(windows / spreads, 1))
    return min(float(shares.prod()), 0.99)


def _last_digits(values: np.ndarray) -> np.ndarray:
    """The unit of each value's last digit other than 0, but at most 1."""
    leading = np.floor(np.log10(np.where(values == 0, 1, np.abs(values))))
    units = 10 ** (leading - 12)
    for digits in range(11, -1, -1):
        unit = 10 ** (leading - digits)
        is_multiple = np.abs(values - np.round(values / unit) * unit) <= 1e-15 * np.abs(values)
        units = np.where(is_multiple, unit, units)
    return np.where(values == 0, units.min(0), np.minimum(units, 1))
