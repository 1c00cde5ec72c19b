"""The gradient of an energy as a function of a point and a measure, against forces written out."""

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv

F64, EXACT = torch.float64, {"rtol": 1e-9, "atol": 1e-9}


def variance(nu):
    return nu.var()


@pytest.mark.parametrize("points", [None, 2, 5, 8])
def test_the_gradient_of_the_variance_has_the_lions_derivative_minus_two(points, randn):
    y = randn(3, 5, 1)
    x = y if points is None else randn(3, points, 1)
    found = mv.lions_derivative(lambda x, mu: x * mu.gradient(variance), x, y)
    assert_close(found, (-2 * x)[..., None, None].expand(3, -1, 5, 1, 1))


def test_a_gradient_that_is_averaged_moves_with_the_atoms(randn):
    def information(x, mu):
        slope = mu.gradient(variance)
        return x * mu.expect(lambda _: slope.square())

    x = randn(5, 1)
    expected = mv.lions_derivative(lambda x, mu: 4 * x * mu.var(), x)
    assert_close(mv.lions_derivative(information, x), expected)
    with pytest.raises(ValueError, match="both for each point and in an average"):
        mv.lions_derivative(lambda x, mu: information(x, mu) + mu.gradient(variance), x)


def test_a_lions_derivative_that_cannot_be_had_is_refused(randn):
    x = randn(5, 1)
    with pytest.raises(ValueError, match="Write it with expect and interact alone"):
        mv.lions_derivative(lambda x, mu: mu.gradient(lambda nu: nu.atoms.var()), x)
    with pytest.raises(ValueError, match="one point for each atom"):
        mv.lions_derivative(lambda x, mu: mu.where(lambda y: y > 0).gradient(variance), x[:2], x)


def potential(x, y):
    """A sharp repulsion, and a part that is neither symmetric nor zero on the diagonal."""
    return -((x - y).square() + 1e-4).log() / 4 + x * y.sin()


def force(x, y):
    return -(x - y) / ((x - y).square() + 1e-4) + y.sin() + y * x.cos()


def bump(x, y):
    return (-(x - y).square() / 0.01).exp() * (1 - (x - y).square()) ** 2


def bump_force(x, y):
    r = x - y
    return -2 * (-r.square() / 0.01).exp() * (1 - r * r) * r * (200 * (1 - r * r) + 4)


def gaussian_force(x, y):
    return -2 * (x - y) / 0.01 * (-(x - y).square() / 0.02).exp() / (0.02 * torch.pi) ** 0.5


def pair_energy(kernel):
    return lambda nu: nu.expect(lambda y: nu.interact(kernel, y))


ENERGIES = {
    "pairs": (pair_energy(potential), force),
    "neighbours": (pair_energy(mv.ShortRange(bump, 1)), mv.ShortRange(bump_force, 1)),
    "mapped": (lambda nu: pair_energy(potential)(nu.map(torch.clone)), force),
    "density": (lambda nu: nu.expect(lambda y: nu.density(y, bandwidth=0.1)), gaussian_force),
}
MEASURES = {
    "all": lambda mu: mu,
    "selected": lambda mu: mu.where(lambda y: y > -2),
    "weighted": lambda mu: mu.weighted(torch.sin),
}


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("name", ENERGIES)
def test_in_an_implicit_stage_an_energy_equals_its_force(name, measure, equation):
    (energy, kernel), derived = ENERGIES[name], MEASURES[measure]
    x0 = torch.tensor([[-3, -1, -0.8, 2], [-0.2, 0, 1, 3]], dtype=F64)[..., None].requires_grad_()
    moves = x0 > -2 if measure == "selected" else 1
    scheme = mv.SplitStep if measure == "weighted" else mv.ImplicitEuler
    finals = [
        mv.solve(scheme(equation(drift)), x0, t1=0.002, steps=1).final
        for drift in (
            lambda t, x, mu: -derived(mu).gradient(energy),
            lambda t, x, mu: -derived(mu).interact(kernel, x) * moves,
        )
    ]
    assert_close(*finals, **EXACT)
    assert_close(*(torch.autograd.grad(final.sin().sum(), x0) for final in finals), **EXACT)


