"""Regenerate the ten panels of the paper's section 4, and set its claims against measured rates.

    python scripts/reproduce_paper.py [--quick] [--output runs/paper]

Each curve has a checkpoint in the output folder, so a second call resumes or only redraws.
"""

import argparse
import math
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import torch

import torchmv as mv
from torchmv.drawing.orders import draw_errors
from torchmv.errors import AccuracyWarning
from torchmv.experiments.study import error_curve
from torchmv.models import Example1, Example2, Example3, Example4, Example5
from torchmv.reporting.figures import new_figure, save_figure
from torchmv.studies.orders import ORDER_RESOLUTION, Study
from torchmv.tables import write_csv

SCHEMES = {
    "tamed Euler": lambda model: mv.Euler(model, taming=mv.Taming()),
    "Scheme 1, no Lions": lambda model: mv.Milstein(model, taming=mv.Taming(), lions=False),
    "Scheme 2, no Lions": lambda model: mv.Milstein(model, taming=mv.Taming(2), lions=False),
    "Scheme 1, full": lambda model: mv.Milstein(model, taming=mv.Taming()),
}
EULER, SCHEME1, SCHEME2, FULL = SCHEMES


@dataclass(frozen=True)
class Line:
    """One curve. `claim` is the order that the paper states for it, if it states one."""

    label: str
    study: Callable[..., Study]
    model: mv.McKeanVlasovSDE
    scheme: str
    claim: float | None
    settings: dict = field(default_factory=dict)
    fit_from: int = 0


@dataclass(frozen=True)
class Panel:
    name: str
    title: str
    lines: list[Line]


def powers(first: int, last: int) -> list[int]:
    return [2**level for level in range(first, last + 1)]


def in_time(label, model, scheme, claim, particles, replicas, finest) -> Line:
    """Levels 4 to `finest`. Orders are asymptotic claims, so they are fitted on the last four.

    The paper claims the order of Scheme 2 only from 4096 steps.
    """
    settings = {"particles": particles, "replicas": replicas, "steps": powers(4, finest)}
    settings["reference"] = "previous"
    if scheme == FULL:  # areas multiply the work of a small system
        settings["compile"] = "prefer"
    fit_from = 4096 if scheme == SCHEME2 else 2 ** (finest - 3)
    return Line(label, mv.convergence, model, scheme, claim, settings, fit_from)


def with_and_without(prefix, model, particles, replicas, claim, without=SCHEME1) -> list[Line]:
    return [
        in_time(f"{prefix}{scheme}", model, scheme, order, particles, replicas, 12)
        for scheme, order in ((without, claim), (FULL, 1.0))
    ]


def lions_decay(name: str, number: int, model: mv.McKeanVlasovSDE) -> Panel:
    settings = {"particles": powers(2, 6), "replicas": 512}
    lines = [
        Line(f"M = {steps}", mv.lions_decay, model, FULL, 0.5, {**settings, "steps": steps})
        for steps in powers(4, 6)
    ]
    return Panel(name, f"Example {number}, tamed Euler against the full Scheme 1", lines)


