"""Milstein's step is that of the function that a diffusion computes, however it is written."""

import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchmv as mv

F64 = torch.float64
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning")


def by_formula(sigma, slope, x, steps=8):
    """Milstein's scheme for dX = σ(X) dW, with the derivative written out."""
    for dW in mv.BrownianPath(0, steps).increments(x.shape, t1=1, steps=steps, dtype=x.dtype):
        x = x + sigma(x) * dW + sigma(x) * slope(x) * (dW**2 - 1 / steps) / 2
    return x


def final(model, x0, scheme=mv.Milstein, steps=8, **options):
    return mv.solve(scheme(model), x0, t1=1, steps=steps, **options).final


def force(x, prepare, **options):
    with torch.enable_grad():
        y = prepare(x).requires_grad_()
        return torch.autograd.grad((2 - 1 * y.cos()).sum(), y, **options)[0]


def sine(x):
    return x.sin()


SINES = {
    "detach": lambda x: x.detach().sin(),
    "data": lambda x: x.data.sin(),
    "straight through": lambda x: x + (x.sin() - x).detach(),
    "no_grad": torch.no_grad()(sine),
    "inference mode": lambda x: torch.inference_mode()(sine)(x).clone(),
    "vmap": torch.vmap(lambda row: 2 * row.sin() / 2),
    "func.grad": torch.func.grad(lambda x: (1 - x.cos()).sum()),
    "func.jvp": lambda x: torch.func.jvp(lambda y: 1 - y.cos(), (x,), (torch.ones_like(x),))[1],
    "jacrev": torch.vmap(torch.func.jacrev(lambda row: -row.cos().sum())),
    "autograd.grad": lambda x: force(x, torch.clone, create_graph=True),
    "autograd.grad, detached": lambda x: force(x, torch.detach),
    "complex": lambda x: (1j * x).exp().mul(2).imag / 2,
}


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("written", SINES)
def test_every_way_to_write_a_sine_has_its_derivative(equation, randn, written, d):
    x0, model = randn(6, d), equation(diffusion=lambda t, x, mu: SINES[written](x))
    assert_close(final(model, x0), by_formula(torch.sin, torch.cos, x0), rtol=0, atol=1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_detached_diffusion_that_is_flat_at_the_start(equation, dtype):
    def sigma(x):
        return 0.5 + (x - 1.2).relu()

    x0, model = torch.ones(40, 1, dtype=dtype), equation(None, lambda t, x, mu: sigma(x.detach()))
    assert_close(final(model, x0), by_formula(sigma, lambda x: x > 1.2, x0))


def test_detach_still_stops_the_gradient(equation, randn):
    scale = torch.tensor(0.7, dtype=F64, requires_grad=True)
    model = equation(lambda t, x, mu: 0 * scale, lambda t, x, mu: (scale * x).sin().detach())
    assert torch.autograd.grad(final(model, randn(4, 1)).sum(), scale)[0] == 0


def test_a_python_number_is_refused_once_it_begins_to_matter(equation):
    model = equation(
        lambda t, x, mu: 1.0, lambda t, x, mu: 0.1 + max(mu.mean().item() - 1.5, 0.0) + 0 * x
    )
    x0 = torch.ones(20, 1, dtype=F64)
    assert mv.solve(mv.Milstein(model), x0, t1=0.25, steps=4).final.isfinite().all()
    with pytest.raises(ValueError, match="item"):
        final(model, x0)


@pytest.mark.parametrize(
    "wrap", [torch.jit.script, lambda f: torch.jit.trace(f, torch.ones(1, 1).double())]
)
def test_a_torchscript_network_keeps_its_derivative(equation, randn, wrap):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        net = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1)).double()
    scripted, x0 = wrap(net), randn(6, 1)
    # Repeated calls make TorchScript optimise, before the run and during it.
    options = {"observables": {"sigma": lambda t, x, mu: sum(scripted(x) for _ in range(3))}}
    found = final(equation(diffusion=lambda t, x, mu: scripted(x)), x0, **options)
    expected = by_formula(net, torch.func.grad(lambda x: net(x).sum()), x0)
    assert_close(found, expected, rtol=0, atol=1e-12)


def test_fused_attention_equals_the_written_one(equation, randn):
    def fused(t, x, mu):
        query, atoms = x[None, None], mu.atoms[None, None]
        return nn.functional.scaled_dot_product_attention(query, atoms, atoms)[0, 0]

    def written(t, x, mu):
        return (x @ mu.atoms.T / math.sqrt(2)).softmax(-1) @ mu.atoms

    x0 = randn(6, 2)
    assert_close(*(final(equation(diffusion=f), x0, steps=2) for f in (fused, written)))


