"""Writes after ``a[..., k]`` with a 0-dimensional k, on the machine, in a replay and in a trace."""

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv

X0 = torch.tensor([[1.0, 2.0], [0.5, -1.0], [3.0, 0.25]], dtype=torch.float64)
RATES = torch.linspace(1, 2, 5, dtype=torch.float64)


def midway(t):
    """A factor that is 1 at the first and the last steps, where the trial step looks."""
    return 1 - 2 * ((t - 0.5).abs() < 0.1)


def fresh(t, x, k):
    column = (2 * x)[..., k]
    column *= midway(t)
    return column.unsqueeze(-1)


def through_the_result(t, x, k):
    table = 2 * x
    table[..., k].mul_(midway(t))
    return table


def through_the_table(t, x, k):
    table = 2 * x
    column = table[..., k]
    table.mul_(midway(t))
    return column.unsqueeze(-1)


def assigned(t, x, k):
    table = 2 * x
    table[..., k] *= midway(t)
    return table


def copied(t, x, k):
    table = 2 * x
    table[..., k].contiguous().mul_(midway(t))
    return table


def beside_a_table_of_times(t, x, k):
    return RATES[(4 * t).long()] * through_the_result(t, x, k)


def and_read_again(t, x, k):
    return x[..., k, None] * through_the_result(t, x, k)


WRITES = [fresh, through_the_result, through_the_table, assigned, copied, beside_a_table_of_times]


def final(stepper, compile, **options):
    return mv.solve(stepper, X0, t1=1.0, steps=4, compile=compile, **options).final


def test_a_column_of_a_fresh_tensor_is_changed_on_the_machine(equation, machine):
    def drift(t, x, mu):
        column = (3 * x)[..., regime]
        column *= -1
        return column.unsqueeze(-1)

    regime = torch.tensor(1)
    found = mv.solve(mv.Euler(equation(drift)), torch.ones(5, 2), t1=0.5, steps=2, compile=True)
    assert machine and torch.equal(found.final, torch.full((5, 2), 1 / 16))


@pytest.mark.parametrize("executor", ["machine", "replayed", "traced"])
@pytest.mark.parametrize("f", WRITES)
def test_a_write_after_a_constant_index_has_its_eager_effect(f, executor, equation, request):
    loops = request.getfixturevalue(executor)
    k = torch.tensor(-1)
    model = equation(lambda t, x, mu: f(t, x, k), lambda t, x, mu: 0.1 * f(t, x, k))
    stepper = mv.Milstein(model)
    assert_close(final(stepper, executor == "traced" or "auto"), final(stepper, False))
    assert loops or executor == "traced"


@pytest.mark.parametrize("executor", ["machine", "replayed", "traced"])
def test_a_callback_may_change_the_index(executor, equation, request):
    def switch(step, t, x):
        k.fill_(step % 2)

    def run(compile):
        k.fill_(0)
        return final(stepper, compile, callback=switch)

    request.getfixturevalue(executor)
    k = torch.tensor(0)
    stepper = mv.Euler(equation(lambda t, x, mu: and_read_again(t, x, k)))
    assert_close(run(executor != "replayed" or "auto"), run(False))


@pytest.mark.parametrize("executor", ["replayed", "traced"])
def test_a_gradient_passes_through_the_write(executor, equation, request):
    def gradient(compile):
        return torch.autograd.grad(final(stepper, compile).square().sum(), rate)

    request.getfixturevalue(executor)
    k = torch.tensor(0)
    rate = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    stepper = mv.Euler(equation(lambda t, x, mu: through_the_result(t, rate * x, k)))
    assert_close(gradient(executor == "traced" or "auto"), gradient(False))


@pytest.mark.parametrize("index", [lambda t: torch.tensor(1), lambda t: (t > 0.3).long()])
def test_a_write_is_seen_in_inference_mode(index, equation, replayed):
    stepper = mv.Euler(equation(lambda t, x, mu: through_the_result(t, x, index(t))))
    with torch.inference_mode():
        assert torch.equal(final(stepper, "auto"), final(stepper, False))


def test_a_write_after_a_varying_index_is_refused_by_name(equation, traced):
    stepper = mv.Euler(equation(lambda t, x, mu: through_the_result(t, x, (t > 0.3).long())))
    with pytest.raises(mv.CompileError, match="indexed by a value that varies"):
        final(stepper, True)
