import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.func import jvp, vmap
from torch.fx.experimental.proxy_tensor import make_fx

import torchmv as mv


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def first(y):
    return y[..., :1]


def second(y):
    return y[..., 1:]


TOOLS = {
    "weighted": lambda x, mu: mu.weighted_expect(torch.sin, lambda y: -3 * first(y) ** 2),
    "conditional": lambda x, mu: mu.conditional_expect(second, first, first(x)),
    "conditional on two": lambda x, mu: mu.conditional_expect(first, torch.tanh, x.tanh()),
    "conditional, binned": lambda x, mu: mu.conditional_expect(torch.cos, first, first(x), bins=32),
    "density": lambda x, mu: mu.density(x, bandwidth=[0.5, 0.8]),
    "quantile": lambda x, mu: mu.quantile([0.1, 0.5]),
}
every_tool = pytest.mark.parametrize("tool", TOOLS.values(), ids=TOOLS)


def closure(tool):
    return lambda x: tool(x, mv.EmpiricalMeasure(x))


@every_tool
def test_replicas_and_vmap_equal_separate_systems(tool):
    f, x = closure(tool), normal(3, 7, 2)
    separate = torch.stack([f(system) for system in x])
    torch.testing.assert_close(f(x), separate)
    torch.testing.assert_close(vmap(f)(x), separate)


@every_tool
def test_derivatives_in_both_modes(tool):
    x = normal(2, 5, 2).requires_grad_()
    assert torch.autograd.gradcheck(closure(tool), x, check_forward_ad=True, fast_mode=True)


@every_tool
def test_batched_directional_derivatives(tool):
    f, x, directions = closure(tool), normal(6, 2), normal(3, 6, 2, seed=1)
    differences = torch.stack([(f(x + 1e-6 * v) - f(x - 1e-6 * v)) / 2e-6 for v in directions])
    products = vmap(lambda v: jvp(f, (x,), (v,))[1])(directions)
    torch.testing.assert_close(products, differences, atol=1e-7, rtol=1e-6)


@every_tool
def test_a_trace_holds_for_other_particles(tool):
    f, other = closure(tool), 2 + 3 * normal(6, 2, seed=1)
    torch.testing.assert_close(make_fx(f, tracing_mode="fake")(normal(6, 2))(other), f(other))


@every_tool
def test_dtype_and_device_follow_the_particles(tool):
    result = closure(tool)(torch.empty(2, 6, 2, dtype=torch.float32, device="meta"))
    assert (result.dtype, result.device.type) == (torch.float32, "meta")


@every_tool
@pytest.mark.parametrize("n", [1, 7])
def test_coincident_particles_give_finite_values_and_gradients(tool, n):
    x = torch.full((n, 2), 0.1, dtype=torch.float64, requires_grad=True)
    result = closure(tool)(x)
    assert result.isfinite().all()
    assert torch.autograd.grad(result.sum(), x)[0].abs().max() < 100


@pytest.mark.parametrize("offset", [0.0, 1e6, -1e6])
def test_weighted_expectation_is_a_softmax_average(offset):
    x = normal(20, 2)
    weights = special.softmax(50 * x[:, 0].numpy())
    result = mv.EmpiricalMeasure(x).weighted_expect(lambda y: y, lambda y: 50 * first(y) + offset)
    np.testing.assert_allclose(result, [weights @ x.numpy()], rtol=1e-9)


def test_a_log_weight_of_minus_infinity_leaves_the_atom_out():
    mu = mv.EmpiricalMeasure(torch.tensor([[-1.0], [4.0], [16.0]]))
    assert mu.weighted_expect(torch.sqrt, lambda y: torch.where(y > 0, 0.0, -math.inf)) == 3


@pytest.mark.parametrize(("bins", "tolerance"), [(None, 1e-12), (256, 1e-5)])
def test_density_is_scipys_with_silvermans_rule(bins, tolerance):
    x, grid = normal(300, 1), torch.linspace(-9, 9, 61, dtype=torch.float64)[:, None]
    # SciPy's standard deviation divides by N - 1.
    factor = stats.gaussian_kde(x.T, "silverman").factor * math.sqrt(299 / 300)
    result = mv.EmpiricalMeasure(x).density(grid, bins=bins)
    np.testing.assert_allclose(
        result[:, 0], stats.gaussian_kde(x.T, factor)(grid.T), atol=tolerance
    )


def test_density_in_the_plane_is_a_mixture_of_normals():
    x, at = normal(9, 2), normal(4, 2, seed=1)
    mixture = np.mean([stats.multivariate_normal(y, [0.25, 4.0]).pdf(at) for y in x], 0)
    np.testing.assert_allclose(
        mv.EmpiricalMeasure(x).density(at, bandwidth=[0.5, 2])[:, 0], mixture
    )


