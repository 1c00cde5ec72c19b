"""`solve` and its noise inside a caller's `torch.compile`, `torch.vmap` and `torch.autocast`."""

import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv
from torchmv.noise.refinement import Interval

F64 = torch.float64
X0 = torch.linspace(0.5, 1.5, 6, dtype=F64).view(6, 1)
PATH = mv.BrownianPath(0, 4)


def milstein_for_growth(x):
    """Milstein's scheme for dX = X dW, written out."""
    for dW in PATH.increments(x.shape, t1=1, steps=4, dtype=F64):
        x = x * (1 + dW + (dW**2 - 0.25) / 2)
    return x


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_compiled_function_can_take_steps(equation, by_hand):
    stepper = mv.Milstein(equation(diffusion=lambda t, x, mu: x))

    def loss(x):
        if not by_hand:
            return mv.solve(stepper, 2 * x, t1=1, steps=4).final.square().sum()
        x = 2 * x
        for t, increment in PATH.iterate(x.shape, t1=1, steps=4, dtype=x.dtype):
            x = stepper(t, x, increment)
        return x.square().sum()

    x0 = X0.clone().requires_grad_()
    values = (
        torch.compile(loss, backend="aot_eager")(x0),
        milstein_for_growth(2 * x0).square().sum(),
    )
    assert_close(*((value, torch.autograd.grad(value, x0)) for value in values))


def test_importing_the_package_does_not_import_the_compiler():
    code = "import sys, torchmv; sys.exit('torch._dynamo' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("mapped", ["rate", "x0", "dW"])
def test_vmap_equals_a_loop(equation, randn, mapped):
    def run(value):
        given = {"rate": 0.5, "x0": X0, "dW": None, mapped: value}
        solution = mv.solve(
            mv.Euler(equation(lambda t, x, mu: given["rate"] * (mu.mean() - x), lambda *_: 0.3)),
            given["x0"],
            t1=1,
            steps=2,
            noise=PATH if given["dW"] is None else mv.SampledPath(given["dW"]),
            save_at=[0, 0.25, 1],
            observables={"var": lambda mu: mu.var(), "time": lambda t, x, mu: t},
            running_cost=lambda t, x, mu: x.square(),
        )
        return solution.final, solution.xs, solution.cost, *solution.observables.values()

    values = randn(3, *{"rate": (), "x0": (6, 1), "dW": (4, 6, 1)}[mapped])
    looped = tuple(map(torch.stack, zip(*map(run, values), strict=True)))
    assert_close(torch.vmap(run)(values), looped)


def test_vmap_refuses_a_checkpoint_by_name(equation, tmp_path):
    def run(rate):
        stepper = mv.Euler(equation(lambda *_: rate))
        return mv.solve(stepper, X0, t1=1, steps=1, checkpoint=tmp_path / "run.pt").final

    with pytest.raises(ValueError, match="vmap.*cannot keep a checkpoint"):
        torch.vmap(run)(torch.ones(2, dtype=F64))


@pytest.mark.parametrize("method", ["legendre", "mrongowius-roessler", "wiktorsson"])
@pytest.mark.parametrize("resolution", [1, 3])
def test_autocast_leaves_the_noise_as_it_is(method, resolution):
    def fields():
        path = mv.BrownianPath(0, resolution, method)
        ((_, whole),) = path.iterate((3, 5), t1=1, steps=1, common=5, dtype=torch.float32)
        found = []
        for increment in (whole, Interval(1.0, whole).halves()[0].noise):
            integrals = increment.integrals(between_particles=True)
            found += [increment.dW, integrals.own(), integrals.common(), integrals.mixed()]
            found += integrals.factors(100)
        return found

    with torch.autocast("cpu", torch.bfloat16):
        mixed = fields()
    assert_close(mixed, fields(), rtol=0, atol=0)


@pytest.mark.parametrize("scheme", [mv.Euler, mv.Milstein])
def test_a_stepper_can_be_passed_to_torch_compile_with_gradients_on(scheme):
    stepper, x = scheme(mv.models.Example2()), torch.linspace(0.2, 1, 6).view(6, 1)
    step = 0.0, x, mv.Increment(0.1, 0.1 * x)
    assert torch.equal(torch.compile(stepper, backend="eager")(*step), stepper(*step))
