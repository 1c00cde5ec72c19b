"""Two and three gloo processes on the loopback device, launched once each."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchmv as mv

CASES = Path(__file__).with_name("sharded_cases.py")
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}


def launch(folder, count, *mode):
    environment = {**os.environ, **LOOPBACK, "OMP_NUM_THREADS": "1"}
    commands = (
        [sys.executable, CASES, folder, str(rank), str(count), *mode] for rank in range(count)
    )
    processes = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        codes = [process.wait(1800) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert codes == [0, 0, -signal.SIGKILL][:count]
    outcomes = [torch.load(folder / f"outcomes{rank}.pt") for rank in range(count)]
    return outcomes, [torch.load(folder / f"failure{rank}.pt") for rank in range(2)]


def check_matches(outcomes):
    for rank in outcomes:
        for name, pair in rank.items():
            if isinstance(pair, tuple):
                found, whole = pair[:2]
                torch.testing.assert_close(found, whole, rtol=0, atol=1e-12, msg=name)
        # The comparison is fine enough to see the Lions term.
        assert (rank["example 5"][0] - rank["example 5 without lions"][0]).abs().max() > 1e-5


def check_resumptions(outcomes):
    for rank in outcomes:
        assert rank["signal"].startswith("KeyboardInterrupt")
        resumed, uninterrupted, steps = rank["resumed"]
        torch.testing.assert_close(resumed, uninterrupted, rtol=0, atol=0)
        assert steps == rank["resumed alone"][2] == [4, 5, 6, 7, 8]
        assert len(outcomes) == 2 or rank["resumed from two"][2] == steps


REFUSALS = {
    "mixing": "drift mixes particles through x",
    "local size": "the drift differs",
    "mixing stepper": "a step of Centring differs",
    "mixing observable": "observable 'top' differs",
    "stepper": "Whole cannot be sharded",
    "random batch": "RandomBatch works only",
    "network": "A Network fixes the number of particles, so it cannot be sharded",
    "mixing effect": "the effect of Poisson differs",
    "mixed past": "the drift differs",
    "two measures": "can call only the measure that integrates it",
    "no weight": "All log-weights in mu.weighted are -inf",
    "dense": "'wiktorsson' draws dense areas",
    "sampled": "SampledPath cannot be sharded",
    "gradient": "Gradients do not pass",
    "seed": "noise.seed is 0 on rank 0 and 1 on rank 1",
    "parameter": "stepper.model.c is 0 on rank 0 and 1 on rank 1",
    "dimension": "x0 is '(n, 1)' on rank 0 and '(n, 2)' on rank 1",
    "one bad shard": "x0 must be finite",
    "checkpoint": "different settings",
}


def check_refusals(outcomes):
    for rank in outcomes:
        for name, cause in REFUSALS.items():
            assert rank[name].startswith(("ValueError", "NoWeightError")) and cause in rank[name], (
                name
            )
        sharded, alone = rank["divergence"]
        assert sharded == alone and alone.startswith("DivergenceError: 1 of 23 particles")


def test_two_and_three_processes(tmp_path):
    """One test, so that parallel test workers do not each launch the processes."""
    two, three = tmp_path / "two", tmp_path / "three"
    two.mkdir()
    three.mkdir()
    in_two, failures = launch(two, 2)
    assert failures == ["RuntimeError: Rank 1 stopped with Stop: out of tea", "Stop: out of tea"]
    shutil.copy(two / "stopped.pt", three / "other.pt")
    in_three, failures = launch(three, 3)
    assert all("lost contact with another process" in failure for failure in failures)
    assert all("one particle cannot be compiled" in rank["not compiled"] for rank in in_three)
    for outcomes in (in_two, in_three):
        check_matches(outcomes)
        check_resumptions(outcomes)
        check_refusals(outcomes)


def test_compiled_shards_match_one_eager_process_and_resume(tmp_path):
    for rank in launch(tmp_path, 2, "compiled")[0]:
        resumed, whole, uninterrupted, compiled = rank["compiled"]
        assert compiled and torch.equal(resumed, uninterrupted)
        torch.testing.assert_close(resumed, whole, rtol=0, atol=1e-12)


def test_group_must_be_a_process_group():
    with pytest.raises(TypeError, match="group must be a process group"):
        mv.solve(mv.Euler(mv.models.Example1()), torch.ones(2, 1), t1=1, steps=1, group=2)
