"""`mv.stability` as an experiment of the command."""

import math
from dataclasses import dataclass

from torchmv.experiments.run import Outcome, Run
from torchmv.experiments.study import StudyKeys, doubling, fit_curve, order_metrics, run_study
from torchmv.reporting.result import Curve
from torchmv.studies.stability import Moments, Stability, stability  # old pickles name both here


@dataclass(frozen=True)
class StabilityExperiment(StudyKeys):
    """`experiment=stability`: `levels` grids that double up to the run's `steps`.

    The metrics are those of the run's own scheme; `order` is that of its last four `changes`.
    """

    levels: int = 8

    def __call__(self, run: Run) -> Outcome:
        from torchmv.reporting.stability import stability_figure

        steps = doubling("steps", run.steps, self.levels)
        result: Stability = run_study(stability, run, steps=steps, replicas=self.replicas, p=self.p)
        run.report.table("stability", result.table())
        for row in result.table():
            shown = (key for key in ("moment", "peak", "diverged") if math.isfinite(row[key]))
            tags = {f"stability/{row['scheme']}/{key}": row[key] for key in shown}
            run.report.scalars(tags, row["steps"])

        curves = {name: _moment_curve(each, self.p) for name, each in result.schemes.items()}
        diverged = {name: each.diverged for name, each in result.schemes.items()}
        own = next(iter(result.schemes.values()))
        changes, replicas = own.changes, len(own.final)
        # The coarse grids are there to provoke a blow-up, and say nothing about an order.
        changes = changes and changes.between(changes.sizes[-4:][0])
        fit = fit_curve(changes, "change of the moment") if changes else {}
        run.report.figure("stability", stability_figure(curves, diverged, replicas, fit, run.title))
        metrics = order_metrics(changes) | {"moment": own.table()[-1]["moment"]}
        metrics |= {"diverged_levels": sum(map(bool, own.diverged)), "replicas": replicas}
        notes = (*result.notes, *(changes.notes if changes else ()))
        return Outcome(metrics, next(iter(curves.values())), notes)


def _moment_curve(moments: Moments, p: float) -> Curve:
    rows = moments.table()
    y, low, high = ([row[key] for row in rows] for key in ("moment", "moment_low", "moment_high"))
    return Curve(moments.steps, y, "steps", f"E |X|^{p:g} at the final time", low, high)
