"""Runs that go on from an earlier solution, and `seed=None`."""

import inspect
import io
import pickle
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv

F64 = torch.float64
X0 = torch.linspace(0.2, 1.2, 16, dtype=F64).view(8, 2)
pytestmark = pytest.mark.filterwarnings("error:.*seed")


class Stop(Exception):
    pass


class Plane(mv.McKeanVlasovSDE):
    """Needs its own areas, the Lions term and common noise, and depends on time."""

    def drift(self, t, x, mu):
        return mu.mean() - x + t.sin()

    def diffusion(self, t, x, mu):
        return 0.3 * x.flip(-1).sin() + 0.2 * mu.mean().cos()

    def common_diffusion(self, t, x, mu):
        return 0.2 * x.cos().unsqueeze(-1)


class Batched(Plane):
    def drift(self, t, x, mu):
        return mu.interact(mv.RandomBatch(lambda a, b: (b - a).sin()), x)


class Motion(mv.McKeanVlasovSDE):
    def drift(self, t, x, mu):
        return 0.0

    def diffusion(self, t, x, mu):
        return 1.0


def assert_equal(found, expected):
    assert_close(found, expected, rtol=0, atol=1e-12)


def stop_at_three(step, t, x):
    if step == 3:
        raise Stop


@pytest.mark.parametrize("cut", [4, 5])
@pytest.mark.parametrize(
    "stepper",
    [
        mv.Euler(Plane()),
        mv.Milstein(Plane()),
        mv.Euler(Batched()),
        mv.AdaptiveMilstein(mv.models.Example1()),
        mv.SplitStep(Plane()),
    ],
    ids=lambda stepper: f"{type(stepper).__name__}-{type(stepper.model).__name__}",
)
def test_two_parts_equal_the_whole_run(stepper, cut):
    x0 = 3 * X0[:, :1] if isinstance(stepper, mv.AdaptiveMilstein) else X0
    first = mv.solve(stepper, x0, t0=1, t1=1 + cut / 4, steps=cut, seed=7)
    second = mv.solve(stepper, first, t1=3.25, steps=9 - cut)
    assert_equal(second.final, mv.solve(stepper, x0, t0=1, t1=3.25, steps=9, seed=7).final)
    assert first.seed == second.seed == 7


@pytest.mark.parametrize("method", ["legendre", "mrongowius-roessler", "wiktorsson"])
@pytest.mark.parametrize("repeated", [False, True])
def test_a_finer_path_goes_on_with_its_settings(method, repeated):
    def path(steps):
        return mv.BrownianPath(2, 3 * steps, method, tolerance=0.5).from_replica(4)

    stepper, times = mv.Milstein(Plane()), [1, 10 / 9, 2]
    whole = mv.solve(stepper, X0, t1=2, steps=6, noise=path(6), save_at=times)
    first = mv.solve(stepper, X0, t1=1, steps=3, noise=path(3))
    noise = path(3) if repeated else None
    second = mv.solve(stepper, first, t1=2, steps=3, noise=noise, save_at=times)
    assert_equal((second.xs, second.ts), (whole.xs, whole.ts))


def test_a_split_path_goes_on_with_the_noise_of_the_undivided_system():
    stepper, noise = mv.Euler(Motion()), mv.BrownianPath(0, 3).split(2)
    first = mv.solve(stepper, X0.view(2, 4, 2), t1=1, steps=3, noise=noise)
    second = mv.solve(stepper, first, t1=2, steps=3)
    assert_equal(second.final.view(8, 2), mv.solve(stepper, X0, t1=2, steps=6).final)


def test_a_finer_path_keeps_its_step_when_the_step_size_changes():
    stepper = mv.Euler(Motion())
    whole = mv.solve(stepper, X0, t1=3, steps=24).final
    part = mv.solve(stepper, X0, t1=1, steps=2, noise=mv.BrownianPath(0, 8))
    part = mv.solve(stepper, part, t1=2, steps=8)
    assert_equal(mv.solve(stepper, part, t1=3, steps=1).final, whole)


def test_many_windows_equal_the_whole_run_and_their_costs_add_up():
    stepper, x0 = mv.Euler(Plane()), torch.stack([X0, -X0])
    options = {"running_cost": lambda t, x, mu: t * x}
    part, cost = x0, 0
    for window in range(1, 11):
        part = mv.solve(stepper, part, t1=window / 10, steps=3, **options)
        cost = cost + part.cost
    whole = mv.solve(stepper, x0, t1=1, steps=30, **options)
    assert_equal((part.final, cost), (whole.final, whole.cost))


def test_the_last_part_truncates_its_areas_like_the_whole_run(equation):
    """The diffusion is zero at first, where the shorter horizon takes fewer terms."""
    model = equation(diffusion=lambda t, x, mu: (t > 0.49) * (x.flip(-1) + mu.mean()))
    stepper = mv.Milstein(model)
    parts = X0
    for end, steps in [(0.25, 8), (0.5, 8), (1, 16)]:
        parts = mv.solve(stepper, parts, t1=end, steps=steps)
    assert_equal(parts.final, mv.solve(stepper, X0, t1=1, steps=32).final)


def test_other_step_sizes_and_seeds_give_independent_noise():
    stepper, parts = mv.Euler(Motion()), [torch.zeros(20_000, 1, dtype=F64)]
    for end, (steps, seed) in enumerate([(8, 0), (3, 0), (16, 1), (1, 0), (8, 1)], 1):
        parts.append(mv.solve(stepper, parts[-1], t1=end, steps=steps, seed=seed))
    moves = torch.cat([parts[0], *(part.final for part in parts[1:])], 1).diff()
    assert_close(moves.T.cov(), torch.eye(5, dtype=F64), rtol=0, atol=0.04)


