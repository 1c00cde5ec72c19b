import math

import pytest
import torch

import torchmv as mv
from torchmv.studies import ensemble


class Geometric(mv.McKeanVlasovSDE):
    def drift(self, t, x, mu):
        return x / 4

    def diffusion(self, t, x, mu):
        return x / 2


def geometric(t, x0, W):
    return x0 * (W / 2 + (t - t[0]) / 8).exp()


class Decay(mv.McKeanVlasovSDE):
    def drift(self, t, x, mu):
        return -4 * x

    def diffusion(self, t, x, mu):
        return 0.0


def scheme1(model, **options):
    return mv.Milstein(model, taming=mv.Taming(), **options)


@pytest.mark.parametrize("reference", ["previous", "fine"])
@pytest.mark.parametrize(("over", "p"), [("final", 2), ("sup", 3)])
def test_errors_are_those_of_a_loop_over_solves(reference, over, p):
    stepper, steps = scheme1(Geometric()), (4, 16)
    x0 = torch.linspace(-1, 1, 10, dtype=torch.float64).view(5, 2)
    grid = {"t0": 0.5, "t1": 1.0}
    study = mv.convergence(
        stepper,
        x0,
        **grid,
        steps=steps,
        replicas=3,
        reference=reference,
        refinement=2,
        over=over,
        p=p,
        seed=7,
    )
    path = mv.BrownianPath(7, 32 if reference == "fine" else 16)
    for n, error in zip(steps, study.errors, strict=True):
        other = 32 if reference == "fine" else n // 2
        times = torch.linspace(0.5, 1, min(n, other) + 1) if over == "sup" else [1.0]
        a, b = (
            mv.solve(stepper, x0.expand(3, 5, 2), **grid, steps=k, noise=path, save_at=times).xs
            for k in (n, other)
        )
        assert error == pytest.approx(float((a - b).norm(dim=-1).amax(0).pow(p).mean() ** (1 / p)))


def test_final_and_largest_error_of_an_ode_in_closed_form():
    def study(over):
        return mv.convergence(
            mv.Euler(Decay()),
            1.0,
            t1=1.0,
            steps=(8, 16),
            particles=1,
            replicas=1,
            reference=lambda t, x0, W: x0 * (-4 * t).exp(),
            over=over,
        )

    errors = [[abs((1 - 4 / n) ** k - math.exp(-4 * k / n)) for k in range(n + 1)] for n in (8, 16)]
    assert study("final").errors == pytest.approx([each[-1] for each in errors])
    assert study("sup").errors == pytest.approx([max(each) for each in errors])


@pytest.mark.parametrize(("scheme", "order"), [(mv.Euler, 0.5), (mv.Milstein, 1.0)])
def test_order_against_an_exact_solution(scheme, order):
    study = mv.convergence(
        scheme(Geometric()),
        1.0,
        t0=1.0,
        t1=2.0,
        steps=(16, 32, 64, 128),
        particles=500,
        replicas=8,
        reference=geometric,
        refinement=1,
    )
    assert study.order == pytest.approx(order, abs=0.05)
    assert study.asymptotic


def test_an_exact_solution_gets_general_and_common_noise():
    class Shared(mv.McKeanVlasovSDE):
        noise = "general"

        def drift(self, t, x, mu):
            return 0.0

        def diffusion(self, t, x, mu):
            return x.new_tensor([[1.0, 2.0]]).expand(*x.shape, 2)

        def common_diffusion(self, t, x, mu):
            return x.unsqueeze(-1) * 0 + 3

    def exact(t, x0, W, W0):
        return x0 + W[..., :1] + 2 * W[..., 1:] + 3 * W0

    study = mv.convergence(
        mv.Euler(Shared()), 1.0, t1=1.0, steps=(2, 4), particles=3, replicas=2, reference=exact
    )
    assert max(study.errors) < 1e-14


