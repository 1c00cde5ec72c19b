"""Checking configured values against the annotations of whatever receives them."""

import inspect
import math
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from torchmv.cli.errors import ConfigError, unknown_key

_NAMES = {
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    str: "text",
    types.NoneType: "null",
}


class _Mismatch(Exception):
    """The value is not of the annotated type."""


def _checked(key: str, value: Any, annotation: Any) -> Any:
    """Convert `value` to the annotated type, such as 1e4 to 10000, or raise a ConfigError.

    Annotations that YAML cannot express are left to the receiver. NaN is never accepted.
    """
    try:
        if _holds_nan(value):
            raise _Mismatch
        return _convert(value, annotation)
    except _Mismatch:
        expected = _expectation(annotation) or "a number"
        kind = "the text " if isinstance(value, str) and "number" in expected else ""
        message = f"{key} must be {expected}, got {kind}{_spelled(value)}"
        entries = value if isinstance(value, list) else [value]
        if "text" in expected and any(type(each) in (int, float, bool) for each in entries):
            example = "['007']" if isinstance(value, list) else "'007'"
            message += (
                "; YAML reads a label such as 007, 1e3 or no as a number or a truth value, so "
                f'quote it, as in "{key}={example}"'
            )
        raise ConfigError(message) from None


def checked_arguments(
    prefix: str, target: Callable[..., Any], values: Mapping[str, Any], given: int = 0
) -> dict[str, Any]:
    """Check `values` as keyword arguments of `target`, after `given` positional ones."""
    annotations = keyword_annotations(target, given)
    if annotations is None:
        annotations = dict.fromkeys(values, Any)
    for name in values:
        if name not in annotations:
            raise unknown_key(f"{prefix}{name}", annotations)
    return {name: _checked(f"{prefix}{name}", values[name], annotations[name]) for name in values}


def keyword_annotations(
    target: Callable[..., Any], given: int = 0, *, complete: bool = True
) -> dict[str, Any] | None:
    """The type of each keyword argument of `target`.

    It is None if the list must be `complete` and `target` takes any keyword.
    """
    try:
        try:
            signature = inspect.signature(target, eval_str=True)
        except (NameError, AttributeError):  # an annotation that only a type checker can see
            signature = inspect.signature(target)
    except (ValueError, TypeError):  # a built-in without a signature
        return None
    parameters = list(signature.parameters.values())
    if complete and any(each.kind is each.VAR_KEYWORD for each in parameters):
        return None
    return {each.name: _annotation(each) for each in parameters[given:]}


def _annotation(parameter: inspect.Parameter) -> Any:
    if parameter.annotation is not parameter.empty and not isinstance(parameter.annotation, str):
        return parameter.annotation
    # An unannotated `sigma=1.5` may well take a list or None too, but not the text "1,5".
    if type(parameter.default) in (int, float):
        return int | float | Sequence[Any] | None
    return bool if type(parameter.default) is bool else Any


def union_members(annotation: Any) -> tuple[Any, ...]:
    """The members of a union, or () for any other annotation."""
    union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    return typing.get_args(annotation) if union else ()


def _convert(value: Any, annotation: Any) -> Any:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if isinstance(value, dict) and "_target_" in value:
        return value  # its type shows once it is built
    if union_members(annotation):
        return _convert_union(value, arguments)
    if origin is Literal:
        if any(type(value) is type(each) and value == each for each in arguments):
            return value
        raise _Mismatch
    if origin in (Sequence, list, tuple):
        if not isinstance(value, list):
            raise _Mismatch
        alike = set(arguments) - {...}
        element = alike.pop() if len(alike) == 1 else Any
        return [_convert(item, element) for item in value]
    if annotation is float and type(value) is int and abs(value) < 2**1023:
        return float(value)
    # Above 2**53 a float does not say which integer was meant.
    if annotation is int and type(value) is float and value.is_integer() and abs(value) <= 2**53:
        return int(value)
    expected = dict if origin in (Mapping, dict) else annotation
    if expected in (*_NAMES, dict) and type(value) is not expected:
        raise _Mismatch
    return value


def _convert_union(value: Any, members: Sequence[Any]) -> Any:
    if type(value) in members:
        return value
    known = [member for member in members if _expectation(member)]
    for member in known:
        try:
            return _convert(value, member)
        except _Mismatch:
            continue
    # In `float | Tensor` the tensor may be written as a list, but not as a word.
    numeric = int in known or float in known
    is_numeric_list = isinstance(value, list) and _is_numeric(value)
    if len(known) == len(members) or (numeric and not is_numeric_list):
        raise _Mismatch
    return value


def _is_numeric(value: Any) -> bool:
    return all(map(_is_numeric, value)) if isinstance(value, list) else type(value) in (int, float)


def _expectation(annotation: Any) -> str | None:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if union_members(annotation):
        members = [each for each in arguments if not (each is int and float in arguments)]
        return " or ".join(filter(None, map(_expectation, members)))
    if origin is Literal:
        return " or ".join(map(_spelled, arguments))
    if origin in (Sequence, list, tuple):
        element = _expectation(arguments[0]) if arguments else None
        return f"a list (each entry {element})" if element else "a list"
    if origin in (Mapping, dict) or annotation is dict:
        return "a mapping of keys to values"
    return _NAMES.get(annotation) if isinstance(annotation, type) else None


def _holds_nan(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_holds_nan, value))
    return isinstance(value, float) and math.isnan(value)


def _spelled(value: Any) -> str:
    """`value` as YAML writes it."""
    if value is None:
        return "null"
    return str(value).lower() if isinstance(value, bool) else repr(value)
