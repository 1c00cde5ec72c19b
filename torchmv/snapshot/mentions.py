"""The names in a function's byte code, sorted by how the code uses them."""

import dis
import functools
import itertools
import types
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

#: A variable with its attributes and constant subscripts: `a.b["c"]` is ("a", "b", ("c",)).
Lookup = tuple[str | tuple[str], ...]

_GLOBAL = {"LOAD_GLOBAL", "STORE_GLOBAL", "DELETE_GLOBAL", "LOAD_NAME"}
_IMPORT = {"IMPORT_NAME", "IMPORT_FROM"}
# Called without a seed, each of these takes one from the operating system.
_SELF_SEEDING = {"default_rng", "RandomState", "Random", "SystemRandom", "SeedSequence", "PCG64"}


@dataclass(frozen=True)
class Mentions:
    """What a function and the functions within it mention.

    Attributes:
        variables: the global variables and the builtins.
        attributes: the names after a dot.
        imports: the names in import statements.
        strings: the constants that could be names, as for `getattr`.
        lookups: what the code reads from global variables and from its closure.
        self_seeding: whether it makes a random generator without a seed.
    """

    variables: frozenset[str]
    attributes: frozenset[str]
    imports: frozenset[str]
    strings: frozenset[str]
    lookups: frozenset[Lookup]
    self_seeding: bool

    @functools.cached_property
    def names(self) -> frozenset[str]:
        return self.variables | self.attributes | self.imports

    def __or__(self, other: "Mentions") -> "Mentions":
        return Mentions(*(getattr(self, f.name) | getattr(other, f.name) for f in fields(self)))


@functools.lru_cache(maxsize=4096)
def mentions(code: types.CodeType) -> Mentions:
    ops = [op for op in dis.get_instructions(code) if op.opname != "EXTENDED_ARG"]
    named = [op for op in ops if op.opcode in dis.hasname]
    found = Mentions(
        variables=frozenset(op.argval for op in named if op.opname in _GLOBAL),
        attributes=frozenset(op.argval for op in named if op.opname not in _GLOBAL | _IMPORT),
        imports=frozenset(op.argval for op in named if op.opname in _IMPORT),
        strings=frozenset(c for c in code.co_consts if isinstance(c, str) and c.isidentifier()),
        lookups=frozenset(_lookups(ops)),
        self_seeding=_seeds_itself(ops),
    )
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            found |= mentions(inner)
    return found


def _lookups(ops: Sequence[dis.Instruction]) -> Iterator[Lookup]:
    for start, op in enumerate(ops):
        if op.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF"):
            yield (op.argval, *_selections(ops, start + 1))


def _selections(ops: Sequence[dis.Instruction], at: int) -> Iterator[str | tuple[str]]:
    """The attributes and constant subscripts that the instructions from ``at`` on select."""
    while at + 1 < len(ops):
        op, following = ops[at], ops[at + 1]
        subscripts = following.opname == "BINARY_SUBSCR" or following.argrepr == "[]"
        if op.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            yield op.argval
            at += 1
        elif op.opname == "LOAD_CONST" and isinstance(op.argval, str) and subscripts:
            yield (op.argval,)
            at += 2
        else:
            return


def _seeds_itself(ops: Sequence[dis.Instruction]) -> bool:
    steps = (op for op in ops if op.opcode not in dis.hasconst and op.opname != "PUSH_NULL")
    return any(
        load.argval in _SELF_SEEDING and "CALL" in call.opname and call.arg == 0
        for load, call in itertools.pairwise(steps)
    )
