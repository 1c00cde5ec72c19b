"""Labels, frequencies, graphs and spheres, from the models' files through the command."""

import json
import math
import sys

import numpy as np
import pytest
from omegaconf import OmegaConf

from torchmv.cli.main import main

SMALL = "particles=16 steps=8 t1=0.25"


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs a line in the folder `out`, and returns its metrics. Figures are blank by default."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)

    def run(line, folder="hydra.run.dir=out", figures=False):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", f"torchmv compile=false {line} {folder}".split())
            if not figures:
                blank = lambda self, file, **options: file.write(bytes(24))  # noqa: E731
                patch.setattr("matplotlib.figure.Figure.savefig", blank)
            main()
        result = json.loads((tmp_path / folder.split("=")[1] / "result.json").read_text())
        assert result["status"] == "completed"
        return {**result["metrics"], "notes": result["notes"]}

    return run


# Each tolerance is three standard errors of the particle average.
@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (
            "model=two_populations",
            {
                "means/0": (0.950213, 0.022),
                "means/1": (1.099574, 0.025),
                "mean/label": (0.25, 0.01),
            },
        ),
        ("model=kuramoto_frequencies", {"order_parameter": (math.sqrt(0.5), 0.02)}),
        ("model=vicsek particles=400 model.length=3", {"order_parameter": (0.697775, 0.06)}),
        (
            "model=ensemble_kalman_sampler steps=128",
            {"mean/x1": (1, 0.036), "variance/x0": (5 / 9, 0.038)},
        ),
        # Near the minimum, the weights are a Gaussian of standard deviation 0.01.
        ("model=consensus_optimisation", {"mean/x0": (1, 0.01), "mean/x1": (1, 0.01)}),
    ],
)
def test_a_model_meets_its_known_answer(command, line, expected):
    metrics = command(line)
    assert metrics["notes"] == []
    for name, (value, tolerance) in expected.items():
        assert metrics[name] == pytest.approx(value, abs=tolerance), name


def test_tokens_start_and_stay_on_the_sphere(command):
    command(f"model=attention {SMALL} dim=5")
    np.testing.assert_allclose(np.linalg.norm(np.load("out/particles.npy"), axis=1), [1] * 16)


def test_the_graph_follows_the_particles_and_the_seed(command):
    line = f"model=kuramoto_network {SMALL} model.diffusivity=0 model.weights.degree=4 seed=5"
    same = command(f"{line} model.weights.seed=5", "hydra.run.dir=same")
    assert command(line) == same != command(f"{line} model.weights.seed=6", "hydra.run.dir=other")


def test_a_study_that_varies_the_particles_refuses_a_graph(command, capsys):
    with pytest.raises(SystemExit) as stop:
        command("model=kuramoto_network experiment=chaos steps=2")
    assert "fixes the number of particles" in f"{stop.value}{capsys.readouterr().err}"


@pytest.mark.parametrize("model", ["two_populations", "kuramoto_frequencies", "kuramoto_network"])
def test_a_study_resumes_only_with_its_own_law(command, tmp_path, model):
    study = "experiment=convergence particles=16 steps=64 t1=0.25 experiment.levels=3"
    line = f"model={model} {study} experiment.replicas=8 checkpoint.every=1"
    first = command(line)
    assert first["order"] == pytest.approx(1, abs=0.15)
    for name in ("result.json", "config.yaml"):  # The checkpoint alone must know the law.
        (tmp_path / "out" / name).unlink()
    change = {
        "two_populations": "initial.shares=[1,1]",
        "kuramoto_frequencies": "initial.laws.frequency.scale=1",
        "kuramoto_network": "model.weights.seed=1",
    }
    with pytest.raises(SystemExit):
        command(f"{line} {change[model]}", "resume=out")
    assert command(line, "resume=out") == first


def test_a_keller_segel_run_from_before_the_mesh_resumes(command, tmp_path):
    first = command(line := f"model=keller_segel {SMALL}")
    config = OmegaConf.load(path := tmp_path / "out" / "config.yaml")
    del config.model.bins
    OmegaConf.save(config, path)
    assert command(line, "resume=out") == first
    with pytest.raises(SystemExit):
        command(f"{line} model.bins=16", "resume=out")


@pytest.mark.parametrize(
    "line",
    [
        "model=two_populations initial.shares=[0,1] observables={}",
        "model=kuramoto_frequencies particles=1",
        "model=kuramoto_network experiment.sample=3",
        "model=vicsek model.diffusivity=0",
        "model=consensus_optimisation dim=1",
        "model=ensemble_kalman_sampler dim=1 dtype=float32",
        "model=attention dim=2 particles=1",
    ],
)
def test_figures_of_degenerate_runs(command, tmp_path, line):
    command(f"particles=5 steps=2 t1=0.1 {line}", figures=True)
    assert (tmp_path / "out" / "distribution.png").read_bytes().startswith(b"\x89PNG")
