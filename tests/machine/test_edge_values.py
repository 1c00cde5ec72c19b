"""Each rule of the machine against PyTorch, for all types of operands and at their edge values.

No trial step stands between a rule and these tests. The reference is PyTorch's own operation.
"""

import itertools
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
import torch
from random_models import recording
from torch.nn import functional as F

import torchmv as mv
from torchmv.machine import pointwise, rules
from torchmv.machine.loop import MachineLoop
from torchmv.machine.terms import Unsupported
from torchmv.replay.recording import Recorder
from torchmv.replay.step import PARTICLES, TIME

aten, F32, F64, LONG = torch.ops.aten, torch.float32, torch.float64, torch.int64

REALS = [0.0, -0.0, 0.1, -0.3, 0.5, 1.0, -1.0, 1.5, 2.0, -2.5, 7.0, 25.0, -100.0, 2.0**24]
REALS += [1e-25, -1e-42, 1e25, 1e-160, 5e-324, -1e160, math.inf, -math.inf, math.nan]
SIZE = len(REALS)
# A tensor without dimensions takes these values, as a function of the time.
TIMES = torch.tensor([0.1, -0.0, -2.5, 1e-160, 1e60, math.nan], dtype=F64)


class Operand(NamedTuple):
    """A tensor with one of the ``values`` for each particle, or else one without dimensions."""

    dtype: torch.dtype
    values: list | None = None

    def column(self, position):
        """Two operands meet in all pairs of their values."""
        values = torch.tensor((self.values * SIZE)[:SIZE], dtype=self.dtype)
        return (values.repeat(SIZE) if position else values.repeat_interleave(SIZE)).unsqueeze(-1)

    def at(self, t):
        return (t > 0).long() * -3 if self.dtype == LONG else t.to(self.dtype)


SINGLES, DOUBLES = Operand(F32, REALS), Operand(F64, REALS)
FLAGS, INTEGERS = Operand(torch.bool, [False, True]), Operand(LONG, [0, 1, -1, 2, -3, 7, 4097])
WIDENED = Operand(F64, torch.tensor(REALS, dtype=F32).tolist())
LARGE = Operand(LONG, [0, -1, 2**24, 2**24 + 1, -(2**31) - 1])
COLUMNS = [SINGLES, DOUBLES, FLAGS, INTEGERS]
SCALARS = [Operand(dtype) for dtype in (F32, F64, torch.bool, LONG)]
NUMBERS = [True, -3, 2**24 + 1, -0.0, 0.1, 2.7, 1e-60, 1e60, math.nan]

ONE = [(each,) for each in (*COLUMNS, WIDENED, *SCALARS[:2])]
TWO = [(SINGLES, SINGLES), (DOUBLES, DOUBLES)]
ALL_PAIRS = [
    *itertools.product(COLUMNS, [*COLUMNS, *SCALARS, *NUMBERS]),
    *itertools.product([*SCALARS, 0.1, -3], COLUMNS),
    *itertools.product([SINGLES, WIDENED, LARGE, *SCALARS[:2]], [WIDENED, LARGE, *SCALARS[:2]]),
]
MIXED = [*TWO, (SINGLES, DOUBLES), (SINGLES, SCALARS[1]), (INTEGERS, SINGLES), (FLAGS, FLAGS)]
MIXED += [
    (SCALARS[1], FLAGS),
    (SCALARS[1], SINGLES),
    (LARGE, INTEGERS),
    (SINGLES, 0.1),
    (INTEGERS, 2.7),
]


class Row(NamedTuple):
    """A use of a rule. If its formula ``cancels``, errors are relative to the first operand too."""

    f: object
    operands: list
    cancels: bool = False
    roundings: int = 8


def plain(names, operands):
    return {name: [Row(getattr(aten, name), operands)] for name in names.split()}


def side_by_side(a, b):
    return torch.cat(torch.broadcast_tensors(a, b), -1)


