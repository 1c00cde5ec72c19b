"""Sharper checks than a default run allows: on quadrature measures, or over many replicas."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats

import torchmv as mv
from torchmv import models


def drift(model, x):
    return model.drift(0.0, x, mv.EmpiricalMeasure(x))


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def stationary_response(model, atoms, grid):
    """Probabilities on `grid` of the law that is stationary while the measure stays at `atoms`."""
    mu, x = mv.EmpiricalMeasure(torch.tensor(atoms)[:, None]), torch.from_numpy(grid)[:, None]
    slope = 2 * model.drift(0.0, x, mu) / model.diffusion(0.0, x, mu) ** 2
    exponent = integrate.cumulative_simpson(slope[:, 0].numpy(), x=grid, initial=0)
    weights = np.exp(exponent - exponent.max())
    return weights / weights.sum()


def test_ornstein_uhlenbeck_mean_and_variance_without_sampling_error():
    # Orthogonal increments of mean 0 and variance δ reproduce the moments of Euler's scheme.
    steps, model = 255, models.OrnsteinUhlenbeck()
    phases = torch.outer(torch.arange(1, steps + 1), torch.arange(0.5, steps + 1).double())
    dW = math.sqrt(2 / steps) * torch.cos(math.pi * phases / (steps + 1)).unsqueeze(-1)
    x0 = torch.ones_like(dW[0])
    final = mv.solve(mv.Euler(model), x0, t1=1.0, steps=steps, noise=mv.SampledPath(dW)).final
    assert final.mean().item() == pytest.approx(0.60653, abs=0.1 / steps)
    assert final.var(correction=0).item() == pytest.approx(0.43233, abs=0.3 / steps)


def test_the_mean_of_systemic_risk_is_the_mean_of_the_noise():
    path, grid = mv.BrownianPath(3, 16), {"t1": 2.0, "steps": 16}
    x0, model = normal(3, 20, 1), models.SystemicRisk(a=2, sigma=0.7, rho=0.6)
    own = path.increments(x0.shape, dtype=x0.dtype, **grid).sum(0).mean(1)
    common = path.common_increments((3, 1), dtype=x0.dtype, **grid).sum(0)
    final = mv.solve(mv.Milstein(model), x0, noise=path, **grid).final
    torch.testing.assert_close(final.mean(1), x0.mean(1) + 0.7 * (0.6 * common + 0.8 * own))


def test_kuramoto_drift_is_the_pairwise_sum():
    x = 3 * normal(9, 1)
    pairwise = 2.5 * (x.T - x).sin().mean(1, keepdim=True)
    torch.testing.assert_close(drift(models.Kuramoto(coupling=2.5), x), pairwise)


@pytest.mark.parametrize(
    ("ratio", "order"), [(1.9, 0), (3, 0.724159), (4, 0.831462), (8, 0.930152)]
)
def test_kuramoto_stationary_order_parameter(ratio, order):
    model, r = models.Kuramoto(coupling=ratio / 2, diffusivity=0.5), 1.0
    grid = np.linspace(-math.pi, math.pi, 512, endpoint=False)
    for _ in range(40 if order else 300):
        r = stationary_response(model, np.arccos(r) * np.array([-1, 1]), grid) @ np.cos(grid)
    assert r == pytest.approx(order, abs=1e-6)


def test_desai_zwanzig_phase_transition():
    grid, mean = np.linspace(-4, 4, 801), np.array([1e-5])

    def amplification(sigma):
        return stationary_response(models.DesaiZwanzig(sigma), mean, grid) @ grid / mean[0]

    critical = optimize.brentq(lambda sigma: amplification(sigma) - 1, 0.5, 1.5)
    assert critical == pytest.approx(0.955978, abs=1e-6)


def test_desai_zwanzig_loses_its_mean_above_the_transition():
    stepper = mv.Euler(models.DesaiZwanzig(sigma=1.3), taming=mv.Taming())
    assert mv.solve(stepper, torch.ones(4000, 1), t1=16.0, steps=400).final.mean().abs() < 0.1


def test_burgers_at_another_viscosity_is_the_cole_hopf_solution():
    x = np.array([-0.5, 0.0, 0.5, 1.0, 1.5])
    right = np.exp(0.5 - x) * stats.norm.cdf(x - 1)
    final = mv.solve(mv.Euler(models.Burgers(0.5)), torch.zeros(20_000, 1), t1=1.0, steps=64).final
    computed = models.Burgers.cdf(mv.EmpiricalMeasure(final), x.tolist())[0]
    np.testing.assert_allclose(computed, right / (right + stats.norm.cdf(-x)), atol=0.013)


@pytest.mark.parametrize("n", [1, 2, 30])
def test_keller_segel_generator_on_the_second_moment(n):
    model, x = models.KellerSegel(chi=7.0, epsilon=0), normal(n, 2).requires_grad_()
    b, sigma = drift(model, x), model.diffusion(0.0, x, mv.EmpiricalMeasure(x))
    rate = (2 * x * b + sigma**2).sum(-1).mean()
    assert rate.item() == pytest.approx(4 - 7.0 * (n - 1) / (2 * math.pi * n), rel=1e-12)
    assert torch.autograd.grad(b.square().sum(), x)[0].isfinite().all()


def test_keller_segel_second_moment_over_replicas():
    x0 = normal(4000, 5, 2)
    final = mv.solve(mv.Euler(models.KellerSegel()), x0, t1=0.05, steps=100).final
    slopes = (final.square() - x0.square()).sum(-1).mean(-1) / 0.05
    assert slopes.mean().item() == pytest.approx(2.4, abs=3 * slopes.std().item() / math.sqrt(4000))


def test_keller_segel_on_a_mesh_approaches_the_rate_of_the_second_moment():
    x, exact = normal(4000, 2), 4 - 7.0 / (2 * math.pi)
    errors = [
        4 + (2 * x * drift(models.KellerSegel(7.0, 0, bins), x)).sum(-1).mean().item() - exact
        for bins in (32, 64, 128)
    ]
    # The mesh loses the pairs within about one spacing, whose share falls with its square.
    assert 0 < errors[2] < errors[1] / 2.5 < errors[0] / 2.5**2 and errors[2] < 0.003


def test_keller_segel_on_a_mesh_keeps_its_regularisation():
    x = normal(50, 2)
    on_mesh, exact = (drift(models.KellerSegel(epsilon=1.0, bins=bins), x) for bins in (128, None))
    torch.testing.assert_close(
        on_mesh, exact, rtol=0, atol=(x.max() - x.min()).item() ** 2 / 128**2
    )


def test_cucker_smale_without_noise_is_scipys_solution():
    def flock(t, state):
        x, v = np.split(state.reshape(5, 6), 2, 1)
        weights = (1 + ((x[:, None] - x) ** 2).sum(-1)) ** -0.4
        return np.hstack([v, 1.5 * (weights @ v - weights.sum(1)[:, None] * v) / 5]).ravel()

    x0, stepper = normal(5, 6), mv.Euler(models.CuckerSmale(1.5, 0.4, 0.0, space_dim=3))
    coarse, fine = (mv.solve(stepper, x0, t1=1.0, steps=steps).final for steps in (64, 128))
    exact = integrate.solve_ivp(flock, (0, 1), x0.ravel().numpy(), rtol=1e-9, atol=1e-9).y[:, -1]
    np.testing.assert_allclose((2 * fine - coarse).ravel(), exact, atol=1e-4)


def test_cucker_smale_with_equal_weights_has_the_ornstein_uhlenbeck_spread():
    model = models.CuckerSmale(coupling=2, beta=0, sigma=0.5, space_dim=1)
    final = mv.solve(mv.Euler(model), torch.zeros(1000, 5, 2), t1=2.0, steps=200).final
    assert final[..., 1].var(1).mean().item() == pytest.approx(0.25 / 4, rel=0.07)


@pytest.mark.parametrize("bins", [None, 256])
def test_local_stochastic_volatility_covariance(bins):
    # Two clusters of spots, in which V has the means 0.02 and 0.09.
    x = torch.tensor([[80, 0.01], [80, 0.03], [125, 0.0], [125, 0.18]], dtype=torch.float64)
    model = models.LocalStochasticVolatility(lambda t, s: t / s.sqrt(), bandwidth=0.02, bins=bins)
    sigma = model.diffusion(2.0, x, mv.EmpiricalMeasure(x))
    spot, variance = x.T
    of_spot = 4 * spot * torch.tensor([0.5, 1.5, 0, 2])
    of_variance = 0.09 * variance
    between = -0.7 * (of_spot * of_variance).sqrt()
    expected = torch.stack([of_spot, between, between, of_variance], -1).view(4, 2, 2)
    torch.testing.assert_close(sigma @ sigma.mT, expected)
    torch.testing.assert_close(drift(model, x)[:, 1], 1.5 * (0.04 - variance))


def test_a_ruined_spot_and_a_vanishing_variance_stay_finite():
    x0 = torch.tensor([[0.0, 0.04], [1.0, 0.0], [1.0, 0.0]], dtype=torch.float64)
    stepper = mv.Constrained(mv.Euler(models.LocalStochasticVolatility()), mv.Positive())
    final = mv.solve(stepper, x0, t1=0.1, steps=4).final
    assert final[0, 0] == 0 and (final[1:] > 0).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.SystemicRisk(rho=1.5), r"rho must be a finite number in \[-1, 1\]"),
        (lambda: models.Kuramoto(diffusivity=-1), "diffusivity .* at least 0"),
        (lambda: models.KellerSegel(bins=1), "bins must be at least"),
        (lambda: models.CuckerSmale(space_dim=0), "space_dim"),
        (lambda: drift(models.KellerSegel(), normal(4, 3)), r"KellerSegel .* \(\.\.\., N, 2\)"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
