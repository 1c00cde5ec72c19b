"""Moments against step size, where a blow-up is a result and not an error."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Unpack

import torch
from torch import Tensor

from torchmv.arguments import finite
from torchmv.coefficients.constants import moving
from torchmv.drawing.curve import Curve
from torchmv.errors import AccuracyWarning, DivergenceError
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.schemes.stepper import Stepper
from torchmv.solver.hooks.review import coarse_on_purpose
from torchmv.studies.arguments import nested_steps
from torchmv.studies.baselines import with_and_without_taming
from torchmv.studies.ensemble import Ensemble, Options, batches, replica_count
from torchmv.studies.initial import Initial
from torchmv.studies.orders import Study, describe_order, describe_range, jackknife
from torchmv.tables import Row, format_table, html_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchmv.drawing.panels import Panels, Target

# A peak that is this many times the one on the finest grid is reported as an explosion.
EXPLOSION = 1e4


@dataclass(frozen=True, eq=False)
class Moments:
    """One scheme's empirical moments (1/N) sum |Y|^p, of shape (replicas, steps).

    `final` is at t1 and `peak` is the largest on the grid. Both are infinite for a replica that
    diverged, or whose moment overflows.
    """

    steps: tuple[int, ...]
    final: Tensor = field(repr=False)
    peak: Tensor = field(repr=False)

    @property
    def diverged(self) -> tuple[int, ...]:
        """How many replicas diverged, for each number of steps."""
        return tuple(self.final.isinf().sum(0).tolist())

    @property
    def changes(self) -> Study | None:
        """The final moment's change from each grid to the next, past the last divergence."""
        first = max((k + 1 for k, count in enumerate(self.diverged) if count), default=0)
        if len(self.steps) - first < 2:
            return None
        changes = self.final[:, first:].diff().abs()
        return Study("steps", self.steps[first + 1 :], changes, _quantity="change of the moment")

    def table(self) -> list[Row]:
        """Average over all replicas, since leaving out diverged ones would hide the instability."""
        scale = self.final.amax(0).clamp_min(torch.finfo(self.final.dtype).tiny)
        _, half = jackknife(lambda mean: mean, self.final / scale)
        mean, half = self.final.mean(0), half * scale
        columns = {
            "steps": self.steps,
            "diverged": self.diverged,
            "moment": mean.tolist(),
            "moment_low": (mean - half).clamp_min(0.0).tolist(),
            "moment_high": (mean + half).tolist(),
            "peak": self.peak.mean(0).tolist(),
        }
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def _repr_html_(self) -> str:
        return html_table(self.table(), f"Moments from {len(self.final)} replicas")


@dataclass(frozen=True, eq=False)
class Stability:
    """The `Moments` of each scheme, by name. `stability["tamed"]` is `schemes["tamed"]`."""

    schemes: Mapping[str, Moments]
    p: float

    def __getitem__(self, name: str) -> Moments:
        return self.schemes[name]

    @property
    def notes(self) -> tuple[str, ...]:
        notes = []
        for name, moments in self.schemes.items():
            lost = zip(moments.steps, moments.diverged, strict=True)
            if counts := [f"{count} at {steps} steps" for steps, count in lost if count]:
                total = len(moments.final)
                notes.append(f"Of {total} replicas, these diverged ({name}): {', '.join(counts)}.")
            peaks = moments.peak.mean(0).tolist()
            pairs = zip(moments.steps, peaks, strict=True)
            if huge := [str(n) for n, peak in pairs if EXPLOSION * peaks[-1] < peak < math.inf]:
                notes.append(
                    f"At {', '.join(huge)} steps the moment explodes without overflowing "
                    f"({name}): it exceeds {EXPLOSION:g} times its peak on the finest grid."
                )
        return tuple(notes)

    def table(self) -> list[Row]:
        """One row for each scheme and number of steps."""
        schemes = self.schemes.items()
        return [{"scheme": name, **row} for name, each in schemes for row in each.table()]

    def plot(self, ax: "Target" = None) -> "Figure":
        """Draw the moments, the diverged replicas, and how the first scheme's moment settles.

        Without `ax`, this makes a new pyplot figure. One Axes receives the moments alone, and a
        sequence of three receives all panels. The result is the Matplotlib figure.
        """
        return moment_panels(self).plot(ax)

    def __str__(self) -> str:
        return "\n".join([format_table(self.table()), *self.notes])

    def __repr__(self) -> str:
        names = ", ".join(map(repr, self.schemes))
        return "\n".join([f"<Stability of {names}: {self._summary}>", *self.notes])

    def _repr_html_(self) -> str:
        return html_table(self.table(), self._summary, self.notes)

    @property
    def _summary(self) -> str:
        first = next(iter(self.schemes.values()))
        steps = describe_range(first.steps)
        return f"E |X|^{self.p:g} at {steps} steps from {len(first.final)} replicas"


