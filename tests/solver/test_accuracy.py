"""Warnings for a taming that changes the run, and for areas that are truncated too early."""

import contextlib
import os
import re
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

import torchmv as mv
from torchmv import models
from torchmv.errors import AccuracyWarning
from torchmv.solver.accuracy.sample import Sample
from torchmv.solver.hooks.review import Review, coarse_on_purpose

F64 = torch.float64
tamed = partial(mv.Euler, taming=mv.Taming())


def run(stepper, x0, steps=256, **options):
    """The solution, and its accuracy warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = mv.solve(stepper, x0, t1=1.0, steps=steps, **options)
    return solution, [each for each in caught if each.category is AccuracyWarning]


def said(*arguments, **options):
    """The text of a run's only accuracy warning, or "" for none."""
    found = run(*arguments, **options)[1]
    assert len(found) <= 1
    assert all(each.filename == __file__ for each in found)
    return "".join(str(each.message) for each in found)


def full(value, *shape):
    return torch.full((*shape, 1), value, dtype=F64)


@pytest.fixture
def attraction(equation):
    return equation(lambda t, x, mu: mu.interact(lambda a, b: (b - a) ** 3, x), lambda *_: 0.5)


@pytest.fixture
def prices(equation):
    return equation(lambda t, x, mu: 0.05 * x, lambda t, x, mu: 0.2 * x)


@pytest.fixture
def cubic(equation):
    return equation(lambda t, x, mu: -(x**3), lambda *_: 1.0)


@pytest.mark.parametrize(("near", "far"), [(40, 10), (298, 2)])
def test_the_advised_scheme_conserves_the_mean_that_taming_shifts(near, far, attraction):
    x0 = torch.cat([full(0.0, near), full(10.0, far)])
    noise = mv.BrownianPath(0, 256).increments(x0.shape, t1=1.0, steps=256, dtype=F64)
    mean = (x0 + noise.sum(0) / 2).mean().item()
    wrong, (warning,) = run(tamed(attraction), x0)
    assert abs(wrong.final.mean() - mean) > 0.05
    assert "AdaptiveMilstein" in str(warning.message)
    right, warned = run(mv.AdaptiveMilstein(attraction), x0)
    assert right.final.mean().item() == pytest.approx(mean, abs=1e-12)
    assert not warned


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize(
    ("scheme", "advice"),
    [
        (tamed, "taming=None"),
        (partial(mv.Milstein, taming=mv.Taming(power=2)), "taming=None"),
        (partial(mv.Euler, taming=mv.Taming(power=0.5, rate=0.5)), "taming=None"),
        (lambda model: mv.Constrained(tamed(model), mv.Positive()), "taming=None"),
        (mv.StateTamedEuler, "Set radius"),
        (mv.TruncatedEuler, "Set radius"),
    ],
)
def test_a_linear_drift_on_a_large_scale_is_reported(scheme, advice, dtype, prices):
    assert advice in said(scheme(prices), full(1000.0, 50).to(dtype), steps=64)


@pytest.mark.parametrize("scheme", [mv.StateTamedEuler, mv.TruncatedEuler])
def test_damped_noise_is_reported_until_the_radius_suits(scheme, equation):
    model = equation(diffusion=lambda t, x, mu: 0.2 * x)
    assert "of the noise" in said(scheme(model), full(1000.0, 50), steps=64)
    assert not said(scheme(model, radius=2000.0), full(1000.0, 50), steps=64)


def test_damped_common_noise_is_reported(equation):
    model = equation(common=lambda t, x, mu: 0.2 * x.unsqueeze(-1))
    assert "of the noise" in said(mv.StateTamedEuler(model), full(1000.0, 50), steps=64)


def test_a_truncation_that_acts_only_through_the_measure_is_reported(equation):
    model = equation(lambda t, x, mu: mu.mean())
    assert "of the drift" in said(mv.TruncatedEuler(model), full(1000.0, 50), steps=64)


@pytest.mark.parametrize(("price", "warns"), [(500.0, False), (1000.0, True)])
def test_the_threshold_is_a_tenth_of_the_drift(price, warns, equation):
    model = equation(lambda t, x, mu: 0.05 * price, lambda *_: 1.0)
    assert ("removes 16% of the drift" if warns else "") in (
        text := said(tamed(model), full(0.0, 5))
    )
    assert bool(text) == warns


