"""`mv.mlmc` as an experiment of the command."""

import warnings
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchmv.arguments import integer, positive
from torchmv.drawing.curve import Curve
from torchmv.experiments.run import Outcome, Run
from torchmv.experiments.study import run_study
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.studies.mlmc import Functional, MultilevelWarning, mlmc


@dataclass(frozen=True)
class _Statistic:
    """The mean, second moment or variance of one coordinate."""

    name: str
    coordinate: int

    def __call__(self, mu: EmpiricalMeasure) -> Tensor:
        if self.name == "second_moment":
            return mu.expect(torch.square)[..., self.coordinate]
        return (mu.mean() if self.name == "mean" else mu.var())[..., self.coordinate]


@dataclass(frozen=True)
class MultilevelExperiment:
    """`experiment=mlmc`. The run's `particles` and `steps` are those of the coarsest level."""

    rmse: float = 2e-3
    functional: Literal["mean", "second_moment", "variance"] | Functional = "mean"
    coordinate: int = 0
    budget: float = 1e10

    def __post_init__(self) -> None:
        positive("rmse", self.rmse)
        positive("budget", self.budget)
        integer("coordinate", self.coordinate, 0)
        names = ("mean", "second_moment", "variance")
        if not callable(self.functional) and self.functional not in names:
            raise ValueError(
                f"functional must be {', '.join(names)} or a function of mu, "
                f"got {self.functional!r}"
            )

    def __call__(self, run: Run) -> Outcome:
        from torchmv.drawing.multilevel import level_panels

        if self.coordinate >= run.dim:
            raise ValueError(
                f"experiment.coordinate must be below the dimension {run.dim}, "
                f"got {self.coordinate}"
            )
        given = self.functional
        functional = given if callable(given) else _Statistic(given, self.coordinate)
        # The outcome's notes repeat this warning.
        with warnings.catch_warnings(action="ignore", category=MultilevelWarning):
            result = run_study(mlmc, run, functional=functional, rmse=self.rmse, budget=self.budget)
        rows = result.table()
        run.report.table("mlmc", rows)
        for row in rows:
            tags = {f"mlmc/{key}": row[key] for key in ("mean", "variance", "samples", "cost")}
            run.report.scalars(tags, row["level"])
        title = f"{run.title}: {result.estimate:.6g}, error about {result.error:.2g}"
        run.report.figure("mlmc", level_panels(rows).figure(title))
        names = ("estimate", "error", "standard_error", "bias", "converged", "cost")
        metrics = {**{name: getattr(result, name) for name in names}, "levels": len(rows)}
        steps, variances = ([row[key] for row in rows[1:]] for key in ("steps", "variance"))
        curve = Curve(steps, variances, "steps", "variance of the correction")
        return Outcome(metrics, curve, result.notes)
