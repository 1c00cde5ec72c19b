import copy
import math
import pickle

import pytest
import torch
from torch import nn

import torchmv as mv

POINTS = torch.tensor([[-7.5], [-0.25], [0.0], [0.5], [1.0], [1.25], [4.75]], dtype=torch.float64)
DOMAINS = [
    (mv.Circle(0, 1), [0.5, 0.75, 0, 0.5, 0, 0.25, 0.75]),
    (mv.Box(0, 1), [0, 0, 0, 0.5, 1, 1, 1]),
    (mv.Box(0, 1, reflect=True), [0.5, 0.25, 0, 0.5, 1, 0.75, 0.75]),
    (mv.Box(-math.inf, 1, reflect=True), [-7.5, -0.25, 0, 0.5, 1, 0.75, -2.75]),
    (mv.Positive(), [0, 0, 0, 0.5, 1, 1.25, 4.75]),
    (mv.Positive(reflect=True), [7.5, 0.25, 0, 0.5, 1, 1.25, 4.75]),
]
every_domain = pytest.mark.parametrize("domain", [domain for domain, _ in DOMAINS], ids=repr)


def brownian():
    return mv.Euler(mv.models.OrnsteinUhlenbeck(a=0, b=0))


@pytest.mark.parametrize(("domain", "expected"), DOMAINS)
def test_where_points_go(domain, expected):
    assert domain(POINTS)[:, 0].tolist() == expected


@every_domain
def test_points_inside_keep_their_bits(domain):
    x = torch.tensor([[1e-30], [0.1], [0.7]])
    assert torch.equal(domain(x), x)


@every_domain
def test_gradients(domain):
    assert torch.autograd.gradcheck(domain, (POINTS + 0.01).requires_grad_(), check_forward_ad=True)


def test_only_the_named_coordinates_move():
    x = torch.tensor([[-4.0, -4.0, 4.0]])
    assert mv.Positive([1])(x).tolist() == [[-4, 0, 4]]
    assert mv.Circle(0, 3, [-1])(x).tolist() == [[-4, -4, 1]]
    assert mv.Box([1, -2], [3, math.inf], coordinates=[2, 0])(x).tolist() == [[-2, -4, 3]]


def test_a_circle_excludes_its_upper_end_after_rounding():
    assert mv.Circle(0, 1)(torch.tensor([[-1e-20]])) == 0


def test_differences_take_the_short_way_round():
    x, y = torch.tensor([[0.875, 0.875]]), torch.tensor([[0.125, 0.125]])
    assert mv.Circle(0, 1, [0]).difference(x, y).tolist() == [[-0.25, 0.75]]
    assert mv.Box(0, 1).difference(x, y).tolist() == [[0.75, 0.75]]


def test_reflected_brownian_motion_has_the_law_of_the_absolute_value():
    stepper = mv.Constrained(brownian(), mv.Positive(reflect=True))
    xs = mv.solve(stepper, torch.zeros(40_000, 1), t1=1.0, steps=8, save_at=[0.25, 1.0]).xs
    means = [math.sqrt(2 * t / math.pi) for t in (0.25, 1)]
    assert xs.min() >= 0
    assert xs.mean((1, 2)).tolist() == pytest.approx(means, rel=0.012)


def test_wrapping_a_periodic_equation_changes_no_path():
    circle, free = mv.Circle(), mv.Milstein(mv.models.Kuramoto())
    unwrapped, wrapped = (
        mv.solve(stepper, POINTS, t1=2.0, steps=32).final
        for stepper in (free, mv.Constrained(free, circle))
    )
    assert unwrapped.abs().max() > math.pi
    torch.testing.assert_close(wrapped, circle(unwrapped))


def test_a_wall_does_not_hide_a_blow_up():
    stepper = mv.Constrained(mv.Euler(mv.models.DesaiZwanzig()), mv.Box(-1, 1))
    with pytest.raises(mv.DivergenceError):
        mv.solve(stepper, torch.full((2, 1), 1e20), t1=1.0, steps=4)


