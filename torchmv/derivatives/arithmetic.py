"""Forward-mode rules for arithmetic with one constant operand.

PyTorch gives such an operand a symbolic zero as its tangent, and then spends about 0.2 ms in
Python on each operation with that zero. That is most of an eager Milstein step on a small system.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import make_dual, unpack_dual

# Each function maps to its operation, and to whether it takes its operands in reverse.
OPERATIONS = {
    Tensor.add: ("add", False),
    Tensor.sub: ("sub", False),
    Tensor.mul: ("mul", False),
    Tensor.div: ("div", False),
    Tensor.__rsub__: ("sub", True),
    Tensor.__rdiv__: ("div", True),
}


def with_constant_operand(func: Any, first: Any, second: Any) -> Tensor | None:
    """+, −, · or / inside `torch.func.jvp`; None unless exactly one operand has a tangent."""
    (a, da), (b, db) = _split(first), _split(second)
    if (da is None) == (db is None):
        return None
    result = func(a, b)
    operation, reverse = OPERATIONS[func]
    if reverse:
        a, da, b, db = b, db, a, da
    if operation == "mul":
        tangent = a * db if da is None else da * b
    elif operation == "div":
        tangent = -db * result / b if da is None else da / b
    elif da is None:
        tangent = -db if operation == "sub" else db.clone()
    else:
        tangent = da.clone()  # A write to the result must not change the operand.
    if tangent.shape != result.shape or tangent.dtype != result.dtype:
        tangent = tangent.expand_as(result)
        tangent = tangent.to(result.dtype, memory_format=torch.contiguous_format, copy=True)
    return make_dual(result, tangent)


def _split(value: Any) -> tuple[Any, Any]:
    dense = isinstance(value, Tensor) and value.layout is torch.strided
    if dense and (value.is_floating_point() or value.is_complex()):
        return unpack_dual(value)
    return value, None
