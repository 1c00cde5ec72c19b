"""Conditioned, weighted and mapped measures, roots of covariances, and gradients of energies."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv

F64, EXACT = torch.float64, {"rtol": 1e-10, "atol": 1e-10}
AT = torch.tensor([[-0.3, 0.2], [0.5, 0.1], [1.0, -1.0]], dtype=F64)


def first(y):
    return y[..., :1]


def gaussian(z):
    return (-z.square().sum(-1, keepdim=True)).exp()


CALLS = {
    "mean": lambda mu: mu.mean(),
    "var": lambda mu: mu.var(),
    "cov": lambda mu: mu.cov(),
    "cov_root": lambda mu: mu.cov_root(),
    "expect": lambda mu: mu.expect(lambda y: torch.complex(y, y.sin())),
    "cdf": lambda mu: mu.cdf(AT),
    "quantile": lambda mu: mu.quantile([0, 0.1, 0.5, 0.77, 1]),
    "density": lambda mu: mu.density(AT, bandwidth=0.7),
    "binned density": lambda mu: mu.map(first).density(first(AT), bandwidth=0.7, bins=64),
    "conditional": lambda mu: mu.conditional_expect(torch.sin, first, first(AT), bandwidth=0.7),
    "weighted_expect": lambda mu: mu.weighted_expect(torch.sin, first),
    "interact": lambda mu: mu.interact(lambda x, y: (x * y).sin(), AT),
    "matrix kernel": lambda mu: mu.interact(lambda x, y: x[..., None] * y[..., None, :], AT),
    "attention": lambda mu: mu.interact(torch.mul, AT, log_weight=mv.distance),
    "separable": lambda mu: mu.interact(mv.Separable(torch.sin, torch.cos), AT),
    "short range": lambda mu: mu.interact(mv.ShortRange(torch.mul, 1.5), AT),
    "convolution": lambda mu: mu.interact(mv.Convolution(gaussian, 32), AT),
    "chain": lambda mu: mu.where(lambda y: first(y) < 1).weighted(first).map(torch.sin).var(),
}
DISTANCES = {
    "distance on a line": lambda mu: mv.wasserstein(mu.map(first), first(AT)),
    "distance in the plane": lambda mu: mv.wasserstein(AT, mu, p=1.5),
}
COUNTS = torch.tensor([1, 0, 3, 2, 0, 1, 5, 2])


@pytest.mark.parametrize("name", CALLS | DISTANCES)
def test_whole_weights_equal_repeated_atoms(name, randn):
    call, y = (CALLS | DISTANCES)[name], randn(8, 2).requires_grad_()
    spoilt = torch.where(COUNTS[:, None] == 0, math.nan, y)
    found = call(mv.EmpiricalMeasure(spoilt).weighted(COUNTS[:, None].double().log() + 900))
    expected = call(mv.EmpiricalMeasure(y.repeat_interleave(COUNTS, 0)))
    assert_close(found, expected, **EXACT)
    if expected.requires_grad:
        assert_close(*(torch.autograd.grad(z.abs().sum(), y) for z in (found, expected)), **EXACT)


@pytest.mark.parametrize("name", [*CALLS, *DISTANCES, "bandwidth"])
def test_a_selection_equals_the_subset_in_each_replica(name, randn):
    call, y = (CALLS | DISTANCES).get(name, lambda mu: mu.density(AT)), randn(3, 12, 2)
    found = call(mv.EmpiricalMeasure(y).where(lambda y: y[..., 1:] > -0.5))
    expected = [call(mv.EmpiricalMeasure(z[z[:, 1] > -0.5])) for z in y]
    assert_close(found, torch.stack(expected), **EXACT)


@pytest.mark.parametrize("name", [*CALLS, "gradient", "mass"])
def test_over_an_empty_set_everything_is_zero_with_finite_gradients(name, randn):
    more = {
        "gradient": lambda mu: mu.gradient(lambda nu: nu.var().sum()),
        "mass": lambda mu: mu.mass,
    }
    y = randn(5, 2).requires_grad_()
    empty = mv.EmpiricalMeasure(y).weighted(first).where(lambda y: first(y) > 9)
    value = (CALLS | more)[name](empty)
    assert not value.any()
    assert not torch.autograd.grad(value.abs().sum(), y)[0].any()


@pytest.mark.parametrize("name", ["cdf", "quantile", "density", *DISTANCES])
def test_gradients_reach_the_weights(name, randn):
    call, y = (CALLS | DISTANCES)[name], randn(6, 2)
    weights = randn(6, 1).requires_grad_()
    assert torch.autograd.gradcheck(lambda w: call(mv.EmpiricalMeasure(y).weighted(w)), weights)


def test_masses_multiply_and_do_not_overflow(randn):
    y = randn(2, 7, 1)
    mu = mv.EmpiricalMeasure(y)
    chain = mu.weighted(y).map(torch.neg).where(lambda z: z < 0).weighted(lambda z: z * z)
    assert_close(chain.mass, ((y + y * y).exp() * (y > 0)).mean(-2, keepdim=True))
    assert_close(mu.mass, torch.ones(2, 1, 1, dtype=F64))
    assert_close(mu.weighted(y + 1e4).log_mass, mu.weighted(y).mass.log() + 1e4)
    assert_close(mu.weighted(1e3 * y).weighted(-1e3 * y).mean(), mu.mean())


def test_an_integrand_may_be_undefined_on_the_atoms_left_out():
    y = torch.tensor([[-1.0], [0.0], [4.0]], requires_grad=True)
    value = mv.EmpiricalMeasure(y).where(y > 0).expect(torch.sqrt)
    assert (value.item(), torch.autograd.grad(value, y)[0].tolist()) == (2, [[0], [0], [0.25]])


def test_a_measure_is_at_no_distance_from_its_atoms_repeated(randn):
    y = randn(8, 2)
    weighted = mv.EmpiricalMeasure(y).weighted(COUNTS[:, None].double().log())
    repeated = y.repeat_interleave(COUNTS, 0)
    assert mv.wasserstein(weighted, repeated) == 0
    assert mv.wasserstein(weighted.map(first), first(repeated)) == 0


def test_random_batches_are_unbiased_under_weights(randn):
    y, generator = randn(6, 1), torch.Generator().manual_seed(0)
    orders = torch.rand(20000, 6, generator=generator).argsort(-1)
    many = y.expand(20000, 6, 1)
    mu = mv.EmpiricalMeasure(many, shuffle=lambda: orders).weighted(torch.sin)
    estimates = mu.interact(mv.RandomBatch(torch.sub), many)
    exact = y - (y * y.sin().softmax(0)).sum()
    assert ((estimates.mean(0) - exact).abs() < 4 * estimates.std(0) / 20000**0.5).all()


def test_gaussian_attention_to_a_gaussian_halves_the_point():
    y = torch.special.ndtri((torch.arange(20000, dtype=F64)[:, None] + 0.5) / 20000)
    x = torch.linspace(-1, 1, 21, dtype=F64)[:, None]
    found = mv.EmpiricalMeasure(y).interact(
        lambda x, y: y, x, log_weight=lambda x, y: -((x - y) ** 2) / 2 - 1000
    )
    assert_close(found, x / 2, rtol=0, atol=1e-5)


@pytest.mark.parametrize("kernel", [lambda x, y: y.log(), lambda x, y: y.log() + 0 * x])
def test_a_pair_without_weight_may_be_undefined_and_no_other(kernel):
    y = torch.tensor([[-1.0], [1.0], [math.e]])
    mu = mv.EmpiricalMeasure(y)
    found = mu.interact(kernel, y, log_weight=lambda x, y: torch.where(x * y > 0, 0, -math.inf))
    assert_close(found, torch.tensor([[math.nan], [0.5], [0.5]]), equal_nan=True)


def test_the_gradient_of_a_quadratic_energy(randn):
    def energy(mu):
        pairs = mu.expect(lambda y: mu.interact(mv.squared_distance, y))
        return mu.expect(lambda y: y.square().sum(-1, keepdim=True)) / 2 + pairs / 4

    y = randn(2, 600, 2)
    assert_close(mv.EmpiricalMeasure(y).gradient(energy), 2 * y - y.mean(-2, keepdim=True), **EXACT)


def test_an_energy_that_reads_the_atoms_works_where_no_atoms_are_added(equation, randn):
    def slope(t, x, mu):
        return -mu.gradient(lambda nu: nu.atoms.square().mean((-2, -1)) / 2)

    x, options = randn(6, 1), {"t1": 0.1, "steps": 1}
    for scheme in (mv.Euler, mv.ImplicitEuler):
        assert_close(mv.solve(scheme(equation(slope)), x, **options).final, 0.9 * x)
    with pytest.raises(ValueError, match="Write it with expect and interact alone"):
        mv.solve(mv.Milstein(equation(diffusion=slope)), x, **options)


def test_an_implicit_step_damps_a_stiff_energy(equation, randn):
    model = equation(lambda t, x, mu: -mu.gradient(lambda nu: 500 * nu.expect(torch.square)))
    x = randn(6, 1)
    assert_close(mv.solve(mv.ImplicitEuler(model), x, t1=1, steps=1).final, x / 1001)


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_the_root_has_the_right_derivatives_at_equal_eigenvalues(scale):
    y = torch.cat([torch.eye(3), -torch.eye(3)]).double().requires_grad_()

    def root(y):
        return mv.EmpiricalMeasure(scale * y).cov_root() / scale

    assert_close(root(y)[0], torch.eye(3, dtype=F64) / 3**0.5)
    assert torch.autograd.gradcheck(root, y, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(root, y)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("distinct", [1, 2])
def test_the_root_of_a_singular_covariance(distinct, dtype, randn):
    y = randn(distinct, 3).repeat(2, 1).to(dtype).requires_grad_()
    mu = mv.EmpiricalMeasure(y)
    assert_close(mu.cov_root() @ mu.cov_root(), mu.cov())
    assert torch.autograd.grad(mu.cov_root().sum(), y)[0].isfinite().all()


def nothing(y):
    return first(y) - math.inf


REFUSED = {
    "not flags": lambda mu: mu.weighted(lambda y: first(y) > 0),
    "boolean flags": lambda mu: mu.where(first),
    "one real value for each atom": lambda mu: mu.where(lambda y: y > 0),
    r"a tensor \(..., 4, k\)": lambda mu: mu.weighted(torch.zeros(3, 1)),
    "with a row for each": lambda mu: mu.weighted(torch.zeros(4)),
    "All log-weights in mu.weighted are -inf": lambda mu: mu.weighted(nothing),
    "all log-weights of some point": lambda mu: mu.interact(
        torch.sub, AT, log_weight=lambda x, y: nothing(x + y)
    ),
    "one real number for each pair": lambda mu: mu.interact(torch.sub, AT, log_weight=torch.sub),
    "needs a plain kernel": lambda mu: mu.interact(
        mv.ShortRange(torch.sub, 1), AT, log_weight=mv.distance
    ),
    "real vectors": lambda mu: mu.map(torch.diag_embed),
    "one real number for each replica": lambda mu: mu.gradient(lambda nu: nu.mean()),
    "no derivative in its argument": lambda mu: mu.gradient(lambda nu: mu.mean().sum()),
    "has no atoms": lambda mu: mv.wasserstein(mu.where(lambda y: first(y) > 9), mu),
    "equal weights": lambda mu: mv.lions_derivative(lambda x, nu: nu.var(), AT, mu.weighted(first)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused(message, randn):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSED[message](mv.EmpiricalMeasure(randn(4, 2)))


@pytest.mark.parametrize("path", [None, "replayed", "machine", "traced"])
def test_weights_that_vanish_in_mid_run_are_reported_on_every_path(path, equation, request):
    def drift(t, x, mu):
        return 1 + 0 * mu.weighted(lambda y: torch.where(y < 0.5, 0, -math.inf)).mean()

    path and request.getfixturevalue(path)
    mode = {None: False, "traced": True}.get(path, "auto")
    with pytest.raises(ValueError, match="All log-weights"):
        mv.solve(mv.Euler(equation(drift)), torch.zeros(6, 1), t1=1, steps=8, compile=mode)


def test_a_selection_that_uses_the_particles_gets_a_warning(equation, randn):
    model = equation(lambda t, x, mu: mu.where(lambda y: y > x).mean())
    with pytest.warns(RuntimeWarning, match="pairs each atom with its own row"):
        mv.solve(mv.Euler(model), randn(20, 1), t1=1, steps=1)


def test_flags_for_each_row_pass_the_checks_of_a_diffusion(equation, randn):
    flags, x = torch.tensor([[True], [False], [True]]), randn(3, 3)
    finals = [
        mv.solve(mv.Milstein(equation(diffusion=f)), x, t1=0.1, steps=1, seed=1).final
        for f in (
            lambda t, x, mu: mu.where(flags).quantile(0.5),
            lambda t, x, mu: mu.where(flags).mean(),
        )
    ]
    assert_close(*finals)


def entropy(mu):
    return mu.expect(lambda y: mu.density(y, bandwidth=0.4, bins=256).log())


def squared_slope(mu):
    def pairs(nu):
        return nu.expect(lambda y: nu.interact(lambda a, b: (a - b).cos(), y))

    return mu.expect(lambda _: mu.gradient(pairs).square())


@pytest.mark.parametrize(("energy", "error"), [(entropy, 1e-3), (squared_slope, 1e-10)])
def test_equal_weights_give_the_plain_gradient(energy, error, randn):
    mu = mv.EmpiricalMeasure(randn(30, 1))
    found = mu.weighted(torch.zeros_like).gradient(energy)
    assert_close(found, mu.gradient(energy), rtol=0, atol=error)


def test_a_gradient_under_huge_log_weights_and_undefined_atoms(randn):
    y = randn(20, 1).float()
    mu = mv.EmpiricalMeasure(y).where(y > 0).map(torch.log).weighted(lambda z: -1e8 * (10 + z * z))
    expected = torch.where(y > 0, 2 * (y.log() - mu.mean()), 0)
    assert_close(mu.gradient(lambda nu: nu.var()), expected)


@pytest.mark.parametrize(("gap", "p"), [(100, 8), (0, 50), (1e7, 2)])
def test_weighted_distances_are_exact_across_scales(gap, p, randn):
    x, y = (randn(20, 2) + gap * (torch.arange(20) < 10)[:, None] for _ in range(2))
    everyone = mv.EmpiricalMeasure(x).weighted(torch.zeros(20, 1))
    assert_close(mv.wasserstein(everyone, y, p), mv.wasserstein(x, y, p))


def test_a_mapped_atom_that_is_left_out_keeps_its_gradient_where_it_has_one():
    y = torch.tensor([[-1.0], [1.0], [4.0]], requires_grad=True)
    atoms = mv.EmpiricalMeasure(y).where(y > 2).map(torch.sqrt).atoms
    assert torch.autograd.grad(atoms[1:].sum(), y)[0].flatten().tolist() == [0, 0.5, 0.25]
