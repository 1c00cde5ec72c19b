"""Comparisons that the tests in this folder share."""

import sys
from collections.abc import Mapping

import pytest
import torch
from released_cases import STEPS, STOP

needs_same_byte_code = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="The checkpoint holds a hash of Python 3.11 byte code."
)


def assert_same(found, stored, single=False):
    """Equal up to the rounding of another CPU. `single` says that numbers come from float32."""
    if isinstance(stored, Mapping):
        for key in stored:
            assert_same(found[key], stored[key], single)
    elif isinstance(stored, list | tuple):
        for pair in zip(found, stored, strict=True):
            assert_same(*pair, single)
    elif isinstance(stored, torch.Tensor | float):
        single = single or getattr(stored, "dtype", None) == torch.float32
        tolerance = 1e-5 if single else 1e-11
        torch.testing.assert_close(
            found, stored, rtol=tolerance, atol=tolerance / 10, equal_nan=True
        )
    else:
        assert found == stored


@torch.no_grad()
def resume(case, path, stepper=None):
    """The solution from a checkpoint, having checked that only the remaining steps were taken."""
    steps = []
    solution = case.solve(stepper, checkpoint=path, callback=lambda step, t, x: steps.append(step))
    assert steps == list(range(STOP + 1, STEPS + 1))
    return solution
