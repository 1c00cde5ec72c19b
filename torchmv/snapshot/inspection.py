"""What can be told about a class, a package or a function without running it."""

import collections
import datetime
import decimal
import functools
import inspect
import itertools
import re
import sys
import threading
import types
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import nn

# Objects of these modules change as a process runs, but have no effect on a model's values.
_MACHINERY = (
    *("_io", "asyncio", "concurrent", "logging", "multiprocessing", "pathlib"),
    *("threading", "typing", "matplotlib", "tensorboard", "tqdm", "_pytest"),
    *("os", "torch._dynamo", "torch._ops", "torch.distributed", "torch.utils.tensorboard"),
    *("torchmv.measure.empirical", "torchmv.parallel.measure", "torchmv.checks.probe"),
    "torchmv.solver.model_checks",
)
_MACHINERY_PREFIXES = tuple(f"{name}." for name in _MACHINERY)
_FIELD_OF_A_NAMED_TUPLE = type(vars(collections.namedtuple("Tuple", "field"))["field"])
_IMMUTABLE = (
    *(np.generic, np.dtype, np.ufunc, np.finfo, torch.dtype, torch.device, torch.finfo),
    *(datetime.date, datetime.timedelta, decimal.Decimal, re.Pattern, types.EllipsisType),
    *(types.MemberDescriptorType, types.GetSetDescriptorType, types.MethodDescriptorType),
    *(types.WrapperDescriptorType, type(threading.Lock()), type(threading.RLock())),
    _FIELD_OF_A_NAMED_TUPLE,
)
# These keep their state in their objects and in the global random generators.
CORE = frozenset({"torch", "torchmv", "numpy", *sys.stdlib_module_names})


def is_machinery(value: object) -> bool:
    """Whether an object is a logger, a thread or the like, which a snapshot leaves out."""
    return f"{type(value).__module__}.".startswith(_MACHINERY_PREFIXES)


def is_shared_value(value: object) -> bool:
    """Whether an object carries a value between threads or processes, as an event does."""
    kind = type(value)
    shares = kind.__module__.rpartition(".")[2] in ("sharedctypes", "managers", "shared_memory")
    return shares or kind.__name__ in ("Event", "Future")


def imports(function: types.FunctionType, names: Collection[str]) -> list[tuple[str, Any]]:
    """The modules that a function may import by these ``names``, relatively too."""
    parts = str(function.__globals__.get("__package__") or "").split(".")
    packages = [".".join(parts[:count]) for count in range(1, len(parts) + 1) if parts[0]]
    relative = (f"{package}.{name}".rstrip(".") for package in packages for name in names)
    return [(key, sys.modules[key]) for key in (*names, *relative) if key in sys.modules]


def hides_state(value: object) -> bool:
    """Whether an object can change while its attributes stay as they are."""
    kind: Any = type(value)
    if isinstance(value, _IMMUTABLE):
        return False
    has_attributes = hasattr(value, "__dict__") or hasattr(kind, "__slots__")
    return not has_attributes or _is_extension(kind) or hasattr(kind, "cache_clear")


def is_unbuilt(module: nn.Module) -> bool:
    """Whether a module is lazy and has not been called yet."""
    if not isinstance(module, nn.modules.lazy.LazyModuleMixin):
        return False
    tensors = itertools.chain(module.parameters(False), module.buffers(False))
    return any(map(nn.parameter.is_lazy, tensors))


def package_of(kind: type) -> str:
    """The top-level package that defines a class."""
    return str(kind.__module__).partition(".")[0]


@functools.cache
def is_library(package: str) -> bool:
    """Whether a package belongs to Python or is installed, so that its code is not read."""
    if package in CORE:
        return True
    file = str(getattr(sys.modules.get(package), "__file__", ""))
    return package != "__main__" and ("site-packages" in file or "dist-packages" in file)


@functools.lru_cache(maxsize=1024)
def _is_extension(kind: type) -> bool:
    """Whether a class has a base in a compiled library, which may keep state of its own."""
    modules = [str(base.__module__) for base in kind.__mro__]
    files = [str(getattr(sys.modules.get(name), "__file__", "")) for name in modules]
    return "pybind11_builtins" in modules or any(file.endswith((".so", ".pyd")) for file in files)


@functools.lru_cache(maxsize=1024)
def slots(kind: type) -> tuple[str, ...]:
    """The names of the slots of a class and of its bases."""
    declaring = [base for base in kind.__mro__ if "__slots__" in vars(base)]
    members = [member for base in declaring for member in vars(base).items()]
    return tuple(key for key, member in members if isinstance(member, types.MemberDescriptorType))


@functools.lru_cache(maxsize=1024)
def entry_points(kind: type) -> frozenset[str]:
    """The names by which torchmv and PyTorch reach into an object of this class.

    They are all that its bases in torchmv define or annotate, so a new method needs no list. An
    optional one, such as ``common_diffusion``, is declared by its annotation.
    """
    ours = [base for base in kind.__mro__ if package_of(base) == "torchmv"]
    declared = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    names = {name for name in declared if not name.startswith("__")}
    return frozenset(names | {"forward"} if issubclass(kind, nn.Module) else names)
