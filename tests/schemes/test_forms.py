"""Equations in Stratonovich's sense, and kinetic ones."""

import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchmv as mv

F64 = torch.float64
SCHEMES = [
    *(mv.Euler, mv.Milstein, mv.ImplicitEuler, mv.SplitStep, mv.AdaptiveMilstein),
    *(mv.TruncatedEuler, mv.StateTamedEuler),
]


@pytest.fixture
def stratonovich(equation):
    return type("Stratonovich", (equation, mv.StratonovichSDE), {})


def order(stepper, x0, exact, levels, path):
    finals = (mv.solve(stepper, x0, t1=1, steps=n, noise=path, compile=False).final for n in levels)
    errors = [(final - exact).square().mean().sqrt().item() for final in finals]
    return -np.polyfit(np.log(levels), np.log(errors), 1)[0]


def test_a_stratonovich_exponential(stratonovich):
    path, x0 = mv.BrownianPath(0, 128), torch.ones(2000, 1, dtype=F64)
    exact = path.increments(x0.shape, t1=1, steps=1, dtype=F64)[0].exp()
    model = stratonovich(diffusion=lambda t, x, mu: x)
    for scheme, expected in ((mv.Milstein, 1), (mv.Euler, 0.5), (mv.ImplicitEuler, 0.5)):
        found = order(scheme(model), x0, exact, [16, 32, 64, 128], path)
        assert found == pytest.approx(expected, abs=0.12)


