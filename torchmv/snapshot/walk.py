"""Finding the state that some code can reach.

The walk follows containers, closures and the attributes of objects, to any depth. In the user's own
classes, modules and global variables it follows the entry points of each class, and then the names
that the reached code mentions. So a model may hold a data set or a trainer that its coefficients
never use. The code of libraries is not read: PyTorch, NumPy and Python are taken to keep their
state in their objects and in the global random generators, and any other library makes the
snapshot incomplete.
"""

import array
import collections
import functools
import gc
import operator
import os
import random
import types
import weakref
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor, jit, nn

from torchmv import _torch
from torchmv.snapshot import inspection, records
from torchmv.snapshot.generators import generator_record, iterator_record
from torchmv.snapshot.mentions import Mentions, mentions
from torchmv.snapshot.records import Attribute, Bindings, Record
from torchmv.snapshot.side_effects import SideEffects

_PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes, range, slice, np.float64})
# Following an item of a container takes about as long as copying this many numbers.
_ITEM = 2**8
# With one of these builtins or other names, code can reach attributes that it does not name.
_REFLECTING_BUILTINS = {"getattr", "setattr", "vars"}
_REFLECTING = {"__dict__", "asdict", "astuple", "attrgetter"}
_NOT_PART_OF_A_CALL = {"__init__", "__post_init__", "__repr__", "__getstate__", "__setstate__"}
_MODULE_TABLES = ("_parameters", "_buffers", "_modules", "_forward_hooks", "_forward_pre_hooks")
_MODULE_INTERNALS = frozenset(vars(nn.Module()))


