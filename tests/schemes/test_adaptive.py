"""The adaptive schemes."""

import math

import numpy as np
import pytest
import torch

import torchmv as mv

F64 = torch.float64
both = pytest.mark.parametrize("scheme", [mv.AdaptiveEuler, mv.AdaptiveMilstein])


class Model(mv.McKeanVlasovSDE):
    """Records the times at which the drift is read."""

    def __init__(self, drift, diffusion=lambda x, mu: 0.0):
        super().__init__()
        self.b, self.sigma, self.seen = drift, diffusion, []

    def drift(self, t, x, mu):
        self.seen.append(float(t))
        return self.b(x, mu)

    def diffusion(self, t, x, mu):
        return self.sigma(x, mu)


@pytest.mark.parametrize(
    "tolerance, step_size, reach", [(2.0, None, 0.25), (0.5, 0.5, 0.25), (100.0, None, 0.5)]
)
def test_each_sub_step_is_the_longest_dyadic_one_that_the_rule_allows(tolerance, step_size, reach):
    model, x0 = Model(lambda x, mu: -(x**3)), torch.tensor([[50.0], [-2.0]], dtype=F64)
    increment = mv.Increment(0.125, 0 * x0, step_size=step_size)
    final = mv.AdaptiveEuler(model, tolerance)(3.0, x0, increment)
    x, elapsed, times = x0, 0.0, []
    while elapsed < 0.125:
        h = 0.125
        while elapsed % h or (h * x.abs() ** 3 > reach * (1 + x.abs())).any():
            h /= 2
        times.append(3.0 + elapsed)
        x, elapsed = x - h * x**3, elapsed + h
    assert model.seen == times and len(times) > 10
    torch.testing.assert_close(final, x, rtol=1e-14, atol=0)


@pytest.mark.parametrize(
    "adaptive, plain", [(mv.AdaptiveEuler, mv.Euler), (mv.AdaptiveMilstein, mv.Milstein)]
)
def test_without_sub_steps_it_is_the_plain_scheme(adaptive, plain):
    model, x0 = mv.models.Example3(), torch.ones(5, 1, dtype=F64)
    found = mv.solve(adaptive(model, tolerance=8.0), x0 / 2, t1=0.25, steps=4).final
    assert torch.equal(found, mv.solve(plain(model), x0 / 2, t1=0.25, steps=4).final)


@both
def test_every_tolerance_ends_on_the_same_brownian_path(scheme):
    model, x0 = Model(lambda x, mu: 5.0, lambda x, mu: 1.0), torch.zeros(2, 3, 1, dtype=F64)
    path = mv.BrownianPath(4, 6)
    exact = 5 + path.increments(x0.shape, t1=1.0, steps=1, dtype=F64)[0]
    for tolerance in (1.0, 0.1):
        found = mv.solve(scheme(model, tolerance), x0, t1=1.0, steps=2, noise=path).final
        torch.testing.assert_close(found, exact, rtol=1e-14, atol=0)


@pytest.mark.parametrize("scheme, order", [(mv.AdaptiveEuler, 0.5), (mv.AdaptiveMilstein, 1.0)])
def test_a_tighter_tolerance_converges_inside_one_step_of_the_path(scheme, order):
    """Coordinate 0 sets the pace; coordinate 1 is a geometric Brownian motion."""
    noisy = torch.tensor([0.0, 0.5], dtype=F64)
    model = Model(lambda x, mu: x * (0.5 - noisy), lambda x, mu: x * noisy)
    x0, path = torch.tensor([1e6, 1.0], dtype=F64).expand(2000, 2), mv.BrownianPath(0, 1)
    exact = (path.increments(x0.shape, t1=1.0, steps=1, dtype=F64)[0, :, 1] / 2 - 1 / 8).exp()
    errors = []
    for substeps in (8, 64):
        final = mv.solve(scheme(model, 0.5 / substeps), x0, t1=1.0, steps=1, noise=path).final
        errors.append((final[:, 1] - exact).square().mean().sqrt())
    assert math.log(errors[0] / errors[1], 8) == pytest.approx(order, abs=0.07)