POWERS = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 0.5, -0.5, -1, -2]
POINTWISE = {
    **plain("neg abs sqrt exp log sin cos tan tanh sinh cosh asin acos atan expm1 log1p erf", ONE),
    **plain("floor ceil trunc round sign sgn relu reciprocal rsqrt sigmoid silu", ONE),
    **plain("isnan isinf logical_not bitwise_not", ONE),
    **plain("mul lt", ALL_PAIRS),
    **plain("le gt ge eq ne logical_and logical_or logical_xor", MIXED),
    **plain("bitwise_and bitwise_or bitwise_xor", MIXED),
    **plain("atan2 fmod remainder", MIXED),
    # Adding zero hides the sign of a tie between zeros, on which PyTorch's own kernels disagree.
    **{
        name: [Row(lambda a, b, name=name: getattr(torch, name)(a, b) + 0.0, MIXED)]
        for name in ("maximum", "minimum", "clamp_min", "clamp_max")
    },
    "add": [
        Row(torch.add, MIXED),
        Row(lambda a, b: torch.add(a, b, alpha=-3), MIXED, cancels=True),
        Row(lambda a, b: a.clone().add_(b), MIXED),
    ],
    "sub": [Row(torch.sub, MIXED), Row(lambda a, b: torch.sub(a, b, alpha=4), MIXED)],
    "rsub": [Row(torch.rsub, MIXED), Row(lambda a, b: torch.rsub(a, b, alpha=2), MIXED)],
    "div": [Row(torch.div, MIXED), Row(lambda a, b: a.clone().div_(b), MIXED)],
    "pow": [
        Row(torch.pow, [*MIXED, (2.7, SINGLES), (-3, DOUBLES)]),
        Row(torch.pow, list(itertools.product([SINGLES, DOUBLES], POWERS))),
        *(Row(lambda a, p=p: a ** torch.tensor(p), ONE[:2]) for p in (2, 0.5, -0.5, -1, -2)),
    ],
    "where": [
        Row(lambda a, b: torch.where(a != 1, a, b), MIXED),
        Row(lambda a, b: torch.where(b == 0, torch.where(a != a, 0, a), a), MIXED),
    ],
    "masked_fill": [Row(lambda a, b: a.masked_fill(a != 1, b), ALL_PAIRS)],
    "clamp": [
        Row(lambda a, b: a.clamp(b, b + 1) + 0.0, MIXED),
        *(Row(lambda a, ends=ends: a.clamp(*ends), ONE) for ends in [(0, 0.1), (2, 1), (-1, 0)]),
    ],
    "hardtanh": [Row(F.hardtanh, ONE), Row(F.relu6, ONE)],
    "leaky_relu": [Row(F.leaky_relu, ONE), Row(lambda a: F.leaky_relu(a, -0.2), ONE)],
    "softplus": [
        Row(F.softplus, ONE),
        *(Row(lambda a, b=beta: F.softplus(a, b, 3), ONE) for beta in (2, -0.5, 0)),
    ],
    "gelu": [
        Row(lambda a, way=way: F.gelu(a.clamp(-1e9, 1e9), approximate=way), ONE, cancels=True)
        for way in ("none", "tanh")
    ],
    "elu": [Row(F.elu, ONE), Row(F.selu, ONE), Row(lambda a: aten.elu(a, 2.0, 0.7, 0.25), ONE)],
    "addcmul": [Row(lambda a, b: a.addcmul(a, b, value=-0.5), MIXED)],
    "addcdiv": [Row(lambda a, b: a.addcdiv(a, b, value=2), MIXED)],
    "tanh_backward": [Row(aten.tanh_backward, MIXED)],
    "sigmoid_backward": [Row(aten.sigmoid_backward, MIXED)],
    "threshold_backward": [Row(lambda a, b: aten.threshold_backward(a, b, 0.1), MIXED)],
}


def of_pairs(*functions, operands=MIXED[:8]):
    """Rows for functions of a matrix with two columns. A zero sum may have either sign."""
    return [Row(lambda a, b, f=f: f(side_by_side(a, b)) + 0, operands) for f in functions]


