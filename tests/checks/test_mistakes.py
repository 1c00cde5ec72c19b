"""Likely mistakes get a warning, and correct models that resemble them get none."""

import pytest
import torch

import torchmv as mv
from torchmv.checks import mistakes
from torchmv.checks.probe import Probe

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
COUNT = 12
WEIGHTS = torch.arange(1.0, COUNT + 1).unsqueeze(-1)


@pytest.fixture(params=["spread", "float32 point", "replicas"])
def x0(request, randn):
    if request.param == "float32 point":
        return torch.ones(COUNT, 1)
    return randn(COUNT, 1) if request.param == "spread" else randn(3, COUNT, 1)


def run(model, x0, scheme=mv.Euler):
    return mv.solve(scheme(model), x0, t1=0.1, steps=1).final


def sine(x, y):
    return (y - x).sin()


def derived_before_the_call(t, x, mu):
    phase = x.cos()
    return mu.expect(lambda y: y * phase)


CAPTURES = [
    lambda t, x, mu: mu.expect(lambda y: y - x),
    lambda t, x, mu: mu.expect(lambda y: (y - x).abs() < 2),
    lambda t, x, mu: mu.expect(lambda y: (-(y - x).square()).exp()),
    lambda t, x, mu: mu.weighted_expect(lambda y: y - x, torch.sin),
    lambda t, x, mu: mu.weighted_expect(lambda y: y, lambda y: -(y - x).square()),
    lambda t, x, mu: mu.conditional_expect(lambda y: y * x, torch.sin, x.sin()),
    lambda t, x, mu: mu.interact(mv.Separable(torch.sin, lambda y: y * x), x),
    derived_before_the_call,
]


@pytest.mark.parametrize("coefficient", ["drift", "diffusion"])
@pytest.mark.parametrize("f", CAPTURES)
def test_a_captured_x_in_an_average_is_pointed_to_interact(equation, x0, f, coefficient):
    with pytest.warns(RuntimeWarning, match=rf"In the {coefficient}, .*mu\.interact"):
        run(equation(**{coefficient: f}), x0)


def centred_force(t, x, mu):
    force = mu.interact(sine, x)
    return force - mu.expect(lambda _: force)


@pytest.mark.parametrize(
    "f",
    [
        lambda t, x, mu: x * mu.expect(lambda y: (y - mu.mean()) ** 3),
        lambda t, x, mu: mu.expect(lambda y: (y - x.mean(-2, keepdim=True)) ** 2),
        lambda t, x, mu: mu.expect(lambda y: WEIGHTS.to(x) * y),
        lambda t, x, mu: mu.expect(lambda y: mu.atoms.exp() * y * torch.ones_like(x)),
        lambda t, x, mu: mu.expect(lambda z: mu.interact(sine, z)),
        lambda t, x, mu: mu.conditional_expect(torch.square, torch.sin, x.sin()) + mu.density(x),
        centred_force,
    ],
)
def test_averages_that_pair_nothing_with_x_pass(equation, x0, f):
    run(equation(f), x0)


def test_a_random_function_of_the_atoms_passes(equation, randn):
    def drift(t, x, mu):
        return mu.expect(lambda y: y + x.mean(-2) * torch.rand_like(y))

    with torch.random.fork_rng():
        run(equation(drift), randn(COUNT, 1))


def test_an_observable_with_a_captured_x_is_named_and_left_as_it_was(equation, x0):
    probe, calls = Probe.of(equation(), x0, [0.0]), []

    def spread(t, x, mu):
        calls.append(t)
        return mu.expect(lambda y: (x - y).abs())

    mistakes.check_outputs(probe, {"running_cost": lambda t, x, mu: x - mu.mean()})
    with pytest.warns(RuntimeWarning, match="In observable 'spread', .*interact"):
        mistakes.check_outputs(probe, {"observable 'spread'": spread})
    assert not calls


def closeness(x, y):
    return (-(x - y).square()).exp()


def batched(kernel, x, mu, size=2):
    return mu.interact(mv.RandomBatch(kernel, size), x)


@pytest.mark.parametrize(
    "f",
    [
        lambda t, x, mu: batched(sine, x, mu) / batched(closeness, x, mu),
        lambda t, x, mu: batched(sine, x, mu, 4).tanh() - 10 * x,
        lambda t, x, mu: batched(sine, x, mu) * batched(closeness, x, mu),
        lambda t, x, mu: batched(lambda x, y: y - x, x, mu).clamp(-1, 1),
        lambda t, x, mu: batched(sine, x + batched(sine, x, mu), mu),
    ],
)
def test_a_random_batch_in_a_nonlinear_function_is_named(equation, x0, f):
    with pytest.warns(RuntimeWarning, match="RandomBatch .* plain kernel"):
        run(equation(f), x0)


@pytest.mark.parametrize(
    "f",
    [
        lambda t, x, mu: (x.cos() + mu.var()) * batched(sine, x, mu) - 1e4 * x**3,
        lambda t, x, mu: batched(sine, x, mu) / mu.interact(closeness, x),
        lambda t, x, mu: batched(sine, x, mu) - x * batched(closeness, x, mu),
        lambda t, x, mu: batched(closeness, x, mu).relu(),
    ],
)
def test_a_drift_that_is_affine_in_its_batches_passes(equation, x0, f):
    mv.solve(mv.Euler(equation(f), mv.Taming()), x0, t1=1e-9, steps=1)


@pytest.mark.parametrize("scheme", [mv.ImplicitEuler, mv.SplitStep, mv.AdaptiveEuler])
def test_other_schemes_reach_the_limit_of_the_plain_kernel_with_batches(equation, scheme):
    # The variance of dX = 2 (E[X] − X) dt falls as exp(−4t).
    x0 = torch.linspace(-3, 3, 400, dtype=torch.float64).unsqueeze(-1)
    model = equation(lambda t, x, mu: batched(lambda x, y: 2 * (y - x), x, mu))
    final = mv.solve(scheme(model), x0, t1=0.25, steps=64).final
    assert (final.var() / x0.var()).log().item() == pytest.approx(-1, abs=0.04)
    with pytest.warns(RuntimeWarning, match="RandomBatch"):
        run(equation(lambda t, x, mu: batched(sine, x, mu).tanh()), x0, scheme)


def test_attributes_of_torchsde_are_named_where_they_would_change_the_equation(equation, x0):
    run(equation(sde_type="ito", noise_type="diagonal"), x0)
    run(equation(noise_type="coloured"), x0)
    with pytest.warns(RuntimeWarning, match="sde_type = 'stratonovich'.* Itô"):
        run(equation(sde_type="stratonovich"), x0)
    with pytest.warns(RuntimeWarning, match="noise_type = 'scalar'.* noise = 'general'"):
        run(equation(noise_type="scalar"), x0)


def test_the_methods_of_torchsde_are_named(equation):
    class Ported(mv.McKeanVlasovSDE):
        def f(self, t, y):
            return -y

    mistakes.refuse_torchsde_methods(equation(f=torch.sin, g=9.81))
    with pytest.raises(NotImplementedError, match="define drift.* torchsde's f"):
        mistakes.refuse_torchsde_methods(Ported())
