"""Bad input is refused before the first step, and unusual input is not."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchmv as mv

ONES = torch.ones(3, 1, dtype=torch.float64)


def refuse(stepper, x0, error, words, **options):
    def callback(*_):
        pytest.fail("a step was taken")

    with pytest.raises(error, match=words):
        mv.solve(stepper, x0, **{"t1": 1, "steps": 4, "callback": callback, **options})


@pytest.mark.parametrize(
    ("x0", "error", "words"),
    [
        (np.ones((3, 1)), TypeError, "as_tensor"),
        (ONES.long(), TypeError, "int64"),
        (ONES * 1j, TypeError, "view_as_real"),
        (ONES.half(), TypeError, "float16"),
        (ONES[:, 0], ValueError, "reshape"),
        (ONES[:0], ValueError, "empty"),
        (torch.tensor([[1], [math.nan], [math.inf]]), ValueError, "2 of its particles"),
        (torch.ones(1, 1).expand(10**12, 1), MemoryError, "GB"),
    ],
)
def test_bad_particles(x0, error, words):
    refuse(mv.Euler(mv.models.Example1()), x0, error, words)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"steps": 0}, ValueError, "steps"),
        ({"steps": 2.5}, ValueError, "steps"),
        ({"t1": math.nan}, ValueError, "t1"),
        ({"t0": 1}, ValueError, "later"),
        ({"t0": 1e16, "t1": 1e16 + 2}, ValueError, "rounding"),
        ({"seed": -1}, ValueError, "seed"),
        ({"noise": mv.BrownianPath(0, 6)}, ValueError, "divide"),
        ({"noise": torch.ones(4, 3, 1)}, TypeError, "SampledPath"),
        ({"noise": mv.SampledPath(torch.ones(4, 3, 1))}, TypeError, "float32"),
        ({"save_at": [2]}, ValueError, "outside"),
        ({"save_at": [1, 0.5]}, ValueError, "increasing"),
        ({"observables": {"f": lambda t, x: x}}, TypeError, "t, x, mu"),
        ({"compile": "yes"}, ValueError, "compile"),
    ],
)
def test_bad_options(options, error, words):
    refuse(mv.Euler(mv.models.Example1()), ONES, error, words, **options)


def test_a_model_on_another_device_or_in_another_dtype(equation):
    refuse(mv.Euler(equation(net=torch.nn.Linear(1, 1))), ONES, TypeError, r"stepper.to\(x0\)")
    refuse(mv.Euler(equation(net=torch.nn.Linear(1, 1, device="meta"))), ONES, ValueError, "meta")
    refuse(equation(), ONES, TypeError, "stepper")
    refuse(mv.Euler(mv.McKeanVlasovSDE()), ONES, NotImplementedError, "drift")


@pytest.mark.parametrize("scheme", [mv.Euler, mv.Milstein])
@pytest.mark.parametrize(
    ("shape", "model", "error", "words"),
    [
        ((3, 1), {"drift": lambda t, x, mu: x[..., 0]}, ValueError, "last dimension"),
        ((3, 1), {"drift": lambda t, x, mu: None}, TypeError, "NoneType"),
        ((3, 1), {"drift": lambda t, x, mu: x.double()}, TypeError, "float64"),
        ((3, 1), {"drift": lambda t, x, mu: x.to("meta")}, ValueError, "meta"),
        ((3, 1), {"drift": lambda t, x, mu: x.mul_(2)}, ValueError, "in place"),
        ((3, 1), {"noise": "scalar"}, ValueError, "diagonal"),
        ((3, 2), {"diffusion": lambda t, x, mu: x.diag_embed()}, ValueError, "general"),
        ((3, 2), {"common": lambda t, x, mu: x}, ValueError, "common_diffusion"),
        ((2, 2), {"diffusion": lambda t, x, mu: x, "noise": "general"}, ValueError, "d, m"),
        ((2, 2), {"diffusion": lambda t, x, mu: torch.eye(2)}, ValueError, "ambiguous"),
        ((2, 2), {"drift": lambda t, x, mu: x.sum(-1)}, ValueError, "ambiguous"),
        ((2, 2), {"drift": lambda t, x, mu: x / x.norm(dim=-1)}, ValueError, "ambiguous"),
        ((2, 3, 1), {"drift": lambda t, x, mu: x - x.mean()}, ValueError, "replicas"),
        ((3, 3, 1), {"drift": lambda t, x, mu: x - mu.mean()[:, 0]}, ValueError, "replicas"),
    ],
)
def test_bad_coefficients(equation, scheme, shape, model, error, words):
    x0 = torch.ones(shape)
    refuse(scheme(equation(**model)), x0, error, words)
    assert x0.equal(torch.ones(shape))


@pytest.mark.parametrize("scheme", [mv.Euler, mv.Milstein])
@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (2, 2), (5, 5), (3, 3, 3)])
@pytest.mark.parametrize("varying", [-1, -2, 0])
def test_sizes_may_coincide_and_parameters_vary(equation, randn, scheme, shape, varying):
    sizes = [1] * len(shape)
    sizes[varying] = shape[varying]
    x0, rate = randn(*shape), randn(*sizes)
    model = equation(
        lambda t, x, mu: rate * x + mu.mean(),
        lambda t, x, mu: (0 * rate * x).diag_embed(),
        noise="general",
    )
    final = mv.solve(scheme(model), x0, t1=1, steps=1).final
    assert_close(final, x0 + rate * x0 + x0.mean(-2, keepdim=True))


def test_without_a_derivative_particles_may_mix_through_x(equation, randn):
    x0, model = randn(4, 1), equation(*[lambda t, x, mu: x.mean(-2, keepdim=True)] * 2)
    plain = equation(*[lambda t, x, mu: mu.mean()] * 2)
    runs = [mv.solve(mv.Euler(m), x0, t1=1, steps=2).final for m in (model, plain)]
    assert_close(*runs)


@pytest.mark.parametrize("scheme", [mv.Euler, mv.Milstein])
def test_a_drift_may_differentiate_a_potential(equation, randn, scheme):
    def drift(t, x, mu):
        x = x.detach().requires_grad_()
        return -torch.autograd.grad((x**4 / 4).sum(), x)[0]

    x0 = randn(2, 4, 1)
    assert_close(mv.solve(scheme(equation(drift)), x0, t1=1, steps=1).final, x0 - x0**3)


def test_a_model_that_changes_between_calls_is_checked_again(equation):
    model = equation(None, lambda t, x, mu: x.mean(-2, True) if model.mixes else x, mixes=False)
    stepper = mv.Milstein(model)
    assert mv.solve(stepper, ONES, t1=1, steps=4).final.isfinite().all()
    model.mixes = True
    refuse(stepper, ONES, ValueError, "mixes particles")