def test_a_drift_that_the_noise_drowns_may_be_tamed(equation):
    assert not said(tamed(equation(lambda *_: 100.0, lambda *_: 1e5)), full(0.0, 50))


@pytest.mark.parametrize("shape", [(50,), (5003,), (2, 70, 20)])
def test_a_single_far_particle_is_found(shape, cubic, randn):
    x0 = randn(*shape, 2)
    assert not said(tamed(cubic), x0, steps=64)
    x0.view(-1, 2)[37, 1] = -500.0
    assert "at t = 0," in said(tamed(cubic), x0, steps=64)


@pytest.mark.parametrize("options", [{}, {"recompute": True}])
def test_trouble_in_the_middle_of_a_run_is_found(options, equation):
    model = equation(lambda t, x, mu: 300.0 * ((t > 0.4) & (t < 0.6)) - x, lambda *_: 1.0)
    assert "at t = 0.5," in said(tamed(model), full(0.0, 20).requires_grad_(), **options)


def test_parameters_for_each_particle_and_random_batches_are_examined(equation, randn):
    rates = 100 + randn(300, 1)
    assert said(tamed(equation(lambda t, x, mu: rates - x)), full(0.0, 300), steps=32)
    kernel = mv.RandomBatch(lambda a, b: (b - a) ** 3)
    model = equation(lambda t, x, mu: mu.interact(kernel, x))
    assert said(tamed(model), 10 * randn(300, 1), steps=32)


@pytest.mark.parametrize("number", range(1, 6))
@pytest.mark.parametrize("particles", [20, 1000])
def test_the_papers_examples_give_no_warning(number, particles):
    model = getattr(models, f"Example{number}")()
    assert not said(mv.Milstein(model, mv.Taming()), full(1.0, particles), steps=64)


def test_a_study_of_coarse_steps_is_not_warned(prices):
    with coarse_on_purpose():
        assert not said(tamed(prices), full(1000.0, 5), steps=8)


def test_a_model_that_fails_only_at_the_final_state_finishes(equation):
    def drift(t, x, mu):
        if (x > 0.9).any():
            raise ValueError("outside the table")
        return 1.0

    assert not said(tamed(equation(drift)), full(0.1, 5), steps=8)


def test_a_tamed_run_works_under_vmap_and_warns_under_grad(prices):
    def final(x0):
        return mv.solve(tamed(prices), x0, t1=1.0, steps=8).final.sum()

    with pytest.warns(AccuracyWarning):
        torch.func.grad(final)(full(1000.0, 5))

    def scaled(rate):
        model = type(prices)(lambda t, x, mu: -rate * x, lambda *_: 1.0)
        return mv.solve(tamed(model), full(1.0, 5), t1=1.0, steps=8).final

    rates = torch.tensor([0.3, 0.6], dtype=F64)
    torch.testing.assert_close(torch.vmap(scaled)(rates), torch.stack([*map(scaled, rates)]))


