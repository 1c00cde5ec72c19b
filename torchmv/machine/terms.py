"""Formulas for one particle of one replica. Equal formulas are one object."""

import ctypes
import math
from enum import IntEnum
from typing import Any

import torch

COMPARISONS = {"lt", "le", "eq", "ne"}
# These operations never round, so float32 and float64 give them the same result.
_UNROUNDED = {*COMPARISONS, "neg", "abs", "max", "min", "where", "slope_at", "copy", "atom"}


class Unsupported(Exception):
    """The machine cannot run this step."""


class NeedsFloat64(Unsupported):
    """A value of each particle needs float64, and the machine was to hold them in float32."""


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
        fits_single: whether float32 is known to hold its value exactly.
    """

    __slots__ = ("args", "data", "depth", "fits_single", "level", "op", "phase", "terms")

    def __init__(self, terms: "Terms", op: str, args: tuple["Term", ...], data: Any) -> None:
        self.terms, self.op, self.args, self.data = terms, op, args, data
        self.level, self.phase, self.depth = Level.SCALAR, 0, 0
        self.fits_single = False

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

    Attributes:
        dtype: the type in which PyTorch computes the operation whose terms are being made.
    """

    def __init__(self, single: bool, most: int) -> None:
        self.single, self.most = single, most
        self.dtype = torch.float64
        self._known: dict[tuple[Any, ...], Term] = {}

    def require_room(self, count: int) -> None:
        if count > self.most:
            raise Unsupported("The step has too many coordinates.")

    def number(self, value: float) -> Term:
        value = float(value)
        term = self._make("number", (), value.hex())
        term.data = value
        term.fits_single = math.isnan(value) or _to_single(value) == value
        return term

    def leaf(self, op: str, data: Any, level: Level) -> Term:
        """The "state" of a coordinate, a "draw" by key and coefficient, or a "load"."""
        return self._make(op, (), data, level)

    def apply(self, op: str, *operands: Term | float) -> Term:
        """``op(*operands)`` in the precision of `dtype`."""
        args = tuple([x if isinstance(x, Term) else self._literal(x) for x in operands])
        if self.single and self.dtype == torch.float64 and any(arg.level for arg in args):
            if op not in _UNROUNDED:
                raise NeedsFloat64
            self._require_fit(*args)
        term = self._simplified(op, args)
        return self.rounded(term) if self.dtype == torch.float32 else term

    def _literal(self, value: float) -> Term:
        return self.number(_to_single(value) if self.dtype == torch.float32 else value)

    def _simplified(self, op: str, args: tuple[Term, ...]) -> Term:
        """Apply only those identities that hold for all values, with NaN and signed zeros."""
        if op in ("mul", "div") and _is_number(args[1], 1):
            return args[0]
        if op == "mul" and _is_number(args[0], 1):
            return args[1]
        if op == "ne" and args[0].op in COMPARISONS and _is_number(args[1], 0):
            return args[0]
        if op == "where" and (pair := _slope_and_value(*args)):
            slope, value = pair
            if slope is value:
                return slope
            if value.fits_single or not self.single:
                return self._make("slope_at", pair, None)
        return self._make(op, args, None)

    def rounded(self, term: Term) -> Term:
        """The term as a float32 tensor would hold it."""
        if term.fits_single:
            return term
        if term.op == "number":
            return self.number(_to_single(term.data))
        return self._make("single", (term,), None)

    def _require_fit(self, *terms: Term) -> None:
        """Check that the vectors of the machine can hold these terms exactly."""
        if self.single and not all(term.fits_single for term in terms):
            raise NeedsFloat64

    def for_each_particle(self, scalar: Term) -> Term:
        self._require_fit(scalar)
        return self._make("copy", (scalar,), None, Level.PARTICLE)

    def over_particles(self, op: str, term: Term) -> Term:
        """The "add", "max" or "min" of a term over the particles of the replica."""
        self._require_fit(term)
        return self._make("reduce", (term,), op, Level.SCALAR, later=True)

    def at_atom(self, term: Term) -> Term:
        """The value of a term for the second particle of a pair."""
        return self._make("atom", (term,), None, Level.PAIR, later=True) if term.level else term

    def over_atoms(self, op: str, term: Term) -> Term:
        """The "add", "max" or "min" of a term over the second particle of a pair."""
        self._require_fit(term)
        if self.single and self.dtype == torch.float64 and op == "add":
            raise NeedsFloat64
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
            unrounded = op in _UNROUNDED and all(arg.fits_single for arg in args)
            in_single = op == "single" or (self.single and term.level != Level.SCALAR)
            term.fits_single = unrounded or in_single or op in COMPARISONS
            if later:
                term.phase, term.depth = term.phase + 1, 0
        return term


def _to_single(value: float) -> float:
    return ctypes.c_float(value).value


def _is_number(term: Term, value: float) -> bool:
    return term.op == "number" and term.data == value


def _slope_and_value(flag: Term, chosen: Term, slope: Term) -> tuple[Term, Term] | None:
    """Recognise `Diffusion.slope_of`, which is in every Milstein step and takes five operations."""
    zero = slope.terms.number(0)
    if flag.op == "eq" and flag.args[1] is zero and chosen.op == "where":
        undefined, *choices = chosen.args
        if (undefined.op, undefined.args, choices) == ("ne", (slope, slope), [zero, slope]):
            return slope, flag.args[0]
    return None
