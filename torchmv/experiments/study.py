"""What the adapters of the studies share: calling a study, and reporting a fitted order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from torchmv.arguments import finite, integer
from torchmv.drawing.curve import Curve
from torchmv.experiments.run import Outcome, Run
from torchmv.studies.ensemble import Options
from torchmv.studies.orders import Study, study_panels

T = TypeVar("T")


@dataclass(frozen=True)
class StudyKeys:
    """The keys under `experiment` that the studies with a fitted order share."""

    levels: int = 5
    replicas: int | None = None
    p: float = 2.0

    def __post_init__(self) -> None:
        integer("levels", self.levels, 2)
        if self.replicas is not None:
            integer("replicas", self.replicas)
        finite("p", self.p, minimum=1)


def run_study(study: Callable[..., T], run: Run, **arguments: Any) -> T:
    """Call `study` with `arguments`, and take its other settings from `run`."""
    settings = run.options(("t1", "particles", "steps", *Options.__annotations__))
    return study(run.stepper, run.initial, **settings | arguments)


def doubling(name: str, largest: int, levels: int, *, even: bool = False) -> list[int]:
    """Return `levels` sizes that double up to `largest`, which is the value of the key `name`."""
    unit = 2 ** (levels - 1 + even)
    if largest % unit:
        raise ValueError(
            f"{name} must be a multiple of {unit} for experiment.levels={levels}, got {largest}; "
            f"use {name}={-(-largest // unit) * unit} or fewer levels"
        )
    return [largest >> k for k in reversed(range(levels))]


def error_curve(study: Study, quantity: str) -> Curve:
    """The curve of `study`, with another name for what its errors measure."""
    return replace(study, _quantity=quantity).curve()


def order_metrics(study: Study | None) -> dict[str, Any]:
    order, low, high = (study.order, *study.interval) if study else (None, None, None)
    asymptotic = study is not None and study.asymptotic
    return {"order": order, "order_low": low, "order_high": high, "asymptotic": asymptotic}


def report_order(run: Run, name: str, study: Study) -> Outcome:
    """Write `<name>.csv`, `<name>.png` and scalars whose step is the study's size."""
    rows = study.table()
    run.report.table(name, rows)
    for size, row in zip(study.sizes, rows, strict=True):
        tags = {f"{name}/{key}": value for key, value in row.items() if key != study.variable}
        run.report.scalars(tags, size)
    run.report.figure(name, study_panels(study).figure(run.title))
    metrics = {**order_metrics(study), "error": study.errors[-1], "replicas": study.replicas}
    return Outcome(metrics, study.curve(), study.notes)
