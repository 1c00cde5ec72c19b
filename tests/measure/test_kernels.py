import pytest
import torch
from torch.testing import assert_close

import torchmv as mv

SINE = mv.Separable(lambda x: (x.sin(), -x.cos()), lambda y: (y.cos(), y.sin()))


def lopsided(x, y):
    return torch.sin(x - 2 * y) + 1


@pytest.mark.parametrize(
    ("separable", "kernel"),
    [
        (SINE, lambda x, y: torch.sin(x - y)),
        (mv.Separable(lambda x: (x, -1), lambda y: (1, y)), lambda x, y: x - y),
        (mv.Separable(torch.sin, torch.exp), lambda x, y: x.sin() * y.exp()),
    ],
)
def test_a_separable_kernel_is_exact(separable, kernel, randn):
    mu, x = mv.EmpiricalMeasure(randn(2, 5, 3)), randn(2, 4, 3)
    assert_close(mu.interact(separable, x), mu.interact(kernel, x))
    assert_close(separable(x, x.flip(0)), kernel(x, x.flip(0)))


def test_a_separable_kernel_forms_no_pairs():
    x = torch.linspace(-1, 1, 10**6, dtype=torch.float64).unsqueeze(-1)
    assert_close(mv.EmpiricalMeasure(x).interact(SINE, x), x.sin() * x.cos().mean())


def test_separable_terms_must_match(randn):
    x = randn(5, 1)
    with pytest.raises(ValueError, match="equally many"):
        mv.EmpiricalMeasure(x).interact(mv.Separable(lambda x: (x, x), torch.sin), x)


@pytest.fixture
def flow(equation):
    """The particles at t = 1 under the drift ∫ kernel dμ, without noise."""

    def flow(kernel, x0, steps=1, **options):
        stepper = mv.Euler(equation(lambda t, x, mu: mu.interact(kernel, x)))
        return mv.solve(stepper, x0, t1=1, steps=steps, compile=False, **options).final

    return flow


@pytest.mark.parametrize("kernel", [lopsided, lambda x, y: y <= x])
@pytest.mark.parametrize(("particles", "size"), [(6, 2), (7, 2), (11, 3)])
def test_random_batches_are_unbiased(flow, randn, kernel, particles, size):
    x0 = randn(particles, 2)
    samples = flow(mv.RandomBatch(kernel, size), x0.expand(4000, -1, -1))
    gap = (samples.mean(0) - flow(kernel, x0)).abs()
    assert (gap <= 4 * samples.std(0) / 4000**0.5 + 1e-12).all()
    assert samples.std(0).max() > 0.1


def test_random_batches_follow_the_seed(flow, randn):
    x0, kernel = randn(10, 1), mv.RandomBatch(lopsided)
    first, again, other = (flow(kernel, x0, 4, seed=seed) for seed in (0, 0, 1))
    assert first.equal(again) and not first.equal(other)
    assert flow(kernel, x0[:3]).equal(flow(lopsided, x0[:3]))  # a single batch


def test_the_error_of_random_batches_falls_like_the_root_of_step_over_size(flow, randn):
    x0 = randn(400, 1)

    def error(steps, size):
        gap = flow(mv.RandomBatch(SINE, size), x0, steps) - flow(SINE, x0, steps)
        return gap.square().mean().sqrt()

    assert error(16, 2) / error(256, 2) == pytest.approx(4, rel=0.2)
    assert error(16, 2) / error(16, 10) == pytest.approx(3, rel=0.2)


def test_random_batches_are_refused_where_they_cannot_work(flow, equation, randn):
    x0, kernel = randn(8, 1), mv.RandomBatch(lopsided)
    with pytest.raises(ValueError, match="only in a drift"):
        mv.solve(
            mv.Euler(equation(None, lambda t, x, mu: mu.interact(kernel, x))), x0, t1=1, steps=1
        )
    with pytest.raises(ValueError, match="BrownianPath"):
        flow(kernel, x0, noise=mv.SampledPath(randn(1, 8, 1)))
    with pytest.raises(ValueError, match="keepdim"):
        flow(mv.RandomBatch(lambda x, y: (x - y).sum(-1)), x0)
    with pytest.raises(ValueError, match="size"):
        mv.RandomBatch(lopsided, 1)


def test_every_step_of_a_long_run_draws_its_own_batches(equation):
    """The particles stand still at their numbers, so the drift tells each one's partner."""
    partners = []

    def drift(t, x, mu):
        partners.append(mu.interact(mv.RandomBatch(lambda a, b: b), x).flatten()[:8].tolist())
        return 0.0

    x0 = torch.arange(2**16, dtype=torch.float64).unsqueeze(-1)  # A block holds a few steps.
    mv.solve(mv.Euler(equation(drift)), x0, t1=1.0, steps=12, compile=False)
    assert len(set(map(tuple, partners[-12:]))) == 12
