"""Python numbers keep their meaning when a trace turns them into tensors, and in a replay."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv


def whole(x):
    return (4 * x).to(torch.int32)


DRIFTS = {
    "a small factor of a half": lambda x: ((x * 1e4).half() * 1e-8).to(x) * 1e4,
    "a large divisor of a half": lambda x: ((x * 1e4).half() / 1e5).to(x),
    "alpha": lambda x: torch.rsub(x, 0.5, alpha=3),
    "a flag as a number": lambda x: x.masked_fill(x.ne(True), True) + x.clamp(max=True),
    "a truncated fill": lambda x: x * whole(x).masked_fill(x > 1, 2.7),
    "an integer and a fraction": lambda x: x * (whole(x) * 0.1 > 0.5) + whole(x).clamp(max=4.5),
    "float32 beside float64": lambda x: x * (x.float().clamp(max=0.1) > 0.1),
    "signed zeros": lambda x: torch.atan2(x * 0.0, -x) - 2 * torch.atan2(x * -0.0, -x),
    "equal numbers of two types": lambda x: (
        x * ((x > 0) * 1 + 2**24 - ((x > 0) * 1.0 + 2**24).long())
    ),
    "an overflow in float32": lambda x: x * (x.float() * 1e60 == math.inf),
    "a product of int32": lambda x: x * ((whole(x) @ whole(x[:1])) * 2**28 == 0),
}


@pytest.mark.parametrize("executor", ["traced", "replayed"])
@pytest.mark.parametrize("name", DRIFTS)
def test_a_number_keeps_its_meaning(name, executor, equation, request):
    loops = request.getfixturevalue(executor)
    x0 = torch.tensor([[1.0], [2.0], [0.75]], dtype=torch.float64)
    stepper = mv.Euler(equation(lambda t, x, mu: DRIFTS[name](x)))
    found, expected = (
        mv.solve(stepper, x0, t1=0.01, steps=4, compile=mode)
        for mode in (executor == "traced" or "auto", False)
    )
    assert found.compiled or loops
    assert_close(found.final, expected.final, rtol=1e-14, atol=0)
