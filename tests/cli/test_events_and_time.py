"""The keys events, delay, shared, stop and times, and the shipped models that use them."""

import csv
import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

import torchmv as mv

MODULE = """
import os

import torch

import torchmv as mv


class Everything(mv.McKeanVlasovSDE):
    def __init__(self, kick: float = 0.5):
        super().__init__()
        self.kick, self.highest_rate = kick, 3.0

    def drift(self, t, x, mu):
        if float(t) == float(os.environ.get("FAIL_AT", "nan")):
            raise ValueError("out of tea")
        return 1 + mu.shared[..., :1] - mu.past(0.25).mean()

    def diffusion(self, t, x, mu):
        return 0.5

    def shared_drift(self, t, mu):
        return mu.mean() - mu.shared

    def jump(self, t, x, mu, fired, u, sign: float = 1.0):
        return x + sign * self.kick * fired


def below(t, x, mu, height: float):
    return height - x


def reset(t, x, mu, fired, u):
    return torch.where(fired, -1.0, x)


def late(t, x, mu, after: float):
    return t >= after


def small(mu):
    return mu.mean() < 0.5


def earlier_mean(mu):
    return mu.past(0.25).mean()
"""
MODEL = """# @package _global_
defaults:
  - override /scheme: euler
model: {_target_: timed.Everything, kick: 0.5}
events:
  - _target_: torchmv.Crossing
    level: {_target_: timed.below, height: 1.5}
    effect: {_target_: timed.reset}
  - _target_: torchmv.Poisson
    rate: 2.0
    effect: {_model_: jump, sign: -1}
    bound: {_model_: highest_rate}
delay: 0.25
shared: [0.1, 0.2]
stop: {_target_: timed.late, after: 0.8}
observables:
  earlier: {_target_: timed.earlier_mean}
particles: 40
steps: 16
log_points: 4
"""
DECAY = "model=decay scheme=euler particles=3"
SHIPPED = ["integrate_and_fire", "default_contagion", "feedback_particle_filter"]
SHIPPED += ["delayed_neural_mass", "particle_em", "vlasov_poisson"]


@pytest.fixture(autouse=True)
def timed(project):
    (project / "timed.py").write_text(MODULE)
    (project / "conf" / "model" / "everything.yaml").write_text(MODEL)
    yield
    sys.modules.pop("timed", None)