def test_multi_head_attention_needs_no_weights(equation, randn):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layer = nn.MultiheadAttention(4, 2, dtype=F64)

    def model(weights):
        return equation(None, lambda t, x, mu: layer(x, *[mu.atoms] * 2, need_weights=weights)[0])

    x0 = randn(6, 4)
    assert_close(final(model(False), x0, steps=2), final(model(True), x0, steps=2))


@pytest.mark.parametrize("prepare", [torch.clone, torch.detach])
def test_an_implicit_scheme_takes_a_force_from_autograd(equation, randn, prepare):
    def drift(t, x, mu):
        with torch.enable_grad():
            y = prepare(x).requires_grad_()
            return -torch.autograd.grad(15 * (y * y).sum(), y, create_graph=True)[0]

    x0 = randn(5, 2)
    assert_close(final(equation(drift), x0, mv.ImplicitEuler, 2), x0 / 16**2)


ROOTS = {
    "variance": lambda a, x, mu: 0.1 + (a * mu.var()).sqrt(),
    "power": lambda a, x, mu: 0.1 + a * mu.var() ** 0.5,
    "std": lambda a, x, mu: 0.1 + a * mu.atoms.std(-2, keepdim=True),
    "clamped": lambda a, x, mu: 0.1 + a * (x - 1.01).clamp(min=0).sqrt(),
    "masked": lambda a, x, mu: 0.1 + (a * (x - 1.01) * (x > 1.01)).sqrt(),
    "learnt exponent": lambda a, x, mu: 0.1 + (x - 1.01).relu() ** a,
    "own distance": lambda a, x, mu: (
        0.1 + a * mu.interact(lambda x, y: (x - y).norm(dim=-1, keepdim=True), x)
    ),
    "own root": lambda a, x, mu: (
        0.1 + mu.interact(lambda x, y: (a * (x - y).square().sum(-1, keepdim=True)).sqrt(), x)
    ),
}


@pytest.mark.parametrize("scheme", [mv.Euler, mv.Milstein])
@pytest.mark.parametrize("written", ROOTS)
def test_roots_of_zero_give_the_gradient_of_difference_quotients(equation, written, scheme):
    def loss(a, shift):
        model = equation(lambda t, x, mu: -0.1 * x, lambda t, x, mu: ROOTS[written](a, x, mu))
        return final(model, shift + torch.zeros(8, 2, dtype=F64), scheme, 3).square().mean()

    inputs = [torch.tensor(value, dtype=F64, requires_grad=True) for value in (0.7, 1.0)]
    assert torch.autograd.gradcheck(loss, inputs, atol=1e-6, rtol=1e-5)


MEDIANS = {
    "quantile": lambda mu: mu.quantile(0.5),
    "median": lambda mu: mu.atoms.median(-2, keepdim=True).values,
    "argsort": lambda mu: mu.atoms.take_along_dim(mu.atoms.argsort(dim=-2), -2)[2000:2001],
}


@pytest.mark.parametrize("written", MEDIANS)
def test_a_median_of_many_leaves_milstein_as_good_as_euler(equation, written):
    """From a symmetric law around 1 the median stays 1, so X = X₀ + W."""
    n, path = 4001, mv.BrownianPath(3, 16)
    x0 = 1 + torch.special.ndtri(torch.arange(0.5, n, dtype=F64) / n)[:, None]
    exact = x0 + path.increments(x0.shape, t1=1, steps=1, dtype=F64)[0]
    model = equation(diffusion=lambda t, x, mu: MEDIANS[written](mu))
    euler, milstein = (
        (final(model, x0, scheme, 16, noise=path) - exact).square().mean().sqrt()
        for scheme in (mv.Euler, mv.Milstein)
    )
    assert milstein < 1.2 * euler


@pytest.mark.parametrize("method", ["legendre", "mrongowius-roessler"])
def test_an_order_statistic_of_distant_atoms_keeps_its_exact_term(equation, method):
    x0, middle = torch.tensor([[-50.0], [1.0], [50.0]], dtype=F64), torch.tensor([[0], [3], [0]])
    ranked = equation(diffusion=lambda t, x, mu: mu.quantile(0.5).sin())
    picked = equation(diffusion=lambda t, x, mu: mu.expect(lambda y: y * middle).sin())
    noise = mv.BrownianPath(0, 8, method)
    found, expected = (final(model, x0, noise=noise) for model in (ranked, picked))
    assert (found - expected).abs().max() < (final(ranked, x0, mv.Euler) - expected).abs().max() / 8


