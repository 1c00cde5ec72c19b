"""Which of a user's code and global data a checkpoint compares: all that a run can reach."""

import argparse
import collections
import enum
import numbers
import os
import re
import sys
import types
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, jit, nn

from torchmv.snapshot import inspection
from torchmv.snapshot.mentions import Lookup, mentions
from torchmv.snapshot.walk import Walk

#: The name of a setting has this word if it is reached through a global container or module.
GLOBAL = "global "
#: The name of a generator's seed ends with this.
SEED = "initial seed"
#: A global variable of one of these kinds is described whole, and under its own name.
CONSTANTS = (numbers.Number, str, tuple, Tensor, np.ndarray, nn.Module, types.FunctionType)

_LIBRARIES = frozenset({"torchmv", "torch", "numpy", "scipy", *sys.stdlib_module_names})
_NAMESPACES = (argparse.Namespace, types.SimpleNamespace)
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
# A larger seed is taken to come from the operating system, and to differ in each process.
_MAX_CHOSEN_SEED = 2**32
# An initial law and a domain need no base class, which would declare these methods.
_OF_PROTOCOLS = ("draw", "difference")


class Code(Protocol):
    """The members that a fingerprint gives to classes and functions, down to ``max_depth``."""

    max_depth: int

    def class_members(self, kind: type) -> dict[str, Any]: ...

    def global_members(self, function: types.FunctionType) -> dict[str, Any]: ...

    def with_other_members(self, value: Any, members: Mapping[Any, Any]) -> Mapping[Any, Any]: ...


class ReachedCode:
    """Describes the code that the `Walk` of ``settings`` finds, as a recording depends on it.

    Attributes:
        uncompared: the names of things that the code reads, but that have no description.
    """

    max_depth = 32

    def __init__(self, settings: Mapping[str, Any]) -> None:
        roots = [value for value in settings.values() if not isinstance(value, Tensor)]
        self._walk = Walk(roots, names=_OF_PROTOCOLS)
        self.uncompared = {"a file"} if self._walk.effects.may_read_files() else set()
        if not self._walk.names.isdisjoint(("environ", "getenv")):
            self.uncompared.add("the environment")

    def class_members(self, kind: type) -> dict[str, Any]:
        """The bases of a user's class, and its methods and attributes that a run can reach."""
        bases = [base for base in kind.__mro__ if not is_library(base)]
        definitions = [(base, name, value) for base in bases for name, value in vars(base).items()]
        if issubclass(kind, enum.Enum):  # Its private tables grow as flags are joined.
            definitions = [each for each in definitions if not each[1].startswith("_")]
        wanted = {name for _, name, value in definitions if self._is_reached(name, value)}
        wanted |= {"__call__", *inspection.entry_points(kind)}
        # The walk does not read an installed package, whose methods also name each other.
        pending = set(wanted)
        while pending:
            called = [plain(value) for _, name, value in definitions if name in pending]
            pending = {name for value in called for name in _attributes(value)} - wanted
            wanted |= pending
        members: dict[str, Any] = {}
        for base, name, value in definitions:
            if name in wanted:  # super() reaches an overridden method.
                members[f"{name} of {base.__name__}" if name in members else name] = plain(value)
        inherited = [each.__name__ for base in bases for each in base.__bases__ if is_library(each)]
        return ({"base class": ", ".join(inherited)} if bases else {}) | members

    def global_members(self, function: types.FunctionType) -> dict[str, Any]:
        """What a function reads from global variables: of ``args.rate``, only that attribute."""
        code, variables = mentions(function.__code__), function.__globals__
        found = {name: variables[name] for name in sorted(code.variables & variables.keys())}
        members = {name: value for name, value in found.items() if isinstance(value, CONSTANTS)}
        if not self._walk.is_users(_package(function)):
            return members
        lookups = [each for each in code.lookups if each[0] in found.keys() - members.keys()]
        read = [_resolved(variables, lookup) for lookup in sorted(lookups, key=repr)]
        for name, value in [*read, *inspection.imports(function, sorted(code.imports))]:
            if isinstance(value, _NAMESPACES) and self._knows_all_names():
                value = self._named(vars(value), name)  # Such options as --resume are not read.
            if self._can_compare(name, value):
                members[f"{GLOBAL}{name}"] = value
        return members

    def with_other_members(self, value: Any, members: Mapping[Any, Any]) -> Mapping[Any, Any]:
        """``members``, with what else decides the behaviour of ``value``."""
        if isinstance(value, enum.Enum):
            return {"value": value.value, **self.class_members(type(value))}
        if isinstance(value, type):
            return self.class_members(value) if self._walk.is_users(_package(value)) else members
        if isinstance(value, types.ModuleType):
            is_users = self._walk.is_users(_package(value))
            return self._named(vars(value), value.__name__) if is_users else members
        if isinstance(value, types.FunctionType):
            return {**members, **self._named(vars(value), value.__name__)}
        if isinstance(value, jit.ScriptFunction):
            return {"code": value.code}
        if _package(type(value)) == "pandas" and hasattr(value, "to_numpy"):
            labels = {name: getattr(value, name, ()) for name in ("index", "columns")}
            return {"values": value.to_numpy(), **{k: np.asarray(v) for k, v in labels.items()}}
        if isinstance(value, nn.Module):
            return {**members, **self._of_module(value)}
        if isinstance(value, Mapping | list | tuple | set | frozenset | collections.deque):
            return self._of_container(value, members)
        return {**members, **_beyond_attributes(value)}

    def _knows_all_names(self) -> bool:
        """Whether no code can read an attribute unnoticed, by `getattr` or in another library."""
        return not (self._walk.reflects or self._walk.incomplete)

    def _is_reached(self, name: str, value: Any) -> bool:
        unnamed = self._walk.reflects and not name.startswith("_")
        return name in self._walk.names or unnamed or self._walk.has_reached(value)

    def _named(self, attributes: Mapping[str, Any], owner: str) -> dict[str, Any]:
        names = sorted(name for name in self._walk.names & attributes.keys() if name[:2] != "__")
        return {k: attributes[k] for k in names if self._can_compare(f"{owner}.{k}", attributes[k])}

    def _of_module(self, module: nn.Module) -> dict[str, Any]:
        """A module's hooks, and its mode if that matters, as it does for dropout."""
        tables = (vars(module).get(key) or {} for key in ("_forward_pre_hooks", "_forward_hooks"))
        hooks = [hook for table in tables for hook in table.values()]
        members: dict[str, Any] = {"hooks": hooks} if hooks else {}
        if "training" in self._walk.names or "training" in _attributes(type(module).forward):
            members["training"] = module.training
        return members

    def _of_container(self, container: Any, members: Mapping[Any, Any]) -> Mapping[Any, Any]:
        """The items of a container, and the methods and attributes that a user's subclass adds."""
        if isinstance(container, collections.deque):
            members = dict(enumerate(container))
        elif isinstance(container, set | frozenset) and has_address(repr(container)):
            self.uncompared.add("a set of objects")
        elif isinstance(container, Mapping):
            members = _by_stable_names(members)
        if isinstance(container, collections.defaultdict):
            members = {**members, "default_factory": container.default_factory}
        if self._walk.is_users(_package(kind := type(container))):
            added = self.class_members(kind) | self._named(getattr(container, "__dict__", {}), "")
            added["fields"] = getattr(kind, "_fields", ())
            members = {**members, **{f"attribute {name}": value for name, value in added.items()}}
        return members

    def _can_compare(self, name: str, value: Any) -> bool:
        """Whether to describe a global value. An object of an unknown library is noted instead."""
        if isinstance(value, types.ModuleType):
            return self._walk.is_users(_package(value))
        if inspection.is_machinery(value) and not isinstance(value, os.PathLike):
            return False
        package = _package(type(value))
        known = package in _LIBRARIES or package == "pandas" or self._walk.is_users(package)
        if known or isinstance(value, Mapping | type | nn.Module):
            return True
        self.uncompared.add(name)
        return False