def table(folder):
    with open(folder / "moments.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    return {name: [float(row[name]) for row in rows] for name in rows[0]}


def assert_same_run(folder, other):
    for name in ("particles.npy", "shared.npy"):
        np.testing.assert_allclose(np.load(folder / name), np.load(other / name), atol=1e-12)
    assert table(folder) == {k: pytest.approx(v, abs=1e-12) for k, v in table(other).items()}


def test_the_keys_give_the_run_that_python_gives(command):
    run = command("model=everything model.kick=0.25 domain={_target_:torchmv.Positive}")
    timed = sys.modules["timed"]
    crossing = mv.Crossing(lambda t, x, mu: 1.5 - x, timed.reset)
    jumps = mv.Poisson(2.0, lambda t, x, mu, fired, u: x - 0.25 * fired, bound=3.0)
    stepper = mv.WithEvents(mv.Euler(timed.Everything()), crossing, jumps)
    expected = mv.solve(
        mv.Constrained(stepper, mv.Positive()),
        torch.ones(40, 1, dtype=torch.float64),
        t1=13 / 16,
        steps=13,
        delay=0.25,
        shared=[0.1, 0.2],
    )
    np.testing.assert_allclose(run.particles, expected.final, atol=1e-12)
    np.testing.assert_allclose(np.load(run.folder / "shared.npy"), expected.shared)
    assert run.particles.min() == 0
    assert run.result["metrics"]["shared/1"] == pytest.approx(expected.shared[0, 1].item())
    logged = table(run.folder)
    assert logged["step"] == [0, 4, 8, 12, 13] and logged["shared/0"][0] == 0.1
    assert logged["earlier"][:4] == pytest.approx([1, *logged["mean"][:3]])


def test_a_run_that_stops_early_reports_where(command):
    run = command(f"{DECAY} steps=100 stop={{_target_:timed.small}}", figures=True)
    metrics = run.result["metrics"]
    assert (metrics["step"], metrics["t"]) == (69, pytest.approx(0.69))  # 0.99⁶⁹ < 1/2 < 0.99⁶⁸
    assert metrics["mean"] == pytest.approx(0.99**69) == run.particles[0, 0]
    assert run.result["status"] == "completed" and "69 of 100 steps" in run.result["notes"][0]
    assert run.events.Scalars("mean")[-1].step == 69
    assert (run.folder / "distribution.png").read_bytes().startswith(b"\x89PNG")
    whole = command(f"{DECAY} steps=4 t1=0.1 stop={{_target_:timed.small}}").result
    assert whole["metrics"]["step"] == 4 and whole["notes"] == []


def test_times_replace_the_grid_also_in_interpolations(command):
    run = command(f"{DECAY} times=[1,1.5,1.75,2.5] initial.value=${{t1}}")
    assert table(run.folder)["t"] == [1, 1.5, 1.75, 2.5]
    assert run.particles[0, 0] == pytest.approx(2.5 * 0.5 * 0.75 * 0.25)
    assert (run.result["settings"]["t1"], run.result["settings"]["steps"]) == (2.5, 3)
    again = command(f"--config-path {run.folder}")
    assert again.result["metrics"] == run.result["metrics"]


def test_a_run_with_all_keys_resumes_and_runs_again(command, monkeypatch):
    whole = command(line := "model=everything checkpoint.every=2")
    with monkeypatch.context() as patch:
        patch.setenv("FAIL_AT", "0.6875")
        failed = command(line)
    assert "out of tea" in failed.error
    assert "delay" in command(f"{line} delay=0.5 resume={failed.folder}").error
    for _ in range(2):  # The second time, the checkpoint is that of a stopped run.
        assert command(f"{line} resume={failed.folder}").code == 0
        assert failed.result["metrics"] == whole.result["metrics"]
        assert_same_run(failed.folder, whole.folder)
        (failed.folder / "result.json").unlink()
    assert_same_run(command(f"--config-path {whole.folder}").folder, whole.folder)


def test_a_run_from_before_these_keys_resumes_only_without_them(command):
    first = command(line := f"{DECAY} steps=2")
    config = OmegaConf.load(path := first.folder / "config.yaml")
    for key in ("events", "delay", "shared", "stop", "times"):
        del config[key]
    OmegaConf.save(config, path)
    assert command(f"{line} resume={first.folder}").code == 0
    assert "delay" in command(f"{line} delay=1 resume={first.folder}").error


def test_torchrun_gives_the_run_of_one_process(command, project):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        port = listener.getsockname()[1]
    line = "model=everything device=cpu experiment.replicas=2"
    launcher = (
        f"torch.distributed.run --nproc-per-node=2 --master-addr=127.0.0.1 --master-port={port}"
    )
    finished = subprocess.run(
        [sys.executable, *f"-m {launcher} -m torchmv {line} hydra.run.dir=sharded".split()],
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert finished.returncode == 0, finished.stderr
    assert json.loads((project / "sharded" / "result.json").read_text())["metrics"]["step"] == 13
    assert_same_run(project / "sharded", command(line).folder)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("experiment=convergence", "stop is for experiment=simulate"),
        ("experiment=chaos times=[0,1]", "times is for experiment=simulate"),
        ("times=[0,1] steps=4", "times takes the place of steps"),
        ("times=[0,1,1]", "times must be two or more increasing times"),
        ("delay=-1", "delay must be"),
        ("shared=[]", "shared must be a number, or a list"),
        ("+observables.shared={_target_:timed.small}", "observables.shared is logged already"),
        ("events.0.level.height=tall", "events.0.level.height must be a number"),
        ("events.1.effect.sign=up", "events.1.effect.sign must be a number"),
        ("events.1.effect._model_=leap", "events.1.effect._model_: Everything has no member"),
        ("+events.0.marks=-1", "events.0: marks must be"),
        ("+events.0.levl={_model_:jump}", "did you mean events.0.level?"),
        ("events=[{_target_:torchmv.Positive}]", "events.0._target_ must give a Crossing"),
        ("+stop._model_=jump", "stop has both _model_ and _target_"),
        ("scheme=baoab", "BAOAB needs a KineticSDE"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_folder(command, line, message):
    run = command(f"model=everything {line}")
    assert message in run.error and run.folder is None


def test_a_missing_key_is_asked_for_in_the_commands_terms(command):
    assert "Add delay=0.25 to the command" in command("model=everything delay=null").error
    assert "Add shared=value to the command" in command("model=everything shared=null").error


@pytest.mark.parametrize(
    ("line", "name", "exact", "tolerance"),
    [
        # The spikes balance the rise of V from its mean 1/8 to its stationary mean 7/16.
        ("integrate_and_fire particles=2000 t1=2 steps=64", "mean/spikes", 3.375, 0.103),
        ("default_contagion model.contagion=0 steps=4", "mean/defaulted", 0.483927, 0.011),
        ("feedback_particle_filter steps=512", "variance", 0.309017, 0.013 + 0.003),
        ("particle_em t1=2 steps=256", "shared", 0.455504, 0.021),
        # Until the delay has passed, the input is that of the first particles.
        ("delayed_neural_mass model.delay=9 t1=9 steps=64 initial.mean=9", "mean", -3, 0.03),
    ],
)
def test_a_shipped_model_meets_its_known_answer(command, line, name, exact, tolerance):
    """A tolerance is three standard errors, with Euler's bias as a second term."""
    result = command(f"model={line} log_points=2").result
    assert result["notes"] == []
    assert result["metrics"][name] == pytest.approx(exact, abs=tolerance)


@pytest.mark.parametrize("model", SHIPPED)
def test_a_shipped_model_runs_in_a_study_and_draws_a_degenerate_run(command, model):
    sizes = "particles=4 steps=8 t1=0.125 experiment.levels=2 experiment.replicas=2"
    study = command(f"model={model} experiment=convergence {sizes}")
    assert study.code == 0, study.err
    run = command(f"model={model} particles=1 steps=1 t1=0.05 dtype=float32", figures=True)
    assert run.code == 0, run.err
    assert (run.folder / "distribution.png").read_bytes().startswith(b"\x89PNG")
