"""`mv.stability` as an experiment of the command."""

import math
from dataclasses import dataclass

from torchmv.experiments.run import Outcome, Run
from torchmv.experiments.study import StudyKeys, doubling, order_metrics, run_study
from torchmv.studies.stability import (
    Moments,
    Stability,
    last_changes,
    moment_curve,
    moment_panels,
    stability,
)


@dataclass(frozen=True)
class StabilityExperiment(StudyKeys):
    """`experiment=stability`: `levels` grids that double up to the run's `steps`.

    The metrics are those of the run's own scheme; `order` is that of its last four `changes`.
    """

    levels: int = 8

    def __call__(self, run: Run) -> Outcome:
        steps = doubling("steps", run.steps, self.levels)
        result: Stability = run_study(stability, run, steps=steps, replicas=self.replicas, p=self.p)
        run.report.table("stability", result.table())
        for row in result.table():
            shown = (key for key in ("moment", "peak", "diverged") if math.isfinite(row[key]))
            tags = {f"stability/{row['scheme']}/{key}": row[key] for key in shown}
            run.report.scalars(tags, row["steps"])

        run.report.figure("stability", moment_panels(result).figure(run.title))
        # Stored pickles name `Moments` and `Stability` by this module's path.
        own: Moments = next(iter(result.schemes.values()))
        changes, replicas = last_changes(own), len(own.final)
        metrics = order_metrics(changes) | {"moment": own.table()[-1]["moment"]}
        metrics |= {"diverged_levels": sum(map(bool, own.diverged)), "replicas": replicas}
        notes = (*result.notes, *(changes.notes if changes else ()))
        return Outcome(metrics, moment_curve(own, self.p), notes)