def last_changes(moments: Moments) -> Study | None:
    """The last four `changes`. The coarse grids provoke a blow-up, and say nothing of an order."""
    changes = moments.changes
    return changes and changes.between(changes.sizes[-4:][0])


def moment_curve(moments: Moments, p: float) -> Curve:
    rows = moments.table()
    y, low, high = ([row[key] for row in rows] for key in ("moment", "moment_low", "moment_high"))
    return Curve(moments.steps, y, "steps", f"E |X|^{p:g} at the final time", low, high)


def moment_panels(result: Stability) -> "Panels":
    """The figure of `result`, for its `plot` and for the command."""
    from torchmv.drawing.stability import stability_panels

    curves = {name: moment_curve(each, result.p) for name, each in result.schemes.items()}
    diverged = {name: each.diverged for name, each in result.schemes.items()}
    first = next(iter(result.schemes.values()))
    changes = last_changes(first)
    fit = {describe_order(changes): changes.curve()} if changes else {}
    return stability_panels(curves, diverged, len(first.final), fit)


def stability(
    stepper: Stepper | Mapping[str, Stepper],
    initial: Initial,
    *,
    t1: float,
    steps: Sequence[int] = (4, 8, 16, 32, 64, 128, 256, 512),
    particles: int | None = None,
    replicas: int | None = None,
    p: float = 2.0,
    **options: Unpack[Options],
) -> Stability:
    """Measure E |Y|^p for each number of `steps` on one path, and count the replicas that diverge.

    One stepper is run "tamed" and "untamed", or beside plain Euler if it takes no taming. A mapping
    from names to steppers compares just those. `initial` and `options` are as in `convergence`.
    `result[name]` has the moments `final` and `peak`, of shape (replicas, len(steps)).

    Example:
        >>> import torchmv as mv
        >>> stepper = mv.Euler(mv.models.Example1())
        >>> result = mv.stability(stepper, 20.0, t1=1.0, steps=(8, 16), particles=4, replicas=2)
        >>> result["untamed"].diverged, result["tamed"].diverged
        ((2, 2), (0, 0))
    """
    steps, p = nested_steps(steps), finite("p", p, minimum=1)
    if isinstance(stepper, Mapping) and not stepper:
        raise ValueError("stepper must be a scheme or a mapping from names to schemes, got {}")
    first = next(iter(stepper.values())) if isinstance(stepper, Mapping) else stepper
    ensemble = Ensemble.of(first, initial, t1, options, resample=False)
    schemes = stepper if isinstance(stepper, Mapping) else with_and_without_taming(stepper)
    particles = ensemble.system_size(particles)
    replicas = replica_count(replicas, particles, 2**13)
    groups = batches(range(replicas), particles)
    draws = len(steps) * steps[-1]
    ensemble = ensemble.for_workload(draws * len(groups), draws * particles * replicas)
    settings = {"steps": steps, "particles": particles, "replicas": replicas, "p": p}
    progress = ensemble.progress("stability", *schemes.values(), **settings)

    def moment(mu: EmpiricalMeasure) -> Tensor:
        states = moving(first.model, mu.local_atoms)
        # A float32 moment of states in real units could underflow, or overflow like a divergence.
        norms = torch.linalg.vector_norm(states, dim=-1, keepdim=True, dtype=torch.float64)
        return mu.expect(lambda _: norms**p)

    def moments(scheme: Ensemble, count: int, group: range, x0: Tensor | None = None) -> Tensor:
        """Final and peak moments (replicas, 2). Diverging replicas are found by bisection."""
        x0 = ensemble.start(group, particles) if x0 is None else x0
        path = ensemble.path(group, steps[-1])
        try:
            solution = scheme.solve(x0, path, count, observables={"m": moment})
        except DivergenceError:
            if len(group) == 1:
                return x0.new_full((1, 2), math.inf, dtype=torch.float64)
            sides = slice(len(group) // 2), slice(len(group) // 2, None)
            return torch.cat([moments(scheme, count, group[side], x0[side]) for side in sides])
        values = solution.observables["m"].flatten(1)
        peak = values.amax(0)
        return torch.stack([values[-1], peak], -1).where(peak.isfinite()[:, None], math.inf)

    def measure(name: str) -> Moments:
        scheme = replace(ensemble, stepper=schemes[name])
        each = [progress.compute(f"{name}, {n} steps", groups, moments, scheme, n) for n in steps]
        return Moments(steps, *torch.stack(each, 1).unbind(-1))

    # This study takes steps that are too coarse on purpose, so it gives no accuracy warnings.
    with coarse_on_purpose(), warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        return Stability({name: measure(name) for name in schemes}, p)
