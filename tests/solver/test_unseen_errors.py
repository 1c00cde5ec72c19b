"""A run warns when rounding swallows its steps, and when its gradient misses a jump."""

import math
import warnings

import pytest
import torch

import torchmv as mv

pytestmark = pytest.mark.filterwarnings("error::torchmv.AccuracyWarning")
LOST = "rounding loses much of its motion"


def test_a_drift_below_the_rounding_of_float32_gets_a_warning(equation):
    stepper = mv.Euler(equation(lambda t, x, mu: 0.01 * (101325 - x)))

    def rise(dtype, steps):
        x0 = torch.full((4, 1), 101300.0, dtype=dtype)
        return mv.solve(stepper, x0, t1=100.0, steps=steps).final[0].item() - 101300

    for dtype, steps in ((torch.float64, 10_000), (torch.float32, 100)):
        assert rise(dtype, steps) == pytest.approx(25 * (1 - math.exp(-1)), rel=0.01)
    with pytest.warns(mv.AccuracyWarning, match=f"coordinate 0 of the particles.*{LOST}"):
        assert rise(torch.float32, 10_000) == 0


def test_noise_below_the_rounding_gets_a_warning(equation):
    stepper = mv.Euler(equation(diffusion=lambda t, x, mu: x.new_tensor([1.0, 1e5])))
    x0 = torch.tensor([0.0, 1e11]).repeat(500, 1)
    spread = mv.solve(stepper, x0, t1=1.0, steps=20).final[:, 1].double().std()
    assert spread == pytest.approx(1e5, rel=0.1)
    with pytest.warns(mv.AccuracyWarning, match=f"coordinate 1 of the particles.*{LOST}"):
        mv.solve(stepper, x0, t1=1.0, steps=5000)


def test_a_shared_state_below_the_rounding_gets_a_warning(equation):
    stepper = mv.Euler(equation(shared_drift=lambda t, mu: 1e5))
    with pytest.warns(mv.AccuracyWarning, match=f"the shared state.*{LOST}"):
        mv.solve(stepper, torch.zeros(2, 1), t1=1.0, steps=50, shared=1e11)


@pytest.mark.parametrize("start", [0.0, 0.3 + 3e-8, 0.3])
def test_resting_at_an_equilibrium_loses_nothing(start, equation):
    stepper = mv.Euler(equation(lambda t, x, mu: 0.9 - 3 * x - 1e-7))
    final = mv.solve(stepper, torch.full((4, 1), start), t1=100.0, steps=2000).final
    assert final[0].item() == pytest.approx(0.3, abs=1e-6)


def sensitivity(equation, force, x0):
    """The derivative of the final mean in the set point c, for the drift force(c − x)."""
    c = torch.zeros((), dtype=x0.dtype, requires_grad=True)
    stepper = mv.Euler(equation(lambda t, x, mu: force(c - x) + 0 * c, lambda t, x, mu: 1.0))
    final = mv.solve(stepper, x0, t1=8.0, steps=100).final
    return torch.autograd.grad(final.mean(), c)[0].item()


STARTS = [torch.zeros(200, 1), torch.linspace(-2, 2, 200).double().view(-1, 1)]


@pytest.mark.parametrize("x0", STARTS)
@pytest.mark.parametrize(
    "force",
    [torch.sign, lambda z: torch.where(z > 0, 1.0, -1.0).to(z), lambda z: z.floor() + 0.5],
)
def test_a_gradient_through_a_jump_gets_a_warning(force, x0, equation):
    with pytest.warns(mv.AccuracyWarning, match="a diffusion that jumps"):
        assert sensitivity(equation, force, x0) == 0  # The mean follows c, so 1 would be right.


@pytest.mark.parametrize("x0", STARTS)
@pytest.mark.parametrize(
    "force",
    [
        lambda z: torch.where(z > 0, 2 * z, z),
        lambda z: z.sign() * z.abs().clamp(max=2),
        lambda z: torch.nn.functional.dropout(torch.where(z > 0, 2 * z, z), 0.1),
    ],
)
def test_a_gradient_through_a_kink_is_right_and_gets_none(force, x0, equation):
    with torch.random.fork_rng(), warnings.catch_warnings(action="error", category=RuntimeWarning):
        torch.manual_seed(0)
        assert sensitivity(equation, force, x0) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_gradient_across_the_seam_of_a_circle_gets_a_warning(wrapped, equation):
    push = torch.tensor(1.0, requires_grad=True)

    def run(force):
        angle = (lambda x: x) if wrapped else (lambda x: (x + 1) % 2 - 1)
        stepper = mv.Euler(equation(lambda t, x, mu: push - force(angle(x)), lambda *_: 1.0))
        stepper = mv.Constrained(stepper, mv.Circle(-1, 1)) if wrapped else stepper
        mv.solve(stepper, torch.zeros(200, 1), t1=2.0, steps=20)

    run(lambda x: (math.pi * x).sin())
    with pytest.warns(mv.AccuracyWarning, match="seam of a circle"):
        run(lambda x: 2 * x)


def test_a_gradient_in_a_switching_time_gets_a_warning(equation):
    rate = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)

    def run(end):
        stepper = mv.Euler(equation(lambda t, x, mu: torch.where(t < end(), rate, 0.0) - x))
        final = mv.solve(stepper, torch.zeros(3, 1).double(), t1=2.0, steps=100).final
        return torch.autograd.grad(final.mean(), rate)[0].item()

    assert run(lambda: 1.0) == pytest.approx(math.exp(-1) - math.exp(-2), rel=0.03)
    with pytest.warns(mv.AccuracyWarning, match="at a time that has a gradient"):
        run(lambda: 1 / rate)


def test_a_stratonovich_diffusion_that_jumps_gets_a_warning():
    def run(sigma):
        members = {"drift": lambda *_: 0.0, "diffusion": lambda self, t, x, mu: sigma(x)}
        model = type("Layers", (mv.StratonovichSDE,), members)()
        mv.solve(mv.Euler(model), STARTS[1], t1=1.0, steps=10)

    run(lambda x: 1 + torch.where(x > 0, x, 0))
    with pytest.warns(mv.AccuracyWarning, match="treats it in Itô's sense"):
        run(lambda x: 1 + (x > 0).to(x))


@pytest.mark.parametrize("longest", [1.0, 1.5])
def test_the_gradient_in_a_delay_does_not_depend_on_the_history_kept(longest, equation):
    """For x' = −x(t − τ) from 1, x(t) = 1 − t + (t − τ)² / 2 between τ and 2τ."""
    tau = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    stepper = mv.Euler(equation(lambda t, x, mu: -mu.past(tau).mean()))
    final = mv.solve(stepper, torch.ones(2, 1).double(), t1=1.8, steps=180, delay=longest).final
    assert torch.autograd.grad(final.mean(), tau)[0].item() == pytest.approx(-0.8, abs=0.02)


def test_a_jump_is_seen_beside_a_coordinate_in_much_larger_units(equation):
    c = torch.zeros((), requires_grad=True)
    model = equation(lambda t, x, mu: torch.cat([(c - x[..., :1]).sign(), c - x[..., 1:]], -1))
    x0 = torch.stack([torch.linspace(-0.4, 0.4, 9), torch.full((9,), 1e9)], -1)
    with pytest.warns(mv.AccuracyWarning, match="a diffusion that jumps"):
        mv.solve(mv.Euler(model), x0, t1=0.45, steps=3)