def of_particles(*functions):
    """Rows for reductions over the particles, on clouds of each scale and far from zero."""
    clouds = [[1.0, 2.0, -0.5], [1e-25, 3e-25], [1e25, -4e25], [1, math.nan]]
    operands = [(Operand(dtype, cloud),) for dtype in (F32, F64) for cloud in clouds]
    operands += [(Operand(F32, [1e6, 1e6 + 0.0625]),), (FLAGS,), (INTEGERS,), (LARGE,)]
    return [Row(lambda a, f=f: f(side_by_side(a, a), 0), operands, roundings=64) for f in functions]


def weights(like):
    return torch.tensor([[1.0, 0.0], [0.5, -2.0]]).to(like.dtype)


STRUCTURES = {
    "sum": [
        *of_pairs(*(partial(torch.sum, dim=-1, dtype=d) for d in (None, F32, F64, torch.bool))),
        *of_particles(torch.sum, partial(torch.sum, dtype=F64)),
    ],
    "mean": [
        *of_pairs(lambda m: m.mean(-1), lambda m: m.mean(-1, dtype=F64)),
        *of_particles(torch.mean),
        Row(lambda a, b: a.expand_as(b).mean(0), [(SCALARS[1], SINGLES)], roundings=64),
    ],
    "amax": [*of_pairs(lambda m: m.amax(-1)), *of_particles(torch.amax)],
    "amin": [*of_pairs(lambda m: m.amin(-1)), *of_particles(torch.amin)],
    "var": [
        *of_pairs(*(partial(torch.var, dim=-1, correction=c) for c in (0, 0.5, 2)), operands=TWO),
        *of_particles(torch.var),
    ],
    "std": [*of_pairs(lambda m: m.std(-1, correction=0), operands=TWO), *of_particles(torch.std)],
    "linalg_vector_norm": [
        *of_pairs(lambda m: m.norm(dim=-1), lambda m: m.norm(dim=-1, dtype=F64)),
        Row(lambda a: a.norm(dim=-1), ONE[:2]),
        Row(torch.norm, ONE[-1:]),
        *of_particles(lambda m, dim: m.norm(dim=dim)),
    ],
    "_softmax": [*of_pairs(lambda m: m.softmax(-1)), *of_particles(torch.softmax)],
    "mm": of_pairs(lambda m: m @ weights(m)),
    "bmm": of_pairs(lambda m: m.unsqueeze(-1).bmm(m.unsqueeze(-2))),
    "mv": of_pairs(lambda m: m @ weights(m)[1]),
    "addmm": of_pairs(lambda m: m.addmm(m, weights(m), beta=2, alpha=0.5)),
    "cat": [Row(side_by_side, MIXED)],
    "stack": [Row(lambda a, b: torch.stack([a, b], -1), MIXED)],
    "flip": of_pairs(lambda m: m.flip(-1)),
    "roll": of_pairs(lambda m: m.roll(-3, -1)),
    "index": of_pairs(lambda m: m[:, [-1, 0, 1]]),
    "index_select": of_pairs(lambda m: m.index_select(-1, torch.tensor([1]))),
    "diag_embed": of_pairs(torch.diag_embed),
}
TYPES = (F32, F64, torch.bool, LONG)
CONVERSIONS = {
    "_to_copy": [Row(lambda a, d=d: a.to(d, copy=True), [*ONE, (LARGE,)]) for d in TYPES],
    "copy": [Row(lambda a, b: a.clone().copy_(b), MIXED)],
    "fill": [Row(lambda a, b: a.clone().fill_(b), MIXED)],
}
ROWS = POINTWISE | STRUCTURES | CONVERSIONS


