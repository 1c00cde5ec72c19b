"""Schemes beyond drift taming, on problems where plain or tamed Euler fails."""

from functools import cache, partial

import pytest
import torch

import torchmv as mv
from torchmv.errors import AccuracyWarning

F64 = torch.float64


class Cubic(mv.McKeanVlasovSDE):
    def __init__(self, sigma):
        super().__init__()
        self.sigma = sigma

    def drift(self, t, x, mu):
        return mu.mean() - x**3

    def diffusion(self, t, x, mu):
        return self.sigma(x)


FAR, PATH = torch.full((100, 1), 50.0, dtype=F64), mv.BrownianPath(0, 2**14)


@cache
def fine_reference():
    """Plain Euler with δ x² < 1/6 throughout, written out."""
    x = FAR
    for dW in PATH.increments(FAR.shape, t1=1.0, steps=2**14, dtype=F64):
        x = x + (x.mean() - x**3) / 2**14 + dW
    return x


def far_error(scheme, steps=64):
    final = mv.solve(scheme(Cubic(lambda x: 1.0)), FAR, t1=1.0, steps=steps, noise=PATH).final
    return (final - fine_reference()).square().mean().sqrt()


@pytest.mark.parametrize(
    "scheme",
    [
        mv.ImplicitEuler,
        mv.SplitStep,
        partial(mv.SplitStep, milstein=True),
        mv.AdaptiveEuler,
        mv.AdaptiveMilstein,
    ],
)
def test_from_fifty_the_scheme_agrees_with_a_fine_reference(scheme):
    coarse, fine = far_error(scheme, 16), far_error(scheme, 64)
    assert fine < 0.05 * fine_reference().mean()
    assert coarse / fine > 3  # first order, as the noise is additive


def test_from_fifty_euler_diverges_and_taming_is_far_off():
    with pytest.raises(mv.DivergenceError):
        far_error(mv.Euler)
    with pytest.warns(AccuracyWarning, match="of the drift at t = 0,"):
        assert far_error(partial(mv.Euler, taming=mv.Taming())) > 0.3


X = torch.tensor([[3.0, 4.0], [0.6, 0.0]], dtype=F64)
NOISE = mv.Increment(0.25, torch.tensor([[0.3, -0.1], [0.2, 0.5]], dtype=F64))


def euler_change(x):
    return (x.mean(0) - x**3) * NOISE.dt + x**2 * NOISE.dW


def test_truncation_moves_the_argument_of_the_coefficients_and_not_the_particle():
    inside = torch.tensor([[1.8, 2.4], [0.6, 0.0]], dtype=F64)  # R = 1.5 / √0.25 = 3
    found = mv.TruncatedEuler(Cubic(torch.square), radius=1.5)(0.0, X, NOISE)
    torch.testing.assert_close(found, X + euler_change(inside), rtol=1e-14, atol=0)


def test_state_taming_divides_drift_and_diffusion_alike():
    found = mv.StateTamedEuler(Cubic(torch.square), power=3, radius=2.0)(0.0, X, NOISE)
    divisor = 1 + 0.5 * torch.tensor([[2.5], [0.3]], dtype=F64) ** 3
    torch.testing.assert_close(found, X + euler_change(X) / divisor, rtol=1e-14, atol=0)


PART = mv.Increment(NOISE.dt, NOISE.dW, step_size=4.0)


def test_a_part_of_a_step_is_truncated_by_the_whole_step():
    inside = torch.tensor([[0.45, 0.6], [0.6, 0.0]], dtype=F64)  # R = 1.5 / √4 = 0.75
    found = mv.TruncatedEuler(Cubic(torch.square), radius=1.5)(0.0, X, PART)
    torch.testing.assert_close(found, X + euler_change(inside), rtol=1e-14, atol=0)


def test_a_part_of_a_step_is_state_tamed_by_the_whole_step():
    found = mv.StateTamedEuler(Cubic(torch.square))(0.0, X, PART)
    divisor = 1 + 2 * torch.tensor([[25.0], [0.36]], dtype=F64)
    torch.testing.assert_close(found, X + euler_change(X) / divisor, rtol=1e-14, atol=0)


class QuadraticNoise(mv.McKeanVlasovSDE):
    """dX = −X³ dt + X² dW, whose second moment falls: d E[X²] = −E[X⁴] dt."""

    def drift(self, t, x, mu):
        return -(x**3)

    def diffusion(self, t, x, mu):
        return x * x


@pytest.mark.filterwarnings("ignore::torchmv.errors.AccuracyWarning")
@pytest.mark.parametrize("scheme", [mv.TruncatedEuler, mv.StateTamedEuler])
def test_a_superlinear_diffusion_keeps_its_moments(scheme):
    x0, options = torch.full((20_000, 1), 3.0, dtype=F64), {"t1": 2.0, "steps": 32}
    assert mv.solve(scheme(QuadraticNoise()), x0, **options).final.square().mean() < 1
    with pytest.raises(mv.DivergenceError):
        mv.solve(mv.Euler(QuadraticNoise(), mv.Taming()), x0, **options)


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize(
    "scheme",
    [mv.TruncatedEuler, *(partial(mv.StateTamedEuler, power=power) for power in (1, 1.5, 2))],
)
def test_gradients_are_finite_at_the_origin(scheme, d):
    x, noise = torch.zeros(2, d, dtype=F64, requires_grad=True), mv.Increment(0.25, NOISE.dW[:, :d])
    (gradient,) = torch.autograd.grad(scheme(Cubic(torch.square))(0.0, x, noise).sum(), x)
    torch.testing.assert_close(gradient, torch.full_like(x, 1.25))


@pytest.mark.parametrize(
    "scheme, name, value",
    [
        (mv.TruncatedEuler, "radius", 0.0),
        (mv.TruncatedEuler, "rate", -1.0),
        (mv.StateTamedEuler, "power", 0.5),
        (mv.StateTamedEuler, "radius", float("nan")),
    ],
)
def test_bad_parameters_are_refused_by_name(scheme, name, value):
    with pytest.raises(ValueError, match=f"^{name}"):
        scheme(QuadraticNoise(), **{name: value})


def test_the_diffusion_sees_the_truncated_measure(equation):
    mean = torch.tensor([1.2, 1.2], dtype=F64)  # of (1.8, 2.4) and (0.6, 0)
    stepper = mv.TruncatedEuler(equation(diffusion=lambda t, x, mu: mu.mean()), radius=1.5)
    torch.testing.assert_close(stepper(0.0, X, NOISE), X + mean * NOISE.dW, rtol=1e-14, atol=0)
