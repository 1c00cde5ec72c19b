"""Each rule of the machine against PyTorch, at special values and with replicas."""

import math

import pytest
import torch
from torch.nn import functional as F
from torch.testing import assert_close

import torchmv as mv
from torchmv.machine import pointwise, rules
from torchmv.machine.lowering import Lowering

pytestmark = pytest.mark.usefixtures("machine")

UNARY = [
    "neg",
    "abs",
    "sqrt",
    "exp",
    "log",
    "sin",
    "cos",
    "tan",
    "tanh",
    "sinh",
    "cosh",
    "asin",
    "acos",
    "atan",
    "expm1",
    "log1p",
    "erf",
    "floor",
    "ceil",
    "trunc",
    "round",
    "sign",
    "sgn",
    "relu",
    "reciprocal",
    "rsqrt",
    "sigmoid",
    "isnan",
    "isinf",
    "logical_not",
]
BINARY = [
    "add",
    "sub",
    "mul",
    "div",
    "pow",
    "atan2",
    "fmod",
    "remainder",
    "maximum",
    "minimum",
    "clamp_min",
    "clamp_max",
    "lt",
    "le",
    "gt",
    "ge",
    "eq",
    "ne",
    "logical_and",
    "logical_or",
    "logical_xor",
]
backward = torch.ops.aten
POINTWISE = {
    **{name: lambda a, b, name=name: getattr(torch, name)(a) for name in UNARY},
    **{name: getattr(torch, name) for name in BINARY},
    **{
        f"{name} by a number": lambda a, b, n=name: getattr(torch, n)(a, 0.3) for name in BINARY[:5]
    },
    **{f"power {p}": lambda a, b, p=p: a**p for p in (0, 1, 2, 3, 4, 5, 8, 9, 0.5, -0.5, -1, -2)},
    **{f.__name__: lambda a, b, f=f: f(a) for f in (F.silu, F.softplus, F.elu, F.hardtanh)},
    "from a number": lambda a, b: 2**a + 0 * (0.3 - b) + 1 / b,
    "alpha": lambda a, b: torch.add(a, b, alpha=3) - torch.rsub(a, b, alpha=0.5),
    "clamp": lambda a, b: a.clamp(-1, 0.3) + b.clamp(max=a) + a.clamp(min=2, max=1),
    "where": lambda a, b: torch.where(a > b, a, 2.0) + b.masked_fill(a < 0, 3),
    "flags": lambda a, b: (~(a > 0) & (b < 1) | (a == b)) ^ (a >= 0.3),
    "flags in sums": lambda a, b: ((a > 0) + (b > 0)) * 3 - (a > 1).long(),
    "float32 constants": lambda a, b: (a > 0) * 0.1 + torch.where(b > 0, 0.3, 0.7),
    "leaky_relu": lambda a, b: F.leaky_relu(a, 0.2) + F.softplus(b, 2, 3) + F.elu(a, 2.0),
    "gelu": lambda a, b: F.gelu(a.clamp(-9, 9)) + F.gelu(b.clamp(-9, 9), approximate="tanh"),
    "addcmul": lambda a, b: a.addcmul(b, b, value=0.5) + b.addcdiv(a, b, value=2),
    "slopes": lambda a, b: backward.tanh_backward(a, b) + backward.sigmoid_backward(b, a),
    "threshold": lambda a, b: backward.threshold_backward(a, b, 0.3),
    "mended slope": lambda a, b: torch.where(b == 0, torch.where(a != a, 0, a), a),
}
SPECIAL = [0.0, -0.0, 0.3, -0.3, 0.5, 1.0, -1.0, 1.5, -2.5, 7.0, 25.0, -30.0, 1e-20]
SPECIAL += [math.inf, -math.inf, math.nan]


class Idle(mv.Stepper):
    def forward(self, t, x, increment):
        return x + 0.0


def on_the_machine(f, x, equation, loops):
    """``f(t, x, mu)`` as an observable that the machine keeps, and as PyTorch gives it."""
    options = {"t1": 2.0, "steps": 2, "observables": {"f": f}}
    values = mv.solve(Idle(equation()), x, **options).observables["f"]
    assert loops[-1].plan.outputs and type(loops[-1]).__name__ == "MachineLoop"
    return values[1], values[0]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", POINTWISE)
