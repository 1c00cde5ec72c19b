"""Tracing, reusing and verifying a step keep its meaning. These tests generate no C++."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchmv as mv
from torchmv.compiler import functions, gradient, lookups

F64 = torch.float64
pytestmark = pytest.mark.usefixtures("traced")


def ones(*shape):
    return torch.ones(shape, dtype=F64)


def leaf(value):
    return torch.tensor(value, dtype=F64, requires_grad=True)


def final(stepper, x0, steps=1, compile=True, **options):
    return mv.solve(stepper, x0, t1=1.0, steps=steps, compile=compile, **options).final


DRIFTS = {
    "calls that differ in a keyword": lambda x: x.add(x, alpha=2) * x.add(x, alpha=3),
    "new tensors": lambda x: x * x.new_ones(2) + x.new_zeros(2) + x.new_full((2,), 3.0),
    "a scaled product": lambda x: torch.addmm(x, x, x[:2], beta=0.5, alpha=3),
}


@pytest.mark.parametrize("name", DRIFTS)
def test_a_rewritten_operation_keeps_its_value(equation, randn, name):
    x0, drift = randn(5, 2), DRIFTS[name]
    assert_close(final(mv.Euler(equation(lambda t, x, mu: drift(x))), x0), x0 + drift(x0))


def test_a_negative_index_that_eager_refuses_in_a_late_step_is_refused(equation):
    table = ones(3)
    model = equation(lambda t, x, mu: table.gather(0, (1 - 4 * t).round().long().view(1)))
    with pytest.raises(RuntimeError, match="out of bounds"):
        final(mv.Euler(model), ones(4, 1), 4)


@pytest.mark.parametrize("index, outside", [(-1, True), (0, False), (2, False), (3, True)])
def test_a_look_up_outside_its_table_is_flagged_and_never_carried_out(index, outside):
    """Generated code would not check the index, as the operations that stand in for it do."""
    checks = lookups.Checks(61)
    gather = checks.decompositions()[torch.ops.aten.gather.default]
    assert checks.nan_if_failed(gather(ones(3), 0, torch.tensor([index]))).isnan().item() is outside


def test_a_later_call_sees_a_new_value_in_a_tensor_literal(equation):
    model = equation(lambda t, x, mu: torch.tensor([model.rate], dtype=F64))
    stepper = mv.Euler(model)
    for model.rate in (2.0, 3.0):
        assert_close(final(stepper, ones(4, 1)), (1 + model.rate) * ones(4, 1))


def test_a_reused_trace_does_not_read_an_array_that_the_model_has_given_up(equation):
    old = np.array([2.0])
    model = equation(lambda t, x, mu: torch.from_numpy(model.rates), rates=old)
    stepper = mv.Euler(model)
    final(stepper, ones(4, 1))
    model.rates = old.copy()
    old.fill(7)
    assert_close(final(stepper, ones(4, 1)), 3 * ones(4, 1))


def test_a_later_call_sees_which_parameter_is_frozen(equation):
    def read(parameter):
        with torch.set_grad_enabled(parameter is model.trained):
            return parameter + 0

    a, b = leaf(1.0), leaf(2.0)
    model = equation(lambda t, x, mu: read(a) + read(b))
    stepper = mv.Euler(model)
    for model.trained, expected in ((a, (1, 0)), (b, (0, 1))):
        end = final(stepper, ones(4, 1)).mean()
        assert torch.autograd.grad(end, [a, b], materialize_grads=True) == expected


def test_a_gradient_that_enters_through_a_callback_passes_the_later_steps(equation):
    def kick(step, t, x):
        if step == 2:
            x += a

    a, stepper = leaf(0.5), mv.Euler(equation(lambda t, x, mu: -x))
    end = final(stepper, ones(4, 1), 4, callback=kick)
    assert torch.autograd.grad(end.mean(), a)[0].item() == pytest.approx(0.75**2)


def test_batched_and_second_derivatives_see_the_model_as_it_was_in_the_run(equation):
    model, x0 = equation(lambda t, x, mu: model.rate * x**3, rate=2.0), ones(4, 1).requires_grad_()
    end, seeds = final(mv.Euler(model), x0), torch.eye(4, dtype=F64).unsqueeze(-1)
    model.rate = 5.0
    (rows,) = torch.autograd.grad(end, x0, seeds, retain_graph=True, is_grads_batched=True)
    (first,) = torch.autograd.grad(end.sum(), x0, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), x0)
    assert_close((rows, first, second), (7 * seeds, 7 * ones(4, 1), 12 * ones(4, 1)))


def test_few_particles_get_all_terms_of_their_areas(equation, randn):
    stepper, x0 = mv.Milstein(equation(diffusion=lambda t, x, mu: mu.mean())), randn(8, 1)
    noise = mv.BrownianPath(0, 32, "legendre")
    found, expected = (final(stepper, x0, 32, compile, noise=noise) for compile in (True, False))
    assert_close(found, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("factor, outer", [(1 + 1e-4, torch.sinh), (math.nan, torch.cosh)])
def test_a_slightly_wrong_or_undefined_program_is_refused(equation, monkeypatch, factor, outer):
    """Each case has a drift of its own, because its wrong program stays in the cache."""

    def wrong(x):
        return torch.atan2(x, torch.ones_like(x)) * factor

    monkeypatch.setitem(functions._REPLACEMENTS, torch.ops.aten.atan.default, wrong)
    with pytest.raises(mv.CompileError, match="step differs"):
        final(mv.Euler(equation(lambda t, x, mu: outer(x.atan()))), ones(4, 1))


def test_a_program_that_is_wrong_only_in_the_gradient_of_a_parameter_is_refused(
    equation, monkeypatch
):
    def wrong(*arguments):
        in_x, in_a = right(*arguments)
        return in_x, 1.01 * in_a

    a, right = leaf(0.5), gradient.Pullback.__call__
    monkeypatch.setattr(gradient.Pullback, "__call__", wrong)
    with pytest.raises(mv.CompileError, match="gradient differs"):
        final(mv.Euler(equation(lambda t, x, mu: a * x.acosh())), 2 * ones(4, 1))
