"""The statistics of a multilevel estimate, and where its next samples should go."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property

from torch import Tensor

from torchmv.studies.mlmc_bias import Bias, Correction, remaining_bias
from torchmv.tables import Row, format_table

# Samples that the first levels start with, and those that each further level starts with.
PILOT = (128, 64, 32)
FEWEST = 8
# The least samples of the levels below a new one, from which a slow bias is extrapolated.
SUPPORT = (24, 64, 128)
# A bias is clear once it exceeds this many of its own standard errors.
CLEAR = 2.0
# The part of the mean-square error that is left to the bias.
BIAS_SHARE = 0.25
# A slow bias may take more, because each further level costs fourfold and gains little.
SLOW_BIAS_SHARE = 0.85
# Stopping when an estimated error is first low enough favours underestimates, so the aim is lower.
MARGIN = 0.85


@dataclass(frozen=True)
class Level:
    """Sample statistics of one level: `mean` and `variance` are those of its correction.

    `fine_mean` and `fine_variance` are those of the functional itself on this level's systems.
    """

    level: int
    particles: int
    steps: int
    samples: int = 0
    mean: float = 0.0
    variance: float = 0.0
    fine_mean: float = 0.0
    fine_variance: float = 0.0

    @property
    def sample_cost(self) -> int:
        """The particle-steps of the system, and above level 0 of its halves on half the steps."""
        fine = self.particles * self.steps
        return fine + fine // 2 if self.level else fine

    @property
    def cost(self) -> int:
        return self.samples * self.sample_cost

    @property
    def standard_error(self) -> float:
        return math.sqrt(self.variance / self.samples)

    def finer(self) -> "Level":
        return Level(self.level + 1, 2 * self.particles, 2 * self.steps)

    def including(self, count: int, statistics: Tensor) -> "Level":
        """Pool with `count` more samples, whose `statistics` are (2, 2): for the correction and
        for the functional, the mean and the sum of squared deviations from it.
        """
        total = self.samples + count

        def pooled(mean: float, variance: float, new: Sequence[float]) -> tuple[float, float]:
            shift = new[0] - mean
            squares = variance * max(self.samples - 1, 0) + new[1]
            squares += shift * shift * self.samples * count / total
            return mean + shift * count / total, squares / max(total - 1, 1)

        correction, functional = statistics.tolist()
        mean, variance = pooled(self.mean, self.variance, correction)
        fine_mean, fine_variance = pooled(self.fine_mean, self.fine_variance, functional)
        return replace(
            self,
            samples=total,
            mean=mean,
            variance=variance,
            fine_mean=fine_mean,
            fine_variance=fine_variance,
        )


@dataclass(frozen=True)
class MultilevelEstimate:
    """The sum of the `levels`' corrections, for a requested root-mean-square error `rmse`."""

    levels: tuple[Level, ...]
    rmse: float
    _round_off: float = field(default=0.0, repr=False)

    @property
    def estimate(self) -> float:
        return math.fsum(level.mean for level in self.levels)

    @property
    def standard_error(self) -> float:
        pairs = zip(_variances(self.levels), self.levels, strict=True)
        return math.sqrt(sum(variance / level.samples for variance, level in pairs))

    @property
    def bias(self) -> float:
        """The size of the corrections beyond the last level, if they keep falling as they do.

        While they grow or hardly fall, they say nothing about the limit, and the bias is infinite.
        """
        return math.hypot(self._bias.size, self._bias.noise)

    @cached_property
    def _bias(self) -> Bias:
        if self._growing:
            return Bias(math.inf)
        corrections = [
            Correction(
                level.mean,
                math.sqrt(level.variance),
                math.sqrt(level.fine_variance),
                level.samples,
                self._rounding(level),
            )
            for level in self.levels[1:]
        ]
        return remaining_bias(corrections)

    def _rounding(self, level: Level) -> float:
        return self._round_off * level.steps * abs(level.fine_mean)

    @property
    def _growing(self) -> bool:
        """Whether the last correction exceeds the one before it, beyond noise and round-off."""
        before, last = self.levels[-2:]
        noise = math.sqrt(before.variance / before.samples + last.variance / last.samples)
        return abs(last.mean) - abs(before.mean) > 4 * noise + self._rounding(last)

    @property
    def error(self) -> float:
        """The estimated root-mean-square error."""
        return math.hypot(self.standard_error, self.bias)

    @property
    def converged(self) -> bool:
        return self.error <= self.rmse

    @property
    def cost(self) -> int:
        """The particle-steps of all levels."""
        return sum(level.cost for level in self.levels)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the reader of `estimate` must know, in sentences."""
        if self._growing:
            return (
                f"The budget ended after {self.cost:.3g} particle-steps, while the corrections "
                "were still growing, so the estimate may be far off. The steps do not yet resolve "
                "the dynamics: raise steps and budget, or choose another scheme.",
            )
        if self.bias == math.inf:
            return (
                f"The budget ended after {self.cost:.3g} particle-steps, while the corrections "
                "were hardly falling, so the estimate may be far off. Raise particles, steps and "
                "budget, and check that the functional has a limit as N grows.",
            )
        if not self.converged:
            return (
                f"The budget ended after {self.cost:.3g} particle-steps, at an estimated error of "
                f"{self.error:.3g} (bias {self.bias:.3g}) where {self.rmse:.3g} was requested. "
                "Raise budget or rmse.",
            )
        if self.error == 0:
            return (
                "Every sample had the same value. If the functional counts a rare event, none "
                "occurred and the error estimate is too low: use more particles.",
            )
        return ()

    def table(self) -> list[Row]:
        """One row for each level."""
        return [{**asdict(level), "cost": level.cost} for level in self.levels]

    def __str__(self) -> str:
        summary = f"estimate {self.estimate:.6g} with an error of about {self.error:.2g}"
        return "\n".join([format_table(self.table()), summary, *self.notes])


def _variances(levels: Sequence[Level]) -> list[float]:
    """Few samples can miss most of a variance, so theirs may fall by at most 8 a level.

    A level whose corrections were all equal may have missed a rare event, however many they were.
    """
    variances = [level.variance for level in levels]
    for k in range(1, len(levels)):
        if variances[k] == 0:
            variances[k] = variances[k - 1] / 4
        elif k > 1 and levels[k].samples < PILOT[0]:
            variances[k] = max(variances[k], variances[k - 1] / 8)
    return variances


def next_samples(result: MultilevelEstimate, budget: float) -> list[int]:
    """How many samples to add to each level, or to a new last one; none at the aim or `budget`.

    The target falls at most fourfold a round. Variances thus settle before much is spent on them,
    and bias and noise are in balance whenever the budget ends.
    """
    levels, remaining = result.levels, budget - result.cost
    if result.error <= MARGIN * result.rmse:
        return []
    aim = max(MARGIN * result.rmse, result.error / 4)
    allowed = (1 - BIAS_SHARE) * aim**2
    if result._bias.slow and result.bias**2 <= SLOW_BIAS_SHARE * aim**2:
        allowed = min(allowed, aim**2 - result.bias**2)
    elif result.standard_error**2 <= allowed or result.bias > result.standard_error:
        return _against_bias(result, remaining)
    # The cost at a given variance is least with samples proportional to sqrt(variance / cost).
    # Aiming a little lower spares rounds that would add a handful of samples.
    pairs = list(zip(_variances(levels), levels, strict=True))
    scale = 1.1 * sum(math.sqrt(v * level.sample_cost) for v, level in pairs) / allowed
    extra = [
        max(math.ceil(scale * math.sqrt(v / level.sample_cost)) - level.samples, 0)
        for v, level in pairs
    ]
    cost = sum(count * level.sample_cost for count, level in zip(extra, levels, strict=True))
    return [int(count * min(remaining / cost, 1.0)) for count in extra]


def _against_bias(result: MultilevelEstimate, remaining: float) -> list[int]:
    """A new level if the bias is clear, and else more samples on the levels that estimate it."""
    levels, bias = result.levels, result._bias

    def affordable(wanted: Sequence[int], new: int) -> list[int]:
        """The samples that bring the levels, from the last one down, to the `wanted` numbers."""
        extra = [0] * len(levels)
        for level, count in zip(levels[:0:-1], wanted, strict=False):
            extra[level.level] = max(count - level.samples, 0)
        cost = sum(count * level.sample_cost for count, level in zip(extra, levels, strict=True))
        cost += new * levels[-1].finer().sample_cost
        return extra + [new] * bool(new) if cost <= remaining else []

    if bias.size > CLEAR * bias.noise:
        return affordable(SUPPORT if bias.slow else (), FEWEST) or affordable((), FEWEST)
    return affordable([2 * level.samples for level in levels[:-4:-1]], 0)
