"""Diffusions whose derivative would be silently wrong are refused, and no others."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchmv as mv

WEIGHTS = torch.linspace(0.5, 1.5, 6).unsqueeze(-1)


def run(model, x0, **options):
    return mv.solve(mv.Milstein(model, **options), x0, t1=0.01, steps=2).final


def softmax_mean(t, x, mu):
    shift = mu.atoms.detach().amax(-2, keepdim=True)
    return mu.expect(lambda y: y * (y - shift).exp()) / mu.expect(lambda y: (y - shift).exp())


class WrongSlope(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(lambda x: x * x)
    setup_context = staticmethod(lambda ctx, inputs, output: None)
    jvp = staticmethod(lambda ctx, tangent: 0.5 * tangent)


def validated(t, x, mu):
    if ((x < 0) | (x > 1)).any():
        raise ValueError("not a probability")
    return 0 * x


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("diffusion", "words"),
    [
        (lambda t, x, mu: x.mean(-2, keepdim=True), "mixes particles"),
        (lambda t, x, mu: x + 0.01 * x.std(-2, keepdim=True), "mixes particles"),
        (lambda t, x, mu: x.roll(2, -2), "mixes particles"),
        (lambda t, x, mu: x.amax(-2, keepdim=True), "mixes particles"),
        (lambda t, x, mu: x if t == 0 else x - x.mean(-2, keepdim=True), "mixes particles"),
        (lambda t, x, mu: mu.atoms, "order of mu.atoms"),
        (lambda t, x, mu: torch.full_like(x, mu.mean()[0, 0]), "full_like"),
        (lambda t, x, mu: torch.as_tensor([*mu.mean()[0]]), "tensor"),
        (lambda t, x, mu: WrongSlope.apply(x), "a wrong one"),
        (lambda t, x, mu: x.new_tensor(x), "tensor"),
        (lambda t, x, mu: x * mu.mean()[..., 0].item(), "item"),
        (lambda t, x, mu: x * float(mu.mean()[..., 0]), "float"),
        (lambda t, x, mu: torch.from_numpy(np.sin(x.numpy())), "numpy"),
        (lambda t, x, mu: x.new_tensor(x) if t == 0 else x, "tensor"),
        (lambda t, x, mu: x * torch.rand_like(x), "different values"),
    ],
)
@pytest.mark.filterwarnings("ignore:To copy construct")
def test_a_corrupt_derivative_is_refused(equation, diffusion, words, dtype):
    with torch.random.fork_rng(), pytest.raises(ValueError, match=words):
        run(equation(diffusion=diffusion), torch.ones(6, 2, dtype=dtype))


def test_a_small_cut_term_is_refused_unless_the_scheme_drops_it(equation):
    model = equation(diffusion=lambda t, x, mu: x + 0.005 * mu.mean().item())
    x0 = torch.ones(6, 1, dtype=torch.float64)
    with pytest.raises(ValueError, match="item"):
        run(model, x0)
    whole = equation(diffusion=lambda t, x, mu: x + 0.005 * mu.mean())
    assert_close(run(model, x0, lions=False), run(whole, x0, lions=False))


def test_a_value_that_the_drift_stores_for_the_diffusion_is_refused(equation):
    stored = {}

    def drift(t, x, mu):
        stored["mean"] = mu.mean()
        return -x

    with pytest.raises(ValueError, match="drift has stored"):
        run(equation(drift, lambda t, x, mu: stored["mean"]), torch.ones(6, 1))


def test_stepping_by_hand_is_checked_too(equation):
    stepper = mv.Milstein(equation(diffusion=lambda t, x, mu: x - x.mean(-2, keepdim=True)))
    with pytest.raises(ValueError, match="mixes particles"):
        stepper(0.0, torch.ones(3, 1), mv.Increment(0.1, torch.ones(3, 1)))


def test_a_false_claim_of_commutativity_is_refused(equation):
    with pytest.raises(ValueError, match="do not commute"):
        run(equation(diffusion=lambda t, x, mu: x.flip(-1), commutative=True), torch.ones(6, 2))


def test_an_operation_without_a_forward_derivative_is_named(equation):
    model = equation(diffusion=lambda t, x, mu: torch.cdist(x, x.new_zeros(1, 2)))
    with pytest.raises(NotImplementedError, match="cdist"):
        run(model, torch.ones(6, 2))


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "diffusion",
    [
        lambda t, x, mu: 0.5,
        lambda t, x, mu: torch.exp(-t),
        lambda t, x, mu: x if t < 0.004 else mu.mean(),
        lambda t, x, mu: mu.expect(lambda y: y - mu.mean()),
        lambda t, x, mu: (mu.atoms - mu.atoms.mean(-2, keepdim=True)).sum(-2, keepdim=True),
        lambda t, x, mu: mu.expect(lambda z: mu.interact(lambda x, y: torch.sin(x - y), z)),
        lambda t, x, mu: mu.cdf(x) + x,
        lambda t, x, mu: mu.cdf(torch.full_like(x, 1e-3)),
        lambda t, x, mu: x.clamp(min=0).sqrt(),
        lambda t, x, mu: (x * (1 - x)).clamp(min=0).sqrt(),
        lambda t, x, mu: x * WEIGHTS.to(x),
        lambda t, x, mu: mu.expect(lambda y: y * WEIGHTS.to(y)),
        lambda t, x, mu: x * x.new_tensor([1, 2]).view(2, 1, 1),
        lambda t, x, mu: (x * 1e4).round() / 1e4,
        softmax_mean,
        validated,
    ],
)
def test_a_legitimate_diffusion_is_accepted(equation, diffusion, dtype, start):
    final = run(equation(diffusion=diffusion), torch.full((2, 6, 2), start, dtype=dtype))
    assert final.dtype == dtype and final.isfinite().all()
