"""Kernels that are more than a function of one pair give the same results at every size."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchmv as mv
from torchmv import devices, memory


def all_pairs(kernel, x):
    return kernel(x.unsqueeze(-2), x.unsqueeze(-3)).mean(-2)


def force_by_autograd(a, b):
    with torch.enable_grad():
        gap = (a - b).requires_grad_()
        return torch.autograd.grad(gap.cos().sum(), gap, create_graph=True)[0]


def on_a_selection(a, b):
    gap = a - b
    near = gap.abs() < 1
    chosen, values = gap[near], torch.zeros_like(gap)
    values[near] = chosen.view(len(chosen), 1).sin().flatten()
    return values


def kernels(x, matrix):
    return {
        "matrix": lambda a, b: matrix[..., None] * (b - a).sin(),
        "value for each point": lambda a, b: matrix[:, :1, None] * (b - a).sin(),
        "value for each atom": lambda a, b: matrix[:, :1] * (b - a).sin(),
        "outer x": lambda a, b: (b - x.unsqueeze(-2)).sin(),
        "masked diagonal": lambda a, b: (
            (1 - torch.eye(a.shape[-3], b.shape[-2]))[..., None] * (-(b - a).square()).exp()
        ),
        "median width": lambda a, b: (-(b - a).square() / (b - a).square().median()).exp(),
        "largest distance": lambda a, b: (b - a) / (b - a).abs().max(),
        "softmax over points": lambda a, b: (a * b).softmax(-3) * b,
        "func.grad": lambda a, b: torch.func.grad(lambda z: z.cos().sum())(a - b),
        "autograd.grad": force_by_autograd,
        "selection": on_a_selection,
        "numpy": lambda a, b: a * torch.from_numpy(np.sin((a - b).detach().numpy())),
    }


@pytest.mark.parametrize(("count", "tile"), [(9, 1), (9, 18), (9, 36), (9, 72), (400, 2**17)])
@pytest.mark.parametrize("name", kernels(None, None))
def test_values_and_gradients_are_those_of_all_pairs(name, count, tile, randn, monkeypatch):
    monkeypatch.setattr(devices.CPU, "pair_tile", tile)
    inputs = randn(count, 1).requires_grad_(), randn(count, count).requires_grad_()
    x, kernel = inputs[0], kernels(*inputs)[name]

    def with_gradients(value):
        return value, torch.autograd.grad(value.sin().sum(), inputs, materialize_grads=True)

    found = mv.EmpiricalMeasure(x).interact(kernel, x)
    assert_close(with_gradients(found), with_gradients(all_pairs(kernel, x)))


@pytest.mark.parametrize("name", ["matrix", "outer x", "masked diagonal", "func.grad"])
def test_a_milstein_step_and_its_gradient_ignore_the_tiles(name, equation, randn, monkeypatch):
    x0, matrix = randn(2, 9, 1).requires_grad_(), randn(9, 9)
    model = equation(None, lambda t, x, mu: mu.interact(kernels(x, matrix)[name], x))

    def outcome():
        final = mv.solve(mv.Milstein(model), x0, t1=0.1, steps=1).final
        return final, torch.autograd.grad(final.square().sum(), x0)

    whole = outcome()
    monkeypatch.setattr(devices.CPU, "pair_tile", 40)
    assert_close(outcome(), whole)


def test_a_coupling_matrix_works_under_vmap(randn):
    x, matrices = randn(400, 1), randn(2, 400, 400)
    mu = mv.EmpiricalMeasure(x)
    found = torch.vmap(lambda matrix: mu.interact(kernels(x, matrix)["matrix"], x))(matrices)
    assert_close(found, (matrices * (x.T - x).sin()).mean(-1, keepdim=True))


@pytest.mark.parametrize(
    "noisy", [torch.nn.Dropout(), torch.nn.AlphaDropout(), lambda z: z * torch.randint_like(z, 3)]
)
def test_a_random_kernel_is_differentiated_at_the_numbers_that_it_drew(noisy, randn):
    x, scale = randn(400, 1), randn(1).requires_grad_()

    def value():
        with torch.random.fork_rng():
            return mv.EmpiricalMeasure(x).interact(lambda a, b: scale * noisy(a - b), x)

    found = value()
    assert_close(torch.autograd.grad(found.sum(), scale)[0], found.sum() / scale)
    with torch.no_grad():
        assert torch.equal(value(), found)


def test_batch_normalisation_in_a_kernel_sees_all_pairs_once(randn):
    x, layer = randn(400, 1), torch.nn.BatchNorm1d(1, dtype=torch.float64)

    def kernel(a, b):
        return layer((a - b).flatten(0, 1)).view_as(a - b)

    found = mv.EmpiricalMeasure(x).interact(kernel, x)
    assert layer.num_batches_tracked == 1
    assert_close(found, all_pairs(kernel, x))


def test_a_kernel_that_cannot_be_tiled_or_stored_is_refused_by_name(randn, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda device: 10**6)
    x = randn(2000, 1)
    mu, choice = mv.EmpiricalMeasure(x), kernels(x, None)
    with pytest.raises(MemoryError, match="kernel must treat each point on its own"):
        mu.interact(choice["masked diagonal"], x)
    with pytest.raises(ValueError) as caught:
        mu.interact(choice["outer x"], x)
    assert "each point on its own" in caught.value.__notes__[0]


def test_autocast_reaches_a_tiled_kernel_in_both_passes_and_not_the_mean(randn):
    x, weight = randn(400, 2).float(), randn(2, 2).float().requires_grad_()

    def kernel(a, b):
        return ((a - b) @ weight).tanh() @ weight

    with torch.autocast("cpu", torch.bfloat16):
        found = mv.EmpiricalMeasure(x).interact(kernel, x)
        expected = all_pairs(lambda a, b: kernel(a, b).float(), x)
    assert_close(found, expected)
    gradients = (torch.autograd.grad(z.square().sum(), weight)[0] for z in (found, expected))
    assert_close(*gradients, rtol=0.03, atol=0)


def test_autocast_leaves_binned_estimates_in_full_precision(randn):
    x = randn(50, 1).float()
    with torch.autocast("cpu", torch.bfloat16):
        found = mv.EmpiricalMeasure(x).density(x, bins=64)
    assert torch.equal(found, mv.EmpiricalMeasure(x).density(x, bins=64))
