"""Searches with Optuna, and sweeps in several batches."""

import csv
import math

import pytest
from omegaconf import OmegaConf

STEPS = 8
SEARCH = (
    f"-m model=decay scheme=euler particles=2 steps={STEPS} log_points=1 hydra/sweeper=optuna "
    "hydra.sweeper.sampler.seed=0 hydra.sweeper.n_jobs=2"
)


def rows(sweep):
    with open(sweep.folder / "sweep.csv", newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def best(sweep):
    return OmegaConf.load(sweep.folder / "optimization_results.yaml").best_params["model.rate"]


def test_a_search_recovers_a_rate(command):
    target = (1 - 0.7 / STEPS) ** STEPS
    miss = f"+observables.miss={{_target_:own_models.miss,target:{target}}} objective=miss"
    sweep = command(f"{SEARCH} {miss} model.rate=interval(0,2) hydra.sweeper.n_trials=36")
    assert sweep.code == 0, sweep.err
    assert best(sweep) == pytest.approx(0.7, abs=0.03)
    assert [row["job"] for row in rows(sweep)] == list(map(str, range(36)))
    assert min(rows(sweep), key=lambda row: float(row["miss"]))["model.rate"] == str(best(sweep))


def test_a_search_goes_on_after_a_divergence_and_counts_the_jobs_that_ran(command):
    values = "model.rate=1,2,3,4,5,6,7,8,1e300,2e300,3e300"
    sweep = command(f"{SEARCH} objective=mean {values} hydra.sweeper.n_trials=7")
    diverged = [row["status"] for row in rows(sweep)].count("diverged")
    assert len(rows(sweep)) == 7 and 0 < diverged < 7
    assert f"{diverged} of 7 jobs" in sweep.err and best(sweep) <= 8


def test_a_search_needs_a_numerical_metric(command):
    search = f"{SEARCH} model.rate=interval(0,2)"
    assert "objective=" in command(search).error
    wrong = command(f"{search} objective=compiled")
    assert "choose from mean, variance" in wrong.err and len(wrong.jobs) == 2


def test_a_search_may_have_several_objectives(command):
    goals = "objective=[mean,variance] hydra.sweeper.direction=[maximize,minimize]"
    sweep = command(f"{SEARCH} {goals} model.rate=interval(0,2) hydra.sweeper.n_trials=2")
    (solution,) = OmegaConf.load(sweep.folder / "optimization_results.yaml").solutions
    mean = (1 - solution.params["model.rate"] / STEPS) ** STEPS
    assert math.dist(solution["values"], (mean, 0)) < 1e-12


def test_a_sweep_in_batches_has_a_row_for_each_job(command):
    sweep = command("-m particles=2 steps=2 seed=range(5) hydra.sweeper.max_batch_size=2")
    assert sweep.code == 0 and [row["seed"] for row in rows(sweep)] == list("01234")