# The default truncation keeps the error below δ, and adds terms only once δ is below 1 / N.
@pytest.mark.parametrize(("particles", "levels"), [(3, [8, 16, 32, 64]), (40, [128, 256, 512])])
def test_milstein_has_order_one_when_the_diffusion_reads_the_measure(
    particles, levels, stratonovich
):
    """For dX = EX ∘ dW, the mean is the exponential of the mean of the Wⁱ."""
    path = mv.BrownianPath(1, 8192, "legendre")
    x0 = torch.ones(320 // particles, particles, 1, dtype=F64)
    dW = path.increments(x0.shape, t1=1, steps=8192, dtype=F64)
    means = torch.cat([x0[None, :, :1], dW.mean(-2, keepdim=True).cumsum(0).exp()])
    exact = 1 + ((means[1:] + means[:-1]) / 2 * dW).sum(0)
    stepper = mv.Milstein(stratonovich(diffusion=lambda t, x, mu: mu.mean()))
    assert order(stepper, x0, exact, levels, path) == pytest.approx(1, abs=0.15)
    final = mv.solve(stepper, x0, t1=1, steps=64, noise=path).final
    assert_close(final.mean(-2, keepdim=True), means[-1], rtol=0.02, atol=0)


@pytest.mark.parametrize("particles", [2, 40])
def test_the_expectation_has_the_measure_s_correction(particles, stratonovich):
    stepper = mv.Euler(stratonovich(diffusion=lambda t, x, mu: mu.mean()))
    means = mv.solve(stepper, torch.ones(8000, particles, 1), t1=1, steps=32).final.mean(-2)
    assert abs(means.mean() - math.exp(0.5 / particles)) < 4 * means.std() / 8000**0.5


@pytest.mark.filterwarnings("ignore::torchmv.AccuracyWarning")
@pytest.mark.parametrize("noise", ["diagonal", "general"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_correction_is_that_of_the_whole_system(scheme, noise, stratonovich, equation, randn):
    def own(t, x, mu):
        sigma = (x.flip(-1) * mu.var() + x)[..., :2].sin() / 2
        return sigma if noise == "diagonal" else torch.stack([sigma, sigma.cos(), sigma**2], -1)

    def common(t, x, mu):
        return (x * mu.mean())[..., :2, None].cos() / 2

    def columns(x):
        mu = mv.EmpiricalMeasure(x)
        matrix = torch.diag_embed(own(0, x, mu)) if noise == "diagonal" else own(0, x, mu)
        blocks = torch.block_diag(*matrix)
        return torch.cat([blocks, common(0, x, mu).flatten(0, 1)], -1)

    x0, options = randn(4, 3) / 2, {"noise": noise, "constant_coordinates": 1}
    slopes = torch.func.jacrev(columns)(x0)[..., :2].flatten(-2)
    correction = torch.einsum("akb,bk->a", slopes, columns(x0)).view(4, 2) / 2
    models = (
        stratonovich(None, own, common, **options),
        equation(lambda t, x, mu: correction, own, common, **options),
    )
    found, expected = (mv.solve(scheme(m), x0, t1=1e-4, steps=1).final for m in models)
    # The split step takes the noise after its drift stage.
    assert_close(found, expected, rtol=0, atol=2e-7 if scheme is mv.SplitStep else 1e-12)
    assert 1e-4 * correction.abs().max() > 1e-6


@pytest.mark.parametrize("path", ["replayed", "machine", "traced"])
@pytest.mark.parametrize("form", ["stratonovich", "kinetic"])
def test_faster_paths_give_the_eager_run(form, path, stratonovich, randn, request):
    model = stratonovich(diffusion=lambda t, x, mu: (x + mu.mean()).cos())
    stepper, x0 = mv.Milstein(model) if form == "stratonovich" else mv.BAOAB(Spring()), randn(40, 2)
    expected = mv.solve(stepper, x0, t1=0.5, steps=4, compile=False).final
    request.getfixturevalue(path)
    found = mv.solve(stepper, x0, t1=0.5, steps=4, compile=True if path == "traced" else "auto")
    assert_close(found.final, expected)


class Spring(mv.KineticSDE):
    def __init__(self, friction=1.0, temperature=1.0):
        super().__init__()
        self.friction, self.temperature = friction, temperature

    def force(self, t, x, mu):
        return (mu.mean() - x)[..., :1]


def stationary(stepper, shape, dt, f, t1=60):
    steps, x0 = round(t1 / dt), torch.zeros(*shape, 2, dtype=F64)
    values = mv.solve(stepper, x0, t1=t1, steps=steps, observables={"f": f}).observables["f"]
    return values[steps // 3 :].flatten(0, -2).mean(0)


def test_baoab_has_the_exact_variance_of_a_spring_where_euler_has_twice_that():
    assert stationary(mv.BAOAB(Spring()), (5000, 4), 0.5, lambda mu: mu.var())[0] == pytest.approx(
        0.75, abs=0.01
    )
    assert stationary(mv.Euler(Spring()), (20000,), 0.5, lambda mu: mu.var())[0] == pytest.approx(
        2.153846, abs=0.03
    )


def test_baoab_s_stationary_averages_are_of_second_order():
    """The error of E v², which is 1 for any potential, here q² + cos q."""

    class Well(Spring):
        def force(self, t, x, mu):
            return x[..., :1].sin() - 2 * x[..., :1]

    steps = [0.8, 0.4, 0.2]
    errors = [
        1 - stationary(mv.BAOAB(Well()), (10**5,), dt, lambda mu: mu.expect(torch.square), 48)[1]
        for dt in steps
    ]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(2, abs=0.15)


def test_without_friction_baoab_is_the_leapfrog(randn):
    x0 = randn(5, 2)
    q, v = x0.split(1, -1)
    for _ in range(4):
        v = v + (q.mean() - q) / 4
        q = q + v / 2
        v = v + (q.mean() - q) / 4
    assert_close(mv.solve(mv.BAOAB(Spring(0.0)), x0, t1=2, steps=4).final, torch.cat([q, v], -1))


def test_baoab_and_euler_converge_to_one_path_and_one_gradient(randn):
    model = Spring(*(nn.Parameter(torch.tensor(value, dtype=F64)) for value in (0.7, 1.3)))
    model.constant_coordinates, x0, path = 1, randn(50, 3), mv.BrownianPath(0, 1024)
    reference = mv.solve(mv.Euler(model), x0, t1=1, steps=1024, noise=path).final
    found = order(mv.BAOAB(model), x0, reference, [8, 16, 32, 64], path)
    assert found == pytest.approx(1, abs=0.15)
    final = mv.solve(mv.BAOAB(model), x0, t1=1, steps=256, noise=path).final
    slopes = (
        torch.autograd.grad(z.square().mean(), [*model.parameters()]) for z in (final, reference)
    )
    assert_close(*slopes, rtol=0.01, atol=0)


def test_bad_kinetic_models_are_refused(equation):
    class Bare(mv.KineticSDE):
        def force(self, t, x, mu):
            return x

    class Noisier(Spring):
        def diffusion(self, t, x, mu):
            return 1.0

    wide = Bare()
    wide.friction = wide.temperature = 1
    for message, stepper, d in (
        ("needs a KineticSDE", lambda: mv.BAOAB(equation()), 2),
        ("its own diffusion", lambda: mv.BAOAB(Noisier()), 2),
        ("as many velocities", lambda: mv.BAOAB(Spring()), 3),
        ("friction must be", lambda: mv.Euler(Spring(-1.0)), 2),
        ("force returned shape", lambda: mv.BAOAB(wide), 2),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            mv.solve(stepper(), torch.zeros(3, d), t1=1, steps=1)
    with pytest.raises(TypeError, match="must set the attribute friction"):
        Bare().diffusion(0.0, torch.zeros(3, 2), None)
