"""The bias beyond the last level of a multilevel estimate, extrapolated from the corrections."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

# How many of the last corrections are used.
WINDOW = 4
# The candidates for the order at which corrections fall. Those above 1 are extrapolated as 1.
ORDERS = np.arange(0, 41) / 20
# The prior probabilities of the orders 1 and 1/2; the other orders share the rest. Means that are
# lost in noise must leave the order at 1, whereas the spread has to show that it is 1.
PRIOR_OF_MEANS = (0.75, 0.15)
PRIOR_OF_SPREAD = (0.4, 0.3)
# The prior where a correction has at least this share of the functional's own spread.
PRIOR_AT_A_KINK = (0.02, 0.4)
KINK = 0.6
# This quantile of the order's posterior law is used, to err on the side of a larger bias.
QUANTILE = 0.3
# Corrections that fall more slowly than this say nothing about their limit.
SLOWEST = 0.1
# The spread only hints at the order, so on its own it never lowers the order below this.
SLOWEST_FROM_SPREAD = 0.25
# Terms of higher order move a value off a geometric sequence by about this share.
MODEL_ERROR = 0.02
# Corrections are skewed, so fewer samples than this often miss most of their spread.
MIN_SAMPLES = 24
# Above this order, a slow term counts only if it exceeds this many of its standard errors.
NEARLY_FIRST = 0.6
SIGNIFICANT = 1.5


@dataclass(frozen=True)
class Correction:
    """The sample statistics of one level's correction, and the size of its round-off.

    `deviation` is the correction's standard deviation, and `fluctuation` the functional's own.
    """

    mean: float
    deviation: float
    fluctuation: float
    samples: int
    rounding: float

    @property
    def noise(self) -> float:
        """The uncertainty of the mean."""
        return self.deviation / math.sqrt(self.samples) + self.rounding


@dataclass(frozen=True)
class Bias:
    """The `size` of an estimated bias, its standard error, and whether its order is low."""

    size: float
    noise: float = 0.0
    slow: bool = False


def remaining_bias(corrections: Sequence[Correction]) -> Bias:
    """Estimate the sum of all later corrections. It is infinite if they do not fall."""
    well_sampled = [each for each in corrections if each.samples >= MIN_SAMPLES]
    spread = _order_of_spread(well_sampled[-WINDOW:])
    recent = _with_plausible_noise(corrections, spread)[-WINDOW:]
    order = min(_order_of_means(recent[-3:]), spread)
    if order < SLOWEST:
        return Bias(math.inf)
    ratio = 2**order
    # Each of the last means is extrapolated, since the errors from N and M can cancel on one.
    clear = (max(abs(each.mean) - each.noise, 0.0) for each in recent[:-4:-1])
    largest = max(mean / ratio**back for back, mean in enumerate(clear)) / (ratio - 1)
    # A slow term can hide under one of order 1, or cancel it, and still make most of the bias.
    mixed = _tail(recent, 1.0, min(order, 0.5))
    if order > NEARLY_FIRST and mixed.size < SIGNIFICANT * mixed.noise:
        mixed = Bias(0.0)
    single = _tail(recent[-3:], order)
    size, noise = max(largest, single.size, mixed.size), max(single.noise, mixed.noise)
    if order < 0.5:  # the sum is sensitive to such an order, which is itself only estimated
        size += noise
    return Bias(size, noise, slow=order <= NEARLY_FIRST)


def _with_plausible_noise(corrections: Sequence[Correction], order: float) -> list[Correction]:
    """Give a level with few samples at least the spread that the level below it predicts."""
    result = list(corrections[:1])
    for each in corrections[1:]:
        least = result[-1].deviation / 2**order if each.samples <= 2 * MIN_SAMPLES else 0.0
        result.append(replace(each, deviation=max(each.deviation, least)))
    return result


def _tail(corrections: Sequence[Correction], *orders: float) -> Bias:
    """Fit the means by a geometric sequence of each order, and add up the terms that follow."""
    means, noise = np.array([(each.mean, each.noise) for each in corrections]).T
    ratios = 2 ** np.array(orders)
    shapes = ratios ** np.arange(len(means))[::-1, None]
    # A level whose samples were all equal must not outweigh the others.
    scale = np.maximum(noise, noise.max() / 32)
    weights = scale.min() / scale if noise.any() else np.ones_like(noise)
    tail = 1 / (ratios - 1) @ np.linalg.pinv(shapes * weights[:, None]) * weights
    return Bias(abs(float(tail @ means)), math.hypot(*(tail * noise)))


def _order_of_means(corrections: Sequence[Correction]) -> float:
    """The order of a geometric sequence through the means, given their noise."""
    means = np.array([each.mean for each in corrections])
    noise = np.hypot([each.noise for each in corrections], MODEL_ERROR * means)
    if not noise.all():
        return 1.0
    shapes = 2 ** -np.outer(ORDERS, np.arange(len(means))) * (noise.min() / noise)
    explained = (shapes @ (means / noise)) ** 2 / (shapes**2).sum(1)
    return _cautious_order(explained / 2, PRIOR_OF_MEANS)


def _order_of_spread(corrections: Sequence[Correction]) -> float:
    """The order at which the corrections' standard deviation falls.

    For a smooth functional it is 1. At a kink, as that of |mean| at 0, a correction is as large as
    the system's own fluctuation, and its mean and spread both have order 1/2. The spread shows this
    long before the noisy means do.
    """
    varied = [(k, each) for k, each in enumerate(corrections) if each.deviation > each.rounding]
    if len(varied) < 2:
        return 1.0
    rows = [(k, each.samples, each.deviation, each.fluctuation) for k, each in varied]
    levels, samples, deviations, fluctuations = np.array(rows).T

    def misfit(spreads: np.ndarray, variance: float) -> np.ndarray:
        """χ² for each order, if the logarithm of a spread has this variance times 1 / samples."""
        weights = 1 / (variance / samples + MODEL_ERROR**2)
        flat = np.log(spreads) + math.log(2) * np.outer(ORDERS, levels)
        return (flat - np.average(flat, 1, weights)[:, None]) ** 2 @ weights

    # Corrections have heavy tails, whereas the functional is nearly normal.
    total, prior = misfit(deviations, 2.0), PRIOR_OF_SPREAD
    if fluctuations.all() and np.average(deviations / fluctuations, weights=samples) > KINK:
        total, prior = total + misfit(fluctuations, 0.5), PRIOR_AT_A_KINK
    return max(_cautious_order(-total / 2, prior), SLOWEST_FROM_SPREAD)


def _cautious_order(log_likelihood: np.ndarray, likely: tuple[float, float]) -> float:
    """A low quantile of the order's posterior law, and at most 1."""
    prior = np.select([ORDERS == 1, ORDERS == 0.5], likely, (1 - sum(likely)) / (len(ORDERS) - 2))
    mass = np.cumsum(prior * np.exp(log_likelihood - log_likelihood.max()))
    return min(float(ORDERS[np.searchsorted(mass, QUANTILE * mass[-1])]), 1.0)
