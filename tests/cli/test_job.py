"""A single run of the command."""

import csv
import errno
import math
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from PIL import Image

import torchmv as mv
from torchmv.cli.folders import claim_run

SMALL = "particles=8 steps=4"


def test_run_equals_the_library_and_fills_its_folder(command):
    run = command("model=example3 scheme=milstein2 particles=1e1 steps=16 seed=5", figures=True)

    stepper = mv.Milstein(mv.models.Example3(), taming=mv.Taming(power=2))
    x0 = torch.ones(10, 1, dtype=torch.float64)
    expected = mv.solve(stepper, x0, t1=1.0, steps=16, seed=5).final.numpy()
    assert (run.code, run.err) == (0, "")
    np.testing.assert_array_equal(run.particles, expected)

    result = run.result
    assert (result["format"], result["status"], result["cause"]) == (1, "completed", None)
    assert result["metrics"]["mean"] == pytest.approx(expected.mean(), rel=1e-14)
    assert result["metrics"]["variance"] == pytest.approx(expected.var(), rel=1e-13)
    assert torch.__version__.startswith(result["versions"]["torch"])
    assert result["timing"]["seconds"] > 0
    assert OmegaConf.load(run.folder / "config.yaml").scheme.taming.power == 2
    assert np.asarray(Image.open(run.folder / "distribution.png")).std() > 10
    assert run.events.Tags()["images"] == ["distribution"]
    assert f"{expected.mean():.5g}" in run.out and run.folder.name in run.out
    assert len(run.out.splitlines()) < 10


def test_logged_curves_follow_a_known_solution_at_a_bounded_number_of_times(command):
    run = command("model=decay model.rate=0.1 scheme=euler particles=1e4 steps=100 log_points=8")

    assert run.particles.shape == (10000, 1)
    steps = [0, 13, 26, 39, 52, 65, 78, 91, 100]
    exact = [(1 - 0.1 / 100) ** step for step in steps]
    means = run.events.Scalars("mean")
    assert [event.step for event in means] == steps
    assert [event.value for event in means] == pytest.approx(exact, rel=1e-6)
    histograms = run.events.Histograms("particles/x")
    assert [(h.step, h.histogram_value.num) for h in histograms] == [(k, 2000) for k in steps]
    with (run.folder / "moments.csv").open() as file:
        rows = list(csv.DictReader(file))
    # A rate that had passed through float32 would be off by 1e-9.
    assert [float(row["mean"]) for row in rows] == pytest.approx(exact, rel=1e-13)
    assert [float(row["t"]) for row in rows] == pytest.approx([k / 100 for k in steps])


def test_replicas_coordinates_observables_and_dtype(command):
    run = command(
        f"model=decay +model.sigma=1 initial.value=[1,2] coordinates=[u,v] {SMALL} dtype=float32 "
        "experiment.replicas=3 +observables.third={_target_:own_models.moment,power:3} "
        "+observables.clock._target_=own_models.clock t0=1 t1=3"
    )
    x, metrics = run.particles, run.result["metrics"]
    assert (x.shape, x.dtype) == ((3, 8, 2), np.float32)
    assert metrics["mean/v"] == pytest.approx(x[..., 1].mean(), abs=1e-6)
    assert metrics["variance/u"] == pytest.approx(x[..., 0].var(axis=1).mean(), rel=1e-5)
    assert metrics["third/1"] == pytest.approx((x[..., 1] ** 3).mean(), abs=1e-5)
    assert metrics["clock"] == 3.0


def test_moments_use_every_particle_and_survive_a_large_offset(command):
    run = command("model=decay model.rate=0 initial=normal initial.mean=1e9 particles=1e5 steps=1")
    assert run.result["metrics"]["variance"] == pytest.approx(run.particles.var(), rel=1e-10)


def test_saved_config_repeats_the_run(command):
    first = command(f"model=example2 model.c=0.25 initial=normal seed=3 {SMALL}")
    again = command(f"--config-path {first.folder}")
    assert again.folder != first.folder
    np.testing.assert_array_equal(again.particles, first.particles)


def test_divergence_keeps_the_cause_the_last_state_and_the_figure(command):
    run = command("model=example2 scheme=euler initial.value=10 particles=8 steps=10", figures=True)
    assert "taming" in run.error and "step" in run.error
    assert run.result["status"] == "diverged" and run.result["cause"] in run.error
    assert np.isfinite(np.load(run.folder / "last_finite_particles.npy")).all()
    assert (run.folder / "distribution.png").exists()
    assert not (run.folder / "particles.npy").exists()


def test_a_fault_in_the_users_model_names_its_line(command):
    run = command(f"model=misspelt {SMALL}")
    line = Path("own_models.py").read_text().splitlines().index("        return -rate * x") + 1
    assert "NameError" in run.error and f"own_models.py, line {line}" in run.error
    assert run.result["status"] == "failed"
    assert "Traceback" in (run.folder / "error.txt").read_text()