class Bench:
    """Runs functions on the machine, as a part of a step whose particles have this type."""

    def __init__(self, dtype):
        self.x = torch.ones(SIZE**2, 1, dtype=dtype)
        with recording.forcing("machine") as loops:
            mv.solve(mv.Euler(mv.models.OrnsteinUhlenbeck()), self.x, t1=1.0, steps=2)
        step = loops[-1].recorded
        self.step = replace(step, plan=replace(step.plan, outputs=(None,)))

    def compiled(self, f, captured):
        """``f(t, x)`` as a function of ``t``, and the names of the operations that it calls."""
        recorder = Recorder([id(each) for each in captured])
        x = recorder.input(PARTICLES, self.x)
        t = recorder.input(TIME, TIMES[0].clone())

        def step():  # The particles need the value, which so decides on the machine's precision.
            value = f(t, x)
            rows = len(x) if value.numel() >= len(x) else 1
            return x + value.to(x.dtype).reshape(rows, -1)[:, :1], value.double()

        tape = recorder.record(step)
        loop = MachineLoop(replace(self.step, tape=tape), 10_000, math.inf)

        def run(t):
            found = loop._empty(0)
            loop._run(x, 0, 1, {0: (found.unsqueeze(0), np.zeros(1, np.int64))}, t)
            return found

        return run, {call.op.overloadpacket.__name__.removesuffix("_") for call in tape.calls}


@pytest.fixture(scope="module")
def benches():
    return {dtype: Bench(dtype) for dtype in (F32, F64)}


def agrees(found, expected, roundings, slack):
    """Whether values agree to so many roundings, with equal infinities, NaN and signs of zero."""
    same = (found == expected.double()) & (found.signbit() == expected.signbit())
    if not expected.is_floating_point():
        return same
    limits = torch.finfo(expected.dtype)
    tolerance = roundings * limits.eps * (expected.double().abs() + slack + limits.tiny)
    rounded = ((found - expected).abs() <= tolerance) & (found != expected) & expected.isfinite()
    return same | rounded | (found.isnan() & expected.isnan())


def strided(operand):
    """PyTorch has other code for such a tensor, which may differ in a tie or an overflow."""
    is_column = isinstance(operand, torch.Tensor) and operand.ndim
    return operand.repeat(1, 2)[:, :1] if is_column else operand


def compare(bench, row, operands):
    """Assert that the machine equals PyTorch, and return the names of its operations."""
    columns = {k: a.column(k) for k, a in enumerate(operands) if getattr(a, "values", None)}

    def arguments(t, x):  # The machine would not see an operation on constants.
        varying = {k: torch.where(x > 0, column, column) for k, column in columns.items()}
        return [
            varying[k] if k in varying else a.at(t) if isinstance(a, Operand) else a
            for k, a in enumerate(operands)
        ]

    def is_legal(t):
        try:
            return row.f(*arguments(t, bench.x)) is not None
        except (RuntimeError, TypeError, AttributeError, IndexError):
            return False

    if not is_legal(TIMES[0]):
        return set()
    try:
        run, names = bench.compiled(lambda t, x: row.f(*arguments(t, x)), columns.values())
    except Unsupported:
        return set()
    for t in filter(is_legal, TIMES) if any(a in SCALARS for a in operands) else TIMES[:1]:
        given = arguments(t, bench.x)
        found = run(t)
        expected = row.f(*given)
        slack = given[0].double().abs() if row.cancels else 0
        right = agrees(found, expected, row.roundings, slack)
        if not right.all():
            right |= agrees(found, row.f(*map(strided, given)), row.roundings, slack)
        assert right.all(), f"{operands} at t={t}: {found[~right]} for {expected[~right]}"
    return names


@pytest.mark.filterwarnings("ignore:.*degrees of freedom")
@pytest.mark.parametrize("name", ROWS)
def test_a_rule_gives_the_values_of_pytorch(name, benches):
    for row in ROWS[name]:
        reached = set()
        for operands in row.operands:
            reached |= compare(benches[F32], row, operands)
            if DOUBLES not in operands:  # These make even a float32 run compute in float64.
                reached |= compare(benches[F64], row, operands)
        assert name in reached, "The machine refuses all operands of this row."


def test_each_rule_has_a_row():
    assert POINTWISE.keys() == pointwise.RULES.keys()
    assert STRUCTURES.keys() == rules.RULES.keys()
