"""Strong orders, against references that share no approximation with the run under test."""

import numpy as np
import pytest
import torch

import torchmv as mv

F64 = torch.float64


def order(stepper, x0, exact, levels, noise):
    """The slope of the error against the step, for the paths ``noise(steps)``."""
    errors = []
    for steps in levels:
        final = mv.solve(stepper, x0, t1=1, steps=steps, noise=noise(steps), compile=False).final
        errors.append((final - exact).square().mean().sqrt().item())
    return -np.polyfit(np.log(levels), np.log(errors), 1)[0]


def test_example_2_without_interaction_against_its_exact_solution():
    path, x0, fine = mv.BrownianPath(0, 4096), torch.ones(400, 1, dtype=F64), 4096
    log = (path.increments(x0.shape, t1=1, steps=fine, dtype=F64) + 0.625 / fine).cumsum(0)
    growth = torch.cat([0 * log[:1], log]).exp()
    exact = growth[-1] / (1 + 2 * torch.trapezoid(growth**2, dx=1 / fine, dim=0)).sqrt()
    model, levels = mv.models.Example2(c=0), [64, 128, 256, 512]
    for scheme, expected in ((mv.Milstein, 1), (mv.Euler, 0.5)):
        found = order(scheme(model, mv.Taming()), x0, exact, levels, lambda _: path)
        assert found == pytest.approx(expected, abs=0.12)


def stratonovich(field, x, w, common=None):
    """Heun's scheme along the polygon of fine increments: no derivative and no area of torchmv."""
    x, shared = x.numpy(), [None] * len(w) if common is None else common.numpy()
    for dW, dW0 in zip(w.numpy(), shared, strict=True):
        first = field(x, dW, dW0, 1 / len(w))
        x = x + (first + field(x + first, dW, dW0, 1 / len(w))) / 2
    return torch.from_numpy(x)


def test_three_particles_need_the_lions_term_for_order_one(equation):
    def field(x, dW, _, dt):  # dX = E[X] dW; Itô's correction is E[X]/(2N)
        return x.mean(-2, keepdims=True) * (dW - dt / 6)

    path, x0 = mv.BrownianPath(1, 8192, "legendre"), torch.ones(50, 3, 1, dtype=F64)
    exact = stratonovich(field, x0, path.increments(x0.shape, t1=1, steps=8192, dtype=F64))
    model = equation(diffusion=lambda t, x, mu: mu.mean())
    for lions, expected in ((True, 1), (False, 0.5)):
        found = order(mv.Milstein(model, lions=lions), x0, exact, [8, 16, 32, 64], lambda _: path)
        assert found == pytest.approx(expected, abs=0.15)


def test_a_non_commutative_model_with_a_measure_dependent_diffusion(equation):
    def diffusion(t, x, mu):
        return torch.stack([x.flip(-1).cos(), 0.5 * mu.mean().expand_as(x)], -1)

    def field(x, dW, _, dt):
        other, mean = x[..., ::-1], x.mean(-2, keepdims=True)
        correction = -np.sin(other) * np.cos(x) + 0.25 * mean / 3
        return -(x + correction / 2) * dt + np.cos(other) * dW[..., :1] + 0.5 * mean * dW[..., 1:]

    path, x0 = mv.BrownianPath(2, 2048), torch.tensor([1.0, -0.5], dtype=F64).repeat(30, 3, 1)
    exact = stratonovich(field, x0, path.increments(x0.shape, t1=1, steps=2048, dtype=F64))
    model = equation(lambda t, x, mu: -x, diffusion, noise="general")
    found = order(mv.Milstein(model), x0, exact, [4, 8, 16, 32], lambda _: path)
    assert found == pytest.approx(1, abs=0.15)

    def without_areas(steps):
        return mv.SampledPath(path.increments(x0.shape, t1=1, steps=steps, dtype=F64))

    assert order(mv.Milstein(model), x0, exact, [8, 16, 32, 64], without_areas) < 0.75