def is_library(definition: Any) -> bool:
    """Whether a class or a function is described by its name, so that an upgrade may change it."""
    return _package(definition) in _LIBRARIES


def plain(member: Any) -> Any:
    """The function behind a property, a static method or a class method; else ``member``."""
    return getattr(member, "fget", None) or getattr(member, "__func__", member)


def has_address(text: str) -> bool:
    return _ADDRESS.search(text) is not None


def without_addresses(text: str) -> str:
    """The text of some objects without their places in memory, which differ in each process."""
    return _ADDRESS.sub("", text)


def _by_stable_names(entries: Mapping[Any, Any]) -> dict[Any, Any]:
    """The entries with the same names and order in each process, also if they came from a set."""
    named = {
        f"{index} {without_addresses(str(key))}" if has_address(str(key)) else key: value
        for index, (key, value) in enumerate(entries.items())
    }
    return dict(sorted(named.items(), key=lambda entry: str(entry[0])))


def _beyond_attributes(value: Any) -> dict[str, Any]:
    """What an object holds outside its ``__dict__``: slots, a mask, an owner or a seed."""
    if isinstance(value, np.ma.MaskedArray):
        return {"mask": np.ma.getmaskarray(value)}
    if isinstance(value, types.BuiltinMethodType):
        owner = value.__self__
        return {"self": owner} if isinstance(owner, Tensor | np.ndarray | dict | list) else {}
    if isinstance(value, torch.Generator):
        return _chosen(value.initial_seed())
    if isinstance(value, np.random.Generator):
        return _chosen(getattr(value.bit_generator.seed_seq, "entropy", None))
    kind: Any = type(value)
    slots = () if is_library(kind) else inspection.slots(kind)
    return {name: getattr(value, name, None) for name in slots}


def _chosen(seed: Any) -> dict[str, Any]:
    is_chosen = isinstance(seed, numbers.Integral) and int(seed) < _MAX_CHOSEN_SEED
    return {SEED: seed} if is_chosen else {}


def _package(definition: Any) -> str:
    is_module = isinstance(definition, types.ModuleType)
    return str(definition.__name__ if is_module else definition.__module__).partition(".")[0]


def _attributes(value: Any) -> Iterable[str]:
    return mentions(value.__code__).attributes if isinstance(value, types.FunctionType) else ()


def _resolved(variables: Mapping[str, Any], lookup: Lookup) -> tuple[str, Any]:
    """The name and the value of what ``lookup`` reads, as far as no code has to run for that."""
    name = str(lookup[0])
    value = variables[name]
    for selection in lookup[1:]:
        key = selection if isinstance(selection, str) else selection[0]
        # Some mappings, such as Hydra's configs, give their entries as attributes too.
        is_entry = isinstance(selection, tuple) or not hasattr(type(value), key)
        if isinstance(value, Mapping) and is_entry and key in value:
            value = value[key]
        elif isinstance(selection, str) and _has_data(value, key):
            value = vars(value)[key]
        else:
            break
        name = f"{name}.{key}"
    return name, value


def _has_data(owner: Any, key: str) -> bool:
    """Whether ``key`` is an attribute that can be described without the rest of its ``owner``."""
    if key not in getattr(owner, "__dict__", ()):
        return False
    if isinstance(owner, types.ModuleType):
        return not inspection.is_library(_package(owner))
    return not (isinstance(owner, type) and hasattr(vars(owner)[key], "__get__"))
