"""Tiled interactions against untiled ones, under every kind of differentiation."""

import pytest
import torch
from torch.func import functional_call, grad, jvp, vmap
from torch.testing import assert_close

import torchmv as mv
from torchmv import devices


def sine(x, y):
    return torch.sin(x - y)


def captures_parameter_and_mean(mu, x, a):
    centre = mu.mean().unsqueeze(-2)
    return mu.interact(lambda x, y: torch.sin(a * x - y * centre) + mu.var()[..., None, :], x)


def loops_over_modes(mu, x, a):
    total = 0
    for k, weight in enumerate(a.unbind(), 1):
        total = total + mu.interact(lambda x, y: weight * sine(k * x, y), x)  # noqa: B023
    return total


def captures_a_complex_moment(mu, x, a):
    order = mu.expect(lambda y: torch.exp(1j * a * y)).unsqueeze(-2)
    return mu.interact(lambda x, y: (order * torch.exp(1j * (x - y))).real, x)


def captures_a_mask(mu, x, a):
    positive = mu.mean().unsqueeze(-2) > 0
    return mu.interact(lambda x, y: torch.where(positive, a * x, y) * sine(x, y), x)


def nests_an_interaction(mu, x, a):
    atoms = mu.atoms
    return mu.interact(lambda x, y: sine(a * x, mu.interact(sine, atoms).unsqueeze(-3)), x)


def writes_in_place(mu, x, a):
    def kernel(x, y):
        values = a * x - y
        values[..., 0] = values.max(-1).values.detach() * 0 + (x * y)[..., 1]
        return values.sin()

    return mu.interact(kernel, x)


class Cube(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(lambda z: z.detach() ** 3)
    backward = staticmethod(lambda ctx, g: 3 * ctx.saved_tensors[0] ** 2 * g)
    jvp = staticmethod(lambda ctx, v: 3 * ctx.saved_tensors[0] ** 2 * v)

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)


def has_a_custom_function(mu, x, a):
    return mu.interact(lambda x, y: Cube.apply(a) * Cube.apply(x - y), x)


INTERACTIONS = [
    captures_parameter_and_mean,
    loops_over_modes,
    captures_a_complex_moment,
    captures_a_mask,
    nests_an_interaction,
    writes_in_place,
    has_a_custom_function,
]


def backward(value, inputs):
    return torch.autograd.grad(value.sin().sum(), inputs, materialize_grads=True)


def plain(f, inputs, directions):
    return f(*inputs), backward(f(*inputs), inputs)


def through_products(f, inputs, directions):
    """What Milstein's scheme does: batched forward-mode products, then a backward pass."""
    x, y, a = inputs
    slopes = vmap(lambda u, v: jvp(lambda x, y: f(x, y, a), (x, y), (u, v))[1])(
        directions * a, directions.flip(0)
    )
    return slopes, backward(slopes, inputs)


def for_each_sample(f, inputs, directions):
    return vmap(grad(lambda x: f(x, x, inputs[2]).sin().sum()))(directions)


@pytest.mark.parametrize("derivative", [plain, through_products, for_each_sample])
@pytest.mark.parametrize("interaction", INTERACTIONS)
def test_tiles_change_no_derivative(interaction, derivative, randn, monkeypatch):
    inputs = [randn(*shape).requires_grad_() for shape in ((2, 5, 2), (2, 5, 2), (2,))]
    directions = randn(3, 2, 5, 2)

    def f(x, y, a):
        return interaction(mv.EmpiricalMeasure(y), x, a)

    whole = derivative(f, inputs, directions)
    monkeypatch.setattr(devices.CPU, "pair_tile", 40)
    assert_close(derivative(f, inputs, directions), whole, rtol=1e-12, atol=1e-12)


def test_a_kernel_may_branch_on_the_values_of_a_tile(randn, monkeypatch):
    monkeypatch.setattr(devices.CPU, "pair_tile", 5)
    x = randn(5, 1).requires_grad_()

    def kernel(x, y):
        return x * y if (x > 0).all() else x.abs() * y

    found = mv.EmpiricalMeasure(x).interact(kernel, x)
    assert_close(backward(found, x), backward(x.abs() * x.mean(), x))


def test_the_parameters_of_a_functional_call_get_their_gradient(randn, monkeypatch):
    class Pull(torch.nn.Linear):
        def forward(self, x):
            layer = super().forward
            return mv.EmpiricalMeasure(x).interact(lambda x, y: layer(x - y).tanh(), x)

    x, parameters = randn(5, 2), {"weight": randn(2, 2), "bias": randn(2)}
    gradient = grad(lambda p: functional_call(Pull(2, 2, device="meta"), p, x).square().sum())
    whole = gradient(parameters)
    monkeypatch.setattr(devices.CPU, "pair_tile", 20)
    assert_close(gradient(parameters), whole)


def test_the_backward_pass_of_a_milstein_step_keeps_no_pairs(equation, randn, monkeypatch):
    monkeypatch.setattr(devices.CPU, "pair_tile", 200 * 50)
    x, saved = randn(200, 1).requires_grad_(), []
    stepper = mv.Milstein(equation(*[lambda t, x, mu: mu.interact(sine, x)] * 2))
    _, increment = next(mv.BrownianPath(0, 1).iterate(x.shape, t1=1, steps=1, dtype=x.dtype))
    nodes, seen = [stepper(0.0, x, increment).grad_fn], set()
    while nodes:
        if (node := nodes.pop()) is not None and node not in seen:
            seen.add(node)
            nodes += [following for following, _ in node.next_functions]
            saved += [getattr(node, name) for name in dir(node) if name.startswith("_saved_")]
            saved += getattr(node, "saved_tensors", ())
    assert 200 <= max(value.numel() for value in saved if torch.is_tensor(value)) <= 4 * 200


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_scripted_kernel_keeps_its_gradient(randn, monkeypatch):
    layer, x = torch.jit.script(torch.nn.Linear(2, 2).double()), randn(5, 2)

    def gradient():
        value = mv.EmpiricalMeasure(x).interact(lambda x, y: layer(x - y).tanh(), x)
        return backward(value, [layer.weight])

    whole = gradient()
    monkeypatch.setattr(devices.CPU, "pair_tile", 20)
    assert_close(gradient(), whole)
