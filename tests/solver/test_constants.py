"""Constant coordinates in the checks and the studies. The schemes' contract has the steps."""

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv
from torchmv import _torch


def run(stepper, x0, **options):
    return mv.solve(stepper, x0, t1=1, steps=4, **options).final


def test_gradients_reach_a_constant(equation, randn):
    x0 = randn(5, 2).requires_grad_()
    final = run(mv.Euler(equation(lambda t, x, mu: x[..., 1:] ** 2, constant_coordinates=1)), x0)
    assert_close(torch.autograd.grad(final[:, 0].sum(), x0)[0][:, 1], 2 * x0[:, 1])


@pytest.mark.parametrize("path", ["replayed", "machine", "traced"])
def test_trial_points_keep_labels_whole(path, equation, randn, request):
    def drift(t, x, mu):
        if type(x) is torch.Tensor and not _torch.is_transformed(x):
            with _torch.plain_tensors():
                assert x[..., 1:].frac().eq(0).all()
        return torch.where(x[..., 1:] == 1, 1.0, -x[..., :1])

    x0 = torch.cat([randn(40, 1), (torch.arange(40) > 30)[:, None]], -1)
    stepper = mv.Milstein(equation(drift, drift, constant_coordinates=1))
    expected = run(stepper, x0, compile=False)
    request.getfixturevalue(path)
    assert_close(run(stepper, x0, compile=True if path == "traced" else "auto"), expected)


def test_the_checks_see_a_population_that_starts_late(equation, randn):
    def diffusion(t, x, mu):
        return torch.where(x[..., 1:] == 1, x[..., :1].mean(-2, keepdim=True), 1.0)

    x0 = torch.cat([randn(100, 1), (torch.arange(100) > 95)[:, None]], -1)
    with pytest.raises(ValueError, match="mixes particles"):
        run(mv.Milstein(equation(diffusion=diffusion, constant_coordinates=1)), x0)


def test_a_study_measures_the_moving_coordinates(equation):
    model = equation(lambda t, x, mu: -x[..., :1], constant_coordinates=1)
    x0 = torch.tensor([[2.0, 1000.0]], dtype=torch.float64)
    result = mv.stability({"Euler": mv.Euler(model)}, x0, t1=1, steps=(2, 4), replicas=1)
    assert result["Euler"].peak.tolist() == [[4, 4]]


def test_a_checkpoint_knows_the_number_of_constants(tmp_path, randn):
    def stepper(count):
        methods = {"drift": lambda *_: 1.0, "diffusion": lambda *_: 0.0}
        kind = type("Model", (mv.McKeanVlasovSDE,), {"constant_coordinates": count, **methods})
        return mv.Euler(kind())

    x0 = randn(3, 3)
    run(stepper(1), x0, checkpoint=tmp_path / "run.pt")
    with pytest.raises(ValueError, match="constant_coordinates"):
        run(stepper(2), x0, checkpoint=tmp_path / "run.pt")


class Careless(mv.Stepper):
    def forward(self, t, x, increment):
        return x + increment.dW


@pytest.mark.parametrize(
    ("scheme", "count", "message"),
    [
        (mv.Euler, 3, "none would move"),
        (mv.Euler, -1, "must be at least 0"),
        (mv.Euler, 1, "only the coordinates that move"),
        (Careless, 2, "Careless changes the model's constant"),
    ],
)
def test_bad_input_is_refused(scheme, count, message, equation, randn):
    model = equation(lambda t, x, mu: x if scheme is mv.Euler else 0.0, constant_coordinates=count)
    with pytest.raises(ValueError, match=message):
        run(scheme(model), randn(4, 3))
