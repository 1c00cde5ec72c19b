"""The statistics of a multilevel estimate, and where its next samples should go."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from torch import Tensor

from torchmv.studies.mlmc_bias import Bias, Correction, remaining_bias
from torchmv.tables import Row, format_table, html_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchmv.drawing.panels import Target

# The first three levels start with these numbers of samples, and each later level with FEWEST.
PILOT = (128, 64, 32)
FEWEST = 8
# To extrapolate a slowly falling bias, the levels below a new one need this many samples.
SUPPORT = (24, 64, 128)
# A bias is clear once it exceeds this many of its own standard errors.
CLEAR = 2.0
# The part of the mean-square error that is left to the bias.
BIAS_SHARE = 0.25
# A slow bias may take more, because each further level costs fourfold and gains little.
SLOW_BIAS_SHARE = 0.85
# Stopping at the first low error estimate favours underestimates, so aim at this share of rmse.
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
        """The particle-steps of one sample: the system and, above level 0, its two halves."""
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
        """Pool with `count` more samples. `statistics` has a row for the correction and one for
        the functional, each with the mean and the sum of squared deviations from it.
        """
        total = self.samples + count

        def pooled(mean: float, variance: float, new: Sequence[float]) -> tuple[float, float]:
            shift = new[0] - mean
            squares = variance * max(self.samples - 1, 0) + new[1]
            squares += shift * shift * self.samples * count / total
            return mean + shift * count / total, squares / max(total - 1, 1)

        correction = pooled(self.mean, self.variance, statistics[0].tolist())
        fine = pooled(self.fine_mean, self.fine_variance, statistics[1].tolist())
        return Level(self.level, self.particles, self.steps, total, *correction, *fine)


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
        return math.hypot(self.extrapolation.size, self.extrapolation.noise)

    @cached_property
    def extrapolation(self) -> Bias:
        """The bias as extrapolated from the corrections, with its own standard error."""
        if self._growing:
            return Bias(math.inf)
        return remaining_bias([self._correction(level) for level in self.levels[1:]])

    def _correction(self, level: Level) -> Correction:
        deviations = math.sqrt(level.variance), math.sqrt(level.fine_variance)
        return Correction(level.mean, *deviations, level.samples, self._rounding(level))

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
        """Caveats on `estimate`, as sentences."""
        ended = f"The budget ended after {self.cost:.3g} particle-steps"
        if self._growing:
            return (
                f"{ended}, while the corrections were still growing, so the estimate may be far "
                "off. The steps do not yet resolve the dynamics: raise steps and budget, or "
                "choose another scheme.",
            )
        if self.bias == math.inf:
            return (
                f"{ended}, while the corrections were hardly falling, so the estimate may be far "
                "off. Raise particles, steps and budget, and check that the functional has a limit "
                "as N grows.",
            )
        if not self.converged:
            return (
                f"{ended}, at an estimated error of {self.error:.3g} (bias {self.bias:.3g}) where "
                f"{self.rmse:.3g} was requested. Raise budget or rmse.",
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

    def plot(self, ax: "Target" = None) -> "Figure":
        """Draw the corrections' means, their variances and the cost against the level.

        Without `ax`, this makes a new pyplot figure. One Axes receives the means alone, and a
        sequence of three receives all panels. The result is the Matplotlib figure.
        """
        from torchmv.drawing.multilevel import level_panels

        return level_panels(self.table()).plot(ax, self._summary)

    def __str__(self) -> str:
        return "\n".join([format_table(self.table()), self._summary, *self.notes])

    def __repr__(self) -> str:
        heading = f"<MultilevelEstimate from {len(self.levels)} levels: {self._summary}>"
        return "\n".join([heading, *self.notes])

    def _repr_html_(self) -> str:
        return html_table(self.table(), self._summary, self.notes)

    @property
    def _summary(self) -> str:
        return f"estimate {self.estimate:.6g} with an error of about {self.error:.2g}"


def _variances(levels: Sequence[Level]) -> list[float]:
    """The levels' variances, raised where the samples may have missed most of them.

    With few samples, a variance may fall by at most a factor 8 from the level before. A level whose
    corrections were all equal may have missed a rare event, however many samples it has.
    """
    variances = [level.variance for level in levels]
    for k in range(1, len(levels)):
        if variances[k] == 0:
            variances[k] = variances[k - 1] / 4
        elif k > 1 and levels[k].samples < PILOT[0]:
            variances[k] = max(variances[k], variances[k - 1] / 8)
    return variances


def cost_of(levels: Sequence[Level], samples: Sequence[int]) -> int:
    """The particle-steps that these numbers of samples take on these levels."""
    return sum(level.sample_cost * count for level, count in zip(levels, samples, strict=True))


def next_samples(result: MultilevelEstimate, budget: float) -> list[int]:
    """Decide how many samples to add to each level, and perhaps to a new last one.

    No samples are added once the error is low enough or the budget is spent. The target falls at
    most fourfold in a round, so that variances settle before much is spent on them, and bias and
    noise are in balance whenever the budget ends.
    """
    levels, remaining = result.levels, budget - result.cost
    if result.error <= MARGIN * result.rmse:
        return []
    aim = max(MARGIN * result.rmse, result.error / 4)
    allowed = (1 - BIAS_SHARE) * aim**2
    if result.extrapolation.slow and result.bias**2 <= SLOW_BIAS_SHARE * aim**2:
        allowed = min(allowed, aim**2 - result.bias**2)
    elif result.standard_error**2 <= allowed or result.bias > result.standard_error:
        return _reduce_bias(result, remaining)
    # The cost at a given variance is least with samples proportional to sqrt(variance / cost).
    # Aiming a little lower spares rounds that would add a handful of samples.
    pairs = list(zip(_variances(levels), levels, strict=True))
    scale = 1.1 * sum(math.sqrt(v * level.sample_cost) for v, level in pairs) / allowed
    wanted = [math.ceil(scale * math.sqrt(v / level.sample_cost)) for v, level in pairs]
    extra = [max(count - level.samples, 0) for count, level in zip(wanted, levels, strict=True)]
    return [int(count * min(remaining / cost_of(levels, extra), 1.0)) for count in extra]


def _reduce_bias(result: MultilevelEstimate, remaining: float) -> list[int]:
    """Add a level if the bias is clear, and otherwise sample the levels that estimate it."""
    levels, bias = result.levels, result.extrapolation

    def affordable(wanted: Sequence[int], new: int) -> list[int]:
        """Fill the levels up to `wanted`, from the last one down, or return [] if over budget."""
        extra = [0] * len(levels)
        for level, count in zip(levels[:0:-1], wanted, strict=False):
            extra[level.level] = max(count - level.samples, 0)
        cost = cost_of(levels, extra) + new * levels[-1].finer().sample_cost
        return extra + [new] * bool(new) if cost <= remaining else []

    if bias.size > CLEAR * bias.noise:
        return affordable(SUPPORT if bias.slow else (), FEWEST) or affordable((), FEWEST)
    return affordable([2 * level.samples for level in levels[:-4:-1]], 0)
