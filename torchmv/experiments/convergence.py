"""`mv.convergence` as an experiment of the command."""

from dataclasses import dataclass

from torchmv.experiments.run import Outcome, Run
from torchmv.experiments.study import StudyKeys, doubling, report_order, run_study
from torchmv.studies.convergence import Over, Reference, check_reference, convergence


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
        StudyKeys(self.levels, self.replicas, self.p)  # checks these three
        check_reference(self.reference, self.refinement, self.over)

    def __call__(self, run: Run) -> Outcome:
        halved = self.reference in ("auto", "previous")
        steps = doubling("steps", run.steps, self.levels, even=halved)
        keys = ("replicas", "reference", "refinement", "over", "p")
        study = run_study(convergence, run, steps=steps, **{k: getattr(self, k) for k in keys})
        return report_order(run, "convergence", study)
