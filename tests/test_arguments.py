"""The checks of numeric arguments."""

import math

import pytest
import torch

from torchmv.arguments import finite, finite_or_tensor


@pytest.mark.parametrize("check", [finite, finite_or_tensor])
def test_bounds_include_their_ends(check):
    assert [check("rho", value, -1, 1) for value in (-1, 1)] == [-1.0, 1.0]
    for value in (-1.5, 1.5, torch.tensor(1.5)):
        with pytest.raises(ValueError, match=r"^rho must be a finite number in \[-1, 1\]"):
            check("rho", value, -1, 1)
    with pytest.raises(ValueError, match="^p must be a finite number of at least 1"):
        check("p", 0.5, minimum=1)
    with pytest.raises(TypeError, match="^p must be a number"):
        check("p", True)


def test_a_tensor_is_checked_entry_by_entry_and_returned_as_it_is():
    for value in (2 * torch.ones(3, requires_grad=True), torch.empty(3, device="meta")):
        assert finite_or_tensor("a", value, minimum=0) is value
    rows = torch.tensor([1.0, math.inf])
    for check in (
        lambda a: finite_or_tensor("a", a),
        torch.vmap(lambda a: finite_or_tensor("a", a)),
    ):
        assert check(rows[:1]) == 1
        with pytest.raises(ValueError, match="^a must be a finite number;"):
            check(rows)
