"""The implicit Euler and split-step schemes, and the Newton iteration under them."""

import math
import pickle

import pytest
import torch
from scipy.optimize import brentq

import torchmv as mv

F64 = torch.float64
both = pytest.mark.parametrize("scheme", [mv.ImplicitEuler, mv.SplitStep])


class Model(mv.McKeanVlasovSDE):
    def __init__(self, drift, diffusion=lambda x, mu: 0.0):
        super().__init__()
        self.b, self.sigma = drift, diffusion

    def drift(self, t, x, mu):
        return self.b(x, mu)

    def diffusion(self, t, x, mu):
        return self.sigma(x, mu)


def column(*values):
    return torch.tensor(values, dtype=F64).unsqueeze(-1)


def still(stepper, x, dt=0.1):
    return stepper(0.0, x, mv.Increment(dt, torch.zeros_like(x)))


def cubic_root(c, dt=0.1):
    """The solution of y + dt y³ = c."""
    return brentq(lambda y: y + dt * y**3 - c, -1e3, 1e3, xtol=1e-15)


X, NOISE = column(1.0, 3.0), mv.Increment(0.1, column(0.3, -0.1))
MEAN_FIELD = Model(lambda x, mu: mu.mean() - x**3, lambda x, mu: x * mu.mean())


def test_implicit_euler_freezes_the_measure_and_takes_the_noise_first():
    expected = column(cubic_root(1 + 0.2 + 2 * 0.3), cubic_root(3 + 0.2 - 6 * 0.1))
    found = mv.ImplicitEuler(MEAN_FIELD)(0.0, X, NOISE)
    torch.testing.assert_close(found, expected, rtol=1e-14, atol=0)


def test_split_step_takes_the_noise_at_the_new_particles_and_their_measure():
    y, dW = column(cubic_root(1.2), cubic_root(3.2)), NOISE.dW
    sigma = y * y.mean()
    euler = y + sigma * dW
    own = y.mean() * sigma * (dW**2 - 0.1) / 2
    lions = y * (dW * (sigma * dW).sum() - 0.1 * sigma) / 4
    for stepper, expected in [
        (mv.SplitStep(MEAN_FIELD), euler),
        (mv.SplitStep(MEAN_FIELD, milstein=True, lions=False), euler + own),
        (mv.SplitStep(MEAN_FIELD, milstein=True), euler + own + lions),
    ]:
        torch.testing.assert_close(stepper(0.0, X, NOISE), expected, rtol=1e-14, atol=0)


def test_split_step_solves_only_for_the_part_that_the_model_calls_stiff():
    class Parted(Model):
        def stiff_drift(self, t, x, mu):
            return -(x**3)

    model = Parted(lambda x, mu: mu.mean() + x.sign() - x**3)
    y = column(cubic_root(1), cubic_root(3))
    torch.testing.assert_close(still(mv.SplitStep(model), X), y + 0.1 * (y.mean() + 1))


DRIFTS = {
    "cubic": lambda x: -(x**3),
    "degree 15": lambda x: -(x**15),
    "overflowing": lambda x: -x.sinh(),
    "saturating": lambda x: -1e4 * x.atan(),
    "stiff": lambda x: -1e8 * x,
    "cancelling": lambda x: 1 - x.exp(),
    "infinite slope": lambda x: -x.sign() * x.abs().sqrt(),
    "not monotone": lambda x: 8 * x.sin() - x**3,
}


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("name", DRIFTS)
def test_roots_match_bisection_from_far_and_near(name, dtype):
    b, sizes = DRIFTS[name], torch.logspace(-6, 3, 60, dtype=dtype)
    x = torch.cat([sizes, -sizes]).view(2, -1).T.roll(7).contiguous()
    x[:, 1] = x[:, 1].flip(0)
    low, high = torch.full_like(x, -1e3, dtype=F64), torch.full_like(x, 1e3, dtype=F64)
    for _ in range(100):
        middle = (low + high) / 2
        above = middle - 0.1 * b(middle) > x
        low, high = low.where(above, middle), middle.where(above, high)
    eps = torch.finfo(dtype).eps
    for d in (1, 2):
        found = still(mv.ImplicitEuler(Model(lambda x, mu: b(x))), x.view(-1, d))
        torch.testing.assert_close(found.view_as(x).double(), low, rtol=20 * eps, atol=eps)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_coupled_coordinates_converge_from_a_thousand(dtype):
    def b(x, mu=None):
        turn = 30 * (x.roll(1, -1) - x.roll(-1, -1))
        return turn - x.square().sum(-1, keepdim=True) * x

    x = 1e3 * torch.arange(60, dtype=dtype).square().sin().view(20, 3)
    y = still(mv.ImplicitEuler(Model(b)), x).double()
    assert (y - 0.1 * b(y) - x).abs().max() < 1e4 * torch.finfo(dtype).eps


