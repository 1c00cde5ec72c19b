"""`mv.convergence` as an experiment of the command."""

from dataclasses import dataclass

from torchmv.arguments import integer
from torchmv.experiments.run import Outcome, Run
from torchmv.experiments.study import publish, study_options
from torchmv.studies.arguments import halvings
from torchmv.studies.convergence import Over, Reference, _check, convergence
from torchmv.studies.ensemble import (
    replica_count,
)


@dataclass(frozen=True)
class ConvergenceExperiment:
    """`experiment=convergence`: `levels` grids that double up to the run's `steps`."""

    levels: int = 6
    replicas: int | None = None
    reference: Reference = "auto"
    refinement: int = 8
    over: Over = "final"
    p: float = 2.0

    def __post_init__(self) -> None:
        integer("levels", self.levels, 2)
        replica_count(self.replicas, 1, 1)
        _check(self.reference, self.refinement, self.over, self.p)

    def __call__(self, run: Run) -> Outcome:
        halved = self.reference in ("auto", "previous")
        study = convergence(
            run.stepper,
            run.initial,
            t1=run.t1,
            steps=halvings("steps", run.steps, self.levels, even=halved),
            particles=run.particles,
            replicas=self.replicas,
            reference=self.reference,
            refinement=self.refinement,
            over=self.over,
            p=self.p,
            **study_options(run),
        )
        grid = "half the steps" if halved else "a fine grid"
        other = "the exact solution" if callable(self.reference) else grid
        quantity = "largest error" if self.over == "sup" else "error"
        return publish(run, "convergence", study, f"{quantity} against {other}")
