"""The settings of a run as text, so that a checkpoint can be compared without building anything."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import numbers
import os
import types
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchmv.schemes.stepper import CHECK_RESULTS, Stepper
from torchmv.series import Series
from torchmv.storage.reached_code import Code, ReachedCode, is_library, without_addresses

Lines = Iterator[tuple[str, str]]
Description = tuple[str, Mapping[Any, Any]]

_LONGEST_LIST = 64
# A sparse tensor with more places than this is described by its entries, in a text with this start.
_MOST_DENSE, SPARSE = 2**24, "sparse "
_MODULE_INTERNALS = frozenset(vars(nn.Module()))
# Objects of these modules change as a process runs, but do not affect its results.
_IGNORED_MODULES = frozenset({"_io", "_thread", "logging", "multiprocessing", "threading", "tqdm"})
_PLAIN = (type(None), numbers.Number, str)


@dataclasses.dataclass(frozen=True)
class Defaulted:
    """An argument of a torchmv class that has its default. An older file may lack it."""

    value: Any


class Private(Defaulted):
    """A private attribute of a stepper. The oldest files describe none."""


@dataclasses.dataclass(frozen=True)
class Text:
    """A setting that is described by this text alone."""

    text: str


def fingerprint(
    settings: Mapping[str, Any], without: Collection[type] = (), code: Code | None = None
) -> dict[str, str]:
    """One line of text for each number, tensor, class and function that ``settings`` reach.

    A user's function is described by its byte code, its closure and the global variables that it
    reads. A library's function is described by its name, so that a checkpoint survives an upgrade.

    Args:
        without: the kinds whose lines are left out. No other line changes.
        code: which of the user's code is described; by default all that the settings can reach.
    """
    code = code or ReachedCode(settings)
    return dict(
        line for k, value in settings.items() for line in _lines(k, value, {}, 0, without, code)
    )


def differences(first: Mapping[str, str], second: Mapping[str, str], form: str) -> str:
    """The first few settings that differ, each as ``form.format(name, one value, the other)``."""
    names = {name: None for name in {**second, **first} if first.get(name) != second.get(name)}
    # Another class has other attributes, which would only repeat the cause.
    causes = [name for name in names if name.rpartition(".")[0] not in names]
    shown = [form.format(k, first.get(k, "not set"), second.get(k, "not set")) for k in causes[:4]]
    return "; ".join(shown + [f"and {len(causes) - 4} more"] * (len(causes) > 4))


def digest(value: Tensor) -> str:
    """A hash of the dtype, the shape and the bytes of a tensor."""
    dense = value.detach().to_dense().cpu().resolve_conj().contiguous().view(-1)
    data = dense.view(torch.uint8).numpy() if dense.stride() == (1,) else repr(dense.tolist())
    kind = str(value.dtype).removeprefix("torch.")
    return f"{kind} {tuple(value.shape)} #{short_hash(data)}"


def short_hash(data: Any) -> str:
    """64 bits of the SHA-256 of a text or a buffer."""
    raw = data.encode(errors="backslashreplace") if isinstance(data, str) else data
    return hashlib.sha256(raw).hexdigest()[:16]


def _lines(
    name: str,
    value: Any,
    seen: dict[int, tuple[str, Any]],
    depth: int,
    without: Collection[type],
    code: Code,
) -> Lines:
    if isinstance(value, Defaulted):
        if type(value) not in without:  # With a copy of `seen`, no other line can refer to these.
            yield from _lines(name, value.value, dict(seen), depth, without, code)
        return
    if id(value) in seen:
        yield name, f"the same as {seen[id(value)][0]}"
        return
    text: str = type(value).__name__
    members: Mapping[Any, Any] = {}
    if depth < code.max_depth:
        with contextlib.suppress(Exception):  # An object that cannot be inspected stops no run.
            text, members = _describe(value, code)
            members = code.with_other_members(value, members)
    if members and not isinstance(value, tuple):  # Python may or may not share equal tuples.
        seen[id(value)] = name, value
    lines = [
        line
        for key, member in members.items()
        for line in _lines(f"{name}.{key}", member, seen, depth + 1, without, code)
    ]
    if sum(not isinstance(member, Defaulted) for member in members.values()) > _LONGEST_LIST:
        text, lines = f"{text} #{short_hash(repr(sorted(lines)))}", []
    yield name, text
    yield from lines


def _describe(value: Any, code: Code) -> Description:
    """A text for ``value``, and its members by name."""
    match value:
        case Text():
            return value.text, {}
        case bool():
            return repr(value), {}
        case numbers.Real():
            return _describe_number(value), {}
        case Tensor() if value.layout is not torch.strided and value.numel() > _MOST_DENSE:
            listed = value.detach().to_sparse_coo().coalesce()
            entries = digest(listed.indices()) + digest(listed.values())
            return f"{SPARSE}{tuple(value.shape)} #{short_hash(entries)}", {}
        case Tensor():
            return (f"tensor({value.tolist()!r})" if value.numel() == 1 else digest(value)), {}
        case np.ndarray():
            data = repr(value.tolist()) if value.dtype.hasobject else value.tobytes()
            return f"{value.dtype} {value.shape} #{short_hash(data)}", {}
        case list() | tuple():
            return f"{len(value)} items", dict(enumerate(value))
        case set() | frozenset():
            return _describe_set(value), {}
        case torch.device():
            return "a device", {}
        case type() | types.ModuleType() | types.BuiltinFunctionType() | np.ufunc():
            return value.__name__, {}
        case functools.partial():
            return "partial", {"func": value.func, "args": value.args, **value.keywords}
        case types.MethodType():
            return "method", {"function": value.__func__, "self": value.__self__}
        case types.FunctionType():
            return _describe_function(value, code)
        case Mapping():
            return f"{len(value)} items", value
        case os.PathLike():
            return repr(os.fspath(value)), {}
    return _describe_object(value, code)


def _describe_set(value: Collection[Any]) -> str:
    return repr(sorted(without_addresses(repr(each)) for each in value))


def _describe_number(value: Any) -> str:
    if isinstance(value, numbers.Integral):
        return repr(int(value))
    number = float(value)
    return repr(int(value) if number.is_integer() and abs(number) < 2**53 else number)


def _describe_object(value: Any, code: Code) -> Description:
    kind: Any = type(value)
    if kind.__module__.partition(".")[0] in _IGNORED_MODULES:
        return kind.__name__, {}
    members = dict(getattr(value, "__dict__", {}))
    members.update({key: getattr(value, key, None) for key in getattr(kind, "__slots__", ())})
    if isinstance(value, nn.Module):
        members = {key: member for key, member in members.items() if key not in _MODULE_INTERNALS}
        if isinstance(value, Stepper):
            members = {
                key: Private(member) if key[0] == "_" else member
                for key, member in members.items()
                if key not in CHECK_RESULTS
            }
        members.update(value.named_parameters(recurse=False))
        members.update(value.named_buffers(recurse=False))
        members.update(value.named_children())
        if isinstance(value, Series):  # It follows from the times, and older files lack it.
            members.pop("rounding_bits", None)
    elif not members and is_library(kind) and " at 0x" not in repr(value):
        return repr(value), {}
    ours = [vars(base) for base in kind.__mro__ if base.__module__.startswith("torchmv.")]
    for name, default in (pair for each in ours for pair in _defaults(each.get("__init__"))):
        if isinstance(member := members.get(name, Defaulted), _PLAIN) and member == default:
            members[name] = Defaulted(member)
    return kind.__name__, {**code.class_members(kind), **members}


@functools.lru_cache(maxsize=256)
def _defaults(constructor: Callable[..., None] | None) -> list[tuple[str, Any]]:
    """The arguments that have a plain default."""
    parameters = inspect.signature(constructor).parameters if constructor else {}
    return [(k, p.default) for k, p in parameters.items() if isinstance(p.default, _PLAIN)]


def _describe_function(value: types.FunctionType, code: Code) -> Description:
    members = {"defaults": value.__defaults__} if value.__defaults__ else {}
    members.update(value.__kwdefaults__ or {})
    for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a name that is not assigned yet
            members[name] = cell.cell_contents
    if is_library(value):
        return value.__name__, members
    return f"code #{short_hash(_byte_code(value.__code__))}", members | code.global_members(value)


def _byte_code(code: types.CodeType) -> str:
    """What the code does, without its place in a file or its comments."""
    constants = [
        _byte_code(each) if isinstance(each, types.CodeType) else _describe_constant(each)
        for each in code.co_consts
    ]
    return repr((code.co_code, code.co_names, constants))


def _describe_constant(constant: Any) -> str:
    return _describe_set(constant) if isinstance(constant, frozenset) else repr(constant)