def panels() -> list[Panel]:
    """The paper's settings. It gives neither its levels nor the three N of panel 3b."""
    first = [
        ("Example 1, tamed Euler = Scheme 1", Example1(), EULER, 1.0),
        (f"Example 1, {SCHEME2}", Example1(), SCHEME2, 1.0),
        (f"Example 2, {EULER}", Example2(), EULER, None),
        (f"Example 2, {SCHEME1}", Example2(), SCHEME1, 1.0),
        (f"Example 2, {SCHEME2}", Example2(), SCHEME2, 1.0),
    ]
    third = [(scheme, Example3(), scheme, 1.0) for scheme in (SCHEME1, SCHEME2)]
    third.insert(0, (EULER, Example3(), EULER, None))
    small = [
        *with_and_without("Example 4, ", Example4(), 3, 200, 0.5),
        *with_and_without("Example 5, ", Example5(), 3, 200, 0.5),
    ]
    three_sizes = [
        line
        for n in (3, 10, 30)
        for line in with_and_without(f"N = {n}, ", Example1(c=1.0), n, 600 // n, None, EULER)
    ]
    halves = {"particles": powers(3, 7), "steps": 64, "replicas": 512}
    chaos = [Line(scheme, mv.chaos, Example1(), scheme, 0.5, halves) for scheme in (EULER, FULL)]
    return [
        Panel("1a", "Examples 1 and 2, N = 10000", [in_time(*x, 10**4, 4, 14) for x in first]),
        Panel("1b", "Example 3, N = 1000", [in_time(*x, 10**3, 16, 14) for x in third]),
        Panel("2a", "Example 3, N = 20", with_and_without("", Example3(), 20, 40, 1.0)),
        Panel("2b", "Example 3, N = 3", with_and_without("", Example3(), 3, 200, 0.5)),
        Panel("3a", "Examples 4 and 5, N = 3", small),
        Panel("3b", "Example 1 with c = 1", three_sizes),
        lions_decay("4a", 4, Example4()),
        lions_decay("4b", 5, Example5()),
        lions_decay("5a", 1, Example1()),
        Panel("5b", "Example 1, propagation of chaos, M = 64", chaos),
    ]


def shrunk(line: Line) -> dict:
    """Settings that exercise the script in seconds, and support no verdict."""
    settings = {**line.settings, "replicas": 4, "compile": False}
    if line.study is mv.convergence:
        return {**settings, "steps": powers(2, 4), "particles": min(settings["particles"], 50)}
    return {**settings, "steps": settings["steps"] // 8, "particles": settings["particles"][:3]}


def measure(panel: Panel, line: Line, folder: Path, quick: bool) -> Study:
    name = "-".join(re.findall(r"\w+", f"{panel.name} {line.label}")).lower()
    stepper = SCHEMES[line.scheme](line.model)

    def run(suffix: str, settings: dict) -> Study:
        checkpoint = folder / "checkpoints" / f"{name}{suffix}.pt"
        return line.study(stepper, 1.0, t1=1.0, checkpoint=checkpoint, **settings)

    if quick or not line.fit_from:
        return run("", shrunk(line) if quick else line.settings)
    # Every solve draws its whole path, so all but the last four levels get a coarser one.
    steps = line.settings["steps"]
    fine = run("", {**line.settings, "steps": steps[-4:]})
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        coarse = run("-coarse", {**line.settings, "steps": steps[:-4], "seed": 1})
    return Study("steps", tuple(steps), torch.cat([coarse.samples, fine.samples], -1))


def verdict(claim: float | None, order: float, low: float, high: float) -> str:
    """A claim holds if the order is near it and the interval can tell 1/2 from 1.

    It fails if the whole interval is far from it.
    """
    if claim is None:
        return "no claim"
    if abs(order - claim) <= ORDER_RESOLUTION and high - low < 0.5:
        return "agrees"
    if high < claim - ORDER_RESOLUTION or low > claim + ORDER_RESOLUTION:
        return "disagrees"
    return "inconclusive"


def rate_row(panel: Panel, line: Line, study: Study, quick: bool) -> dict:
    fit = study if quick else study.between(line.fit_from)
    return {
        "panel": panel.name,
        "curve": line.label,
        "fitted on": f"{fit.sizes[0]} to {fit.sizes[-1]} {fit.variable}",
        "claim": line.claim,
        "order": fit.order,
        "low": fit.interval[0],
        "high": fit.interval[1],
        "verdict": "quick run" if quick else verdict(line.claim, fit.order, *fit.interval),
    }


def markdown(rows: list[dict]) -> Iterator[str]:
    yield "| panel | curve | fitted on | claim | measured | 95% interval | verdict |"
    yield "|---" * 7 + "|"
    for row in rows:
        claim = {None: "", 0.5: "1/2", 1.0: "1"}[row["claim"]]
        interval = "" if math.isnan(row["low"]) else f"{row['low']:.2f} to {row['high']:.2f}"
        cells = row["panel"], row["curve"], row["fitted on"], claim, f"{row['order']:.2f}"
        yield f"| {' | '.join([*cells, interval, row['verdict']])} |"


def draw(panel: Panel, studies: list[Study], folder: Path) -> None:
    figure, axes = new_figure(panel=(5.6, 4.3))
    pairs = zip(panel.lines, studies, strict=True)
    curves = {line.label: error_curve(study, "difference") for line, study in pairs}
    draw_errors(axes[0, 0], curves, (0.5, 1.0) if studies[0].variable == "steps" else (0.5,))
    figure.suptitle(f"{panel.name}: {panel.title}", fontsize="medium")
    save_figure(folder / f"paper-{panel.name}.png", figure)


def main(arguments: list[str] | None = None) -> None:
    names = [panel.name for panel in panels()]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the script")
    parser.add_argument("--output", type=Path, help="default: runs/paper, or runs/paper-quick")
    parser.add_argument("--panels", nargs="+", choices=names, default=names)
    options = parser.parse_args(arguments)
    folder = options.output or Path("runs", "paper-quick" if options.quick else "paper")
    (folder / "checkpoints").mkdir(parents=True, exist_ok=True)

    rates, errors, start = [], [], time.perf_counter()
    for panel in (panel for panel in panels() if panel.name in options.panels):
        studies = [measure(panel, line, folder, options.quick) for line in panel.lines]
        draw(panel, studies, folder)
        for line, study in zip(panel.lines, studies, strict=True):
            rates.append(rate_row(panel, line, study, options.quick))
            errors += [{"panel": panel.name, "curve": line.label, **row} for row in study.table()]
        print(f"panel {panel.name} done after {time.perf_counter() - start:.0f} s", flush=True)
    write_csv(folder / "rates.csv", rates)
    write_csv(folder / "errors.csv", errors)
    table = "\n".join(markdown(rates))
    (folder / "rates.md").write_text(table + "\n", encoding="utf-8")
    print(f"{table}\nFigures and tables are in {folder}")


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")  # It may lack Greek letters.
    main()