def test_a_linear_system_is_solved_with_its_matrix_and_not_the_transpose():
    matrix = torch.tensor([[-1.0, 500.0], [0.0, -2000.0]], dtype=F64)
    x = torch.tensor([[1.0, 2.0], [-3.0, 4.0], [0.0, 0.0]], dtype=F64, requires_grad=True)
    inverse = torch.linalg.inv(torch.eye(2) - 0.1 * matrix)
    stepper = mv.ImplicitEuler(Model(lambda x, mu: x @ matrix.T))
    y = still(stepper, x)
    torch.testing.assert_close(y, x @ inverse.T, rtol=1e-13, atol=0)
    torch.testing.assert_close(torch.autograd.grad(y.sum(), x)[0], inverse.sum(0).expand(3, 2))
    with torch.inference_mode():
        assert torch.equal(still(stepper, x), y)


def test_tiny_units_are_solved_to_relative_precision():
    unit = 1e-11
    model = Model(lambda x, mu: -((x / unit) ** 3))
    found = still(mv.ImplicitEuler(model), unit * column(50.0, 0.5).float(), 0.1 * unit)
    assert (found / unit).flatten().tolist() == pytest.approx([cubic_root(50), cubic_root(0.5)])


def test_the_search_stays_where_the_drift_is_defined():
    model = Model(lambda x, mu: torch.where(x > 0, 1 / x, math.nan), lambda x, mu: 1.0)
    found = mv.ImplicitEuler(model)(0.0, column(1.0), mv.Increment(0.1, column(-3.0)))
    assert found.item() == pytest.approx((-2 + math.sqrt(4.4)) / 2, rel=1e-14)


def test_a_double_well_does_not_settle_on_its_hill():
    y = still(mv.ImplicitEuler(Model(lambda x, mu: 30 * x - x**3)), column(0.01, -0.01))
    assert y.flatten().tolist() == pytest.approx([20**0.5, -(20**0.5)], abs=0.01)


@both
def test_second_and_forward_derivatives_are_the_implicit_functions(scheme):
    def step(x, a):
        model = Model(lambda x, mu: a * mu.var() - a * x**3, lambda x, mu: a * x)
        return scheme(model)(0.0, x, NOISE)

    inputs = (X.clone().requires_grad_(), torch.tensor(2.0, dtype=F64, requires_grad=True))
    with torch.random.fork_rng():
        assert torch.autograd.gradgradcheck(step, inputs)
    forward = torch.func.jvp(lambda a: step(X, a), (inputs[1].detach(),), (X.new_ones(()),))[1]
    torch.testing.assert_close(forward, (step(X, 2 + 1e-6) - step(X, 2 - 1e-6)) / 2e-6)


