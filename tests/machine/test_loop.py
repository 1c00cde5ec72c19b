"""Runs on the machine: their noise, their outputs, and what their values must not depend on."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchmv as mv
from torchmv.machine import loop, pointwise
from torchmv.native import build

pytestmark = pytest.mark.filterwarnings("ignore::torchmv.AccuracyWarning")

OUTPUTS = {
    "observables": {"mean": lambda mu: mu.mean(), "spread": lambda t, x, mu: t * x * mu.var()},
    "running_cost": lambda t, x, mu: (x - t * mu.mean()).square(),
}


def solve(x0, stepper=None, **options):
    stepper = stepper or mv.Milstein(mv.models.Example3(), mv.Taming())
    return mv.solve(stepper, x0, **{"t1": 0.5, "steps": 9, **options})


def kept(solution):
    return [solution.final, solution.xs, solution.cost, solution.observables]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("shape", [(1, 1), (700, 1), (2, 3, 33, 2)])
def test_it_draws_the_stream_of_the_seed(shape, dtype, equation, machine):
    path = mv.BrownianPath(2**63 + 5, 7).from_replica(2**31)
    stepper, x0 = (
        mv.Euler(equation(diffusion=lambda t, x, mu: 1.0)),
        torch.zeros(shape, dtype=dtype),
    )
    solution = solve(x0, stepper, steps=7, noise=path, save_at=torch.arange(8) / 14)
    expected = path.increments(shape, t1=0.5, steps=7, dtype=dtype).cumsum(0)
    assert solution.compiled
    assert_close(solution.xs[1:], expected, rtol=0, atol=16 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("noise", ["finer", "sampled", "split", "continued"])
def test_other_noise(noise, machine, randn):
    x0, options = randn(2, 2, 40, 1), {"noise": mv.BrownianPath(1, 27, "legendre")}
    stepper = mv.Milstein(mv.models.Example3(), mv.Taming(), lions=noise != "sampled")
    if noise == "sampled":
        options = {"noise": mv.SampledPath(0.2 * randn(2, 2, 40, 9, 1).movedim(3, 0))}
    elif noise == "split":
        options = {"noise": mv.BrownianPath(1, 9, "legendre").split(2)}
    elif noise == "continued":
        x0, options = solve(x0, stepper, t1=0.25, steps=3), {}
    found, expected = (solve(x0, stepper, compile=mode, **options) for mode in ("auto", False))
    assert found.compiled and found.levy_area == expected.levy_area
    assert_close(found.final, expected.final, rtol=0, atol=1e-13)


def test_outputs_are_kept_within_the_loop(machine, randn, monkeypatch):
    calls, run = [], loop.MachineLoop.__call__
    monkeypatch.setattr(loop.MachineLoop, "__call__", lambda *a: calls.append(a) or run(*a))
    x0, options = randn(2, 600, 1), OUTPUTS | {"save_at": [0, 1 / 6, 1 / 3, 0.5]}
    found = solve(x0, **options, observe_at=torch.arange(10) / 18)
    expected = solve(x0, **options, observe_at=torch.arange(10) / 18, compile=False)
    assert len(calls) == 1
    assert_close(kept(found), kept(expected), rtol=0, atol=1e-12)


def test_values_do_not_depend_on_threads_pauses_or_outputs(machine, randn, tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "_THREAD_SECONDS", 1e-12)
    monkeypatch.setattr(loop, "_THREAD_STEP_SECONDS", 1e-12)
    x0, threads = randn(2, 1500, 1), torch.get_num_threads()
    expected = solve(x0, **OUTPUTS)
    assert torch.equal(solve(x0).final, expected.final)
    assert torch.equal(
        solve(x0, observables={"q": lambda mu: mu.quantile(0.5)}).final, expected.final
    )

    def stop(step, t, x):
        if step == 6:
            raise KeyError

    file = mv.Checkpoint(tmp_path / "run.pt", every=1)
    with pytest.raises(KeyError):
        solve(x0, **OUTPUTS, checkpoint=file, callback=stop)
    assert_close(kept(solve(x0, **OUTPUTS, checkpoint=file)), kept(expected), rtol=0, atol=0)
    try:
        for count in (2, 5):
            torch.set_num_threads(count)
            found = solve(x0, **OUTPUTS)
            assert torch.equal(found.final, expected.final) and torch.equal(
                found.cost, expected.cost
            )
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize("mode", ["auto", True])
@pytest.mark.parametrize("every", [1, 4])
def test_a_callback_may_change_the_model_and_the_particles(mode, every, machine, randn):
    def run(mode):
        model = mv.models.Example2(c=torch.tensor(0.5, dtype=torch.float64))

        def callback(step, t, x):
            model.sigma += 0.1
            model.c.mul_(0.5)
            x.mul_(0.9)

        options = {"callback": callback, "callback_every": every, "compile": mode}
        return solve(x0, mv.Euler(model), **OUTPUTS, **options)

    x0 = randn(50, 1)
    assert_close(kept(run(mode)), kept(run(False)), rtol=0, atol=1e-13)


def test_a_blow_up_is_located(machine):
    stepper, x0 = mv.Euler(mv.models.Example2()), torch.full((5, 1), 10.0, dtype=torch.float64)
    errors = []
    for mode in ("auto", False):
        with pytest.raises(mv.DivergenceError) as raised:
            solve(x0, stepper, t1=3, steps=30, compile=mode, **OUTPUTS)
        errors.append(raised.value)
    assert machine and errors[0].step == errors[1].step
    assert_close(errors[0].state, errors[1].state)


def test_a_wrong_rule_is_caught_by_the_verification(monkeypatch, randn):
    monkeypatch.setitem(pointwise.RULES, "sin", lambda x: x)
    x0 = randn(3000, 1)
    found = solve(x0, steps=256)
    assert not found.compiled and torch.equal(
        found.final, solve(x0, steps=256, compile=False).final
    )


def test_the_default_call_compiles_only_a_run_that_is_worth_it(randn):
    assert not solve(randn(100, 1), steps=64).compiled
    assert solve(randn(3000, 1), steps=512).compiled


def test_a_long_float32_mean_has_no_bias(equation, machine):
    stepper, x0 = mv.Euler(equation(lambda t, x, mu: mu.mean())), torch.full((10**6, 1), 0.1)
    assert_close(solve(x0, stepper, t1=1.0, steps=1).final, 2 * x0, rtol=2e-7, atol=0)


def test_without_a_compiler_the_default_call_gives_the_eager_values(tmp_path):
    script = """
