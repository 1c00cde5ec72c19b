"""`recompute=True` gives the plain value and gradient, whatever changes in the meantime."""

import itertools
import random
import weakref

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchmv as mv

F64 = torch.float64


def leaf(value):
    return torch.tensor(value, dtype=F64, requires_grad=True)


def solve(model, steps=9, x0=None, **options):
    x0 = torch.zeros(4, 1, dtype=F64) if x0 is None else x0
    return mv.solve(mv.Euler(model), x0, t1=1.0, steps=steps, **{"recompute": True, **options})


@pytest.fixture(params=[False, True], ids=["eager", "compiled"])
def compile(request, traced):
    return request.param


def test_a_callback_acts_at_its_own_step(equation, compile):
    a = leaf(1.0)
    model = equation(lambda t, x, mu: a * model.rate, rate=1.0)
    options = {"callback": lambda *_: setattr(model, "rate", 0.0), "callback_every": 5}
    end = solve(model, 100, compile=compile, **options).final.mean()
    assert (end.item(), torch.autograd.grad(end, a)[0].item()) == pytest.approx((0.05, 0.05))
    assert model.rate == 0


@pytest.mark.parametrize("change", ["attribute", "in place", "through data"])
def test_several_solves_share_one_backward_pass(equation, compile, change):
    a, loss = leaf(0.7), 0
    model = equation(lambda t, x, mu: a * model.context, context=torch.ones(1, dtype=F64))
    for value in (1.0, 5.0):
        if change == "attribute":
            model.context = torch.full((1,), value, dtype=F64)
        else:
            (model.context if change == "in place" else model.context.data).fill_(value)
        loss = loss + solve(model, compile=compile).final.mean()
    assert torch.autograd.grad(loss, a)[0].item() == pytest.approx(6)
    assert model.context == 5


def test_a_parameter_that_moved_since_is_taken_at_its_old_value(equation, compile):
    a = leaf(3.0)
    end = solve(equation(lambda t, x, mu: a * a), compile=compile).final.mean()
    with torch.no_grad():
        a += 10
    assert (torch.autograd.grad(end, a)[0].item(), a.item()) == pytest.approx((6, 13))


@pytest.mark.parametrize("source", ["dropout", "generator", "numpy", "python", "statistics"])
def test_random_draws_and_statistics_are_repeated_and_left_as_they_were(equation, source):
    def outcome(recompute):
        torch.manual_seed(0)
        random.seed(0)
        rng, own, a = np.random.default_rng(0), torch.Generator().manual_seed(0), leaf(1.0)
        norm = nn.BatchNorm1d(1, dtype=F64)
        f = {
            "dropout": nn.Dropout(0.5),
            "generator": lambda x: x * torch.rand(x.shape, generator=own),
            "numpy": lambda x: x * rng.normal(),
            "python": lambda x: x * random.random(),
            "statistics": lambda x: norm(x) + norm.running_mean,
        }[source]
        model = equation(lambda t, x, mu: f(a * x), lambda t, x, mu: 1.0)
        options = {"callback": lambda *_: torch.rand(3), "callback_every": 2}
        end = solve(model, recompute=recompute, **options).final
        return end, torch.autograd.grad(end.square().sum(), a), f(end.detach())

    with torch.random.fork_rng():
        assert_close(outcome(True), outcome(False), rtol=1e-12, atol=0)


def test_a_callback_may_write_to_the_particles_and_add_to_the_loss(equation, compile):
    def gradient(recompute):
        a, terms = leaf(0.7), []

        def callback(step, t, x):
            x[0] = 0.3
            terms.append(x.sin().sum())

        model = equation(lambda t, x, mu: (a * mu.mean() + x).cos())
        solve(model, callback=callback, callback_every=2, recompute=recompute, compile=compile)
        return torch.autograd.grad(sum(terms), a)

    assert_close(gradient(True), gradient(False), rtol=1e-12, atol=0)


