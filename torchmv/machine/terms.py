"""Formulas for one particle of one replica. Equal formulas are one object."""

from enum import IntEnum
from typing import Any

import numpy as np


class Unsupported(Exception):
    """The machine cannot run this step."""


class Level(IntEnum):
    """What the value of a term varies with, within a replica."""

    SCALAR = 0
    PARTICLE = 1
    PAIR = 2


class Term:
    """The operation ``op`` of the machine, or one of those in `Terms`, on the terms ``args``.

    Attributes:
        phase: how often all particles must have been visited before its value is known.
        depth: how many sums over pairs are nested in it.
    """

    __slots__ = ("args", "data", "depth", "level", "op", "phase", "terms")

    def __init__(self, terms: "Terms", op: str, args: tuple["Term", ...], data: Any) -> None:
        self.terms, self.op, self.args, self.data = terms, op, args, data
        self.level, self.phase, self.depth = Level.SCALAR, 0, 0

    def __call__(self, op: str, *others: "Term | float") -> "Term":
        """``op(self, *others)``."""
        return self.terms.apply(op, self, *others)

    def __add__(self, other: "Term | float") -> "Term":
        return self.terms.apply("add", self, other)

    def __sub__(self, other: "Term | float") -> "Term":
        return self.terms.apply("sub", self, other)

    def __mul__(self, other: "Term | float") -> "Term":
        return self.terms.apply("mul", self, other)

    def __truediv__(self, other: "Term | float") -> "Term":
        return self.terms.apply("div", self, other)

    def __rsub__(self, other: float) -> "Term":
        return self.terms.apply("sub", other, self)

    def __rtruediv__(self, other: float) -> "Term":
        return self.terms.apply("div", other, self)

    def __neg__(self) -> "Term":
        return self.terms.apply("neg", self)

    __radd__, __rmul__ = __add__, __mul__


class Terms:
    """Makes the terms of one step, and at most ``most`` of them.

    Args:
        single: whether the machine holds the values of particles in float32. Scalars are float64.
    """

    def __init__(self, single: bool, most: int) -> None:
        self.single, self.most = single, most
        self._known: dict[tuple[Any, ...], Term] = {}

    def require_room(self, count: int) -> None:
        if count > self.most:
            raise Unsupported("The step has too many coordinates.")

    def number(self, value: float) -> Term:
        value = float(value)
        term = self._make("number", (), value.hex())
        term.data = value
        return term

    def leaf(self, op: str, data: Any, level: Level) -> Term:
        """The "state" of a coordinate, a "draw" by key and coefficient, or a "load"."""
        return self._make(op, (), data, level)

    def apply(self, op: str, *operands: Term | float) -> Term:
        args = tuple([each if isinstance(each, Term) else self.number(each) for each in operands])
        if op in ("mul", "div") and args[1].op == "number" and args[1].data == 1:
            return args[0]
        if op == "mul" and args[0].op == "number" and args[0].data == 1:
            return args[1]
        if op == "where" and (pair := _slope_and_value(*args)):
            return pair[0] if pair[0] is pair[1] else self._make("slope_at", pair, None)
        return self._make(op, args, None)

    def rounded(self, term: Term) -> Term:
        """The term as a float32 tensor would hold it."""
        if term.op == "number":
            with np.errstate(over="ignore"):
                return self.number(float(np.float32(term.data)))
        return term if term.op == "single" or (self.single and term.level) else term("single")

    def for_each_particle(self, scalar: Term) -> Term:
        return self._make("copy", (scalar,), None, Level.PARTICLE)

    def over_particles(self, op: str, term: Term) -> Term:
        """The "add", "max" or "min" of a term over the particles of the replica."""
        return self._make("reduce", (term,), op, Level.SCALAR, later=True)

    def at_atom(self, term: Term) -> Term:
        """The value of a term for the second particle of a pair."""
        return self._make("atom", (term,), None, Level.PAIR, later=True) if term.level else term

    def over_atoms(self, op: str, term: Term) -> Term:
        """The "add", "max" or "min" of a term over the second particle of a pair."""
        made = self._make("pairs", (term,), op, Level.PARTICLE)
        made.depth = term.depth + 1
        return made

    def _make(
        self,
        op: str,
        args: tuple[Term, ...],
        data: Any,
        level: Level | None = None,
        later: bool = False,
    ) -> Term:
        if (term := self._known.get(key := (op, args, data))) is None:
            self.require_room(len(self._known))
            self._known[key] = term = Term(self, op, args, data)
            for arg in args:
                term.level, term.phase = max(term.level, arg.level), max(term.phase, arg.phase)
                term.depth = max(term.depth, arg.depth)
            term.level = term.level if level is None else level
            if later:
                term.phase, term.depth = term.phase + 1, 0
        return term


def _slope_and_value(flag: Term, chosen: Term, slope: Term) -> tuple[Term, Term] | None:
    """Recognise `Diffusion.slope_of`, which is in every Milstein step and takes five operations."""
    zero = slope.terms.number(0)
    if flag.op == "eq" and flag.args[1] is zero and chosen.op == "where":
        undefined, *choices = chosen.args
        if (undefined.op, undefined.args, choices) == ("ne", (slope, slope), [zero, slope]):
            return slope, flag.args[0]
    return None