import warnings, torch, torchmv as mv
warnings.simplefilter("error", RuntimeWarning)
stepper, x0 = mv.Milstein(mv.models.Example2()), torch.ones(3000, 1)
runs = [mv.solve(stepper, x0, t1=0.5, steps=512, compile=mode) for mode in ("auto", False)]
assert not runs[0].compiled and torch.equal(runs[0].final, runs[1].final)
"""
    environment = {**os.environ, "CC": str(tmp_path / "none")}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)


@pytest.mark.parametrize("cache", ["damaged", "a file"])
def test_a_bad_cache_is_no_obstacle(cache, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHMV_CACHE_DIR", str(tmp_path / "cache"))
    if cache == "damaged":
        build._library.__wrapped__("normals", "")
        (file,) = (tmp_path / "cache").iterdir()
        content = file.read_bytes()
        file.unlink()  # The library is loaded, so its file must not change.
        file.write_bytes(content[:5000])
    else:
        (tmp_path / "cache").touch()
    assert build._library.__wrapped__("normals", "").begin_normals


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.int32])
def test_an_observable_of_a_narrow_type_is_kept_as_it_is(dtype, machine):
    weights = torch.arange(50).to(dtype)
    stepper, observables = mv.Euler(mv.models.Example2()), {"weights": lambda mu: weights}
    solution = mv.solve(stepper, torch.ones(50, 1), t1=1.0, steps=8, observables=observables)
    assert solution.compiled and (solution.observables["weights"] == weights).all()


def test_a_step_that_does_little_but_draw_uses_the_machine(equation):
    stepper = mv.Euler(equation(lambda t, x, mu: mu.mean() - x, lambda t, x, mu: 1.0))
    assert mv.solve(stepper, torch.ones(50_000, 2), t1=1.0, steps=256).compiled


def test_a_later_call_reuses_the_recording_with_its_own_noise_and_particles(machine, randn):
    stepper, x0 = mv.Milstein(mv.models.Example3(), mv.Taming()), 1 + 0.1 * randn(50, 1)
    for seed in range(3):
        x0[40:] += 0.1
        runs = [
            mv.solve(stepper, x0, t1=1.0, steps=8, seed=seed, compile=c) for c in ("auto", False)
        ]
        assert runs[0].compiled and len(machine) == 1
        torch.testing.assert_close(runs[0].final, runs[1].final, rtol=0, atol=1e-13)


def test_a_later_call_reads_a_models_file_again(equation, tmp_path):
    path = str(tmp_path / "rate.txt")
    stepper = mv.Euler(equation(lambda t, x, mu: -float(np.loadtxt(path)) * x))
    for rate in (1, 3):
        np.savetxt(path, [rate])
        final = mv.solve(stepper, torch.ones(50, 1), t1=1.0, steps=8, compile=True).final
        assert final[0].item() == pytest.approx((1 - rate / 8) ** 8)
