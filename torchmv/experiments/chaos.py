"""`mv.chaos` as an experiment of the command."""

from torchmv.experiments.run import Outcome, Run
from torchmv.experiments.study import StudyKeys, doubling, report_order, run_study
from torchmv.studies.chaos import chaos


class ChaosExperiment(StudyKeys):
    """`experiment=chaos`: `levels` systems that double up to the run's `particles`."""

    def __call__(self, run: Run) -> Outcome:
        sizes = doubling("particles", run.particles, self.levels, even=True)
        study = run_study(chaos, run, particles=sizes, replicas=self.replicas, p=self.p)
        return report_order(run, "chaos", study)
