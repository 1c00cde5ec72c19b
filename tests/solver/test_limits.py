"""A run beyond a limit of its method says so, and one within it is silent."""

import contextlib
import warnings

import numpy as np
import pytest
import torch

import torchmv as mv

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class Model(mv.McKeanVlasovSDE):
    def __init__(self, drift, sigma=0.0):
        super().__init__()
        self.rate = drift
        self.sigma = sigma

    def drift(self, t, x, mu):
        return self.rate(x, mu)

    def diffusion(self, t, x, mu):
        return self.sigma


def cloud(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


def warns_if(expected, match):
    return pytest.warns(RuntimeWarning, match=match) if expected else contextlib.nullcontext()


@pytest.mark.parametrize("scheme", [mv.ImplicitEuler, mv.SplitStep])
@pytest.mark.parametrize("unit", [1.0, 1e-9])
@pytest.mark.parametrize("particles", [20, 400])
def test_a_stiff_interaction_that_holds_the_cloud_back_warns(scheme, unit, particles):
    model = Model(lambda x, mu: 72 * (mu.mean() - x) + unit)
    x0 = unit * cloud(particles, 1)
    with pytest.warns(mv.AccuracyWarning, match="K = 72, and Kδ = 9"):
        final = mv.solve(scheme(model), x0, t1=1.0, steps=8).final
    assert float((final - x0).mean()) / unit == pytest.approx(1 / (1 + 9))


def test_a_stiff_interaction_that_damps_common_noise_warns():
    model = Model(lambda x, mu: 72 * (mu.mean() - x))
    model.common_diffusion = lambda t, x, mu: torch.ones_like(x).unsqueeze(-1)
    with pytest.warns(mv.AccuracyWarning, match="interaction is stiff"):
        mv.solve(mv.ImplicitEuler(model), cloud(20, 1), t1=1.0, steps=8)


@pytest.mark.parametrize(
    "drift",
    [
        lambda x, mu: mu.mean() - x + 1,
        lambda x, mu: 1e4 * (mu.mean() - x),
        lambda x, mu: 1e4 * (1 - x) + mu.mean(),
        lambda x, mu: 1e4 * (1 + mu.mean() / 2 - x),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_other_stiffness_is_silent(drift, dtype):
    mv.solve(mv.SplitStep(Model(drift, 0.1)), 3 + cloud(20, 1, dtype=dtype), t1=1.0, steps=8)


@pytest.mark.parametrize("wall", [mv.Box(0, 3), mv.Box(0, 3, reflect=True), mv.Positive()])
@pytest.mark.parametrize("rate", [8, 50])
def test_a_wall_that_bounds_unstable_steps_warns(wall, rate):
    stepper = mv.Constrained(mv.Euler(Model(lambda x, mu: rate * (1 - x), 0.1)), wall)
    with warns_if(rate == 50, "unstable"):
        mv.solve(stepper, cloud(300, 1).sigmoid(), t1=1.0, steps=16)


@pytest.mark.parametrize(
    "drift",
    [
        lambda x, mu: -1e3 * (x + 1),
        lambda x, mu: (1 - x).sign(),
        lambda x, mu: torch.cat([1e4 * (x[..., 1:] - 1), 1 - x[..., 1:]], -1),
    ],
)
def test_stable_steps_at_a_wall_are_silent(drift):
    stepper = mv.Constrained(mv.Euler(Model(drift)), mv.Positive())
    mv.solve(stepper, cloud(100, 2).abs(), t1=2.0, steps=32)


@pytest.mark.parametrize("first", [-0.5, -1e-17, 0.0])
def test_a_start_outside_a_wall_warns(first):
    stepper = mv.Constrained(mv.Euler(Model(lambda x, mu: 1.0)), mv.Positive())
    with warns_if(first == -0.5, r"outside Positive.*domain\(x0\)"):
        mv.solve(stepper, torch.tensor([[first], [1.0]]), t1=1.0, steps=2)


@pytest.mark.parametrize(
    ("stop", "t1", "expected"),
    [
        (lambda mu: mu.mean() > 0.5, 20.0, True),
        (lambda t, x, mu: x.detach().numpy().min() > 0.5, 20.0, True),
        (lambda mu: mu.mean() > 0.5, 0.25, False),
        (lambda mu: mu.mean() > 0.999, 20.0, False),
        (lambda t, x, mu: t > 0.5, 20.0, False),
    ],
)
@pytest.mark.parametrize("mode", ["backward", "grad", "jvp", "none"])
def test_a_gradient_that_misses_the_stopping_time_warns(stop, t1, expected, mode):
    def final(rate):
        stepper = mv.Euler(Model(lambda x, mu: rate * (1 - x)))
        return mv.solve(stepper, torch.zeros(3, 1), t1=t1, steps=40, stop=stop).final.mean()

    rate = torch.tensor(1.0, requires_grad=mode == "backward")
    if mode in ("grad", "jvp") and "numpy" in stop.__code__.co_names:
        return  # A transform does not hand its tensors to NumPy.
    with warns_if(expected and mode != "none", "stopping time"):
        if mode == "grad":
            torch.func.grad(final)(rate)
        elif mode == "jvp":
            torch.func.jvp(final, (rate,), (rate,))
        else:
            final(rate)


def test_a_running_cost_does_not_settle_with_the_particles():
    rate = torch.tensor(1.0, requires_grad=True)
    stepper = mv.Euler(Model(lambda x, mu: rate * (1 - x)))
    options = {"stop": lambda mu: mu.mean() > 0.999, "running_cost": lambda mu: mu.mean()}
    with pytest.warns(mv.AccuracyWarning, match="stopping time"):
        mv.solve(stepper, torch.zeros(3, 1), t1=20.0, steps=40, **options)


@pytest.mark.parametrize("outlier", [3.0, 1e3])
def test_a_grid_that_widens_the_kernel_warns(outlier):
    x = torch.cat([cloud(200, 1), torch.tensor([[outlier]])])
    mu = mv.EmpiricalMeasure(x)
    with warns_if(outlier > 3, "bins=64"):
        binned = mu.density(x, bandwidth=0.3, bins=64)
    assert torch.allclose(binned, mu.density(x, bandwidth=0.3), atol=0.01) == (outlier == 3)
    with warns_if(outlier > 3, "bins=64"):
        mu.conditional_expect(torch.square, lambda y: y, x, bandwidth=0.3, bins=64)


@pytest.mark.parametrize("compile", [False, "auto"])
def test_a_grid_that_becomes_coarse_in_a_run_warns_once(compile):
    model = Model(lambda x, mu: x + mu.density(x, bandwidth=0.3, bins=64))
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = mv.solve(mv.Euler(model), cloud(50, 1), t1=4.0, steps=600, compile=compile)
    assert ["bins=64" in str(each.message) for each in caught] == [True]
    assert (solution.executor == "eager") == (compile is False)


def test_the_trials_of_a_model_do_not_stretch_its_grid():
    model = Model(lambda x, mu: mu.density(x, bandwidth=0.3, bins=64))
    mv.solve(mv.SplitStep(model), 1e4 + cloud(3, 50, 1), t1=0.1, steps=2)


@pytest.mark.parametrize("steps", [8, 15, 24, 16, 48, 333])
def test_a_filter_whose_steps_pass_over_observations_warns(steps):
    observations = mv.models.FeedbackParticleFilter.simulated_observations(1.0)
    stepper = mv.Euler(mv.models.FeedbackParticleFilter(observations))
    with warns_if(steps in (8, 15, 24), "pass over"):
        mv.solve(stepper, cloud(10, 1), t1=1.0, steps=steps, compile=False)


@pytest.mark.parametrize(("particles", "effect"), [(5, "collapses"), (20, "20%"), (40, None)])
def test_a_sampler_with_few_particles_warns(particles, effect):
    with warns_if(effect, effect):
        mv.solve(mv.Euler(mv.models.EnsembleKalmanSampler()), cloud(particles, 2), t1=0.01, steps=1)


@pytest.mark.parametrize(
    ("model", "beyond"), [(mv.models.IntegrateAndFire(), 1.5), (mv.models.DefaultContagion(), -0.5)]
)
def test_a_start_beyond_the_threshold_warns(model, beyond):
    stepper = mv.WithEvents(mv.Euler(model), mv.Crossing(model.level, model.effect))
    mv.solve(stepper, torch.tensor([[0.5, 0.0], [0.6, 0.0]]), t1=1e-3, steps=1)
    with pytest.warns(RuntimeWarning, match="only when another"):
        mv.solve(stepper, torch.tensor([[0.5, 0.0], [beyond, 0.0]]), t1=1e-3, steps=1)


@pytest.mark.parametrize("mask", ["eye", "fill_diagonal_", "arange"])
def test_a_random_kernel_may_mask_the_diagonal(mask):
    def kernel(x, y):
        n, m = x.shape[-3], y.shape[-2]
        if mask == "eye":
            own = torch.eye(n, m)
        elif mask == "arange":
            own = torch.arange(n)[:, None] == torch.arange(m)
        else:
            own = torch.zeros(n, m).fill_diagonal_(1)
        return (x - y).abs() * torch.rand(n, m, 1) * own.unsqueeze(-1)

    x = cloud(600, 1)
    assert not mv.EmpiricalMeasure(x).interact(kernel, x).any()


@pytest.mark.parametrize(
    ("scheme", "compile", "steps"),
    [(mv.Euler, False, 2), (mv.Euler, "auto", 200), (mv.SplitStep, False, 2)],
)
def test_a_dense_weight_of_zero_hides_an_undefined_gradient(scheme, compile, steps):
    weights = torch.ones(5, 5, dtype=torch.float64).triu(1)

    def gradients(weights, compile):
        x0 = cloud(2, 5, 2).requires_grad_()
        charge = torch.tensor(0.01, dtype=torch.float64, requires_grad=True)
        network = mv.Network(lambda x, y: charge * (x - y) / mv.squared_distance(x, y), weights)
        stepper = scheme(Model(lambda x, mu: mu.interact(network, x)))
        final = mv.solve(stepper, x0, t1=0.1, steps=steps, compile=compile).final
        return torch.autograd.grad(final.square().sum(), (x0, charge))

    torch.testing.assert_close(gradients(weights, compile), gradients(weights.to_sparse(), False))


def implicit_square(x0):
    stepper = mv.ImplicitEuler(Model(lambda x, mu: -x * x))
    return mv.solve(stepper, x0.view(1, 1), t1=2.0, steps=2).final.sum()


def test_nested_transforms_give_the_third_derivative_of_an_implicit_step():
    def exact(x):
        for _ in range(2):
            x = (0.25 + x).sqrt() - 0.5
        return x

    grad, x0 = torch.func.grad, torch.tensor(1.0, dtype=torch.float64)
    torch.testing.assert_close(grad(grad(grad(implicit_square)))(x0), grad(grad(grad(exact)))(x0))


def test_only_a_third_nested_backward_pass_warns():
    x0 = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    torch.autograd.functional.hvp(implicit_square, x0, x0)
    (first,) = torch.autograd.grad(implicit_square(x0), x0, create_graph=True)
    for _ in range(2):
        (second,) = torch.autograd.grad(first, x0, create_graph=True)
    with pytest.warns(mv.AccuracyWarning, match="third derivative"):
        torch.autograd.grad(second, x0)


@pytest.mark.parametrize("library", ["torch", "numpy"])
def test_a_finished_checkpoint_of_another_seed_warns(library, tmp_path):
    def stepper(seed):
        torch.manual_seed(seed)
        np.random.seed(seed)
        if library == "torch":
            return mv.Euler(Model(lambda x, mu: torch.rand_like(x)))
        return mv.Euler(Model(lambda x, mu: np.random.random()))

    def run(stepper):
        return mv.solve(stepper, cloud(3, 1), t1=1.0, steps=2, checkpoint=tmp_path / "run").final

    stored = run(first := stepper(1))
    assert run(first).equal(stored)
    assert run(stepper(1)).equal(stored)
    with pytest.warns(RuntimeWarning, match="each seed its own file"):
        assert run(stepper(2)).equal(stored)


@pytest.mark.parametrize(
    ("text", "option"),
    [
        ("2020,2021\n0.5,1.5\n2.5,0.1\n0.3,0.2\n", "header"),
        ("17,1.5\n4,0.1\n230,0.2\n31,0.7\n", "index"),
        ("0,0\n0.5,1.5\n2.5,0.1\n0.3,0.2\n", None),
        ("1,1.5\n0,0.1\n1,0.2\n0,0.7\n", None),
        ("20,21\n5,15\n25,1\n3,2\n", None),
    ],
)
def test_labels_that_are_read_as_particles_warn(text, option, tmp_path):
    (path := tmp_path / "cloud.csv").write_text(text)
    with warns_if(option, f"`{option}=True`"):
        read = mv.read_particles(path, delimiter="comma")
    assert read.shape == (4, 2)
    if option:
        assert mv.read_particles(path, delimiter="comma", **{option: False}).equal(read)
