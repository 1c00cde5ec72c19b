"""`mv.lions_decay` as an experiment of the command."""

from torchmv.experiments.run import Outcome, Run
from torchmv.experiments.study import StudyKeys, doubling, report_order, run_study
from torchmv.studies.lions_decay import lions_decay


class LionsDecayExperiment(StudyKeys):
    """`experiment=lions_decay`: `levels` systems that double up to the run's `particles`."""

    def __call__(self, run: Run) -> Outcome:
        sizes = doubling("particles", run.particles, self.levels)
        study = run_study(lions_decay, run, particles=sizes, replicas=self.replicas, p=self.p)
        return report_order(run, "lions_decay", study)
