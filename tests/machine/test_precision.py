"""Runs whose values the machine must hold in another precision, or leave to other executors."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv
from torchmv.machine.loop import MachineLoop

F64 = torch.float64
N = 40


def midway(t, x):
    """True in the middle of a run, and false where the trial step looks."""
    return (t - 0.5).abs() + 0 * x < 0.2


def runs(model, x0, **options):
    options = {"t1": 1.0, "steps": 8, **options}
    return [mv.solve(mv.Euler(model), x0, compile=mode, **options) for mode in ("auto", False)]


def test_float32_particles_start_at_their_own_times_in_seconds_since_1970(equation, machine):
    waits = torch.arange(N, dtype=F64).unsqueeze(-1)
    starts = 1.7e9 + waits
    model = equation(lambda t, x, mu: torch.where(t >= starts, 1.0, 0.0))
    found, _ = runs(model, torch.zeros(N, 1), t0=1.7e9, t1=1.7e9 + 64, steps=64)
    assert found.compiled and torch.equal(found.final, (64 - waits).float())


def test_a_pulse_shorter_than_a_float32_rounding_is_felt_once(equation, machine):
    starts = (torch.arange(N, dtype=F64).unsqueeze(-1) % 8) / 8
    model = equation(lambda t, x, mu: 8.0 * ((t >= starts) & (t < starts + 1e-9)))
    found, _ = runs(model, torch.zeros(N, 1))
    assert found.compiled and torch.equal(found.final, torch.ones(N, 1))


def test_a_float32_run_with_float64_phases_keeps_its_noise_replicas_and_outputs(equation, machine):
    phases = torch.linspace(0, 3, N, dtype=F64).unsqueeze(-1)
    model = equation(lambda t, x, mu: (t - phases).sin().to(x) + mu.mean() - x, lambda *_: 0.5)
    options = {"t0": 1e9, "t1": 1e9 + 1, "save_at": [1e9 + 0.5, 1e9 + 1]}
    options["observables"] = {"age": lambda t, x, mu: t - phases + 0 * x}
    found, expected = runs(model, torch.ones(2, N, 1), **options)
    assert found.compiled and machine[-1].plan.outputs
    assert_close(found.xs, expected.xs, rtol=0, atol=2e-6)
    assert torch.equal(found.observables["age"], expected.observables["age"])


@pytest.mark.parametrize("kind", ["time", "constant"])
def test_a_float64_observable_of_a_float32_run_is_not_rounded(kind, equation, machine):
    thirds = torch.arange(N, dtype=F64).unsqueeze(-1) / 3
    f = (lambda t, x, mu: (t / 3).expand_as(x)) if kind == "time" else lambda t, x, mu: thirds
    found, expected = runs(equation(lambda t, x, mu: -x), torch.ones(N, 1), observables={"f": f})
    assert found.compiled and torch.equal(found.observables["f"], expected.observables["f"])


def test_the_time_alone_leaves_the_particles_in_float32(equation, machine):
    model = equation(lambda t, x, mu: (t / 3).sin() * x * (t > x) + (x > 0).sum(-2, True) * t.to(x))
    assert runs(model, torch.ones(N, 1))[0].compiled
    assert machine[-1]._job.itemsize == 4


def test_the_norm_of_one_coordinate_does_not_underflow(equation, machine):
    model = equation(lambda t, x, mu: -4 * x.norm(dim=-1, keepdim=True))
    found, _ = runs(model, torch.full((N, 1), 1e-30))
    assert found.compiled
    assert_close(found.final, torch.full((N, 1), 1e-30 / 2**8), rtol=1e-6, atol=0)


def overwritten(t, x):
    """PyTorch adds column after column here, and so reads what it has just written."""
    columns = torch.cat([x * midway(t, x)] * 3, -1)
    columns[:, 1:] += columns[:, :-1]
    return columns[:, 2:]


def through(dtype):
    return lambda t, x: (x * midway(t, x) * 2.7).to(dtype).mul(50).to(x)


def ignored_product(t, x):
    undefined = torch.where(midway(t, x), math.nan, x)
    return torch.addmm(x, undefined, torch.ones(1, 1, dtype=F64), alpha=0)


def count(t, x):
    return midway(t, x).long()


WITHOUT_A_RULE = {
    **{str(d): through(d) for d in (torch.float16, torch.bfloat16, torch.int32, torch.int64)},
    "a product above 2**53": lambda t, x: x * (count(t, x) * 2**53 + 1 - count(t, x) * 2**53),
    "a constant above 2**53": lambda t, x: x * (count(t, x) * 2**53 == torch.tensor([2**53 + 1])),
    "floor division": lambda t, x: x.div(-0.3, rounding_mode="floor") * midway(t, x),
    "truncating division": lambda t, x: x.div(-0.3, rounding_mode="trunc") * midway(t, x),
    "decimals": lambda t, x: (x / 3).round(decimals=1) * midway(t, x),
    "another norm": lambda t, x: (x * midway(t, x)).expand(N, 2).norm(1, -1, keepdim=True),
    "bits of integers": lambda t, x: x * (count(t, x) * 2 & 1),
    "an ignored product": ignored_product,
    "an overlap in place": overwritten,
}


@pytest.mark.parametrize("name", WITHOUT_A_RULE)
def test_an_operation_without_an_exact_rule_is_left_to_pytorch(name, equation, machine):
    f = WITHOUT_A_RULE[name]
    found, expected = runs(equation(lambda t, x, mu: f(t, x)), torch.ones(N, 1, dtype=F64))
    assert torch.equal(found.final, expected.final)
    assert not any(isinstance(loop, MachineLoop) for loop in machine)


def test_a_constant_keeps_the_signs_of_its_zeros(equation, machine):
    zeros = torch.tensor([0.0, -0.0], dtype=F64).repeat(N // 2).unsqueeze(-1)
    model = equation(lambda t, x, mu: torch.atan2(zeros, -1 - x * x))
    found, _ = runs(model, torch.zeros(N, 1, dtype=F64))
    assert found.compiled
    assert_close(found.final, math.pi * torch.ones(N, 1, dtype=F64).copysign(zeros))


def test_a_float64_sum_over_the_pairs_of_float32_particles_keeps_its_digits(equation, machine):
    def drift(t, x, mu):
        total = torch.maximum(x, x.mT).double().sum(-1, keepdim=True)
        return 1.0 * (total > 2**24)

    x0 = torch.full((N, 1), 0.5).index_fill(0, torch.tensor(0), 2**24)
    found, _ = runs(equation(drift), x0, t1=2.0, steps=4)
    assert found.compiled and torch.equal(found.final[1:], x0[1:] + 2)


def test_the_noise_of_a_float32_run_is_rounded_before_it_is_widened(equation, machine):
    class Remainder(mv.Stepper):
        def forward(self, t, x, increment):
            return x + (increment.dW.double() - (increment.dW / 2).double() * 2).float()

    found = mv.solve(Remainder(equation()), torch.zeros(N, 1), t1=1.0, steps=8)
    assert found.compiled and not found.final.any()
