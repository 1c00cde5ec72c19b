"""Draw each scheme's strong error against its CPU time, for docs/choosing.md.

    python scripts/compare_schemes.py [--output docs/figures/schemes.png]

The error is that of the first coordinate, on the Brownian path of a much finer Milstein run. The
time is that of a second, eager run on one thread that draws its own noise, as a user's run would.
"""

import argparse
import math
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch

import torchmv as mv
from torchmv.errors import AccuracyWarning
from torchmv.reporting.figures import new_figure, save_figure

PARTICLES = 500
STEPS = (16, 64, 256, 1024, 4096)
FINE = 2**14
FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "schemes.png"


class FarStart(mv.McKeanVlasovSDE):
    """dX = (E[X] − X³) dt + dW."""

    def drift(self, t, x, mu):
        return mu.mean() - x**3

    def diffusion(self, t, x, mu):
        return 1.0


class TwoScales(mv.McKeanVlasovSDE):
    """dU = (V − U³ + E[U]/2) dt + U dW and dV = 10⁵ (sin U − V) dt."""

    commutative = True

    def drift(self, t, x, mu):
        u, v = x.split(1, -1)
        return torch.cat([v - u**3 + mu.mean()[..., :1] / 2, 1e5 * (u.sin() - v)], -1)

    def diffusion(self, t, x, mu):
        return x * x.new_tensor([1.0, 0.0])


class SlowLimit(mv.models.Example2):
    """U of `TwoScales` with V = sin U, which is off by about 10⁻⁵."""

    def drift(self, t, x, mu):
        return x.sin() - x**3 + mu.mean() / 2


@dataclass(frozen=True)
class Problem:
    """A model, its initial point, and the equation of its first coordinate, for the reference."""

    model: mv.McKeanVlasovSDE
    start: tuple[float, ...]
    reference: mv.McKeanVlasovSDE


PROBLEMS = {
    "Mild: Example 2 from 1": Problem(mv.models.Example2(), (1.0,), mv.models.Example2()),
    "Far start: E[X] − X³ from 50": Problem(FarStart(), (50.0,), FarStart()),
    "Stiff: a relaxation rate of 10⁵": Problem(TwoScales(), (1.0, math.sin(1.0)), SlowLimit()),
}


@dataclass(frozen=True)
class Scheme:
    """How to build and draw a scheme, and the most steps that it is given."""

    build: Callable[[mv.McKeanVlasovSDE], mv.Stepper]
    most_steps: int
    style: str


SCHEMES = {
    "euler": Scheme(mv.Euler, 4096, "C7o--"),
    "tamed_euler": Scheme(partial(mv.Euler, taming=mv.Taming()), 4096, "C0o--"),
    "milstein1": Scheme(partial(mv.Milstein, taming=mv.Taming()), 1024, "C0s-"),
    "implicit_euler": Scheme(mv.ImplicitEuler, 256, "C1o--"),
    "split_step": Scheme(mv.SplitStep, 256, "C3o--"),
    "split_step, milstein": Scheme(partial(mv.SplitStep, milstein=True), 256, "C3s-"),
    "adaptive_euler": Scheme(partial(mv.AdaptiveEuler, max_substeps=300), 64, "C2o--"),
    "adaptive_milstein": Scheme(partial(mv.AdaptiveMilstein, max_substeps=300), 64, "C2s-"),
    "truncated_euler": Scheme(mv.TruncatedEuler, 4096, "C4o--"),
    "state_tamed_euler": Scheme(mv.StateTamedEuler, 4096, "C5o--"),
}


def measure(problem: Problem) -> dict[str, dict[int, tuple[float, float]]]:
    """(seconds, error) for each scheme and number of steps; both are NaN after a failure."""
    x0 = torch.tensor(problem.start, dtype=torch.float64).expand(PARTICLES, -1)
    solve = partial(mv.solve, x0=x0, t1=1.0, compile=False, progress=False)
    dW = mv.BrownianPath(0, FINE).increments(x0.shape, t1=1.0, steps=FINE, dtype=x0.dtype)
    path, first = mv.SampledPath(dW), mv.SampledPath(dW[..., :1])
    reference = solve(mv.Milstein(problem.reference), x0=x0[:, :1], steps=FINE, noise=first).final

    def point(stepper: mv.Stepper, steps: int) -> tuple[float, float]:
        try:
            gap = solve(stepper, steps=steps, noise=path).final[:, :1] - reference
            began = time.process_time()
            solve(stepper, steps=steps)
        except mv.DivergenceError:
            return math.nan, math.nan
        return time.process_time() - began, float(gap.square().mean().sqrt())

    return {
        name: {n: point(scheme.build(problem.model), n) for n in STEPS if n <= scheme.most_steps}
        for name, scheme in SCHEMES.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=FIGURE)
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", AccuracyWarning)  # the errors of coarse steps are the subject
    figure, axes = new_figure(1, len(PROBLEMS), panel=(4.2, 4.6), sharey=True, sharex=True)
    for panel, (title, problem) in zip(axes[0], PROBLEMS.items(), strict=True):
        print(f"\n{title}\n{'error at steps':<22}" + "".join(f"{n:>10}" for n in STEPS))
        for name, points in measure(problem).items():
            seconds, errors = zip(*points.values(), strict=True)
            cells = ("fails" if math.isnan(error) else f"{error:.2g}" for error in errors)
            print(f"{name:<22}" + "".join(f"{cell:>10}" for cell in cells))
            panel.loglog(seconds, errors, SCHEMES[name].style, markersize=4, label=name)
        panel.set(title=title, xlabel="CPU seconds")
        panel.grid(True, alpha=0.3)
    axes[0, 0].set_ylabel("root-mean-square error at t = 1")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    options.output.parent.mkdir(parents=True, exist_ok=True)
    save_figure(options.output, figure)
    print(f"\nWrote {options.output}")


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")  # It may lack Greek letters.
    main()
