"""`mv.lions_decay` as an experiment of the command."""

from dataclasses import dataclass

from torchmv.experiments.run import Outcome, Run
from torchmv.experiments.study import Settings, publish, study_options
from torchmv.studies.arguments import halvings
from torchmv.studies.lions_decay import lions_decay


@dataclass(frozen=True)
class LionsDecayExperiment(Settings):
    """`experiment=lions_decay`: `levels` systems that double up to the run's `particles`."""

    def __call__(self, run: Run) -> Outcome:
        study = lions_decay(
            run.stepper,
            run.initial,
            t1=run.t1,
            particles=halvings("particles", run.particles, self.levels),
            steps=run.steps,
            replicas=self.replicas,
            p=self.p,
            **study_options(run),
        )
        return publish(run, "lions_decay", study, "distance from the full scheme")