def test_the_inner_scheme_still_checks_the_model():
    class Mixing(mv.models.OrnsteinUhlenbeck):
        def diffusion(self, t, x, mu):
            return x.mean(-2, keepdim=True)

    with pytest.raises(ValueError, match="mu"):
        mv.solve(mv.Constrained(mv.Milstein(Mixing()), mv.Positive()), POINTS, t1=1.0, steps=1)


def test_it_is_a_module_that_holds_the_model_once():
    model = mv.models.OrnsteinUhlenbeck(a=nn.Parameter(torch.tensor(1.0)))
    stepper = mv.Constrained(mv.Euler(model), mv.Box(0, 1)).double()
    assert stepper.model is model and list(stepper.state_dict()) == ["stepper.model.a"]
    final = mv.solve(stepper, POINTS, t1=1.0, steps=4).final
    for clone in (copy.deepcopy(stepper), pickle.loads(pickle.dumps(stepper))):
        assert torch.equal(mv.solve(clone, POINTS, t1=1.0, steps=4).final, final)


def test_any_function_is_a_domain():
    sphere = mv.Constrained(brownian(), lambda x: x / x.norm(dim=-1, keepdim=True))
    final = mv.solve(sphere, torch.eye(3), t1=1.0, steps=4).final
    torch.testing.assert_close(final.norm(dim=-1), torch.ones(3))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mv.Box(1, 0), ValueError, "low < high"),
        (lambda: mv.Box([0, 0], [1, 1, 1]), ValueError, "lists of that length"),
        (lambda: mv.Box([0, 0], 1)(POINTS), ValueError, "a Box on 1 coordinates"),
        (lambda: mv.Circle(0, math.inf), ValueError, "finite ends"),
        (lambda: mv.Positive([0.5]), ValueError, "list of indices"),
        (lambda: mv.Positive([1])(POINTS), ValueError, "only 0 to 0"),
        (lambda: mv.Constrained(brownian(), mv.Positive), TypeError, r"Positive\(\)"),
        (lambda: mv.Constrained(brownian().model, mv.Positive()), TypeError, r"Euler\(model\)"),
        (
            lambda: mv.solve(mv.Constrained(brownian(), torch.sum), POINTS, t1=1.0, steps=1),
            ValueError,
            "keep the shape",
        ),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_studies_see_a_circle_inside_another_domain(equation):
    model = equation(lambda t, x, mu: x.sin(), lambda t, x, mu: 1.0)
    free = mv.Euler(model, mv.Taming())
    both = mv.Constrained(mv.Constrained(free, mv.Circle(coordinates=[0])), mv.Positive([1]))
    sizes = {"t1": 1.0, "steps": (8, 16), "particles": 200, "replicas": 2}
    expected = mv.convergence(free, [3.0, 50.0], **sizes).errors
    assert mv.convergence(both, [3.0, 50.0], **sizes).errors == pytest.approx(expected)
    assert both.stepper is free
    assert both.domain(torch.tensor([[4.0, -1.0]])).tolist() == [
        [pytest.approx(4 - 2 * math.pi), 0.0]
    ]


@pytest.mark.parametrize(
    "domain",
    [
        mv.Positive(),
        mv.Positive(reflect=True),
        mv.Box(0.0, 1.0),
        mv.Box(-1.0, 0.0, reflect=True),
        mv.Circle(0.0, 1.0),
        mv.Circle(-1.0, 0.0),
    ],
)
def test_a_particle_on_a_wall_at_zero_keeps_its_gradient(domain, equation):
    x = torch.zeros(3, 2, dtype=torch.float64, requires_grad=True)
    stepper = mv.Constrained(mv.Euler(equation(), mv.Taming()), domain)
    (gradient,) = torch.autograd.grad(stepper(0.0, x, mv.Increment(0.1, 0 * x.detach())).sum(), x)
    assert gradient.equal(torch.ones_like(x))
