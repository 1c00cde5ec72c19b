"""`mu.cov_root()` for coordinates of very different sizes, and for singular covariances."""

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv

F32, F64 = torch.float32, torch.float64


def root(y):
    return mv.EmpiricalMeasure(y).cov_root()


def cov(y):
    return mv.EmpiricalMeasure(y).cov()


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize(("particles", "d"), [(30, 2), (2, 3), (30, 5), (10, 12), (60, 28)])
def test_the_square_and_its_derivative_are_right_in_each_entry(particles, d, dtype, randn):
    units = 10 ** (22 * (3 * randn(2, 1, d)).sin())
    y = (randn(2, particles, d) @ (torch.eye(d) + randn(d, d) / 2) * units).to(dtype)
    direction = (randn(2, particles, d) * units).to(dtype)
    r, dr = (z.double() for z in torch.func.jvp(root, (y,), (direction,)))
    c, dc = torch.func.jvp(cov, (y.double(),), (direction.double(),))
    spreads = c.diagonal(0, -2, -1).sqrt()
    sizes = spreads.unsqueeze(-1) * spreads.unsqueeze(-2)
    tolerance = 1e-5 if dtype is F32 else 1e-10
    assert torch.equal(r, r.mT)
    assert (r.diagonal(0, -2, -1) > 0).all()
    assert ((r @ r - c) / sizes).abs().max() < tolerance
    assert ((r @ dr + dr @ r - dc) / sizes).abs().max() < tolerance


def test_two_coordinates_have_the_closed_form_and_its_second_derivatives(randn):
    units = torch.tensor([0.02, 1e10], dtype=F64)
    y = randn(6, 2).requires_grad_()
    c = cov(y * units)[0]
    area = (c[0, 0] * c[1, 1] - c[0, 1] ** 2).sqrt()
    expected = (c + area * torch.eye(2, dtype=F64)) / (c.trace() + 2 * area).sqrt()
    assert_close(root(y * units)[0], expected, rtol=1e-11, atol=0)
    sizes = torch.minimum(units, units[:, None])
    assert torch.autograd.gradgradcheck(lambda y: root(y * units) / sizes, y)


@pytest.mark.parametrize("dtype", [F32, F64])
def test_weights_a_missing_atom_and_a_large_constant_coordinate(dtype, randn):
    y = (randn(9, 3) * torch.tensor([1e-9, 0, 3.0]) + torch.tensor([0, 1e10 / 3, 0])).to(dtype)
    y[0] = torch.nan
    mu = mv.EmpiricalMeasure(y).where(lambda y: y[..., :1].isfinite())
    r = mu.weighted(lambda y: y[..., 2:] / 3).cov_root()[0].double()
    kept = y[1:, ::2].double()
    expected = torch.cov(kept.T, correction=0, aweights=(kept[:, 1] / 3).exp())
    assert not r[1].any()
    assert_close((r @ r)[::2, ::2], expected, rtol=1e-5, atol=0)


def test_a_replica_that_is_not_finite_spoils_only_its_own_root(randn):
    y = randn(2, 5, 2) * torch.tensor([1e10, 0.02])
    y[0, 0, 0] = torch.inf
    found = torch.vmap(root)(y)
    assert found[0].isnan().all()
    assert_close(found[1], root(y[1]), rtol=1e-12, atol=0)


def test_the_sampler_keeps_a_ratio_beside_a_modulus(randn):
    mean, spread = torch.tensor([[2e11, 0.3], [1e10, 0.02]])
    sampler = mv.models.EnsembleKalmanSampler(lambda x: ((x - mean) / spread).square().sum(-1) / 2)
    x0 = mean + spread * randn(1000, 2).float()
    final = mv.solve(mv.Euler(sampler), x0, t1=3.0, steps=60).final
    assert_close(final.std(0), spread, rtol=0.1, atol=0)


def test_fewer_particles_than_dimensions_stay_in_their_span(randn):
    x0 = randn(10, 4, 6).float()
    sampler = mv.models.EnsembleKalmanSampler(lambda x: x.square().sum(-1) / 2)
    final = mv.solve(mv.Euler(sampler), x0, t1=0.1, steps=20).final
    normals = torch.linalg.svd(x0[:, 1:] - x0[:, :1]).Vh[:, 3:]
    assert ((final - x0[:, :1]) @ normals.mT).abs().max() < 2e-5


@pytest.mark.parametrize("engine", ["replayed", "traced"])
def test_a_recorded_or_traced_root_has_the_eager_values_and_gradient(
    engine, request, equation, randn
):
    loops = request.getfixturevalue(engine)
    model = equation(diffusion=lambda t, x, mu: mu.cov_root(), noise="general")
    units = torch.tensor([1e6, 0.02], dtype=F64)
    start = randn(6, 2).requires_grad_()

    def outcome(compile):
        solution = mv.solve(mv.Euler(model), start * units, t1=0.1, steps=4, compile=compile)
        final = solution.final / units
        return final, torch.autograd.grad(final.square().sum(), start)

    assert_close(outcome(True if engine == "traced" else "auto"), outcome(False))
    assert engine == "traced" or loops
