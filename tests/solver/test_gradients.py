import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchmv as mv
from torchmv import devices

F64 = torch.float64


class Neural(mv.McKeanVlasovSDE):
    """Networks in all coefficients, a pairwise kernel, and both kinds of noise."""

    def __init__(self, seed=0):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            self.pull, self.spread = nn.Linear(2, 2), nn.Linear(2, 2)

    def kernel(self, x, y):
        return self.pull(x - y).tanh()

    def drift(self, t, x, mu):
        return mu.interact(self.kernel, x) - x**3

    def diffusion(self, t, x, mu):
        return self.spread(x).sin() + mu.interact(self.kernel, x)

    def common_diffusion(self, t, x, mu):
        return self.spread(x * mu.mean()).cos().unsqueeze(-1)


def neural(seed=0):
    return mv.Milstein(Neural(seed), taming=mv.Taming()).to(F64)


def final(stepper, x0):
    return mv.solve(stepper, x0, t1=0.5, steps=2, compile=False).final


@pytest.mark.parametrize("method", ["legendre", "mrongowius-roessler"])
def test_gradcheck_through_full_milstein_with_both_kinds_of_noise(method, randn):
    stepper, noise = neural(), mv.BrownianPath(0, 4, method)

    def run(x0, *_):  # gradcheck moves the parameters in place
        return mv.solve(stepper, x0, t1=0.5, steps=2, noise=noise, compile=False).final

    inputs = randn(3, 2).requires_grad_(), *stepper.parameters()
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True, atol=1e-8, rtol=1e-6)


@pytest.mark.parametrize("tile", [2**17, 12])
def test_recomputed_gradients_equal_plain_ones(tile, randn, monkeypatch):
    stepper, x0 = neural(), randn(3, 2).requires_grad_()

    def gradients(recompute):
        solution = mv.solve(
            stepper,
            x0,
            t1=1,
            steps=5,
            noise=mv.BrownianPath(0, 10, "legendre"),
            save_at=[0.3, 0.8],
            observables={"var": lambda mu: mu.var()},
            running_cost=lambda t, x, mu: stepper.model.pull(x).square().mean(),
            recompute=recompute,
            compile=False,
        )
        kept = solution.final, solution.xs, solution.observables["var"], solution.cost
        return torch.autograd.grad(sum(z.sin().sum() for z in kept), [x0, *stepper.parameters()])

    plain = gradients(False)
    monkeypatch.setattr(devices.CPU, "pair_tile", tile)
    assert_close(gradients(True), plain, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("recompute", [False, True])
def test_gradients_of_a_linear_model_have_their_closed_form(equation, recompute):
    rate = nn.Parameter(torch.tensor(0.4, dtype=F64))
    stepper = mv.Euler(equation(lambda t, x, mu: rate * mu.mean(), rate=rate))
    x0, options = torch.ones(3, 1, dtype=F64), {"t1": 1, "steps": 4, "recompute": recompute}
    solution = mv.solve(stepper, x0, running_cost=lambda mu: mu.mean().sum(), **options)
    (found,) = torch.autograd.grad(solution.final.mean() + solution.cost, rate)
    assert found.item() == pytest.approx(1.1**3 + sum(n * 1.1 ** (n - 1) for n in range(4)) / 16)


@pytest.mark.parametrize("d", [1, 2])
def test_gradients_are_right_where_the_drift_is_zero(equation, d):
    stepper = mv.Milstein(equation(lambda t, x, mu: -x), taming=mv.Taming())
    x0 = torch.zeros(3, d, dtype=F64, requires_grad=True)
    assert_close(torch.autograd.grad(final(stepper, x0).sum(), x0)[0], 0.75**2 + 0 * x0)


def test_gradients_reach_sampled_increments(randn):
    stepper, x0 = mv.Milstein(mv.models.Example3()), randn(3, 1)

    def run(dW):
        return mv.solve(stepper, x0, t1=0.1, steps=1, noise=mv.SampledPath(dW)).final

    assert torch.autograd.gradcheck(run, randn(2, 3, 1).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_switching_gradients_off_keeps_the_milstein_terms(mode, randn):
    stepper, x0 = neural(), randn(3, 2)
    with mode():
        found = final(stepper, x0.clone())
    assert not found.requires_grad
    assert_close(found, final(stepper, x0), rtol=0, atol=1e-14)


def test_a_stepper_is_an_ordinary_module(randn):
    stepper, other, x0 = neural(), neural(seed=1), randn(3, 2)
    expected = final(stepper, x0)
    assert not final(other, x0).allclose(expected)
    other.load_state_dict(stepper.state_dict())
    for twin in (other, copy.deepcopy(stepper), pickle.loads(pickle.dumps(stepper))):
        assert final(twin, x0).equal(expected)
    assert_close(final(other.float(), x0.float()), expected.float(), rtol=1e-4, atol=1e-4)
    expected.square().sum().backward()
    torch.optim.SGD(stepper.parameters(), 1e-3).step()
    assert final(stepper, x0).square().sum() < expected.square().sum()


@pytest.mark.parametrize("tile", [2**17, 12])
def test_function_transforms_agree_with_the_backward_pass(tile, randn, monkeypatch):
    stepper, x0, direction = neural(), randn(3, 2), randn(3, 2)

    def loss(x):
        return mv.solve(stepper, x, t1=0.1, steps=1, compile=False).final.sin().sum()

    (expected,) = torch.autograd.grad(loss(leaf := x0.clone().requires_grad_()), leaf)
    monkeypatch.setattr(devices.CPU, "pair_tile", tile)
    assert_close(torch.func.grad(loss)(x0), expected)
    assert_close(torch.func.jvp(loss, (x0,), (direction,))[1], (expected * direction).sum())


@pytest.mark.parametrize("kind", ["leaf", "derived", "hooked"])
def test_recomputation_counts_each_captured_tensor_once(equation, kind):
    def gradients(recompute):
        rate = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
        other = rate.square() if kind == "derived" else rate
        if kind == "hooked":
            rate.register_hook(lambda gradient: 2 * gradient)
        model = equation(lambda t, x, mu: rate * mu.mean() - other * x**3, lambda t, x, mu: x)
        x0 = torch.ones(6, 1, dtype=torch.float64)
        options = {"save_at": [0.25], "running_cost": lambda mu: mu.var(), "recompute": recompute}
        solution = mv.solve(mv.Milstein(model), x0, t1=0.5, steps=10, **options)
        loss = solution.final.sum() + solution.xs.square().sum() + solution.cost.sum()
        return torch.autograd.grad(loss, [rate, other])

    torch.testing.assert_close(gradients(True), gradients(False), rtol=1e-12, atol=0)
