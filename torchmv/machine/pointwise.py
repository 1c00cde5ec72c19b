"""ATen's elementwise operations as formulas, which take ATen's arguments as terms."""

import math
from collections.abc import Callable
from typing import Any

from torchmv.machine.terms import Term, Unsupported


def _power(x: Term, exponent: Term) -> Term:
    """PyTorch takes these exponents by products and roots too."""
    match exponent.data if exponent.op == "number" else None:
        case 0:
            return x.terms.number(1)
        case 1:
            return x
        case 0.5:
            return x("sqrt")
        case -0.5 | -1 | -2 as negative:
            return 1 / _power(x, x.terms.number(-negative))
        case 2 | 3 | 4 | 5 | 6 | 7 | 8 as whole:
            half = _power(x, x.terms.number(whole // 2))
            return half * half * x if whole % 2 else half * half
    return x("pow", exponent)


def power_by_tensor(x: Term, exponent: Term) -> Term:
    """With a tensor as the exponent, PyTorch follows C's ``pow``, also at −0, −∞ and overflow."""
    match exponent.data if exponent.op == "number" else None:
        case 0.5:
            return x("eq", -math.inf)("where", math.inf, x("sqrt") + 0)
        case -0.5:
            return 1 / power_by_tensor(x, x.terms.number(0.5))
        case -2:
            return (1 / x) * (1 / x)
    return _power(x, exponent)


def _divide(a: Term, b: Term, rounding_mode: str | None = None) -> Term:
    if rounding_mode is not None:
        raise Unsupported("It divides with rounding.")
    return a / b


def _remainder(a: Term, b: Term) -> Term:
    rest = a("fmod", b)
    return (rest("ne", 0) * rest("lt", 0)("ne", b("lt", 0)))("where", rest + b, rest)


def _clamp(x: Term, low: Term | float | None = None, high: Term | float | None = None) -> Term:
    """A tie gives the second operand of "max" or "min", so a zero keeps its sign."""
    x = x if low is None else x.terms.apply("max", low, x)
    return x if high is None else x.terms.apply("min", high, x)


def _sigmoid(x: Term) -> Term:
    return 1 / (1 + (-x)("exp"))


def _sign(x: Term) -> Term:
    return (-x)("lt", 0) - x("lt", 0)


def _softplus(x: Term, beta: Any = 1, threshold: Any = 20) -> Term:
    is_linear = x.terms.apply("lt", threshold, x * beta)
    return is_linear("where", x, (x * beta)("exp")("log1p") / beta)


def _gelu(x: Term, approximate: str = "none") -> Term:
    if approximate == "tanh":
        return 0.5 * x * (1 + (math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x))("tanh"))
    return 0.5 * x * (1 + (x * math.sqrt(0.5))("erf"))


def _elu(x: Term, alpha: Any = 1, scale: Any = 1, input_scale: Any = 1) -> Term:
    return x("le", 0)("where", (x * input_scale)("expm1") * alpha, x) * scale


_UNARY = "neg abs sqrt exp log sin cos tan tanh sinh cosh asin acos atan expm1 log1p erf floor ceil"
_LOGIC: dict[str, Callable[..., Term]] = {
    "not": lambda a: a("eq", 0),
    "and": lambda a, b: a("ne", 0) * b("ne", 0),
    "or": lambda a, b: a("ne", 0)("max", b("ne", 0)),
    "xor": lambda a, b: a("ne", 0)("ne", b("ne", 0)),
}

#: These give flags, whatever they take.
FLAGS: dict[str, Callable[..., Term]] = {
    **{name: lambda a, b, name=name: a(name, b) for name in ("lt", "le", "eq", "ne")},
    **{f"{kind}_{name}": f for name, f in _LOGIC.items() for kind in ("logical", "bitwise")},
    "gt": lambda a, b: b("lt", a),
    "ge": lambda a, b: b("le", a),
    "isnan": lambda a: a("ne", a),
    "isinf": lambda a: a("abs")("eq", math.inf),
}
#: These keep whole numbers whole.
EXACT: dict[str, Callable[..., Term]] = {
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "where": lambda flag, a, b: flag("where", a, b),
    "masked_fill": lambda x, flag, value: flag("where", value, x),
}
RULES: dict[str, Callable[..., Term]] = {
    **FLAGS,
    **EXACT,
    **{name: lambda x, name=name: x(name) for name in (*_UNARY.split(), "trunc")},
    **{name: lambda a, b, name=name: a(name, b) for name in ("atan2", "fmod")},
    **dict.fromkeys(("maximum", "clamp_min"), lambda x, low: _clamp(x, low, None)),
    **dict.fromkeys(("minimum", "clamp_max"), lambda x, high: _clamp(x, None, high)),
    **dict.fromkeys(("sign", "sgn"), _sign),
    "round": lambda x: x("rint"),
    "div": _divide,
    "pow": _power,
    "remainder": _remainder,
    "clamp": _clamp,
    "hardtanh": lambda x, low=-1, high=1: _clamp(x, low, high),
    "relu": lambda x: _clamp(x, 0),
    "leaky_relu": lambda x, slope=0.01: x("le", 0)("where", x * slope, x),
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x("sqrt"),
    "sigmoid": _sigmoid,
    "silu": lambda x: x / (1 + (-x)("exp")),
    "softplus": _softplus,
    "gelu": _gelu,
    "elu": _elu,
    "addcmul": lambda x, a, b, value=1: x + value * a * b,
    "addcdiv": lambda x, a, b, value=1: x + value * a / b,
    # Forward mode takes the derivatives of activations through these.
    "tanh_backward": lambda slope, y: slope * (1 - y * y),
    "sigmoid_backward": lambda slope, y: slope * (1 - y) * y,
    "threshold_backward": lambda slope, x, threshold: x("le", threshold)("where", 0, slope),
}
