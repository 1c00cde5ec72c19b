"""Elementary functions for which the compiler's own CPU code is slow or inexact."""

import math

import torch
from torch import Tensor
from torch.fx import Graph

from torchmv import devices
from torchmv.compiler.rewrites import aten, value

# tanh(x) / x in powers of x², from the highest.
_TANH_SERIES = [-929569 / 638512875, 21844 / 6081075, -1382 / 155925, 62 / 2835]
_TANH_SERIES += [-17 / 315, 2 / 15, -1 / 3, 1]
# sin(x) / x − 1 in powers of x², from the highest.
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(10, 0, -1)]
# π in parts of 32 bits, whose products with whole numbers up to 2²⁰ are exact.
_PI_PARTS = (3.1415926534682512, 1.2154201012607932e-10, 4.044532497591901e-21)


def tanh(x: Tensor) -> Tensor:
    """tanh(x) to within a few roundings, several times as fast as the compiler's version."""
    square, series = x * x, torch.zeros_like(x)
    for term in _TANH_SERIES:
        series = series * square + term
    return torch.where(square < 1 / 64, x * series, 1 - 2 / (1 + (2 * x).exp()))


def expm1(x: Tensor) -> Tensor:
    """exp(x) − 1 without the cancellation near zero that the compiler's version has."""
    half = tanh(x / 2)
    return torch.where(x.abs() < 1, 2 * half / (1 - half), x.exp() - 1)


def elu(x: Tensor, alpha: float = 1.0, scale: float = 1.0, input_scale: float = 1.0) -> Tensor:
    """The exponential linear unit, computed with the `expm1` above."""
    return scale * torch.where(x > 0, x, alpha * expm1(x * input_scale))


def atanh(x: Tensor) -> Tensor:
    """atanh(x) without the cancellation of log((1 + x) / (1 − x)) near zero."""
    return 0.5 * (x.log1p() - (-x).log1p())


def sin(x: Tensor) -> Tensor:
    """sin(x), by a series in float64. Beyond |x| = 10⁶ the error grows to the rounding of x."""
    if x.dtype != torch.float64:
        return x.sin()
    turns = (x * (1 / math.pi)).round()
    return _shifted_sine(x, turns, turns)


def cos(x: Tensor) -> Tensor:
    """cos(x), by the same series as `sin`."""
    if x.dtype != torch.float64:
        return x.cos()
    turns = (x * (1 / math.pi) + 0.5).round()
    return _shifted_sine(x, turns - 0.5, turns)


def _shifted_sine(x: Tensor, shift: Tensor, turns: Tensor) -> Tensor:
    """(−1)^turns · sin(x − π · shift), for an argument within π/2 of zero."""
    for part in _PI_PARTS:
        x = x - shift * part
    x = x.clamp(-2, 2)  # For a huge x, the reduction above leaves only rounding error.
    square, half = x * x, turns * 0.5
    series = square * _SINE_SERIES[0]
    for term in _SINE_SERIES[1:]:
        series = (series + term) * square
    return (x + x * series) * (1 - 4 * (half - half.floor()))


_REPLACEMENTS = {
    aten.tanh.default: tanh,
    aten.expm1.default: expm1,
    aten.elu.default: elu,
    aten.atanh.default: atanh,
    aten.sin.default: sin,
    aten.cos.default: cos,
}


def replace_functions(graph: Graph) -> None:
    """Use the functions above for real tensors on a CPU."""
    for node in graph.nodes:
        operand = value(node.args[0]) if node.target in _REPLACEMENTS else None
        if operand is not None and operand.is_floating_point() and devices.runs_cpp(operand.device):
            node.target = _REPLACEMENTS[node.target]
