"""Studies measure errors the short way round a function that wraps, and round no other."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv
from torchmv.schemes.constrained import shortest_difference


def test_a_function_that_wraps_has_the_errors_of_its_circle(randn):
    x0 = 0.1 * randn(100, 1) % math.tau

    def errors(domain):
        stepper = mv.Constrained(mv.Euler(mv.models.Kuramoto()), domain)
        return mv.convergence(stepper, x0, t1=1.0, steps=(2, 4), replicas=4, refinement=2).errors

    assert_close(errors(lambda x: x % math.tau), errors(mv.Circle(0, math.tau)))


@pytest.mark.parametrize(
    "domain", [torch.abs, lambda x: x.clamp(0, 1), mv.models.Attention.project]
)
def test_a_wall_or_a_projection_leaves_the_difference_as_it_is(domain, randn):
    x, y = domain(randn(2, 200, 3))
    assert torch.equal(shortest_difference(domain, x, y), x - y)