def test_an_equation_without_a_root_raises_with_the_step_and_the_residual():
    # y = x + y²/10 has a root for x ≤ 2.5. From 2, the first step reaches 2.76.
    with pytest.raises(mv.StepError, match=r"Step 2 .* 1 of 2 particles.* residual of") as caught:
        mv.solve(mv.SplitStep(Model(lambda x, mu: x * x)), column(2.0, 0.1), t1=0.4, steps=4)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.step, error.time, error.count, str(error)) == (2, 0.2, 1, str(caught.value))
    assert 0.26 < error.residual < 0.77 and f"{error.residual:.3g}" in str(error)
    assert error.state[0].item() == pytest.approx(5 - 5**0.5)


def test_a_hand_made_step_that_fails_names_its_time():
    with pytest.raises(mv.StepError, match=r"The step \(t = 0 to 0.1\)"):
        still(mv.ImplicitEuler(Model(lambda x, mu: -x.sign())), column(0.01))


@both
def test_a_non_finite_diffusion_is_a_divergence_and_not_a_failed_search(scheme):
    model = Model(lambda x, mu: mu.mean() - x, lambda x, mu: x.sqrt())
    with pytest.raises(mv.DivergenceError, match="non-finite at step 1"):
        mv.solve(scheme(model), column(-1.0, 1.0), t1=0.4, steps=4)


@both
def test_a_drift_that_mixes_particles_through_x_is_refused(scheme):
    model = Model(lambda x, mu: x.mean(-2, keepdim=True) - x)
    with pytest.raises(ValueError, match="drift mixes particles"):
        mv.solve(scheme(model), X, t1=1.0, steps=2)
    with pytest.raises(ValueError, match="drift mixes particles"):
        still(scheme(model), X)


def test_a_flag_must_be_a_bool():
    with pytest.raises(TypeError, match="milstein must be True or False"):
        mv.SplitStep(MEAN_FIELD, milstein="no")


@both
@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_a_long_step_leaves_an_unstable_point_in_any_dimension(scheme, d):
    stepper = scheme(Model(lambda x, mu: 20 * x - x**3))
    final = mv.solve(stepper, torch.full((1, d), 0.1, dtype=F64), t1=0.1, steps=1).final
    outer = brentq(lambda y: y - 0.1 - 0.1 * (20 * y - y**3), 1, 10, xtol=1e-14)
    torch.testing.assert_close(final, torch.full_like(final, outer))


@pytest.mark.parametrize("rates", [(20.0, 20.0), (20.0, 30.0, -1e3), (200.0, 300.0, -1.0)])
def test_two_growing_modes_are_not_reflected_through_the_origin(rates):
    matrix = torch.tensor(rates, dtype=F64).diag() + 0.1
    stepper = mv.ImplicitEuler(Model(lambda x, mu: x @ matrix))
    with pytest.raises(mv.StepError):
        mv.solve(stepper, torch.ones(1, len(rates), dtype=F64), t1=0.1, steps=1)


@pytest.mark.parametrize(
    ("dtype", "rate"), [(torch.float32, 1e5), (torch.float32, 1e6), (F64, 1e12)]
)
def test_a_fast_exchange_does_not_hide_the_slow_equation(dtype, rate):
    stepper = mv.ImplicitEuler(Model(lambda x, mu: rate * (x.flip(-1) - x) - x**3))
    final = mv.solve(stepper, torch.full((1, 2), 3.0, dtype=dtype), t1=0.5, steps=1).final
    root = brentq(lambda y: y - 3 + y**3 / 2, 0, 3, xtol=1e-14)
    torch.testing.assert_close(final, torch.full_like(final, root))


def test_the_explicit_part_of_a_split_drift_is_taken_after_the_stage():
    model, x = Model(lambda x, mu: -4 * x + x.sin() * mu.mean()), column(1.0, 3.0)
    model.stiff_drift = lambda t, x, mu: -4 * x
    y = x / (1 + 4 * 0.25)
    found = mv.SplitStep(model)(0.0, x, mv.Increment(0.25, 0 * x))
    torch.testing.assert_close(found, y + 0.25 * y.sin() * y.mean(), rtol=1e-13, atol=0)