@pytest.mark.parametrize("form", ["force", "energy"])
def test_on_a_mesh_a_particle_is_not_pushed_by_its_own_old_atom(form, equation):
    """All particles are farther apart than the kernel reaches, so they follow the wind."""

    def peak(z):
        return (-z.square().sum(-1, keepdim=True) / 0.01).exp()

    def drift(t, x, mu):
        mu = mu.weighted(lambda y: y[..., :1] / 3)
        if form == "energy":
            return wind - mu.gradient(pair_energy(mv.Convolution(peak, 32, 4.0)))
        return wind + mu.interact(mv.Convolution(lambda z: z * peak(z), 32, (4.0, None)), x)

    # They end on nodes, where the energy of a mesh gives a particle no force of its own.
    x0, wind = torch.tensor([[0.625, 0], [2, 1], [3.875, 2]], dtype=F64), 12.5
    x0 = torch.stack([x0, -x0])
    final = mv.solve(mv.ImplicitEuler(equation(drift)), x0, t1=0.01, steps=1).final
    assert_close(final, x0 + 0.01 * wind, rtol=0, atol=1e-9)


def test_dysons_particles_spread_at_the_known_rate(equation):
    """Without noise the mean of X² grows at the rate (N − 1) / N."""
    energy = pair_energy(lambda x, y: -((x - y).square() + 4e-4).log() / 4)
    model, x0 = equation(lambda t, x, mu: -mu.gradient(energy)), torch.arange(4.0).double()[:, None]
    final = mv.solve(mv.ImplicitEuler(model), 2 * x0 - 3, t1=0.1, steps=2).final
    assert abs((final.square().mean() - 5) / 0.1 - 0.75) < 0.01


def test_a_grid_with_as_many_points_as_the_traced_measure_has_no_own_atoms(equation, randn):
    grid, x0 = torch.linspace(-1, 1, 6, dtype=F64)[:, None], randn(3, 1)

    def energy(nu):
        return nu.interact(lambda x, y: (x - y).square(), grid).mean()

    model = equation(lambda t, x, mu: -mu.gradient(energy))
    assert_close(mv.solve(mv.ImplicitEuler(model), x0, t1=0.5, steps=1).final, x0 / 2)


def test_in_an_implicit_stage_detached_points_do_not_meet_their_old_atoms(equation):
    def half(nu):
        return nu.expect(lambda y: nu.interact(bump, (1 * y).detach()))

    x0 = torch.tensor([[-1], [-0.8], [2]], dtype=F64)
    finals = [
        mv.solve(mv.ImplicitEuler(equation(drift)), x0, t1=0.002, steps=1).final
        for drift in (
            lambda t, x, mu: 9 - 2 * mu.gradient(half),
            lambda t, x, mu: 9 - mu.interact(bump_force, x),
        )
    ]
    assert_close(*finals, **EXACT)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_gradient_that_is_the_same_at_all_selected_points_is_not_refused(dtype):
    """Dᴸ(m³) = 3m², whose own derivative is 6m over the selected share."""

    def slope(x, mu):
        return mu.where(lambda y: y > 0).gradient(lambda nu: nu.mean() ** 3)

    x = torch.tensor([[1.0], [-1], [3], [-2]], dtype=dtype)
    kept = (x > 0).to(dtype)
    assert_close(mv.lions_derivative(slope, x).squeeze(), 24 * kept * kept.T)


def test_a_linear_energy_may_have_a_value_for_each_atom(randn):
    x, charges = randn(5, 1), randn(5, 1)

    def force(x, mu):
        return mu.mean() * mu.gradient(lambda nu: nu.expect(lambda y: charges * y))

    assert_close(mv.lions_derivative(force, x).squeeze(), charges.expand(5, 5))