class Restless(mv.McKeanVlasovSDE):
    """Each evaluation advances two generators, a counter and running statistics."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.BatchNorm1d(1, dtype=F64), nn.Dropout(0.5))
        self.generator, self.calls = np.random.default_rng(0), 0

    def drift(self, t, x, mu):
        self.calls += 1
        return 50 * self.layers(x) + self.generator.normal() + self.calls

    def diffusion(self, t, x, mu):
        return 1.0


@pytest.mark.parametrize("extra", ["review", "save time"])
def test_extra_evaluations_change_neither_the_run_nor_the_model(extra, randn):
    x0 = randn(20, 1)

    def outcome(context, **options):
        torch.manual_seed(0)
        model = Restless()
        with context:
            solution, _ = run(tamed(model), x0, 64, noise=mv.BrownianPath(0, 128), **options)
        kept = 0 if solution.xs is None else 0 * solution.xs.sum()
        (solution.final.sum() + kept).backward()
        norm = model.layers[0]
        return solution.final, norm.weight.grad, norm.running_mean, model.calls, torch.rand(1)

    if extra == "review":
        found = outcome(contextlib.nullcontext())
    else:
        found = outcome(coarse_on_purpose(), save_at=[1 / 128, 65 / 128])
    torch.testing.assert_close(found, outcome(coarse_on_purpose()), rtol=0, atol=0)


@pytest.mark.parametrize("shape", [(257,), (5000,), (3, 40, 11), (40, 300)])
def test_a_sample_is_small_and_holds_the_extremes_of_each_coordinate(shape, randn):
    atoms = randn(*shape, 3)
    x = Sample(torch.zeros(()), atoms).smaller(extremes=True).x
    assert x.ndim == atoms.ndim and x.numel() < atoms.numel() / 2
    for extreme in (torch.amax, torch.amin):
        assert extreme(x.flatten(0, -2), 0).equal(extreme(atoms.flatten(0, -2), 0))


def test_a_long_run_is_examined_a_bounded_number_of_times(cubic, monkeypatch):
    states = []
    monkeypatch.setattr(Review, "_examine", lambda self, due: states.extend(due))
    run(tamed(cubic), full(0.0, 2), steps=4096)
    assert [state.step for state in states] == list(range(0, 4097, 256))


def leader(t, x, mu):
    """Half the first atom, if there are 64. The checks before a run see the mean of fewer."""
    log_weight = 50.0 * (torch.arange(64) == 0).to(x)[: mu.size, None] * (mu.size == 64)
    return mu.weighted_expect(lambda y: y, lambda y: log_weight.expand_as(y[..., :1])) / 2


def test_the_advised_tolerance_restores_order_one(equation):
    """Each particle has dX = X₁ dW / 2, and X₁ is a geometric Brownian motion."""
    stepper, x0, fine = mv.Milstein(equation(diffusion=leader)), full(1.0, 16, 64), 2048
    path = partial(mv.BrownianPath, 0, fine, "legendre")
    dW = path().increments(x0.shape, t1=1.0, steps=fine, dtype=F64)
    times = torch.arange(fine, dtype=F64).view(-1, 1, 1, 1) / fine
    first = ((dW.cumsum(0) - dW)[..., :1, :] / 2 - times / 8).exp()
    exact = x0 + (first * dW).sum(0) / 2

    def order(tolerance):
        runs = [run(stepper, x0, steps, noise=path(tolerance)) for steps in (4, 32)]
        coarse, finer = ((each.final - exact).square().mean().sqrt() for each, _ in runs)
        return (coarse / finer).log2() / 3, runs[1][1]

    found, (warning,) = order(1.0)
    assert found < 0.65
    found, warned = order(float(re.search(r"tolerance=([\d.]+)", str(warning.message))[1]))
    assert found > 0.8
    assert not warned


def narrow(a, b):
    return torch.exp(-(((a - b) / 0.02) ** 2))


FEW_ATOMS = {
    "weights": lambda t, x, mu: mu.weighted_expect(torch.sin, lambda y: 30 * y) + 0.2,
    "softmax": lambda t, x, mu: ((30 * mu.atoms).softmax(-2) * mu.atoms).sum(-2, True).cos(),
    "maximum": lambda t, x, mu: mu.atoms.amax(-2, True).cos(),
    "sorted maximum": lambda t, x, mu: mu.atoms.sort(-2).values[..., -1:, :].cos(),
    "narrow kernel": lambda t, x, mu: 0.5 + 10 * mu.interact(narrow, x),
    "late": lambda t, x, mu: mu.weighted_expect(lambda y: y, lambda y: 30 * y * (t > 0.6)).cos(),
}
MANY_ATOMS = {
    "mean": lambda t, x, mu: x * mu.mean().cos(),
    "variance": lambda t, x, mu: mu.var().sqrt(),
    "median": lambda t, x, mu: mu.atoms.median(-2, True).values.cos() + mu.mean(),
    "quantile": lambda t, x, mu: 1 + mu.quantile(0.75).sin() / 2,
    "mild weights": lambda t, x, mu: mu.weighted_expect(torch.cos, lambda y: y / 4),
    "faint maximum": lambda t, x, mu: 1 + mu.atoms.amax(-2, True) / 100,
}


@pytest.mark.parametrize("name", [*FEW_ATOMS, *MANY_ATOMS])
def test_a_diffusion_is_reported_if_it_depends_on_few_atoms(name, equation, randn):
    stepper = mv.Milstein(equation(diffusion=(FEW_ATOMS | MANY_ATOMS)[name]))
    assert ("tolerance=" in said(stepper, randn(300, 1), steps=128)) == (name in FEW_ATOMS)


def test_few_atoms_are_found_in_the_common_noise(equation):
    model = equation(None, lambda *_: 1.0, lambda *at: leader(*at).unsqueeze(-1))
    assert "tolerance=" in said(mv.Milstein(model), full(1.0, 64), steps=64)


def test_few_atoms_are_found_in_entries_of_opposite_sign(equation, randn):
    def diffusion(t, x, mu):
        return (3 * mu.atoms[..., :1].amax(-2, True)).cos() * x.new_tensor([1, -1])

    assert "tolerance=" in said(mv.Milstein(equation(None, diffusion)), randn(300, 2), steps=128)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_few_atoms_are_found_without_gradients_and_with_matrix_noise(mode, equation):
    def diffusion(t, x, mu):
        return (leader(t, x, mu).unsqueeze(-1) * x.new_tensor([1.0, 0.5, 0.0])).expand(*x.shape, 3)

    stepper = mv.Milstein(equation(diffusion=diffusion, noise="general"))
    with mode():
        assert "tolerance=" in said(stepper, torch.ones(2, 64, 2), steps=64)


@pytest.mark.parametrize("scheme", [mv.Euler, mv.SplitStep, partial(mv.Milstein, lions=False)])
def test_a_scheme_without_the_lions_term_has_no_areas_to_report(scheme, equation):
    assert not said(scheme(equation(diffusion=leader)), full(1.0, 64), steps=32)


def test_a_compiled_run_warns_and_keeps_its_numbers(prices):
    found, (warning,) = run(tamed(prices), full(1000.0, 50), compile=True)
    assert found.compiled and warning.filename == __file__
    with coarse_on_purpose():
        assert found.final.equal(run(tamed(prices), full(1000.0, 50), compile=True)[0].final)


def test_a_resumed_run_examines_its_remaining_steps(equation, tmp_path):
    stepper = tamed(equation(lambda t, x, mu: 300.0 * (t > 0.6), lambda *_: 1.0))
    options = {"checkpoint": mv.Checkpoint(tmp_path / "run.pt", every=32), "callback_every": 32}

    def stop(step, t, x):
        if step == 128:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        run(stepper, full(0.0, 5), callback=stop, **options)
    assert "at t = 0.75," in said(stepper, full(0.0, 5), callback=lambda *_: None, **options)


SHARD = """
import sys, warnings, torch, torch.distributed as dist, torchmv as mv

class Attraction(mv.McKeanVlasovSDE):
    def drift(self, t, x, mu):
        return mu.interact(lambda a, b: (b - a) ** 3, x)

    def diffusion(self, t, x, mu):
        return 0.5

rank = int(sys.argv[2])
dist.init_process_group("gloo", f"file://{sys.argv[1]}", rank=rank, world_size=2)
x0 = torch.full(((16, 4)[rank], 1), 10.0 * rank)  # Neither shard has a drift on its own.
with warnings.catch_warnings(record=True) as caught:
    mv.solve(mv.Euler(Attraction(), mv.Taming()), x0, t1=1.0, steps=128, group=dist.group.WORLD)
print(sum("Taming" in str(each.message) for each in caught))
dist.destroy_process_group()
"""


def test_a_sharded_run_is_examined_as_a_whole_and_warns_once(tmp_path):
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    commands = ([sys.executable, "-c", SHARD, tmp_path / "store", rank] for rank in "01")
    processes = [
        subprocess.Popen(command, env=os.environ | loopback, stdout=subprocess.PIPE, text=True)
        for command in commands
    ]
    try:
        assert [each.communicate(timeout=600)[0].split()[-1] for each in processes] == ["1", "0"]
    finally:
        for each in processes:
            each.kill()
