"""`mv.chaos` as an experiment of the command."""

from dataclasses import dataclass

from torchmv.experiments.run import Outcome, Run
from torchmv.experiments.study import Settings, publish, study_options
from torchmv.studies.arguments import halvings
from torchmv.studies.chaos import chaos


@dataclass(frozen=True)
class ChaosExperiment(Settings):
    """`experiment=chaos`: `levels` systems that double up to the run's `particles`."""

    def __call__(self, run: Run) -> Outcome:
        study = chaos(
            run.stepper,
            run.initial,
            t1=run.t1,
            particles=halvings("particles", run.particles, self.levels, even=True),
            steps=run.steps,
            replicas=self.replicas,
            p=self.p,
            **study_options(run),
        )
        return publish(run, "chaos", study, "distance from the two halves")