def test_a_model_may_carry_a_tensor_from_step_to_step(equation, randn):
    def gradients(recompute):
        a, x0 = leaf(0.7), start.clone().requires_grad_()

        def drift(t, x, mu):
            model.memory = 0.5 * model.memory + a * mu.mean()
            return model.memory.sin() + x0 - x

        model = equation(drift, memory=0.0)
        end = solve(model, x0=x0, recompute=recompute).final
        return torch.autograd.grad(end.square().sum() + model.memory.sum(), [a, x0])

    start = randn(4, 1)
    assert_close(gradients(True), gradients(False), rtol=1e-12, atol=0)


def test_autocast_holds_in_the_backward_pass_too(equation):
    net = nn.Linear(1, 1)

    def gradient(recompute):
        with torch.autocast("cpu", torch.bfloat16, cache_enabled=False):
            end = solve(equation(lambda t, x, mu: net(x)), x0=torch.ones(4, 1), recompute=recompute)
        return torch.autograd.grad(end.final.sum(), net.weight)

    assert_close(gradient(True), gradient(False))


def test_what_cannot_be_repeated_is_refused_by_name(equation):
    a, rates = leaf(0.7), itertools.count()
    end = solve(equation(lambda t, x, mu: a * next(rates))).final
    with pytest.raises(RuntimeError, match="recompute=False"):
        end.sum().backward()


def test_inside_a_transform_the_gradient_is_the_plain_one(equation):
    def loss(a):
        return solve(equation(lambda t, x, mu: a * a)).final.mean()

    with pytest.warns(RuntimeWarning, match="saves no memory"):
        assert torch.func.grad(loss)(torch.tensor(3.0, dtype=F64)).item() == pytest.approx(6)


@pytest.mark.parametrize("kind", ["leaf", "derived", "noise"])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_values_of_a_step_are_not_kept(equation, randn, kind):
    a, kept = leaf(0.7), []
    rate = a.square() if kind == "derived" else a
    noise = {"noise": mv.SampledPath(a * randn(32, 4, 1))} if kind == "noise" else {}

    def pack(value):
        kept.append(weakref.ref(copy := value.detach().clone()))
        return copy

    def count(recompute):
        kept.clear()
        model = equation(lambda t, x, mu: (rate * x).cos(), lambda t, x, mu: x.sin())
        with torch.autograd.graph.saved_tensors_hooks(pack, lambda value: value):
            end = solve(model, 16, recompute=recompute, callback=lambda *_: None, **noise).final
        return sum(each() is not None for each in kept), torch.autograd.grad(
            end.sum(), a, None, True
        )

    (plain, expected), (lean, found) = count(False), count(True)
    assert plain > 16 and lean == 0
    assert_close(found, expected)


def test_a_callback_may_exchange_two_neighbours(equation):
    """This keeps the sum of the particles. The first one ends as the second one's (1 + a/9)⁹."""

    def exchange(step, t, x):
        if step == 1:
            x.copy_(x.flip(0))

    a, x0 = leaf(0.7), torch.tensor([[1.0], [2.0]], dtype=F64)
    end = solve(equation(lambda t, x, mu: a * x), x0=x0, callback=exchange).final[0, 0]
    assert torch.autograd.grad(end, a)[0].item() == pytest.approx(2 * (1 + 0.7 / 9) ** 8)


def test_a_slight_change_that_cannot_be_repeated_is_refused_too(equation):
    a, calls = leaf(0.7), itertools.count()
    end = solve(equation(lambda t, x, mu: a * (1 + 1e-6 * next(calls)))).final
    with pytest.raises(RuntimeError, match="recompute=False"):
        end.sum().backward()


def test_a_callback_may_rotate_whole_particles(equation, randn):
    def gradient(recompute):
        a = leaf(0.7)
        options = {"callback": lambda step, t, x: x.copy_(x.roll(1, 0)), "recompute": recompute}
        end = solve(equation(lambda t, x, mu: (a * x).sin()), x0=x0, **options).final
        return torch.autograd.grad(end[0].sum(), a)

    x0 = randn(4, 2)
    assert_close(gradient(True), gradient(False), rtol=1e-12, atol=0)
