"""A study as an experiment of the command: its settings in, its table and figure out."""

from dataclasses import dataclass
from typing import Any

from torchmv.arguments import integer
from torchmv.experiments.run import Outcome, Run
from torchmv.reporting.result import Curve
from torchmv.studies.arguments import norm_exponent
from torchmv.studies.ensemble import Options
from torchmv.studies.orders import Study, describe_order


@dataclass(frozen=True)
class Settings:
    """The keys under `experiment` that the studies with a fitted order share."""

    levels: int = 5
    replicas: int | None = None
    p: float = 2.0

    def __post_init__(self) -> None:
        integer("levels", self.levels, 2)
        if self.replicas is not None:
            integer("replicas", self.replicas)
        norm_exponent(self.p)


def study_options(run: Run) -> Options:
    return {
        "t0": run.t0,
        "seed": run.seed,
        "levy_area": run.levy_area,
        "levy_tolerance": run.levy_tolerance,
        "dim": run.dim,
        "dtype": run.dtype,
        "device": run.device,
        "compile": run.compile,
        "checkpoint": run.checkpoint,
    }


def error_curve(study: Study, quantity: str) -> Curve:
    low, high = zip(*study.error_bars, strict=True)
    norm = "RMS" if study.p == 2 else f"L^{study.p:g}"
    return Curve(study.sizes, study.errors, study.variable, f"{norm} {quantity}", low, high)


def order_metrics(study: Study | None) -> dict[str, Any]:
    if study is None:
        return {"order": None, "order_low": None, "order_high": None, "asymptotic": False}
    low, high = study.interval
    return {
        "order": study.order,
        "order_low": low,
        "order_high": high,
        "asymptotic": study.asymptotic,
    }


def fitted_curve(study: Study, quantity: str) -> dict[str, Curve]:
    """The error curve under a legend that gives its order."""
    return {describe_order(study): error_curve(study, quantity)}


def publish(run: Run, name: str, study: Study, quantity: str) -> Outcome:
    """Write `<name>.csv`, `<name>.png` and scalars whose step is the study's size."""
    from torchmv.reporting.orders import error_figure

    rows = study.table()
    run.report.table(name, rows)
    for size, row in zip(study.sizes, rows, strict=True):
        tags = {f"{name}/{key}": value for key, value in row.items() if key != study.variable}
        run.report.scalars(tags, size)
    run.report.figure(name, error_figure(fitted_curve(study, quantity), run.title))
    metrics = {**order_metrics(study), "error": study.errors[-1], "replicas": study.replicas}
    return Outcome(metrics, error_curve(study, quantity), study.notes)
