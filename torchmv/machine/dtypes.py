"""PyTorch's type promotion and conversions, for a machine that has only floating-point numbers."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch

from torchmv.machine.assembly import in_order
from torchmv.machine.terms import COMPARISONS, NeedsFloat64, Term, Unsupported
from torchmv.replay.tape import Value

TYPES = (torch.float64, torch.float32, torch.bool, torch.int64)


def promoted(args: Sequence[Any]) -> torch.dtype:
    """The common type of a tensor and the arguments after it.

    Tensors with dimensions, tensors without any and Python numbers each promote in their own way.
    """
    first, *others = (
        torch.empty([1] * len(arg.shape), dtype=arg.dtype, device="cpu")
        if isinstance(arg, Value)
        else arg
        for arg in args
        if isinstance(arg, Value | int | float)
    )
    types = [torch.result_type(first, other) for other in others or [first]]
    return functools.reduce(torch.promote_types, types)


def converted(term: Term, dtype: torch.dtype) -> Term:
    """The term as a tensor of this type would hold it. Only a number can become an integer."""
    terms = term.terms
    if dtype == torch.float32:
        return terms.rounded(term)
    if dtype == torch.bool:
        return terms.number(term.data != 0) if term.op == "number" else term("ne", 0)
    if dtype == torch.int64 and term.op == "number":
        return terms.number(math.trunc(term.data))
    return term


def require_exact(integers: Iterable[Term], particles: int) -> None:
    """Refuse integers that may be too large for the machine's numbers to hold them exactly."""
    bounds: dict[Term, float] = {}
    for term in in_order(integers, lambda term: () if term.op in COMPARISONS else term.args, set()):
        bounds[term] = _bound(term, bounds, particles)
        if not bounds[term] < 2**53:
            raise Unsupported("An integer may be too large.")
        if term.terms.single and term.level and bounds[term] >= 2**24:
            raise NeedsFloat64


def _bound(term: Term, known: dict[Term, float], particles: int) -> float:
    """An upper bound on the magnitude of an integer, from the ``known`` ones of its operands."""
    if term.op in COMPARISONS:
        return 1
    operands = [known[arg] for arg in term.args]
    match term.op:
        case "number":
            return abs(term.data)
        case "load":
            return term.data[0].tensor.abs().max().item()
        case "add" | "sub":
            return sum(operands)
        case "mul":
            return math.prod(operands)
        case "where" | "slope_at" | "max" | "min" | "atom" | "single":
            return max(operands)
        case "reduce" | "pairs":
            return particles * operands[0]
    return math.inf
