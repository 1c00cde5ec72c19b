"""The multilevel estimator's true error, and its cost against a single level.

    python scripts/benchmark_mlmc.py [--seeds 50] [--output runs/mlmc]

The model is dX = (E[X]/2 - X) dt + X/2 dW from X = 1, whose variance at t = 1 is known. The
variance is not linear in the measure, so both the step and N leave a bias. Cost is counted in
particle-steps, and so does not depend on the machine.
"""

import argparse
import math
import sys
from pathlib import Path
from statistics import fmean, linear_regression

import torchmv as mv
from torchmv.drawing.orders import draw_with_bars
from torchmv.reporting.figures import new_figure, save_figure
from torchmv.reporting.result import Curve
from torchmv.studies.mlmc_estimate import MultilevelEstimate
from torchmv.tables import format_table, write_csv

# The mean is exp(-t/2), and the second moment solves s' = exp(-t) - 7 s / 4.
EXACT = (math.exp(-1) - math.exp(-1.75)) / 3


class Geometric(mv.McKeanVlasovSDE):
    def drift(self, t, x, mu):
        return mu.mean() / 2 - x

    def diffusion(self, t, x, mu):
        return x / 2


def estimate(rmse: float, seed: int) -> MultilevelEstimate:
    # The runs share their compiled programs, which none of them knows on its own.
    options = {"seed": seed, "budget": 1e12, "compile": "prefer" if rmse < 1e-3 else "auto"}
    return mv.mlmc(mv.Milstein(Geometric()), 1.0, lambda mu: mu.var(), t1=1.0, rmse=rmse, **options)


def single_level_cost(finest: MultilevelEstimate, rmse: float) -> float:
    """The least cost of plain Monte Carlo on one of the levels, for the same error.

    Each level's bias and variance are measured by the most accurate multilevel run, and the bias
    against the exact answer, which a real single-level run would not know. Beyond the last level,
    both halve from each level to the next.
    """
    bias, costs = -EXACT, []
    for level in finest.levels:
        bias, variance = bias + level.mean, level.fine_variance
        costs.append((bias, variance, level.particles * level.steps))
    # The sum of the corrections is noisy where the bias is small; there, extrapolate.
    costs = [cost for cost in costs if abs(cost[0]) > 4 * finest.standard_error] or costs[:1]
    for _ in range(12):
        bias, variance, work = costs[-1]
        costs.append((bias / 2, variance / 2, 4 * work))
    return min(
        work * math.ceil(variance / (rmse**2 - bias**2))
        for bias, variance, work in costs
        if abs(bias) < rmse
    )


def growth(rows: list[dict], key: str) -> float:
    """The exponent r of the best fit of cost = C / rmse^r."""
    x, y = [-math.log(row["rmse"]) for row in rows], [math.log(row[key]) for row in rows]
    return linear_regression(x, y).slope


def draw(rows: list[dict], path: Path) -> None:
    figure, axes = new_figure(panel=(5.6, 4.0))
    x = [row["rmse"] for row in rows]
    curves = {
        key: Curve(x, [row[key] * row["rmse"] ** 2 for row in rows], "rmse", "cost × rmse²")
        for key in ("multilevel", "single level")
    }
    draw_with_bars(axes[0, 0], curves)
    axes[0, 0].set_xscale("log", base=10)
    axes[0, 0].legend()
    save_figure(path, figure)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=50, help="runs for the true error")
    parser.add_argument("--accuracy", type=float, nargs="*", default=[2e-3, 5e-4])
    parser.add_argument("--rmse", type=float, nargs="+", default=[1.6e-3 / 2**k for k in range(5)])
    parser.add_argument("--repeats", type=int, default=3, help="runs for each cost")
    parser.add_argument("--output", type=Path, default=Path("runs", "mlmc"))
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)

    for rmse in options.accuracy:
        results = [estimate(rmse, seed) for seed in range(options.seeds)]
        true = math.sqrt(fmean((result.estimate - EXACT) ** 2 for result in results))
        print(f"rmse {rmse:g}: true error {true / rmse:.2f} times that, over {len(results)} seeds")

    tolerances = sorted(options.rmse, reverse=True)
    runs = {rmse: [estimate(rmse, seed) for seed in range(options.repeats)] for rmse in tolerances}
    rows = []
    for rmse, results in runs.items():
        cost = fmean(result.cost for result in results)
        levels = fmean(len(result.levels) for result in results)
        single = single_level_cost(runs[tolerances[-1]][0], rmse)
        rows.append(
            {
                "rmse": rmse,
                "levels": levels,
                "multilevel": cost,
                "times (rmse / log rmse)^2": cost * (rmse / math.log(rmse)) ** 2,
                "times (rmse / levels)^2": cost * (rmse / levels) ** 2,
                "single level": float(single),
                "saving": single / cost,
            }
        )
    write_csv(options.output / "cost.csv", rows)
    draw(rows, options.output / "mlmc-cost.png")
    print(format_table(rows))
    for key in ("multilevel", "single level"):
        print(f"{key}: cost grows like rmse^-{growth(rows, key):.2f}")


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")  # It may lack Greek letters.
    main()
