"""In an implicit stage a particle takes its own atom along, and the other atoms stay."""

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv
from torchmv import devices

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
both = pytest.mark.parametrize("scheme", [mv.ImplicitEuler, mv.SplitStep])
DT, COUNT = 0.01, 6
COUPLING = torch.arange(COUNT**2, dtype=torch.float64).view(COUNT, COUNT, 1).cos()
GRID = torch.linspace(-1, 1, COUNT, dtype=torch.float64).unsqueeze(-1)


def coulomb(x, y):
    gap = x - y[..., : x.shape[-1]]
    return gap / torch.where(gap == 0, 1, gap.square())


def lopsided(x, y):
    return (x - 2 * y[..., 1:]).sin()


def first(y):
    return y[..., :1]


def written_into_zeros(x, mu):
    points = torch.zeros_like(x)
    points[..., :1] = first(x)
    return mu.interact(lopsided, points)


@pytest.fixture
def x0(randn):
    return torch.arange(COUNT).unsqueeze(-1) + 0.1 * randn(2, COUNT, 2)


def step(scheme, equation, drift, x0):
    model = equation(lambda t, x, mu: drift(x, mu))
    return mv.solve(scheme(model), x0, t1=DT, steps=1).final


@pytest.mark.parametrize("tile", [2**17, 50])
@pytest.mark.parametrize(
    "drift",
    [
        lambda x, mu: mu.interact(coulomb, x),
        lambda x, mu: mu.interact(coulomb, first(x)),
        lambda x, mu: mu.interact(lopsided, x.sin()),
        lambda x, mu: mu.interact(lambda a, b: COUPLING * coulomb(a, b), x),
        lambda x, mu: mu.interact(lambda a, b: coulomb(a, b)[..., None] * a[..., None, :], x).sum(
            -1
        ),
        lambda x, mu: torch.func.grad(lambda z: mu.interact(lopsided, z).sum())(x),
        lambda x, mu: -mu.cdf(x),
        lambda x, mu: mu.density(x, bandwidth=0.05),
        lambda x, mu: mu.conditional_expect(torch.square, first, first(x), bandwidth=0.3),
        written_into_zeros,
        lambda x, mu: mu.cdf(x).flip(-1) * x.new_tensor([0, 1]),  # ranks of what stands still
    ],
)
def test_each_particle_solves_its_equation_with_its_own_atom_moved(
    equation, x0, drift, tile, monkeypatch
):
    monkeypatch.setattr(devices.CPU, "pair_tile", tile)
    y = step(mv.ImplicitEuler, equation, drift, x0)
    for i in range(COUNT):
        atoms = x0.clone()
        atoms[:, i] = y[:, i]
        change = DT * drift(y, mv.EmpiricalMeasure(atoms))[:, i]
        assert_close(y[:, i], x0[:, i] + change, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    "field",
    [
        lambda x, mu: mu.expect(lambda z: mu.interact(coulomb, z).square()),
        lambda x, mu: mu.expect(lambda z: mu.interact(lopsided, z.sin())),
        lambda x, mu: mu.interact(lopsided, GRID.to(x)).sum(-2, keepdim=True),
    ],
)
def test_points_that_are_not_the_particles_see_the_frozen_measure(equation, x0, field):
    y = step(mv.ImplicitEuler, equation, lambda x, mu: field(x, mu) - x, x0)
    assert_close(y, (x0 + DT * field(x0, mv.EmpiricalMeasure(x0))) / (1 + DT), rtol=0, atol=1e-13)


@both
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kernel", [coulomb, mv.RandomBatch(coulomb)])
def test_a_log_gas_spreads_at_its_known_rate(equation, scheme, kernel, dtype):
    # Without noise, the mean square of N charges grows at the rate (N − 1) / N.
    x0 = torch.linspace(-6, 6, 5, dtype=dtype).unsqueeze(-1).expand(200, -1, -1)
    model = equation(lambda t, x, mu: mu.interact(kernel, x))
    final = mv.solve(scheme(model), x0, t1=1.0, steps=16).final
    assert (final.square().mean() - x0.square().mean()).item() == pytest.approx(0.8, abs=0.03)


@both
@pytest.mark.parametrize("tile", [2**17, 50])
def test_gradients_pass_through_the_own_pair(equation, x0, scheme, tile, monkeypatch):
    monkeypatch.setattr(devices.CPU, "pair_tile", tile)

    def final(x, a):
        def drift(x, mu):
            return mu.interact(lambda p, q: a * coulomb(p, q) + lopsided(a * p, q), first(x))

        return step(scheme, equation, drift, x)

    inputs = x0.requires_grad_(), x0.new_tensor(0.7).requires_grad_()
    with torch.random.fork_rng():
        assert torch.autograd.gradcheck(final, inputs, atol=1e-8, rtol=1e-6, fast_mode=True)


@both
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_singular_sum_over_the_atoms_by_hand_is_named(equation, x0, scheme, dtype):
    def by_hand(kernel):
        return lambda x, mu: kernel(x.unsqueeze(-2), mu.atoms.unsqueeze(-3)).mean(-2)

    step(scheme, equation, by_hand(lambda a, b: 1e4 * (b - a)), x0.to(dtype))
    with pytest.warns(RuntimeWarning, match="own old position.*mu.interact"):
        step(scheme, equation, by_hand(coulomb), x0.to(dtype))


@pytest.mark.parametrize("scheme", [mv.ImplicitEuler, mv.SplitStep, mv.AdaptiveEuler])
def test_schemes_that_branch_on_values_run_under_vmap(equation, x0, scheme):
    def final(rate):
        def drift(t, x, mu):
            return mu.interact(lopsided, first(x)) - rate * x**3

        return mv.solve(scheme(equation(drift, lambda *_: 0.3)), x0, t1=0.02, steps=2).final

    rates = x0.new_tensor([0.01, 0.5])
    assert_close(torch.vmap(final)(rates), torch.stack([final(rate) for rate in rates]))


def test_a_failed_search_under_vmap_is_a_step_error(equation):
    stepper = mv.SplitStep(equation(lambda t, x, mu: x * x))
    increment = mv.Increment(0.1, torch.zeros(1, 1))
    with pytest.raises(mv.StepError, match="residual"):
        torch.vmap(lambda x: stepper(0.0, x, increment))(torch.tensor([[[1.0]], [[3.0]]]))