def test_a_pointwise_operation(name, dtype, equation, machine):
    pairs = torch.cartesian_prod(*[torch.tensor(SPECIAL, dtype=dtype)] * 2)

    def f(t, x, mu):  # The particles must be finite, so the special values are captured.
        return POINTWISE[name](*(pairs * (1 + 0 * x)).split(1, -1)).to(dtype)

    found, expected = on_the_machine(f, torch.ones_like(pairs), equation, machine)
    eps = torch.finfo(dtype).eps
    assert_close(found, expected, rtol=16 * eps, atol=16 * eps, equal_nan=True)


def written_in_place(x, mu):
    out = torch.zeros_like(x)
    out[..., 0] = x[..., 1]
    out[..., 1:] += mu.mean()[..., :2]
    view = out[..., 2]
    out.mul_(2)
    return out + view.unsqueeze(-1)


def filled(x, mu):
    out = x.new_empty(*x.shape, 2)
    out.fill_(1.5)
    out[..., 0, :].zero_()
    out[..., 1, 1] = x[..., 0]
    return out


W = torch.linspace(-1, 2, 12, dtype=torch.float64).view(3, 4).sin()
STRUCTURES = {
    "moments": lambda x, mu: mu.cov() * W[:, :3] + mu.var().unsqueeze(-1),
    "sums": lambda x, mu: x.sum(-1, True) + x.mean(-2, True) + x.sum((-1, -2), True),
    "extremes": lambda x, mu: x.amax(-2, True) - x.amin(-1, True) * x.amin(-2, True),
    "spread": lambda x, mu: x.var(-1, keepdim=True) + x.std(-2, correction=0, keepdim=True),
    "norm": lambda x, mu: x.norm(dim=-1, keepdim=True) + x.softmax(-1) + x.softmax(-2),
    "weights": lambda x, mu: mu.weighted_expect(torch.sin, lambda y: y[..., :1]),
    "products": lambda x, mu: F.linear(x, W.T, W[0]) + (x @ W[:, 0]).unsqueeze(-1),
    "gram": lambda x, mu: x @ (x.mT @ x) + (x @ x.mT).tanh() @ x,
    "stack": lambda x, mu: torch.stack([*x.unbind(-1), torch.ones_like(x[..., 0])], -1).flip(-1),
    "cat": lambda x, mu: torch.cat([mu.mean().expand_as(x), x[..., ::2], x.roll(1, -1)], -1),
    "index": lambda x, mu: x[..., [2, 0, -1]] * x.index_select(-1, torch.tensor([1])),
    "diagonal": lambda x, mu: torch.diag_embed(x).mT + x.unsqueeze(-1),
    "pairs": lambda x, mu: mu.interact(lambda x, y: (y - x) / (1 + mv.distance(x, y)), x),
    "nested pairs": lambda x, mu: mu.interact(
        torch.mul, mu.interact(lambda x, y: (x - y).sin(), x)
    ),
    "atoms alone": lambda x, mu: mu.expect(lambda y: mu.interact(lambda x, y: y.cos() + 0 * x, y)),
    "nearest": lambda x, mu: (x.unsqueeze(-2) - 2 * x.unsqueeze(-3)).abs().amin(-2),
    "in place": written_in_place,
    "filled": filled,
    "repeated": lambda x, mu: mu.mean().expand_as(x),
    "own constants": lambda x, mu: x * torch.arange(x.numel()).view(x.shape).cos().to(x.dtype),
}


@pytest.mark.parametrize("shape", [(2,), (3,), (300,), (1, 5), (3, 3), (2, 1), (2, 3, 37)])
@pytest.mark.parametrize("name", STRUCTURES)
def test_a_structure(name, shape, equation, machine, randn):
    if shape == (300,) and name in ("pairs", "nested pairs", "atoms alone"):
        shape = (150,)  # More pairs are evaluated in tiles.
    f = lambda t, x, mu: STRUCTURES[name](x, mu)  # noqa: E731
    assert_close(*on_the_machine(f, randn(*shape, 3), equation, machine), rtol=1e-12, atol=1e-12)


def test_these_tests_reach_every_rule(equation, machine, randn, monkeypatch):
    reached, apply = set(), Lowering._apply
    monkeypatch.setattr(Lowering, "_apply", lambda s, n, *a: reached.add(n) or apply(s, n, *a))
    for f in STRUCTURES.values():
        for x in (randn(5, 3), randn(2, 5, 3)):
            on_the_machine(lambda t, x, mu, f=f: f(x, mu), x, equation, machine)
    for f in POINTWISE.values():
        on_the_machine(lambda t, x, mu, f=f: 1.0 * f(x, x.cos()), randn(5, 3), equation, machine)
    assert {*pointwise.RULES, *rules.RULES} - reached == set()
