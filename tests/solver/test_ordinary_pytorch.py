"""Ordinary PyTorch works in a model, and the checks before a run leave no trace in it."""

import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchmv as mv

F64 = torch.float64


@pytest.mark.parametrize("replicas", [(), (3,)])
@pytest.mark.parametrize("scheme", [mv.Euler, mv.Milstein])
@pytest.mark.parametrize("by_hand", [False, True])
def test_a_random_drift_draws_once_a_step(equation, scheme, replicas, by_hand):
    def draw(shape):
        return torch.rand(shape, dtype=F64) + np.random.rand() + random.random()

    def seed():
        for module in (torch.manual_seed, np.random.seed, random.seed):
            module(0)

    stepper = scheme(equation(lambda t, x, mu: draw(x.shape)))
    x = torch.zeros(*replicas, 4, 1, dtype=F64)
    with torch.random.fork_rng():
        seed()
        expected = sum(draw(x.shape) for _ in range(4)) / 4, draw(1)
        seed()
        if by_hand:
            for t, increment in mv.BrownianPath(0, 4).iterate(x.shape, t1=1, steps=4, dtype=F64):
                x = stepper(t, x, increment)
        else:
            x = mv.solve(stepper, x, t1=1, steps=4).final
        assert_close((x, draw(1)), expected)


def test_batch_normalisation_counts_the_steps(equation, randn):
    norm = nn.BatchNorm1d(2, dtype=F64)
    stepper = mv.Milstein(equation(lambda t, x, mu: -norm(x), norm=norm), mv.Taming())
    mv.solve(stepper, randn(30, 2), t1=1, steps=5)
    assert norm.num_batches_tracked == 5


def test_a_lazy_layer_is_built(equation):
    layer = nn.LazyLinear(2)
    model, x0 = equation(lambda t, x, mu: layer(x), layer=layer), torch.ones(4, 2)
    assert_close(mv.solve(mv.Euler(model), x0, t1=1, steps=1).final, x0 + layer(x0))


@pytest.mark.parametrize("scheme", [mv.Euler, mv.Milstein])
def test_autocast_comes_close_to_float32_with_its_gradient(equation, scheme):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        net = nn.Linear(2, 2)

    def outcome(mixed):
        model = equation(lambda t, x, mu: net(x), lambda t, x, mu: 0.3 * net(x).tanh())
        with torch.autocast("cpu", torch.bfloat16, enabled=mixed):
            final = mv.solve(scheme(model), torch.ones(20, 2), t1=1, steps=8).final
        return final, torch.autograd.grad(final.mean(), net.weight)

    assert_close(outcome(True), outcome(False), rtol=0, atol=0.02)


def test_a_float64_time_in_a_float32_network_is_explained(equation):
    net = nn.Linear(2, 1)
    model = equation(lambda t, x, mu: net(torch.cat([x, t.expand(len(x), 1)], -1)))
    with pytest.raises(RuntimeError, match=r"t\.to\(x\)"):
        mv.solve(mv.Euler(model), torch.ones(4, 1), t1=1, steps=2)


@pytest.mark.parametrize("scheme", [mv.Euler, mv.Milstein])
def test_there_may_be_a_brownian_motion_for_each_atom(equation, randn, scheme):
    def root(t, x, mu):
        return (mu.atoms - mu.mean()).mT.unsqueeze(-3) / mu.size**0.5

    stepper, x = scheme(equation(None, root, noise="general")), randn(9, 2)
    found = mv.solve(stepper, x, t1=1, steps=3).final
    for t, increment in mv.BrownianPath(0, 3).iterate((9, 9), t1=1, steps=3, dtype=F64):
        x = stepper(t, x, increment)
    assert found.equal(x)
