"""The benchmark compares like with like, and says so when it does not. No time is asserted."""

import importlib
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

SCRIPTS = Path(__file__).parents[1] / "scripts"


@pytest.fixture
def parts(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    names = ("agreement", "problem", "race", "report", "worker")
    return SimpleNamespace(**{n: importlib.import_module(f"benchmarks.{n}") for n in names})


def test_a_quick_run_agrees_with_its_peers(tmp_path):
    output, peers = tmp_path / "new" / "results.json", ["c", "numpy", "torch", "torchsde"]
    works = ["example2", "pairwise", "training"]
    options = ["--quick", "--eager", "--output", output, "--peers", *peers]
    command = [sys.executable, SCRIPTS / "benchmark.py", *works, *options]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr

    results = json.loads(output.read_text())["works"]
    assert list(results) == works
    timings = [timing for work in results.values() for timing in work["timings"]]
    ran = [timing for timing in timings if timing["calls"]]
    assert {timing["peer"] for timing in ran} | {"c"} == {"torchmv", *peers}  # C needs libmvec
    assert max(timing["difference"] for timing in ran) < 1e-12
    assert {row["verdict"] for work in results.values() for row in work["rows"]} == {"", "skipped"}
    assert all(f"### {work['title']}" in done.stdout for work in results.values())


def test_a_quick_run_of_the_kernels_agrees_with_its_peers(tmp_path):
    output = tmp_path / "results.json"
    command = [sys.executable, SCRIPTS / "benchmark.py", "kernels", "--quick", "--output", output]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr

    work = json.loads(output.read_text())["works"]["kernels"]
    assert {row["verdict"] for row in work["rows"]} == {""}
    assert {each["peer"] for each in work["timings"]} == {
        "torchmv",
        "tree",
        "edges",
        "mesh",
        "fused",
    }
    assert max(each["difference"] for each in work["timings"] if each["peer"] != "mesh") < 1e-12


def test_the_loop_for_neurons_has_the_law_of_the_events(parts, monkeypatch):
    events = importlib.import_module("benchmarks.works.events")
    events._race(4000, 300, "float64", True, "cpu", 1)
    loop = events._loop
    monkeypatch.setattr(events, "_loop", lambda x0, steps, bridge: loop(x0, steps // 8, bridge))
    with pytest.raises(parts.agreement.Disagreement):
        events._race(4000, 300, "float64", True, "cpu", 1)


@pytest.mark.parametrize(
    "peer, model, dim",
    [
        ("tree", "short_range", 3),
        ("edges", "network", 1),
        ("mesh", "convolution", 2),
        ("fused", "attention", 2),
    ],
)
def test_a_peer_whose_force_is_one_percent_off_is_caught(parts, peer, model, dim):
    problem = parts.problem.Problem(model, 2000, dim=dim, milstein=False)
    dW, expected = parts.worker.reference(problem, 2)
    parts.worker.check(peer, problem, dW, expected)
    with pytest.raises(parts.agreement.Disagreement, match="on shared noise"):
        parts.worker.check(peer, replace(problem, dt=1.01 * problem.dt), dW, expected)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_peer_without_the_milstein_term_is_caught(parts, dtype):
    problem = parts.problem.Problem("example2", 3000, dtype)
    dW, expected = parts.worker.reference(problem, 4)
    assert parts.worker.check("numpy", problem, dW, expected) < 1e-6
    with pytest.raises(parts.agreement.Disagreement, match="on shared noise"):
        parts.worker.check("numpy", replace(problem, milstein=False), dW, expected)


def test_a_peer_whose_own_noise_is_wrong_is_caught(parts, monkeypatch):
    loop = importlib.import_module("benchmarks.peers.numpy_loop")
    blocks = loop.blocks
    monkeypatch.setattr(loop, "blocks", lambda *given: (0.7 * each for each in blocks(*given)))
    problem = parts.problem.Problem("example2", 3000)
    with pytest.raises(parts.agreement.Disagreement, match="on its own noise"):
        parts.worker.check("numpy", problem, *parts.worker.reference(problem, 4))


def test_a_missing_peer_is_unavailable(parts, monkeypatch):
    monkeypatch.setitem(sys.modules, "sdeint", None)
    with pytest.raises(parts.problem.Unavailable, match="sdeint is not installed"):
        parts.worker.runner("sdeint", parts.problem.Problem("example1", 3))


def test_ratios_are_of_medians_per_step(parts):
    report, problem = parts.report, parts.problem.Problem("example2", 10)
    ours = parts.race.Timing("torchmv", problem, 100, [1.0, 1.0, 70.0], difference=0.0)
    peer = parts.race.Timing("jax", problem, 10, [0.2, 0.3, 0.9], difference=0.0)
    rows = [report.speed_up("", peer, ours, report.per_particle, ("≥", k)) for k in (2, 4)]
    assert rows[0].value == pytest.approx(3)
    assert [row.verdict() for row in rows] == ["met", "missed"]

    wrong = replace(peer, calls=[], status="disagrees")
    assert report.fastest([peer, wrong]) is wrong
    row = report.speed_up("", wrong, ours, report.per_particle, ("≥", 2))
    assert (row.value, row.verdict()) == (None, "disagrees")


def test_calibration_sees_past_a_compilation_and_a_fixed_cost(parts, monkeypatch):
    seen = set()

    def clock(peer, problem, steps, seed):
        compilation = 0 if steps in seen else 10
        seen.add(steps)
        return compilation + 0.05 + 1e-5 * steps

    monkeypatch.setattr(parts.worker, "clock", clock)
    steps = parts.worker.calibrate("torchmv", None, 4, 0.6)
    assert 0.6 <= 0.05 + 1e-5 * steps <= 0.8