class Walk:
    """The records of all that ``roots`` reach. `Snapshot` describes the other arguments.

    Args:
        names: further attributes to follow in every object.

    Attributes:
        names: those, and all that the reached code mentions.
        reflects: whether that code can reach attributes that it does not name.
    """

    def __init__(
        self,
        roots: Sequence[Any],
        besides: object = None,
        earlier: Mapping[int, Record] | None = None,
        most: int | None = None,
        names: Collection[str] = (),
    ) -> None:
        self.records: list[Record] = []
        self.contents: dict[int, Record] = {}
        self.tensors: list[Tensor] = []
        self.modules: list[nn.Module] = []
        self.scripts: list[Any] = []
        self.unreadable: str | None = None
        self.incomplete = False
        self.effects = SideEffects()
        self.names = set(names)
        self.reflects = False
        self._earlier = earlier or {}
        self._most = most
        self._seen: dict[int, Any] = {id(besides): besides}
        self._classes: set[type] = set()
        self._unnamed: list[tuple[str, dict[str, Any]]] = []
        self._python_modules: list[types.ModuleType] = []
        # The package of a model is the user's, even if it is installed like a library.
        owners = [m for root in roots if isinstance(root, nn.Module) for m in root.modules()]
        self._own = {inspection.package_of(type(owner)) for owner in owners} - {"torch", "torchmv"}
        self._pending = [(type(root).__name__, root) for root in roots]
        for table in _torch.global_module_hooks():
            self.records.append(Bindings("the hooks of all modules", table))
            self._follow("a hook of all modules", table)
        self._visit_pending()
        for module in self._python_modules:
            self.records.append(Bindings(module.__name__, vars(module), self._named_in(module)))
        if not self.names.isdisjoint(("environ", "getenv")):
            self.records.append(Bindings("os.environ", os.environ))

    def has_reached(self, value: object) -> bool:
        return id(value) in self._seen and value is not None

    def is_users(self, package: str) -> bool:
        """Whether the walk reads the code of this package."""
        return package in self._own or not inspection.is_library(package)

    def _entry_points(self, kind: type) -> frozenset[str]:
        return inspection.entry_points(kind)

    def _mentions(self, code: types.CodeType) -> Mentions:
        return mentions(code)

    def _constructors(self, name: str, kind: type) -> list[Any]:
        """The user's code that runs if a class is called, as when a drift builds its kernel."""
        # `super()` and a model that names its own class do not call it.
        if name == "__class__" or "drift" in inspection.entry_points(kind):
            return []
        bases = [base for base in kind.__mro__ if self.is_users(inspection.package_of(base))]
        return [vars(base).get(key) for base in bases for key in ("__init__", "__post_init__")]

    def _visit_pending(self) -> None:
        while self._pending:
            while self._pending:
                name, value = self._pending.pop()
                if type(value) not in _PLAIN and id(value) not in self._seen:
                    self._seen[id(value)] = value
                    known = len(self._pending)
                    self._visit(name, value)
                    self._sort_pending(known)
            self._follow_named()
            self._sort_pending(0)

    def _too_large(self, size: int) -> bool:
        """Whether to skip an object of this size, which makes the snapshot incomplete."""
        large = self._most is not None and size > self._most
        self.incomplete |= large
        return large

    def _sort_pending(self, first: int) -> None:
        """Sort by name, since checkpoints need the same order in every process, unlike a set's."""
        self._pending[first:] = sorted(self._pending[first:], key=operator.itemgetter(0))

    def _named_in(self, module: types.ModuleType) -> set[str]:
        if not self.reflects:
            return self.names
        return self.names | {key for key in vars(module) if not key.startswith("__")}

    def _follow_named(self) -> None:
        """Follow the attributes that the code found so far can reach."""
        for name, attributes in self._unnamed:
            for key in [key for key in attributes if self.reflects or key in self.names]:
                self._pending.append((f"{name}.{key}", attributes.pop(key)))
        for module in self._python_modules:
            for key in self._named_in(module) & vars(module).keys():
                if id(value := vars(module)[key]) not in self._seen and type(value) not in _PLAIN:
                    self._pending.append((f"{module.__name__}.{key}", value))

    def _follow(self, name: str, entries: Mapping[Any, Any]) -> None:
        followed = ((key, value) for key, value in entries.items() if type(value) not in _PLAIN)
        self._pending += [(f"{name}.{key}" if name else key, value) for key, value in followed]

    def _visit(self, name: str, value: Any) -> None:
        if not hasattr(value, "__class__"):  # `isinstance` fails on it, as in NumPy's open archive.
            self.incomplete = True
            return
        if isinstance(value, jit.ScriptModule | jit.ScriptFunction):
            self.scripts.append(value)
            self.incomplete |= isinstance(value, jit.ScriptModule)
        if isinstance(value, Tensor):
            self.tensors.append(value)
            if not nn.parameter.is_lazy(value):
                copied = functools.partial(records.TensorContents, most=self._most)
                self._keep_contents(name, value, copied)
                self.records.append(Bindings(f"{name}.__dict__", vars(value)))
                self._unnamed += [(name, dict(vars(value)))] * bool(vars(value))
        elif isinstance(value, np.ndarray | np.void | array.array | bytearray):
            self._visit_array(name, value)
        elif isinstance(value, types.FunctionType):
            self._visit_function(value)
        elif isinstance(value, types.ModuleType):
            if self.is_users(package := value.__name__.partition(".")[0]):
                self._python_modules.append(value)
                self.effects.note_definitions(vars(value))
            else:
                self._note_library(package, value.__name__)
        elif isinstance(value, type):
            self._visit_class(value)
            self._pending += [(name, each) for each in self._constructors(name, value)]
        elif (generator := generator_record(name, value)) is not None:
            self.records.append(generator)
        elif inspection.is_machinery(value):
            self.incomplete |= inspection.is_shared_value(value)
            self.effects.note_machinery(value)
        else:
            self.incomplete |= not self._visit_members(name, value) and inspection.hides_state(
                value
            )
            self._visit_attributes(name, value)

    def _keep_contents(self, name: str, value: Any, kind: Any) -> None:
        known = self._earlier.get(id(value))
        self.contents[id(value)] = record = kind(name, value) if known is None else known.renewed()
        self.records.append(record)

    def _visit_array(self, name: str, value: Any) -> None:
        values = value.base if isinstance(value, np.void) else np.asarray(value)
        if values is None or (values.dtype.hasobject and values.dtype.names):
            self.incomplete = True
        elif values.dtype.hasobject:
            self.records.append(records.Objects(name, values))
            self._follow(name, dict(enumerate(values.flat)))
        elif isinstance(value, np.memmap) and values.size > records.MOST_COPIED:
            self.incomplete = True
        elif self._too_large(values.size):
            self.records.append(records.Glimpse(name, values))
        else:
            self._keep_contents(name, values, records.ArrayContents)

    def _visit_container(self, name: str, value: Any) -> None:
        if self._too_large(len(value)):
            self.records.append(records.Glimpse(name, value))
        elif isinstance(value, dict):
            self.records.append(Bindings(name, value))
        elif not isinstance(value, tuple | frozenset):
            self.records.append(records.Items(name, value))
        if self._too_large(_ITEM * len(value)):
            return
        if isinstance(value, dict):
            self.effects.note_definitions(value)
            self._follow(name, value)
        elif not _PLAIN.issuperset(map(type, value)):
            self._follow(name, dict(enumerate(value)))

    def _visit_members(self, name: str, value: Any) -> bool:
        """Follow what a container or a wrapper holds. The result is False for anything else."""
        if isinstance(value, dict | list | tuple | set | frozenset | collections.deque):
            self._visit_container(name, value)
        elif isinstance(value, functools.partial):
            self._pending += [(name, part) for part in (value.func, value.args, value.keywords)]
        elif isinstance(value, property):
            self._pending += [(name, value.fget), (name, value.fset)]
        elif isinstance(value, Iterator | random.SystemRandom):
            if (position := iterator_record(name, value)) is not None:
                self.records.append(position)
            if not self.is_users(inspection.package_of(type(value))):
                self.unreadable = name
        elif isinstance(value, staticmethod | classmethod):
            self._pending.append((name, value.__func__))
        elif isinstance(value, types.MethodType):
            self._pending += [(name, value.__func__), (name, value.__self__)]
        elif isinstance(value, types.BuiltinMethodType | types.MethodWrapperType):
            self.effects.note_library(value.__name__)
            self._pending.append((name, value.__self__))
        elif isinstance(value, weakref.ref | types.MappingProxyType):
            held = [value()] if isinstance(value, weakref.ref) else gc.get_referents(value)
            self._pending += [(name, each) for each in held]
        else:
            return False
        return True

    def _visit_attributes(self, name: str, value: Any) -> None:
        kind: Any = type(value)
        self._visit_class(kind)
        for key in inspection.slots(kind):
            self.records.append(slot := Attribute(f"{name}.{key}", value, key))
            self._pending.append((slot.name, slot.value))
        if str(kind.__module__).startswith("pandas.core.internals"):  # These hold a table's arrays.
            self._pending += [(name, getattr(value, key, None)) for key in ("blocks", "values")]
        if not isinstance(attributes := getattr(value, "__dict__", None), dict):
            return
        if isinstance(value, nn.Module) and inspection.is_unbuilt(value):
            return  # The first call builds a lazy module, and that cannot be undone.
        self.records.append(Bindings(name, attributes))
        self.effects.note_definitions(attributes)
        if isinstance(value, nn.Module):
            self.modules.append(value)
            # A notebook that reloads a module gives its objects the new class.
            self.records.append(Attribute(f"{name}.__class__", value, "__class__"))
            for key in _MODULE_TABLES:
                if isinstance(table := attributes.get(key), dict):
                    self.records.append(Bindings(name, table))
                    self.effects.note_definitions(table)
                self._follow(name, dict(table.items()) if table else {})
            attributes = {k: v for k, v in attributes.items() if k not in _MODULE_INTERNALS}
        if any(self._reads_freely(base) for base in kind.__mro__):
            self._follow(name, attributes)
        else:
            unnamed = dict(attributes)
            called = self._entry_points(kind) & unnamed.keys()
            self._follow(name, {key: unnamed.pop(key) for key in called})
            self._unnamed.append((name, unnamed))

    def _reads_freely(self, kind: type) -> bool:
        """Whether a class has code that is not read, and so may use any attribute."""
        inert = kind in (object, nn.Module) or kind.__module__ in ("torchmv.model", "abc", "typing")
        return not inert and not self.is_users(inspection.package_of(kind))

    def _visit_class(self, kind: type) -> None:
        if kind in self._classes:
            return
        self._classes.add(kind)
        bases = [base for base in kind.__mro__ if self.is_users(inspection.package_of(base))]
        for base in set(kind.__mro__).difference(bases):
            self._note_library(inspection.package_of(base), f"{base.__module__} {base.__name__}")
        unread = [base for base in kind.__mro__ if bases and self._reads_freely(base)]
        inherited = {key for base in unread for key in vars(base)}
        inherited |= self._entry_points(kind)
        for base in bases:
            self.records.append(Bindings(base.__name__, base))
            self.effects.note_definitions(vars(base))
            if isinstance(fields := vars(base).get("__annotations__"), dict):
                self.effects.note_definitions(fields)
            members = {k: v for k, v in vars(base).items() if k not in _NOT_PART_OF_A_CALL}
            # Python calls the special methods, and a library those that override its own.
            special = {k for k, v in members.items() if k.startswith("__") and callable(v)}
            called = special | (inherited & members.keys())
            self._follow(base.__name__, {key: members.pop(key) for key in called})
            plain = {k: v for k, v in members.items() if not k.startswith("__")}
            self._unnamed.append((base.__name__, plain))

    def _visit_function(self, function: types.FunctionType) -> None:
        code, name = function.__code__, function.__name__
        cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
        variables = [Attribute(key, cell, "cell_contents") for key, cell in cells]
        package = str(function.__globals__.get("__name__")).partition(".")[0]
        if not self.is_users(package):  # It may be a decorator's wrapper of the user's code.
            self._note_library(package, name)
            core = package in inspection.CORE
            self.records += [] if core else variables
            self._pending += [(v.name, v.value) for v in variables if callable(v.value) or not core]
            return
        found = self._mentions(code)
        names = found.variables
        self.names |= found.names | found.strings
        self.reflects |= bool(_REFLECTING_BUILTINS & names or _REFLECTING & found.names)
        if found.self_seeding:
            self.unreadable = f"the unseeded generator in {name}"
        if not names.isdisjoint(("globals", "eval")):
            names |= {key for key in function.__globals__ if not key.startswith("__")}
        bindings = Bindings("", function.__globals__, names)
        self.effects.note_code(found, bindings.entries | {v.name: v.value for v in variables})
        self.records += [*variables, Attribute(name, function, "__code__")]
        self.records += [bindings, Bindings(name, vars(function))]
        self._pending += [(v.name, v.value) for v in variables]
        self.records.append(Attribute(f"{name}.__defaults__", function, "__defaults__"))
        self._pending += [(name, function.__defaults__), (name, function.__kwdefaults__)]
        self._pending += inspection.imports(function, found.imports)
        self._follow("", bindings.entries)
        self._follow(name, vars(function))

    def _note_library(self, package: str, name: str) -> None:
        """The code of a library is not read, so any but the well-known ones may hide a state."""
        self.effects.note_library(name)
        self.incomplete |= package not in inspection.CORE