def test_a_model_with_both_kinds_of_noise(equation):
    def field(x, dW, dW0, dt):
        mean = x.mean(-2, keepdims=True)
        own, common = np.cos(x) + 0.5 * mean, 0.7 * np.sin(x + mean)
        correction = (0.5 / 8 - np.sin(x)) * own
        correction += 0.7 * np.cos(x + mean) * (common + common.mean(-2, keepdims=True))
        return own * dW + common * dW0[:, None] - correction * dt / 2

    path, x0 = mv.BrownianPath(3, 1024), torch.ones(40, 8, 1, dtype=F64)
    grid = {"t1": 1, "steps": 1024, "dtype": F64}
    noises = path.increments(x0.shape, **grid), path.common_increments((40, 1), **grid)
    model = equation(
        diffusion=lambda t, x, mu: x.cos() + 0.5 * mu.mean(),
        common=lambda t, x, mu: 0.7 * (x + mu.mean()).sin().unsqueeze(-1),
    )
    exact = stratonovich(field, x0, *noises)
    found = order(mv.Milstein(model), x0, exact, [4, 8, 16], lambda _: path)
    assert found == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("lions", [True, False])
def test_common_noise_through_the_mean_has_order_one_either_way(equation, lions):
    path, x0 = mv.BrownianPath(4, 64), torch.ones(1000, 2, 1, dtype=F64)
    exact = (path.common_increments((1000, 1), t1=1, steps=1, dtype=F64)[0, :, None] - 0.5).exp()
    stepper = mv.Milstein(equation(common=lambda t, x, mu: mu.mean()[..., None]), lions=lions)
    assert order(stepper, x0, exact, [8, 16, 32, 64], lambda _: path) == pytest.approx(1, abs=0.15)


RING = np.array([[0, 0.8, -0.3], [0.5, 0.2, 0], [0, -0.7, 0.4]])
KINDS = np.array([[0.0], [1.0], [1.0]])


def on_a_graph(weights):
    return lambda x, mu: mu.interact(
        mv.Network(lambda x, y: (y - x / 2)[..., :1].cos(), weights), x
    )


# Each row has a diffusion, and the same in NumPy for the moving coordinate.
DIFFUSIONS = {
    "where": (
        lambda x, mu: mu.where(lambda y: y[..., 1:] == 1).mean()[..., :1].cos(),
        lambda x: np.cos(x[..., 1:, :].mean(-2, keepdims=True)) + 0 * x,
    ),
    "weighted": (
        lambda x, mu: mu.weighted(lambda y: y[..., :1].sin()).expect(torch.cos)[..., :1],
        lambda x: np.average(np.cos(x), -2, np.exp(np.sin(x)), keepdims=True) + 0 * x,
    ),
    **{
        f"{kind} network": (
            on_a_graph(weights),
            lambda x: (RING * np.cos(x.swapaxes(-1, -2) - x / 2)).sum(-1, keepdims=True),
        )
        for kind, weights in (
            ("dense", torch.tensor(RING)),
            ("sparse", torch.tensor(RING).to_sparse()),
        )
    },
}


@pytest.mark.parametrize("name", DIFFUSIONS)
def test_order_one_with_populations_weights_and_networks(name, equation):
    diffusion, sigma = DIFFUSIONS[name]

    def field(x, dW, _, dt):  # Itô's correction is σᵢ ∂σᵢ/∂xᵢ / 2, here by central differences.
        moves = 1e-6 * np.eye(3)[:, None, :, None]
        slopes = np.einsum("iri...->ri...", sigma(x + moves) - sigma(x - moves)) / 2e-6
        return sigma(x) * (dW - slopes * dt / 2)

    path, x0 = mv.BrownianPath(5, 4096, "legendre"), torch.tensor([[0.2], [1.0], [1.5]]).double()
    x0, kinds = x0.repeat(100, 1, 1), torch.tensor(KINDS).expand(100, 3, 1)
    exact = stratonovich(field, x0, path.increments(x0.shape, t1=1, steps=4096, dtype=F64))
    x0, exact = torch.cat([x0, kinds], -1), torch.cat([exact, kinds], -1)
    model = equation(diffusion=lambda t, x, mu: diffusion(x, mu), constant_coordinates=1)
    for lions, expected in ((True, 1), (False, 0.5)):
        found = order(mv.Milstein(model, lions=lions), x0, exact, [8, 16, 32, 64], lambda _: path)
        assert found == pytest.approx(expected, abs=0.15)


def test_a_large_sparse_network_in_a_diffusion_asks_for_more_areas(equation, randn):
    weights = torch.eye(400, dtype=F64).roll(1, 0).to_sparse()
    model = equation(diffusion=lambda t, x, mu: on_a_graph(weights)(x, mu))
    with pytest.warns(mv.AccuracyWarning, match="depends on only about"):
        mv.solve(mv.Milstein(model), randn(400, 1), t1=1, steps=64)