def test_a_broken_figure_does_not_lose_the_particles(command):
    run = command(f"{SMALL} +figure._target_=own_models.clock")
    assert "clock" in run.error
    assert run.particles.shape == (8, 1) and (run.folder / "moments.csv").exists()


def test_an_interruption_is_recorded(command):
    run = command(f"model=interrupted {SMALL}")
    assert (run.code, run.result["status"]) == (130, "interrupted")


@pytest.mark.parametrize("size", ["particles=1e13", "experiment.replicas=1e12"])
def test_a_size_that_cannot_fit_is_refused_with_an_estimate(command, size):
    error = command(size).error
    assert "GB" in error and "fewer particles" in error


def test_results_are_never_overwritten(command, project):
    assert command(f"{SMALL} hydra.run.dir=out").code == 0
    before = {path: path.read_bytes() for path in (project / "out").rglob("*")}
    assert "hydra.run.dir" in command(f"{SMALL} seed=1 hydra.run.dir=out").error
    assert "hydra.sweep.dir" in command(f"-m {SMALL} seed=1,2 hydra.sweep.dir=out").error
    assert {path: path.read_bytes() for path in (project / "out").rglob("*")} == before


def test_a_users_file_is_never_overwritten(command, project):
    (project / "particles.npy").write_text("mine")
    assert "particles.npy" in command(f"{SMALL} hydra.run.dir=.").error
    assert (project / "particles.npy").read_text() == "mine"


def test_only_one_of_two_simultaneous_runs_gets_a_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "glob", lambda self, pattern: iter(()))  # both saw it empty
    claim_run(tmp_path)
    with pytest.raises(FileExistsError, match="never overwritten"):
        claim_run(tmp_path)


def test_a_mistake_leaves_the_folder_free_for_the_next_try(command):
    assert "steps" in command("steps=0 hydra.run.dir=out").error
    assert command(f"{SMALL} hydra.run.dir=out").code == 0


@pytest.mark.parametrize("arguments", ["hydra.run.dir=", "-m seed=1,2 hydra.sweep.dir="])
def test_a_folder_that_cannot_be_made(command, arguments):
    error = command(f"{arguments}own_models.py/out").error
    assert "cannot write" in error and "own_models.py/out" in error


def test_a_full_disk_is_named_and_leaves_no_partial_file(command, monkeypatch):
    def full(file, *arguments, **options):
        file.write(b"half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(np, "save", full)
    run = command(SMALL)
    assert "particles.npy: No space left" in run.error
    assert run.result["status"] == "failed"
    assert not list(run.folder.glob("*particles*"))


def test_a_models_file_sets_defaults_that_the_command_line_replaces(command, project):
    (project / "conf/model/ring.yaml").write_text(
        "# @package _global_\n"
        "defaults: [{override /initial: normal}, {override /scheme: milstein}]\n"
        "model: {_target_: own_models.Decay, rate: 0}\n"
        "initial: {mean: [7, 8], std: 0}\n"
        "scheme: {lions: false}\n"
        "domain: {_target_: torchmv.Circle}\n"
        "particles: 3\nsteps: 2\n"
    )
    np.testing.assert_allclose(
        command("model=ring").particles % math.tau, [[7 - math.tau, 8 - math.tau]] * 3
    )
    assert abs(command("model=ring").particles).max() < math.tau
    other = command("model=ring initial=point scheme=euler particles=5")
    np.testing.assert_allclose(other.particles, np.ones((5, 1)))
    assert "initial.std" in command("model=ring initial=point initial.std=2").error


def test_help_lists_the_users_options(command):
    run = command("--help")
    assert run.code == 0 and "decay" in run.out and "milstein1" in run.out


def test_an_accuracy_warning_becomes_one_note(command, project):
    (project / "coarse.py").write_text(
        "import warnings\n"
        "from torchmv.errors import AccuracyWarning\n"
        "from torchmv.experiments.run import Outcome\n"
        "def experiment(run):\n"
        "    for _ in range(2):\n"
        "        warnings.warn('The step is too long.', AccuracyWarning)\n"
        "    return Outcome({})\n"
    )
    (project / "conf/experiment").mkdir()
    (project / "conf/experiment/coarse.yaml").write_text("_target_: coarse.experiment\n")
    run = command("experiment=coarse")
    assert run.result["notes"] == ["The step is too long."]
    assert "\nnote: The step is too long.\n" in run.out and not run.err


def test_the_executor_and_its_reason_are_shown_and_kept(command):
    finished = command("steps=4 particles=4")
    result = finished.result
    assert result["executor"] == "eager" and "too few steps" in result["executor_reason"]
    assert f"executor: eager. {result['executor_reason']}" in finished.out