@pytest.mark.parametrize(
    "kernel",
    [
        lambda a, x, y: a * (x - y).norm(dim=-1, keepdim=True),
        lambda a, x, y: (a * (x - y).square().sum(-1, keepdim=True)).sqrt(),
        lambda a, x, y: a * (x - y).detach().sin(),
    ],
)
def test_tiles_of_pairs_follow_the_same_rules(equation, randn, monkeypatch, kernel):
    a, x0 = torch.tensor(0.7, dtype=F64, requires_grad=True), randn(12, 2).requires_grad_()
    model = equation(None, lambda t, x, mu: mu.interact(lambda x, y: kernel(a, x, y), x))

    def outcome():
        end = final(model, x0, steps=2)
        return end, *torch.autograd.grad(end.square().sum(), [a, x0])

    whole = outcome()
    monkeypatch.setattr("torchmv.devices.CPU.pair_tile", 120)
    assert_close(outcome(), whole, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("scheme", [mv.Milstein, mv.ImplicitEuler])
def test_a_force_from_autograd_has_the_gradient_of_the_written_one(
    equation, randn, traced, scheme, compile
):
    a, x0 = torch.tensor(0.7, dtype=F64, requires_grad=True), randn(4, 2).requires_grad_()

    def by_autograd(t, x, mu):
        with torch.enable_grad():
            y = x if x.requires_grad else x.detach().requires_grad_()
            return torch.autograd.grad((a * y).sin().sum(), y, create_graph=True)[0] * mu.mean()

    def gradients(f):
        end = final(equation(f, f), x0, scheme, 3, compile=compile and scheme.traceable)
        return torch.autograd.grad(end.square().sum(), [a, x0])

    written = gradients(lambda t, x, mu: a * (a * x).cos() * mu.mean())
    assert_close(gradients(by_autograd), written, rtol=1e-9, atol=1e-10)


def spd(x):
    return torch.eye(x.shape[-1], dtype=F64) + x.unsqueeze(-1) * x.unsqueeze(-2)


def tilted(x):
    return spd(x).flip(-1) + 0.1 * x.unsqueeze(-1)


FUNCTIONS = {
    "layer norm": lambda x: nn.functional.layer_norm(x, x.shape[-1:], x[0].detach() * 0 + 2),
    "instance norm": lambda x: nn.functional.instance_norm(x[:, None])[:, 0],
    "batch norm": nn.BatchNorm1d(4, dtype=F64).eval(),
    "solve": lambda x: torch.linalg.solve(tilted(x), x),
    "solve from the right": lambda x: torch.linalg.solve_ex(tilted(x), spd(x), left=False)[0][:, 0],
    "det": lambda x: sum(tilted(x[:, :k]).det() for k in (1, 2, 3, 4))[:, None],
    "logdet": lambda x: spd(x).logdet()[:, None],
    "slogdet": lambda x: torch.stack([*torch.linalg.slogdet(tilted(x))], -1).prod(-1, True),
    "cholesky_inverse": lambda x: torch.cholesky_inverse(torch.linalg.cholesky(spd(x)))[:, 0],
    "glu": lambda x: nn.functional.glu(x).sum(-1, True),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_with_saved_values_have_the_right_step_and_gradient(equation, randn, name):
    f, x0, dW = FUNCTIONS[name], 0.5 * randn(3, 4), 0.3 * randn(3, 1)

    def sigma(x):
        return f(x).sin().expand_as(x)

    stepper = mv.Milstein(equation(None, lambda t, x, mu: sigma(x)[..., None], noise="general"))

    def step(x):
        return stepper(0.0, x, mv.Increment(0.5, dW))

    slope = (sigma(x0 + 1e-6 * sigma(x0)) - sigma(x0 - 1e-6 * sigma(x0))) / 2e-6
    assert_close(step(x0), x0 + sigma(x0) * dW + slope * (dW**2 - 0.5) / 2, rtol=0, atol=1e-8)
    assert torch.autograd.gradcheck(step, x0.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("scheme", [mv.Milstein, mv.ImplicitEuler])
def test_the_time_may_pass_through_numpy(equation, randn, scheme):
    def interpolated(t, x, mu):
        return float(np.interp(t, [0, 1], [0.5, 0.1])) * x.cos()

    def written(t, x, mu):
        return (0.5 - 0.4 * t) * x.cos()

    x0 = randn(4, 1)
    assert_close(*(final(equation(f, f), x0, scheme, 3) for f in (interpolated, written)))