@pytest.mark.parametrize(
    ("stepper", "table"),
    [
        (mv.Euler(mv.models.Example1(), taming=mv.Taming()), (1.6e-2, 3.8e-3)),
        (mv.Euler(mv.models.Example2(), taming=mv.Taming()), (5.6e-2, 2.1e-2)),
        (scheme1(mv.models.Example2()), (3.1e-2, 6.4e-3)),
    ],
)
def test_errors_match_an_independent_implementation(stepper, table):
    study = mv.convergence(stepper, 1.0, t1=1.0, steps=(64, 256), particles=2000, replicas=2)
    assert study.errors == pytest.approx(table, rel=0.3)


def test_batches_do_not_change_the_numbers(monkeypatch):
    def study():
        stepper = scheme1(mv.models.Example1())
        return mv.convergence(stepper, 1.0, t1=1.0, steps=(4, 8), particles=4, replicas=5)

    whole = study()
    monkeypatch.setattr(ensemble, "BATCH_PARTICLES", 8)
    torch.testing.assert_close(study().samples, whole.samples, rtol=1e-10, atol=0)
    assert len(whole.samples.unique()) == 10


def test_errors_on_a_circle_go_the_short_way_round():
    class Pendulum(mv.McKeanVlasovSDE):
        def drift(self, t, x, mu):
            return x.cos()

        def diffusion(self, t, x, mu):
            return 3.0

    free = mv.Euler(Pendulum())
    wrapped, unwrapped = (
        mv.convergence(stepper, 1.0, t1=1.0, steps=(4, 8), particles=200, replicas=2)
        for stepper in (mv.Constrained(free, mv.Circle()), free)
    )
    assert wrapped.errors == pytest.approx(unwrapped.errors)


def test_a_blow_up_names_the_grid():
    with pytest.raises(mv.DivergenceError, match="With 8 steps"):
        mv.convergence(mv.Euler(mv.models.Example2()), 50.0, t1=1.0, steps=(16, 32), particles=2)


def test_the_global_generator_is_untouched_and_seeds_matter():
    def errors(seed):
        law, stepper = torch.distributions.Normal(0.0, 1.0), mv.Euler(Geometric())
        return mv.convergence(
            stepper, law, t1=1, steps=(2, 4), particles=3, replicas=2, seed=seed
        ).errors

    state = torch.get_rng_state()
    assert errors(0) == errors(0) != errors(1)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"steps": 64}, TypeError, "steps must list"),
        ({"steps": (4, 4)}, ValueError, "different sizes"),
        ({"steps": (4, 6)}, ValueError, "divide the largest"),
        ({"steps": (3, 6)}, ValueError, "even"),
        ({"steps": (0, 4)}, ValueError, r"steps\[0\]"),
        ({"replicas": 0}, ValueError, "replicas"),
        ({"particles": 2.5}, ValueError, "particles"),
        ({"p": 0.5}, ValueError, "p must be a finite number of at least 1"),
        ({"over": "max"}, ValueError, "'final' or 'sup'"),
        ({"reference": "exact"}, ValueError, "reference must be"),
        ({"reference": "fine", "refinement": 1}, ValueError, "refinement"),
        ({"reference": lambda t, x0, W: x0}, ValueError, "at every time"),
        ({"reference": lambda t, x0, W: W / 0}, ValueError, "not finite"),
        ({"t1": math.nan}, ValueError, "t1"),
        ({"seeds": 1}, TypeError, "'seeds'"),
        ({"stepper": Geometric()}, TypeError, "stepper must be a scheme"),
        ({"initial": torch.ones(2, 3, 1)}, ValueError, "its own replicas"),
        ({"over": "sup", "particles": 10**9, "steps": (2, 2**20)}, MemoryError, "trajectories"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, error, message):
    defaults = {"stepper": mv.Euler(Geometric()), "initial": 1.0, "t1": 1.0, "steps": (2, 4)}
    with pytest.raises(error, match=message):
        mv.convergence(**{**defaults, **arguments})
