"""Every call that averages takes the values that `expect` takes."""

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv

FUNCTIONS = {
    "matrix": lambda y: y.unsqueeze(-1) * y.sin().unsqueeze(-2),
    "complex": lambda y: (1j * y).exp(),
    "flag": lambda y: y > 0,
    "one row": lambda y: y.new_ones(*y.shape[:-2], 1, 2),
}
functions = pytest.mark.parametrize("f", FUNCTIONS.values(), ids=FUNCTIONS)
shapes = pytest.mark.parametrize("shape", [(7, 3), (3, 3), (3, 3, 3)])


def first(y):
    return y[..., :1]


def weighted(weights, values, atoms):
    """Σⱼ weights[..., i, j] values[..., j, :], for values of any shape."""
    axis = atoms.ndim - 1
    rows = values.flatten(axis).expand(*atoms.shape[:-1], -1) * atoms.new_ones(1)
    return (weights.to(rows.dtype) @ rows).unflatten(-1, values.shape[axis:])


@functions
@shapes
def test_weighted_and_conditional_expectations(f, shape, randn):
    y = randn(*shape)
    mu, at = mv.EmpiricalMeasure(y), first(y)[..., :2, :] + 0.1
    assert_close(mu.weighted_expect(f, first), weighted(first(y).mT.softmax(-1), f(y), y))
    expected = weighted((-2 * (at - first(y).mT).square()).softmax(-1), f(y), y)
    assert_close(mu.conditional_expect(f, first, at, bandwidth=0.5), expected)
    binned = mu.conditional_expect(f, first, at, bandwidth=0.5, bins=512)
    assert_close(binned, expected, rtol=0, atol=1e-3)


@functions
@shapes
def test_a_number_for_each_point_scales_the_other_side_of_a_separable_kernel(f, shape, randn):
    y = randn(*shape)
    found = mv.EmpiricalMeasure(y).interact(mv.Separable(first, f), y)
    assert_close(found, weighted(first(y).expand(*shape[:-1], shape[-2]) / shape[-2], f(y), y))


def test_a_term_of_a_separable_kernel_may_be_a_scalar_tensor(randn):
    y, a = randn(5, 2), randn()
    kernel = mv.Separable(lambda x: (x, a), lambda y: (a, y))
    assert_close(mv.EmpiricalMeasure(y).interact(kernel, y), a * (y + y.mean(0)))


def test_random_batches_take_a_slice_of_the_particles_and_give_matrices(equation, randn):
    x0 = randn(2, 7, 2)

    def final(drift):
        return mv.solve(mv.Euler(equation(drift)), x0, t1=1.0, steps=1).final

    outer = mv.RandomBatch(lambda a, b: (a - b).unsqueeze(-1) * b.unsqueeze(-2))
    summed = mv.RandomBatch(lambda a, b: (first(a) - b) * b.sum(-1, keepdim=True))
    found = final(lambda t, x, mu: mu.interact(outer, first(x)).sum(-1))
    assert_close(found, final(lambda t, x, mu: mu.interact(summed, x)))


@pytest.mark.parametrize("scheme", [mv.Euler, mv.Milstein, mv.ImplicitEuler])
@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize(
    "f",
    [
        lambda t, x, mu: mu.density(x),
        lambda t, x, mu: mu.conditional_expect(first, first, first(x), bins=32),
        lambda t, x, mu: 1 + mu.interact(mv.distance, x),
    ],
)
def test_roots_at_a_point_start_give_finite_steps_and_gradients(equation, scheme, start, f):
    x0 = torch.full((6, 2), start, dtype=torch.float64, requires_grad=True)
    model = equation(lambda *at: 0.1 * f(*at), lambda *at: 1 + f(*at))
    final = mv.solve(scheme(model), x0, t1=0.02, steps=2).final
    assert torch.autograd.grad(final.square().sum(), x0)[0].isfinite().all()