@pytest.mark.parametrize("recompute", [False, True])
def test_gradients_pass_through_both_parts(recompute):
    stepper, x0 = mv.Milstein(Plane()), X0.clone().requires_grad_()
    first = mv.solve(stepper, x0, t1=1, steps=3, recompute=recompute)
    ends = (
        mv.solve(stepper, first, t1=2, steps=3, recompute=recompute),
        mv.solve(stepper, x0, t1=2, steps=6),
    )
    assert_equal(*(torch.autograd.grad(end.final.square().sum(), x0) for end in ends))


def test_compiled_parts_equal_the_eager_whole(equation):
    """With one coordinate, the noise is drawn inside the compiled loop, two steps at a time."""
    stepper = mv.Euler(equation(lambda t, x, mu: t - x, lambda t, x, mu: 0.5))
    part = x0 = X0.view(-1, 1)
    for end, steps in [(3, 3), (4, 1), (5, 1), (9, 4), (12, 3)]:
        part = mv.solve(stepper, part, t1=end / 4, steps=steps, compile=True)
    assert_equal(part.final, mv.solve(stepper, x0, t1=3, steps=12, compile=False).final)


def test_a_solution_can_be_saved_and_its_particles_replaced():
    stepper, file = mv.Euler(Motion()), io.BytesIO()
    first = mv.solve(stepper, X0, t1=1, steps=3, seed=2**64 - 1)
    whole = mv.solve(stepper, X0, t1=2, steps=6, seed=2**64 - 1).final
    torch.save(first, file)
    file.seek(0)
    with torch.serialization.safe_globals([mv.Solution]):
        copies = [torch.load(file, weights_only=True), pickle.loads(pickle.dumps(first))]
    for copy in copies:
        assert_equal(mv.solve(stepper, copy, t1=2, steps=3).final, whole)
    shifted = replace(first, final=first.final + 1)
    assert_equal(mv.solve(stepper, shifted, t1=2, steps=3).final, whole + 1)


def test_a_later_part_resumes_from_its_own_checkpoint(tmp_path):
    stepper, file = mv.Milstein(Plane()), mv.Checkpoint(tmp_path / "run.pt", 1)
    first = mv.solve(stepper, X0, t1=1, steps=5)
    with pytest.raises(Stop):
        mv.solve(stepper, first, t1=2, steps=5, checkpoint=file, callback=stop_at_three)
    with pytest.raises(ValueError, match="noise._first_step"):
        mv.solve(stepper, first.final, t0=1, t1=2, steps=5, seed=1, checkpoint=file)
    resumed = mv.solve(stepper, first, t1=2, steps=5, checkpoint=file)
    assert_equal(resumed.final, mv.solve(stepper, X0, t1=2, steps=10).final)


def test_times_that_contradict_the_earlier_solution_are_refused():
    stepper = mv.Euler(Motion())
    first = mv.solve(stepper, X0, t1=0.3, steps=3)
    for t0 in (0.0, 0.4):
        with pytest.raises(ValueError, match="ended at t = 0.3"):
            mv.solve(stepper, first, t0=t0, t1=1, steps=7)
    with pytest.raises(ValueError, match="not the length"):
        mv.solve(stepper, first, t1=0.3, steps=3)
    rounded = mv.solve(stepper, first, t0=torch.tensor(0.3), t1=1, steps=7)
    assert_equal(rounded.final, mv.solve(stepper, X0, t1=1, steps=10).final)


def test_own_increments_must_be_given_for_each_part(randn):
    stepper, dW = mv.Euler(Motion()), randn(4, 8, 2)
    first = mv.solve(stepper, X0, t1=1, steps=2, noise=mv.SampledPath(dW[:2]))
    with pytest.raises(ValueError, match="next increments"):
        mv.solve(stepper, first, t1=2, steps=2)
    second = mv.solve(stepper, first, t1=2, steps=2, noise=mv.SampledPath(dW[2:]))
    assert_equal(second.final, X0 + dW.sum(0))
    assert second.seed is None and mv.solve(stepper, second, t1=3, steps=1, seed=0).seed == 0


def test_no_seed_follows_the_global_generator():
    def run(**options):
        return mv.solve(mv.Euler(Motion()), X0, t1=1, steps=2, **options)

    with torch.random.fork_rng():
        torch.manual_seed(1)
        first, second = run(seed=None), run(seed=None)
        torch.manual_seed(1)
        assert run().seed == inspect.signature(mv.solve).parameters["seed"].default == 0
        assert run(seed=None, noise=mv.BrownianPath(5, 2)).seed == 5
        again = run(seed=None)
    assert first.seed == again.seed != second.seed and not first.final.equal(second.final)
    assert first.final.equal(again.final) and first.final.equal(run(seed=first.seed).final)


def test_no_seed_resumes_with_the_seed_of_the_checkpoint(tmp_path):
    stepper, file = mv.Euler(Motion()), mv.Checkpoint(tmp_path / "run.pt", 1)
    options = {"t1": 1, "steps": 6, "seed": None}
    with torch.random.fork_rng():
        torch.manual_seed(1)
        plain = mv.solve(stepper, X0, **options)
        torch.manual_seed(1)
        with pytest.raises(Stop):
            mv.solve(stepper, X0, **options, checkpoint=file, callback=stop_at_three)
        resumed = mv.solve(stepper, X0, **options, checkpoint=file)
    assert resumed.seed == plain.seed and resumed.final.equal(plain.final)
