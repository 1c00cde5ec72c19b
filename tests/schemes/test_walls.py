"""Domains and kernels tell positions from velocities."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv

F64 = torch.float64
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:Some initial particles")
WALLS = mv.Box(0, 1, coordinates=[0], reflect=True)


class Gas(mv.KineticSDE):
    def __init__(self, friction=0.0, force=None, constants=0):
        super().__init__()
        self.friction, self.temperature, self.constant_coordinates = friction, 1.0, constants
        self.pull = force or (lambda x, mu: 0.0)

    def force(self, t, x, mu):
        return self.pull(x, mu)


class Flight(mv.McKeanVlasovSDE):
    """A particle of mass 2 that does not declare its momentum."""

    def drift(self, t, x, mu):
        return torch.cat([x[..., 1:] / 2, -x[..., 1:]], -1)

    def diffusion(self, t, x, mu):
        return x.new_tensor([0.0, 1.0])


def final(stepper, x0, t1=1.0, steps=2, **options):
    return mv.solve(stepper, torch.as_tensor(x0, dtype=F64), t1=t1, steps=steps, **options).final


def billiard(q, v, t):
    """A free particle between walls at 0 and 1, followed from one bounce to the next."""
    while (flight := ((v > 0) - q) / v) < t:
        q, v, t = float(v > 0), -v, t - flight
    return [q + v * t, v]


def never():
    return mv.Crossing(lambda t, x, mu: 99 - x[..., :1], lambda t, x, mu, fired, u: x)


WRAPPED = {
    "BAOAB": lambda model: mv.Constrained(mv.BAOAB(model), WALLS),
    "Milstein": lambda model: mv.Constrained(mv.Milstein(model), WALLS),
    "split step": lambda model: mv.Constrained(mv.SplitStep(model), WALLS),
    "lists": lambda model: mv.Constrained(
        mv.Euler(model), mv.Box([0, -50], [1, math.inf], reflect=True)
    ),
    "nested": lambda model: mv.Constrained(mv.Constrained(mv.Euler(model), WALLS), torch.clone),
    "events inside": lambda model: mv.Constrained(mv.WithEvents(mv.BAOAB(model), never()), WALLS),
    "events outside": lambda model: mv.WithEvents(mv.Constrained(mv.BAOAB(model), WALLS), never()),
}


@pytest.mark.parametrize("wrapped", WRAPPED)
def test_a_free_particle_bounces_as_a_billiard_ball(wrapped):
    starts = [(0.3, v) for v in (-9.1, -3.2, -1.1, -0.1, 0.4, 1.7, 4.3, 12.6)]
    found = final(WRAPPED[wrapped](Gas(constants=1)), [[*start, 7] for start in starts])
    assert_close(found, found.new_tensor([[*billiard(*start, 1.0), 7] for start in starts]))


def test_each_wall_of_a_corner_turns_its_own_velocity():
    floor = mv.Constrained(mv.BAOAB(Gas()), mv.Positive([1], reflect=True))
    stepper = mv.Constrained(floor, mv.Box(-math.inf, 1, [0], reflect=True))
    found = final(stepper, [[0.5, 0.5, 1, -2], [0.5, 0.5, -1, -2], [0.5, 0.5, 1, 2]])
    assert found.tolist() == [[0.5, 1.5, -1, 2], [-0.5, 1.5, -1, 2], [0.5, 2.5, -1, 2]]


def test_a_gas_between_walls_stays_uniform(randn):
    x0 = torch.cat([torch.linspace(0, 1, 4000, dtype=F64)[:, None], randn(4000, 1)], -1)
    q, v = final(mv.Constrained(mv.BAOAB(Gas(1.0)), WALLS), x0, t1=3.0, steps=60).unbind(-1)
    assert ((q - 0.5).abs() > 0.45).double().mean() == pytest.approx(0.1, abs=0.02)
    assert q.var() == pytest.approx(1 / 12, abs=0.005)
    assert v.var() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("path", ["machine", "replayed", "traced"])
def test_faster_paths_bounce_as_eager_steps_do(path, randn, request):
    stepper, x0 = mv.Constrained(mv.BAOAB(Gas(1.0)), WALLS), randn(40, 2) * 9
    eager = final(stepper, x0, steps=16, compile=False)
    loops = request.getfixturevalue(path)
    assert_close(final(stepper, x0, steps=16, compile=path == "traced" or "auto"), eager)
    assert path == "traced" or loops


def test_flocks_bounce():
    square = mv.Box(0, 1, [0, 1], reflect=True)
    birds = mv.Constrained(mv.Euler(mv.models.CuckerSmale(sigma=0.0)), square)
    assert_close(final(birds, [[0.5, 0.5, 0.75, 0.25]]).tolist(), [[0.75, 0.75, -0.75, 0.25]])
    swimmers = mv.Constrained(mv.Euler(mv.models.Vicsek(0.0, 0.0)), square)
    headings = [0.2, 0.8, 1.5, 3.0, -2.4, -1.4]
    found = final(swimmers, [[0.5, 0.5, heading] for heading in headings])
    for (x, y, heading), start in zip(found.tolist(), headings, strict=True):
        assert_close([x, math.cos(heading)], billiard(0.5, math.cos(start), 1.0))
        assert_close([y, math.sin(heading)], billiard(0.5, math.sin(start), 1.0))


def test_a_far_wall_does_not_round_a_reflection_at_the_near_one():
    assert mv.Box(0, 1e9, reflect=True)(torch.tensor([[-0.25]])).item() == 0.25


def mirror(x):
    return torch.cat([x[..., :1].abs(), x[..., 1:]], -1)


def bounce(x):
    v = torch.where(x[..., :1] < 0, x[..., 1:].abs() / 2, x[..., 1:])
    return torch.cat([x[..., :1].abs(), v], -1)


def wrap(x):
    return torch.cat([(x[..., :1] + 3) % 6 - 3, x[..., 1:]], -1)


class Bouncing(mv.Positive):
    def __call__(self, x):
        return torch.where(x[..., :1] < 0, -x, x)


@pytest.mark.parametrize(
    "model, domain, message",
    [
        (Gas(), mv.Circle(), r"confines the velocity.*coordinates=\[0\]"),
        (Gas(), mv.Box(-5, 5, reflect=True), "confines the velocity"),
        (Gas(), mv.Positive(), "confines the velocity"),
        (Gas(), mv.Box(0, 1, [0]), "stops the position 0"),
        (Gas(), mv.Box(-math.inf, 1e-9, [0]), "stops the position 0"),
        (Gas(), mirror, "mirrors the position 0"),
        (Flight(), WALLS, "Make Flight a KineticSDE"),
        (mv.models.CuckerSmale(), mv.Circle(0, 5, [1]), "across the ends"),
        (mv.models.KellerSegel(), mv.Circle(), "across the ends"),
        (Flight(), mv.Circle(), "confines the velocity"),
        (mv.models.VlasovPoisson(), mv.Circle(0, 4 * math.pi), "confines the velocity"),
        (mv.models.CuckerSmale(), mv.Circle(0, 5), r"coordinates=\[0, 1\]"),
        (mv.models.Vicsek(), mv.Circle(0, 5), "heading"),
        (mv.models.Vicsek(), mv.Circle(coordinates=[1]), "has the period 5"),
        (mv.models.Vicsek(), mv.Box(0, 5, [0, 1], reflect=True), "through the walls.*at least 6"),
        (mv.models.VlasovPoisson(), mv.Circle(coordinates=[0]), "has the period 12.566"),
        (mv.models.KuramotoFrequencies(), mv.Circle(0, 360), "has the period 6.283"),
    ],
)
def test_a_domain_that_does_not_suit_the_model_is_warned_of(model, domain, message):
    with pytest.warns(RuntimeWarning, match=message):
        final(mv.Constrained(mv.Euler(model), domain), torch.zeros(9, getattr(model, "dim", 2)))


@pytest.mark.parametrize(
    "model, domain",
    [
        (Gas(), mv.Circle(coordinates=[0])),
        (Gas(), mv.Circle(0, 1e-9, [0])),
        (Gas(), mv.Circle(coordinates=[0, 1])),
        (Gas(), mv.Box(-3, 3, [1])),
        (Gas(), bounce),
        (Gas(), wrap),
        (Flight(), mv.Positive()),
        (Flight(), mv.Positive(reflect=True)),
        (Flight(), mv.Positive([0])),
        (mv.models.Vicsek(length=2 * math.pi), mv.Circle()),
        (mv.models.Vicsek(), mv.Circle(0, 5, [0, 1])),
        (mv.models.VlasovPoisson(), mv.Circle(0, 4 * math.pi, [0])),
        (mv.models.CuckerSmale(beta=0), mv.Circle(0, 5, [0, 1])),
        (mv.models.Kuramoto(), mv.Circle(0, 4 * math.pi)),
    ],
)
def test_a_domain_that_suits_the_model_acts_as_it_is_and_in_silence(model, domain, randn):
    x0 = randn(9, getattr(model, "dim", 2))
    found = final(mv.Constrained(mv.Euler(model), domain), x0, steps=1)
    assert_close(found, domain(final(mv.Euler(model), x0, steps=1)))


def test_a_momentum_is_recognised_beside_a_mass_for_each_particle(equation, randn):
    def drift(t, x, mu):
        return torch.cat([x[..., 1:2] / x[..., 2:], -x[..., 1:2]], -1)

    stepper = mv.Constrained(mv.Euler(equation(drift, constant_coordinates=1)), WALLS)
    with pytest.warns(RuntimeWarning, match="mirrors the position 0"):
        final(stepper, randn(9, 3).sigmoid())


def test_a_coordinate_with_noise_is_no_position(equation, randn):
    model = equation(lambda t, x, mu: x[..., [1, 1]], lambda t, x, mu: x.new_tensor([1.0, 0.0]))
    assert final(mv.Constrained(mv.Euler(model), WALLS), randn(9, 2))[:, 0].min() >= 0


def test_a_subclass_that_turns_the_velocity_itself_is_not_turned_again():
    stepper = mv.Constrained(mv.BAOAB(Gas()), Bouncing([0], reflect=True))
    assert final(stepper, [[0.25, -1]]).tolist() == [[0.75, 1]]


def test_a_gradient_through_bounces_is_right_or_warned_of():
    x0 = torch.tensor([[0.3, 1.1]], dtype=F64, requires_grad=True)
    found = final(mv.Constrained(mv.BAOAB(Gas()), WALLS), x0)
    assert torch.autograd.grad(found[0, 0], x0)[0].tolist() == [[-1, -1]]
    falling = mv.Constrained(mv.BAOAB(Gas(force=lambda x, mu: -1.0)), WALLS)
    final(falling, x0.detach())
    torch.vmap(lambda x: final(falling, x))(x0.detach()[None])
    with pytest.warns(mv.AccuracyWarning, match="bounces"):
        final(falling, x0)


def push(x, y):
    return (x - y)[..., :1]


KERNELS = {
    "ShortRange": lambda **space: mv.ShortRange(push, 1.0, 5.0, **space),
    "Convolution": lambda **space: mv.Convolution(lambda z: z[..., :1], 16, **space),
}


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_that_takes_in_velocities_by_default_is_warned_of(name, equation, randn):
    def gas(kernel):
        return mv.BAOAB(Gas(force=lambda x, mu: mu.interact(kernel, x)))

    def drift(t, x, mu):
        return torch.cat([x[..., 1:], mu.interact(default, x)], -1)

    def of_positions(x, mu):
        return mu.map(lambda y: y[..., :1]).interact(default, x[..., :1])

    x0, default = randn(9, 2), KERNELS[name]()
    observed = {"push": lambda mu: mu.interact(default, mu.atoms).mean()}
    for stepper, observables in (
        (gas(default), None),
        (mv.Euler(equation(drift)), None),
        (mv.BAOAB(Gas()), observed),
    ):
        with pytest.warns(RuntimeWarning, match=rf"{name}.*velocities.*coordinates=\[0\]") as said:
            final(stepper, x0, observables=observables)
        assert len(said) == 1
    final(gas(KERNELS[name](coordinates=[0, 1])), x0)
    final(mv.Euler(equation(lambda t, x, mu: mu.interact(default, x))), x0)
    chosen = final(gas(KERNELS[name](coordinates=[0])), x0)
    assert_close(final(mv.BAOAB(Gas(force=of_positions)), x0), chosen)


def test_baoab_says_by_how_much_its_diffusion_is_too_large():
    x0 = torch.zeros(4000, 2)
    with pytest.warns(mv.AccuracyWarning, match="5 times too fast"):
        q = final(mv.BAOAB(Gas(100.0)), x0, t1=5.0, steps=50)[:, 0]
    assert q.var() / (2 * 5.0 / 100) == pytest.approx(5, rel=0.08)
    with pytest.warns(mv.AccuracyWarning, match="BAOAB"):
        stepper = mv.Constrained(mv.BAOAB(Gas(torch.tensor([0.0, 4.0]))), WALLS)
        mv.solve(stepper, torch.zeros(3, 4), times=[0, 0.01, 1])
    final(mv.BAOAB(Gas(1.0)), x0)


def test_baoab_refuses_a_drift_that_the_model_gains_later():
    stepper = mv.BAOAB(Gas())
    stepper.model.drift = lambda t, x, mu: -x
    with pytest.raises(TypeError, match="its own drift"):
        final(stepper, [[0, 1]])


@pytest.mark.parametrize("recompute", [False, True])
def test_a_gradient_through_a_sharp_cut_off_is_warned_of(recompute, randn):
    def gas(kernel):
        near = mv.ShortRange(kernel, 1.0, coordinates=[0])
        return mv.BAOAB(Gas(force=lambda x, mu: mu.interact(near, x)))

    x0 = randn(2, 9, 2).requires_grad_()
    final(gas(push), x0.detach())
    final(gas(lambda x, y: push(x, y) * (1 - push(x, y).abs())), x0, recompute=recompute)
    with pytest.warns(mv.AccuracyWarning, match="jumps at its radius"):
        final(gas(push), x0, recompute=recompute)