class Entangled(mv.McKeanVlasovSDE):
    """Coordinate 0 sets the pace. The others need their own areas and those between particles."""

    def drift(self, t, x, mu):
        return x * x.new_tensor([1.0, 0.0, 0.0])

    def diffusion(self, t, x, mu):
        u = x[..., 1]
        return torch.stack([0 * u, mu.mean()[..., 1].cos() + 0 * u, u.sin()], -1)


@pytest.mark.parametrize("method", ["legendre", "mrongowius-roessler"])
def test_sub_steps_below_the_resolution_agree_with_milstein_to_first_order(method):
    """Milstein's own order is tested elsewhere. Other areas on the sub-steps would give 1/2."""
    x0, counts, gaps = torch.tensor([1e6, 1.0, 0.0], dtype=F64).expand(100, 2, 3), [4, 16], []
    for steps in counts:
        options = {"t1": 0.5, "steps": steps, "noise": mv.BrownianPath(0, steps, method)}
        steppers = mv.Milstein(Entangled()), mv.AdaptiveMilstein(Entangled(), tolerance=0.25)
        plain, adaptive = (mv.solve(stepper, x0, **options).final for stepper in steppers)
        gaps.append((plain - adaptive)[..., 1:].square().mean((0, 1)).sqrt().numpy())
    assert (np.log(gaps[0] / gaps[1]) / np.log(4) > 0.85).all()


@both
def test_sampled_noise_keeps_its_ito_meaning_under_sub_steps(scheme):
    model = Model(lambda x, mu: -x, lambda x, mu: x)
    dW = mv.BrownianPath(0, 16).increments((20_000, 1), t1=0.5, steps=16, dtype=F64)
    x0, path = torch.ones_like(dW[0]), mv.SampledPath(dW)
    final = mv.solve(scheme(model, 0.2), x0, t1=0.5, steps=16, noise=path).final
    assert len(model.seen) > 4 * 16
    assert final.mean() == pytest.approx(math.exp(-0.5), abs=0.015)  # Stratonovich: 0.78


def test_a_far_replica_leaves_the_others_their_own_steps_and_gradients():
    model = Model(lambda x, mu: mu.mean() - x**3, lambda x, mu: x)
    x0 = torch.tensor([0.5, 1e3]).view(2, 1, 1).repeat(1, 3, 1).requires_grad_()
    together = mv.solve(mv.AdaptiveEuler(model), x0, t1=0.5, steps=2).final
    alone = mv.solve(mv.AdaptiveEuler(model), x0[0], t1=0.5, steps=2).final
    assert torch.equal(together[0], alone)
    gradients = [torch.autograd.grad(final.sum(), x0)[0] for final in (together, alone)]
    torch.testing.assert_close(gradients[0][0], gradients[1][0])
    assert gradients[0].isfinite().all() and together.abs().max() < 3


@both
def test_a_blow_up_reaches_the_floor_and_raises(scheme):
    x0 = torch.tensor([[0.1], [1.0]], dtype=F64)  # x′ = x³ from 1 blows up at t = 1/2
    with pytest.raises(mv.StepError, match=r"Step 3 .* 1 of 2 .* floor=1e-09") as caught:
        mv.solve(scheme(Model(lambda x, mu: x**3)), x0, t1=1.0, steps=4)
    assert (caught.value.step, caught.value.residual) == (3, None)


def test_too_many_sub_steps_raise():
    stepper = mv.AdaptiveEuler(Model(lambda x, mu: -1e4 * x), max_substeps=20)
    with pytest.raises(mv.StepError, match="more than max_substeps=20"):
        mv.solve(stepper, torch.ones(3, 2), t1=1.0, steps=4)


def test_a_non_finite_drift_is_a_divergence():
    with pytest.raises(mv.DivergenceError, match="non-finite at step 1"):
        mv.solve(mv.AdaptiveEuler(Model(lambda x, mu: 1 / x)), torch.zeros(3, 1), t1=1.0, steps=4)


@both
@pytest.mark.parametrize(
    "name, value", [("tolerance", 0), ("floor", 2.0), ("floor", 1e-30), ("max_substeps", 1.5)]
)
def test_bad_limits_are_refused_by_name(scheme, name, value):
    with pytest.raises(ValueError, match=f"^{name}"):
        scheme(mv.models.Example1(), **{name: value})
