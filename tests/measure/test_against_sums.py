"""Each derived measure and structured kernel against a sum over all pairs, alone and in a run."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv
from torchmv import devices

F64, N = torch.float64, 9
EXACT = {"rtol": 1e-10, "atol": 1e-10}
INDEX = torch.arange(N, dtype=F64)
W = (3 * INDEX[:, None] + INDEX**2).sin()
W = W * (W.abs() > 0.6) / 3


def kernel(x, y):
    return (y - 0.5 * x).sin() * (1 + x[..., :1] * y[..., 1:] / 4)


def score(x, y):
    return (x * y).sum(-1, keepdim=True) / 2


def bump(x, y):
    return kernel(x, y) * (1.44 - mv.squared_distance(x, y)) ** 2


def log_weight(y):
    return y[..., :1].sin() - y[..., 1:] ** 2 / 4


def high(y):
    return y[..., 1:] > -0.45


def energy(mu):
    pairs = mu.expect(lambda y: mu.interact(lambda a, b: (a - b).cos(), y))
    return (pairs + mu.mean() ** 2).sum(-1)


def shares(y, weighted=False, selected=False):
    weights = log_weight(y).exp() if weighted else torch.ones_like(y[..., :1])
    weights = weights * high(y) if selected else weights
    return weights / weights.sum(-2, keepdim=True)


def mean(values, p):
    return (values * p).sum(-2, keepdim=True)


def pair_sum(f, x, y, p):
    return (f(x.unsqueeze(-2), y.unsqueeze(-3)) * p.unsqueeze(-3)).sum(-2)


def attention(f, x, y, p):
    def weight(a, b):
        return score(a, b).exp()

    return pair_sum(lambda a, b: f(a, b) * weight(a, b), x, y, p) / pair_sum(weight, x, y, p)


def near(periods=(1e9, 1e9), coordinates=(0, 1)):
    def cut_off(x, y):
        y = y + y.new_tensor(periods) * ((x - y) / y.new_tensor(periods)).round()
        inside = (x - y)[..., list(coordinates)].square().sum(-1, keepdim=True) < 1.44
        return bump(x, y) * inside

    return cut_off


def edges(f, x, y, p):
    return pair_sum(lambda a, b: N * W.to(x)[..., None] * f(a, b), x, y, p)


def root(y, p):
    centred = y - mean(y, p)
    c = centred.mT @ (p * centred)
    s = (c[..., :1, :1] * c[..., 1:, 1:] - c[..., :1, 1:] ** 2).sqrt()
    trace = c[..., :1, :1] + c[..., 1:, 1:]
    return (c + s * torch.eye(2).to(y)) / (trace + 2 * s).sqrt()  # by Cayley–Hamilton


def slope(x, y, p):
    return -2 * pair_sum(lambda a, b: (a - b).sin(), x, y, p) + 2 * mean(y, p)


def only_y(x, y):
    return y.sin()


def both(mu):
    return mu.weighted(log_weight).where(high)


# Each row has the call, and the same as a function of the points and the atoms.
CALLS = {
    "where": (
        lambda x, mu: x.cos() * mu.where(high).mean() * mu.where(high).mass,
        lambda x, y: x.cos() * (y * high(y)).mean(-2, keepdim=True),
    ),
    "weighted": (
        lambda x, mu: x * mu.weighted(log_weight).expect(torch.sin) + mu.weighted(log_weight).mass,
        lambda x, y: x * mean(y.sin(), shares(y, True)) + mean(log_weight(y).exp(), shares(y)),
    ),
    "chain": (
        lambda x, mu: both(mu).map(torch.cos).interact(kernel, x) + both(mu).log_mass / 4,
        lambda x, y: (
            pair_sum(kernel, x, y.cos(), shares(y, True, True))
            + mean(log_weight(y).exp() * high(y), shares(y)).log() / 4
        ),
    ),
    "cov_root": (
        lambda x, mu: (mu.weighted(log_weight).cov_root() * x.unsqueeze(-2).cos()).sum(-1),
        lambda x, y: x.cos() @ root(y, shares(y, True)),
    ),
    "attention": (
        lambda x, mu: mu.interact(kernel, x, log_weight=score),
        lambda x, y: attention(kernel, x, y, shares(y)),
    ),
    "weighted attention to values": (
        lambda x, mu: both(mu).interact(only_y, x, log_weight=score),
        lambda x, y: attention(only_y, x, y, shares(y, True, True)),
    ),
    "short range": (
        lambda x, mu: mu.interact(mv.ShortRange(bump, 1.2), x),
        lambda x, y: pair_sum(near(), x, y, shares(y)),
    ),
    "weighted short range on a cylinder": (
        lambda x, mu: both(mu).interact(mv.ShortRange(bump, 1.2, (2.5, None)), x),
        lambda x, y: pair_sum(near((2.5, 1e9)), x, y, shares(y, True, True)),
    ),
    "dense network": (
        lambda x, mu: mu.interact(mv.Network(kernel, W.to(x)), x),
        lambda x, y: edges(kernel, x, y, shares(y)),
    ),
    "weighted dense network of values": (
        lambda x, mu: both(mu).interact(mv.Network(only_y, W.to(x)), x),
        lambda x, y: edges(only_y, x, y, shares(y, True, True)),
    ),
    "weighted sparse network": (
        lambda x, mu: both(mu).interact(mv.Network(kernel, SPARSE), x),
        lambda x, y: edges(kernel, x, y, shares(y, True, True)),
    ),
}
SPARSE = W.to_sparse()
# `gradient` belongs to the particles, so it has no other points.
GRADIENTS = {
    "gradient": (
        lambda x, mu: mu.gradient(energy) / 4,
        lambda x, y: slope(x, y, shares(y)) / 4,
    ),
    "selected gradient": (
        lambda x, mu: mu.where(high).gradient(energy) / 4,
        lambda x, y: slope(x, y, shares(y, selected=True)) * high(y) / 4,
    ),
    "weighted gradient": (
        lambda x, mu: mu.weighted(log_weight).gradient(energy) / 4,
        lambda x, y: slope(x, y, shares(y, True)) / 4,
    ),
}
ALL = CALLS | GRADIENTS
EAGER = {name for name in ALL if "short range" in name or "sparse" in name}


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(devices, "CPU", replace(devices.CPU, pair_tile=40))


@pytest.mark.parametrize("replicas", [(), (2, 3)])
@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize("name", ALL)
def test_values_and_two_derivatives(name, tiled, replicas, randn, request):
    if tiled:
        request.getfixturevalue("small_tiles")
    call, plain = ALL[name]
    y = randn(*replicas, N, 2).requires_grad_()
    x = y if name in GRADIENTS else randn(*replicas, N, 2).requires_grad_()

    def outcome(value):
        value = value + x * y
        first = torch.autograd.grad(value.sin().sum(), (x, y), create_graph=True)
        return value, first, torch.autograd.grad(sum(g.square().sum() for g in first), (x, y))

    assert_close(outcome(call(x, mv.EmpiricalMeasure(y))), outcome(plain(x, y)), **EXACT)


@pytest.mark.parametrize("name", ALL)
def test_the_lions_derivative(name, randn, small_tiles):
    (call, plain), x = ALL[name], randn(N, 2)
    expected = torch.autograd.functional.jacobian(lambda y: plain(x, y), x)
    assert_close(mv.lions_derivative(call, x), N * expected.transpose(1, 2), **EXACT)


@pytest.mark.parametrize("name", ALL)
def test_float32_and_inference_mode(name, randn):
    (call, plain), x = ALL[name], randn(2, N, 2)
    with torch.inference_mode():
        found = call(x.float(), mv.EmpiricalMeasure(x.float()))
    assert_close(found, plain(x, x).float(), rtol=1e-4, atol=1e-5)


def model_of(equation, f):
    """The function in the drift and in the diffusion."""
    return equation(lambda t, x, mu: f(x, mu) - x, lambda t, x, mu: 0.3 + 0.3 * f(x, mu))


def run(stepper, x0, steps=2, **options):
    return mv.solve(stepper, x0, t1=0.1, steps=steps, **{"compile": False, **options})


@pytest.mark.filterwarnings("ignore::torchmv.AccuracyWarning")
@pytest.mark.parametrize("lions", [True, False])
@pytest.mark.parametrize("name", ALL)
def test_milstein_and_its_gradient(name, lions, equation, randn):
    call, plain = ALL[name]
    x0 = randn(2, N, 2).requires_grad_()
    finals = [
        run(mv.Milstein(model_of(equation, f), lions=lions), x0, 1).final
        for f in (call, lambda x, mu: plain(x, mu.local_atoms))
    ]
    assert_close(*finals, **EXACT)
    assert_close(*(torch.autograd.grad(final.sin().sum(), x0) for final in finals), **EXACT)


@pytest.mark.parametrize("name", list(CALLS)[2:])
def test_an_implicit_step_meets_its_own_atom_at_the_new_position(name, equation, randn):
    (call, plain), x = ALL[name], randn(2, N, 2)
    y = run(mv.ImplicitEuler(equation(lambda t, x, mu: call(x, mu))), x, 1).final
    if name == "cov_root":  # It has no pairs of its own.
        assert_close(y, x + 0.1 * plain(y, x), **EXACT)
    elif "weighted" not in name and name != "chain":
        for i in range(N):
            atoms = torch.where((i == INDEX)[:, None], y, x)
            assert_close(y[:, i], (x + 0.1 * plain(y, atoms))[:, i], **EXACT)
    else:  # The weights stay those of the old positions, which is an error of second order.
        assert (y - x - 0.1 * plain(y, x)).abs().max() < 0.1 * (y - x).abs().max()


@pytest.mark.filterwarnings("ignore::torchmv.AccuracyWarning")
@pytest.mark.parametrize("path", ["replayed", "machine", "traced"])
@pytest.mark.parametrize("name", ALL)
def test_a_faster_path_gives_the_eager_run_or_says_that_it_cannot(
    name, path, equation, randn, request
):
    stepper, x0 = mv.Euler(model_of(equation, ALL[name][0])), randn(2, N, 2)
    expected, loops = run(stepper, x0, 3).final, request.getfixturevalue(path)
    if path == "traced" and name in EAGER:
        with pytest.raises(mv.CompileError, match="ShortRange|Network on sparse"):
            run(stepper, x0, 3, compile=True)
        return
    found = run(stepper, x0, 3, compile=True if path == "traced" else "auto")
    assert_close(found.final, expected, **EXACT)
    assert path != "replayed" or bool(loops) != (name in EAGER)


@pytest.mark.parametrize("name", [name for name in ALL if "sparse" not in name])
def test_nothing_is_made_on_another_device_than_the_particles(name):
    x = torch.ones(2, N, 2, device="meta")
    value = ALL[name][0](x, mv.EmpiricalMeasure(x))
    assert (value.device, value.shape, value.dtype) == (x.device, x.shape, x.dtype)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
@pytest.mark.parametrize("name", [name for name in ALL if "sparse" not in name])
def test_a_gpu_gives_the_sums(name, randn):
    (call, plain), x = ALL[name], randn(2, N, 2)
    assert_close(call(x.cuda(), mv.EmpiricalMeasure(x.cuda())).cpu(), plain(x, x))


def test_a_tiled_energy_may_capture_a_value_of_the_outer_measure(randn, small_tiles):
    def call(x, mu):
        scale = mu.var()
        return mu.gradient(
            lambda nu: nu.expect(lambda y: nu.interact(lambda a, b: scale * (a - b).cos(), y)).sum()
        )

    def plain(y):
        return -2 * y.var(0, correction=0) * pair_sum(lambda a, b: (a - b).sin(), x, y, shares(y))

    x = randn(N, 2)
    expected = N * torch.autograd.functional.jacobian(plain, x).transpose(1, 2)
    assert_close(mv.lions_derivative(call, x), expected, **EXACT)