@pytest.mark.parametrize("bins", [None, 64])
def test_one_grid_serves_all_replicas(bins):
    x, grid = normal(3, 50, 1), torch.linspace(-8, 8, 161, dtype=torch.float64)[:, None]
    mass = mv.EmpiricalMeasure(x).density(grid, bins=bins).sum((-2, -1)) / 10
    np.testing.assert_allclose(mass, [1, 1, 1], atol=1e-4)


@pytest.mark.parametrize(("bins", "tolerance"), [(None, 1e-12), (256, 1e-4)])
def test_conditional_expectation_is_the_kernel_weighted_average(bins, tolerance):
    x = normal(200, 3)
    weights = special.softmax(-0.5 * ((x[:, :1] - x[:, 0]) / 0.3).numpy() ** 2, 1)
    mu = mv.EmpiricalMeasure(x)
    result = mu.conditional_expect(second, first, first(x), bandwidth=0.3, bins=bins)
    np.testing.assert_allclose(result, weights @ x[:, 1:].numpy(), atol=tolerance)


def test_conditional_expectation_finds_the_regression_function():
    u, noise = normal(2, 100_000, 1)
    mu = mv.EmpiricalMeasure(torch.cat([u, u**2 + 0.3 * noise], -1))
    at = torch.linspace(-1.5, 1.5, 7, dtype=torch.float64)[:, None]
    result = mu.conditional_expect(second, first, at, bandwidth=0.04, bins=512)
    torch.testing.assert_close(result, at**2, atol=0.02, rtol=0)


@pytest.mark.parametrize("bins", [None, 32])
def test_conditioning_out_of_reach_is_nan_and_spares_other_gradients(bins):
    x = normal(10, 2).requires_grad_()
    at = torch.tensor([[0.0], [1e3]], dtype=torch.float64)
    near, far = mv.EmpiricalMeasure(x).conditional_expect(second, first, at, bins=bins)
    assert far.isnan()
    assert torch.autograd.grad(near, x)[0].isfinite().all()


def test_quantiles_are_numpys():
    x, levels = normal(2, 11, 3), [0, 0.03, 0.5, 0.77, 1]
    mu = mv.EmpiricalMeasure(x)
    np.testing.assert_allclose(mu.quantile(levels), np.quantile(x, levels, 1).swapaxes(0, 1))
    np.testing.assert_allclose(mu.quantile(0.5), np.median(x, 1, keepdims=True))
    torch.testing.assert_close(mu.quantile(np.array(levels)), mu.quantile(levels))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, mu: mu.quantile(95), r"q must be a number in \[0, 1\]"),
        (lambda x, mu: mu.quantile([]), "q must be"),
        (lambda x, mu: mu.density(x, bandwidth=0), "bandwidth must be a positive"),
        (lambda x, mu: mu.density(x, bandwidth=[1, 2, 3]), "each of 2 coordinates"),
        (lambda x, mu: mu.density(x, bins=64), "bins needs one coordinate"),
        (lambda x, mu: mu.density(x[:, 0]), r"\(\.\.\., n, 2\)"),
        (lambda x, mu: mu.conditional_expect(second, first, x), r"\(\.\.\., n, 1\)"),
        (lambda x, mu: mu.conditional_expect(second, first, first(x), bins=3), "at least 16"),
        (lambda x, mu: mu.weighted_expect(first, lambda y: y.sum(-1)), "log_weight must map"),
        (lambda x, mu: mu.weighted_expect(first, lambda y: y), "one number per atom"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        closure(call)(normal(2, 2))


@pytest.mark.parametrize(("d", "scale"), [(10, 1e-5), (10, 1e5), (50, 1.0)])
def test_conditioning_on_many_coordinates_works_in_float32(randn, d, scale):
    def regression(x):
        return mv.EmpiricalMeasure(x).conditional_expect(lambda y: y / scale, lambda y: y, x)

    x = scale * randn(40, d)
    torch.testing.assert_close(regression(x.float()), regression(x).float())


def test_silvermans_rule_follows_the_dimension():
    x, at = normal(40, 3), normal(4, 3, seed=1)
    widths = stats.gaussian_kde(x.T, "silverman").factor * x.numpy().std(0)
    mixture = np.mean([stats.multivariate_normal(y, widths**2).pdf(at) for y in x], 0)
    np.testing.assert_allclose(mv.EmpiricalMeasure(x).density(at)[:, 0], mixture, rtol=1e-12)
