"""Errors against a size, with error bars and a fitted order, from independent replicas."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchmv.drawing.curve import Curve
from torchmv.tables import Row, format_table, html_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchmv.drawing.panels import Panels, Target

CONFIDENCE = 0.95
# Orders closer than this count as equal, since the orders of interest are 1/2 apart.
ORDER_RESOLUTION = 0.1
# A slower fall is a plateau, such as that of errors as large as the solution itself.
LEAST_ORDER = 0.2


def student_quantile(freedom: int) -> float:
    """The t with P(|T| < t) = CONFIDENCE for Student's law.

    With T = sqrt(freedom) tan(a), the angle a has a density proportional to cos(a)^(freedom - 1).
    """
    cells = 2**16
    width = min(math.pi / 2, 12 / math.sqrt(freedom)) / cells
    angles = width * (torch.arange(cells, dtype=torch.float64, device="cpu") + 0.5)
    mass = (angles.cos() ** (freedom - 1)).cumsum(0)
    return math.sqrt(freedom) * math.tan(angles[(mass < CONFIDENCE * mass[-1]).sum()])


def jackknife(statistic: Callable[[Tensor], Tensor], samples: Tensor) -> tuple[Tensor, Tensor]:
    """`statistic` of the mean of (R, L) samples, and the half-width of its confidence interval.

    Whole rows are left out in turn, so the L columns may depend on each other in any way.
    The half-width is NaN for a single row.
    """
    count = len(samples)
    estimate = statistic(samples.mean(0))
    if count == 1:
        return estimate, torch.full_like(estimate, math.nan)
    # Sums from both ends, since "total minus row" cancels when one row dominates.
    zero = torch.zeros_like(samples[:1])
    before = torch.cat([zero, samples[:-1].cumsum(0)])
    after = torch.cat([samples[1:].flip(0).cumsum(0).flip(0), zero])
    left_out = statistic((before + after) / (count - 1))
    variance = (count - 1) * (left_out - left_out.mean(0)).square().mean(0)
    return estimate, student_quantile(count - 1) * variance.sqrt()


@dataclass(frozen=True, eq=False)
class Study:
    """L^p errors at increasing `sizes`, which count `variable`: "steps" or "particles".

    `samples` is (replicas, sizes): each replica's L^p norm of the error over its particles.
    Intervals have 95% confidence.
    """

    variable: str
    sizes: tuple[int, ...]
    samples: Tensor = field(repr=False)
    p: float = 2.0
    # The errors that inaccurate Lévy areas may add, and whether `samples` include them.
    _from_areas: Tensor | None = field(default=None, kw_only=True, repr=False)
    _includes_areas: bool = field(default=False, kw_only=True, repr=False)
    # What the errors measure, for the label of a figure.
    _quantity: str = field(default="error", kw_only=True, repr=False)

    @property
    def replicas(self) -> int:
        return len(self.samples)

    @property
    def errors(self) -> tuple[float, ...]:
        """The L^p norm over particles and replicas, for each size."""
        return tuple(self._log_errors(self._powers.mean(0)).exp().tolist())

    @property
    def error_bars(self) -> tuple[tuple[float, float], ...]:
        """The confidence interval of each error."""
        centre, half = jackknife(self._log_errors, self._powers)
        half = half.where(centre.isfinite(), 0.0)
        bounds = torch.stack([centre - half, centre + half], -1).exp()
        return tuple((low, high) for low, high in bounds.tolist())

    @property
    def order(self) -> float:
        """Minus the least-squares slope of log error on log size; NaN if there is none."""
        return self._fit(self._order)[0]

    @property
    def interval(self) -> tuple[float, float]:
        """The confidence interval of `order`. It covers sampling error, not curvature."""
        order, half = self._fit(self._order)
        return order - half, order + half

    @property
    def asymptotic(self) -> bool:
        """Whether three or more errors fall along a line, as far as the replicas can tell.

        It is also False if inaccurate Lévy areas add an error that falls more slowly, or if the
        order's interval is too wide to tell whole orders apart.
        """
        low, high = self.interval
        if self.replicas >= 8 and high - low > 1:
            return False
        areas = self._areas
        if areas is not None and not areas.order > self.order - ORDER_RESOLUTION:
            return False
        return self._straight

    @property
    def notes(self) -> tuple[str, ...]:
        """Caveats on `order`, as sentences."""
        return tuple(filter(None, (self._area_note(), self._regime_note(), self._sampling_note())))

    def between(self, smallest: int, largest: int | None = None) -> "Study":
        """The same study on the sizes from `smallest` to `largest`, to fit part of the range."""
        kept = [k for k, size in enumerate(self.sizes) if smallest <= size <= (largest or size)]
        if not kept:
            raise ValueError(f"none of the sizes {self.sizes} is between {smallest} and {largest}")
        sizes = tuple(self.sizes[k] for k in kept)
        areas = None if self._from_areas is None else self._from_areas[:, kept]
        return replace(self, sizes=sizes, samples=self.samples[:, kept], _from_areas=areas)

    def table(self) -> list[Row]:
        """One row for each size."""
        rows = zip(self.sizes, self.errors, self.error_bars, strict=True)
        return [
            {self.variable: size, "error": error, "error_low": low, "error_high": high}
            for size, error, (low, high) in rows
        ]

    def curve(self) -> Curve:
        """The errors and their intervals, with the labels of their axes."""
        low, high = zip(*self.error_bars, strict=True)
        norm = "RMS" if self.p == 2 else f"L^{self.p:g}"
        return Curve(self.sizes, self.errors, self.variable, f"{norm} {self._quantity}", low, high)

    def plot(self, ax: "Target" = None, *, label: str | None = None) -> "Figure":
        """Draw the errors on log-log axes, with their intervals and slopes of order 1/2 and 1.

        This draws on `ax` or on a new pyplot figure, and returns the Matplotlib figure. Several
        studies can share one Axes, where `label` names each in the legend.
        """
        return study_panels(self, label).plot(ax)

    def __str__(self) -> str:
        return "\n".join([format_table(self.table()), self._summary, *self.notes])

    def __repr__(self) -> str:
        sizes = f"{describe_range(self.sizes)} {self.variable}"
        return "\n".join([f"<Study of {sizes}: {self._summary}>", *self.notes])

    def _repr_html_(self) -> str:
        return html_table(self.table(), f"{self.curve().ylabel}: {self._summary}", self.notes)

    @property
    def _summary(self) -> str:
        return f"{describe_order(self)} from {self.replicas} replicas"

    @property
    def _straight(self) -> bool:
        return len(self.sizes) > 2 and self.order > LEAST_ORDER and not self._bends()

    @property
    def _areas(self) -> "Study | None":
        if self._from_areas is None or not self._from_areas.any():
            return None
        return Study(self.variable, self.sizes, self._from_areas, self.p)

    @property
    def _scale(self) -> Tensor:
        return self.samples.amax(0).clamp_min(torch.finfo(self.samples.dtype).tiny)

    @property
    def _powers(self) -> Tensor:
        return (self.samples / self._scale) ** self.p

    def _log_errors(self, powers: Tensor) -> Tensor:
        return powers.log() / self.p + self._scale.log()

    def _order(self, powers: Tensor, part: slice = slice(None)) -> Tensor:
        x = powers.new_tensor(self.sizes[part]).log()
        x = x - x.mean()
        return -(self._log_errors(powers)[..., part] @ x) / (x @ x)

    def _fit(self, statistic: Callable[[Tensor], Tensor]) -> tuple[float, float]:
        if len(self.sizes) < 2 or min(self.errors) == 0:
            return math.nan, math.nan
        estimate, half = jackknife(statistic, self._powers)
        return float(estimate), float(half)

    def _half_orders(self, powers: Tensor) -> Tensor:
        """The orders over the smaller and the larger sizes; an odd middle belongs to both."""
        count = len(self.sizes)
        parts = slice((count + 1) // 2), slice(count // 2, None)
        return torch.stack([self._order(powers, part) for part in parts])

    def _bends(self) -> bool:
        bend, half = self._fit(lambda powers: self._half_orders(powers).diff(dim=0)[0])
        return abs(bend) > ORDER_RESOLUTION and not abs(bend) <= half

    def _area_note(self) -> str | None:
        if (areas := self._areas) is None:
            return None
        size, error = self.sizes[-1], areas.errors[-1]
        order = "" if math.isnan(areas.order) else f", with order {areas.order:.2f}"
        errors = (
            "The errors include this."
            if self._includes_areas
            else "The errors leave this out, because it cancels between solves on one path; the "
            "default reference includes it."
        )
        return (
            "The Lévy areas are less accurate than the default tolerance asks. They may add an "
            f"error of {error:.2g} at {size} steps{order}. {errors} Use a levy_tolerance of at "
            "most 1; if it is that already, the path draws its areas wrongly."
        )

    def _regime_note(self) -> str | None:
        if min(self.errors) == 0:
            return (
                "No order is fitted, because some errors are zero or at the level of round-off: "
                "there, the two things compared coincide for this model."
            )
        if len(self.sizes) < 3:
            return f"Three or more numbers of {self.variable} are needed to judge the fit."
        if self._straight:
            return None
        first, last = self._half_orders(self._powers.mean(0)).tolist()
        if max(first, last) <= LEAST_ORDER or not self._bends():
            return (
                f"The errors hardly fall with the number of {self.variable}: either they are not "
                "yet in the asymptotic regime, or the two things compared have different limits."
            )
        return (
            f"The errors are not yet in the asymptotic regime: the order is {first:.2f} over the "
            f"first half of the range and {last:.2f} over the second. Use more {self.variable}."
        )

    def _sampling_note(self) -> str | None:
        if self.replicas == 1:
            return "One replica gives no error bars, since its particles are not independent."
        low, high = self.interval
        if math.isnan(self.order):
            return None
        # The largest power is 1, so a sum below 2 means that it outweighs all the others.
        if self.replicas >= 8 and self._powers.sum(0).min() < 2:
            return (
                "One replica carries more than half of an error, so the errors are heavy-tailed "
                "and the intervals may be too narrow. Use more replicas, or p = 1."
            )
        if high - low > 4 * ORDER_RESOLUTION:
            return "The order's interval is wide. Use more replicas."
        return None


def describe_order(study: Study) -> str:
    """Format the fitted order, as in "order 0.51 (0.48 to 0.54)"."""
    low, high = study.interval
    if math.isnan(study.order):
        return "no order"
    return f"order {study.order:.2f}" + ("" if math.isnan(low) else f" ({low:.2f} to {high:.2f})")


def describe_range(sizes: tuple[int, ...]) -> str:
    """Format increasing sizes, as in "8 to 128"."""
    return f"{sizes[0]} to {sizes[-1]}" if len(sizes) > 1 else str(sizes[0])


def study_panels(study: Study, label: str | None = None) -> "Panels":
    """The figure of `study`, for its `plot` and for the command."""
    from torchmv.drawing.orders import error_panels

    name = ("" if label is None else f"{label}: ") + describe_order(study)
    return error_panels({name: study.curve()})
