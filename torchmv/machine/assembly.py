"""From formulas to the machine's instructions: phases, order and memory."""

import collections
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torchmv.machine.terms import Level, Term

#: The particles that an instruction works on at once, as in native/stream.h.
CHUNK = 256
# The machine's memories. An operand is 8 · offset + memory.
_TEMPORARIES, _SCALARS, _CURRENT, _NEXT, _PRIVATE = range(5)
_IDENTITIES = {"add": 0.0, "max": -float("inf"), "min": float("inf")}

# What an operation takes for each particle, in units of an addition, which is about 0.1 ns.
_COSTS = {"div": 4, "sqrt": 7, "draw": 25, "pow": 60, "atan2": 60, "fmod": 200, "load": 30}
_COSTS |= dict.fromkeys(
    [
        "exp",
        "log",
        "sin",
        "cos",
        "tan",
        "tanh",
        "sinh",
        "cosh",
        "asin",
        "acos",
        "atan",
        "expm1",
        "log1p",
        "erf",
    ],
    15,
)
_ADDITION, _INSTRUCTION = 1e-10, 5e-9


@dataclass(frozen=True)
class Store:
    """Write ``term`` to ``offset`` in the array named ``array``, or add it with "accumulate"."""

    term: Term
    array: Hashable
    offset: int
    op: str = "store"


def in_order(
    roots: Iterable[Term], children: Callable[[Term], Sequence[Term]], seen: set[Term]
) -> Iterator[Term]:
    """The terms under ``roots`` that are not yet ``seen``, each after its children."""
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        term, ready = pending.pop()
        if ready:
            yield term
        elif term not in seen:
            seen.add(term)
            pending.append((term, True))
            pending += [(child, False) for child in reversed(children(term))]


def seconds(roots: Iterable[Term], particles: int, draws: bool = True) -> float:
    """About how long one thread takes to evaluate the terms for one replica."""
    total, chunks = 0.0, -(-particles // CHUNK)
    for term in in_order(roots, lambda term: term.args, set()):
        if term.level == Level.SCALAR:
            total += _INSTRUCTION * bool(term.args)
        elif draws or term.op != "draw":
            once = chunks * _INSTRUCTION + particles * _ADDITION * _COSTS.get(term.op, 1)
            total += once * (particles if term.level == Level.PAIR else 1)
    return total


class _Temporary:
    """A vector that lives within one chunk of one phase. `_allocated` gives it a place."""


class Program:
    """The code that takes the particles to ``following``, a term for each coordinate.

    Args:
        pitch: the distance between two columns, each of which has a number for every particle.

    Attributes:
        code: the instructions, as (operation, out, a, b, c).
        starts: where the scalar and the vector code of each phase begin, and where all ends.
        scalars: the first values of the scalar memory.
        arrays: the number of each array that the code loads from or stores to.
        shared, private: the number of columns that other blocks may read, and of the rest.
    """

    def __init__(self, following: Sequence[Term], stores: Sequence[Store], pitch: int) -> None:
        self.code: list[list[Any]] = []
        self.starts, self.scalars = [0], [0.0]
        self.arrays: dict[Hashable, int] = {}
        self.shared, self.private, self.temporaries, self._pitch = len(following), 0, 0, pitch
        roots = [*following, *(store.term for store in stores)]
        self._all = list(in_order(roots, lambda term: term.args, set()))
        self._uses = collections.Counter([*roots, *(a for term in self._all for a in term.args)])
        self._forms = {term: self._form(term) for term in self._all}
        self.reductions = {t: k for k, t in enumerate(t for t in self._all if t.op == "reduce")}
        self._places: dict[Term, Any] = {}
        self._slots: dict[Term, int] = {}
        self._done: set[Term] = set()
        self.phases = 1 + max(term.phase for term in roots)
        self._give_columns(following, stores)
        for phase in range(self.phases):
            self._assemble(phase, following, stores)

    def _form(self, term: Term) -> tuple[str, tuple[Term, ...]]:
        """The instruction for a term. A product with no other use joins the sum that takes it."""
        if term.op in ("add", "sub") and term.level:
            for other, product in (term.args, term.args[::-1])[: 1 + (term.op == "add")]:
                alone = product.op == "mul" and self._uses[product] == 1
                if alone and product.level == term.level and _is_vector(other):
                    factors = sorted(product.args, key=_is_vector, reverse=True)
                    return f"{term.op}_product", (*factors, other)
        return term.op, term.args

    def _vector_roots(
        self, phase: int, following: Sequence[Term], stores: Sequence[Store]
    ) -> list[Term]:
        """The terms that a phase must compute for each particle. Others wait until needed."""
        roots = [
            t.args[0] for t in self._all if t.op in ("reduce", "atom") and t.phase == phase + 1
        ]
        roots += [store.term for store in stores if store.term.phase == phase]
        return roots + list(following) * (phase == self.phases - 1)

    def _in_chunk(self, term: Term) -> Sequence[Term]:
        """The terms that must be computed, in this phase or before, for the same particles."""
        return self._forms[term][1] if term.level and term.op != "atom" else ()

    def _give_columns(self, following: Sequence[Term], stores: Sequence[Store]) -> None:
        """Give a column to each term that is needed in a later phase, or by other particles."""
        for term in self._all:
            if term.op == "state":
                self._places[term] = self._column(_CURRENT, term.data)
            elif term.op == "atom" and term.args[0] not in self._places:
                self._places[term.args[0]] = self._column(_CURRENT, self.shared)
                self.shared += 1
        earlier: set[Term] = set()

        def still_needed(term: Term) -> Sequence[Term]:
            return () if term in earlier else self._in_chunk(term)

        for phase in range(self.phases):
            roots = self._vector_roots(phase, following, stores)
            needed = list(in_order(roots, still_needed, set()))
            for term in needed:
                if term in earlier and term not in self._places:
                    self._places[term] = self._private_column()
            earlier.update(term for term in needed if term.level == Level.PARTICLE)
        for coordinate, term in enumerate(following):
            if term.level:
                self._places.setdefault(term, self._column(_NEXT, coordinate))

    def _column(self, memory: int, index: int) -> int:
        return 8 * index * self._pitch + memory

    def _private_column(self) -> int:
        self.private += 1
        return self._column(_PRIVATE, self.private - 1)

    def _assemble(self, phase: int, following: Sequence[Term], stores: Sequence[Store]) -> None:
        self._vector: list[list[Any]] = []
        self._wanted: list[Term] = []
        roots = self._vector_roots(phase, following, stores)
        self._emit_pairs(roots)
        scalar: list[list[Any]] = []
        for term, index in self.reductions.items():
            if term.phase == phase + 1:
                scalar.append([f"clear_{term.data}", 8 * index + _SCALARS, 0, 0, 0])
                self._vector.append(
                    [
                        f"reduce_{term.data}",
                        8 * index + _SCALARS,
                        self._computed(term.args[0]),
                        0,
                        0,
                    ]
                )
        late: list[list[Any]] = []
        for store in (store for store in stores if store.term.phase == phase):
            vector = store.term.level != Level.SCALAR
            source = self._computed(store.term) if vector else self._scalar(store.term)
            (self._vector if vector else late).append(
                [store.op, source, 0, self._array(store.array), store.offset]
            )
        for coordinate, term in enumerate(following if phase == self.phases - 1 else ()):
            if (source := self._computed(term)) != (place := self._column(_NEXT, coordinate)):
                self._vector.append(["copy", place, source, 0, 0])
        self._emit(root for root in roots if root.level)
        for code in ([*scalar, *self._scalar_code(), *late], self._allocated(self._vector)):
            self.code += code
            self.starts.append(len(self.code))

    def _emit(self, roots: Iterable[Term]) -> None:
        """Add the instructions for those terms of single particles that are not yet computed."""
        for term in in_order(roots, self._in_chunk, self._done):
            if term.level == Level.PARTICLE and term.op != "state":
                self._instruction(term, self._places.setdefault(term, _Temporary()))

    def _emit_pairs(self, roots: list[Term]) -> None:
        """Add one loop over the atoms for all sums over pairs of the same depth."""
        sums = [t for t in in_order(roots, self._in_chunk, set(self._done)) if t.op == "pairs"]
        for depth in sorted({term.depth for term in sums}):
            group = [term for term in sums if term.depth == depth]
            body = list(
                in_order(
                    (t.args[0] for t in group),
                    lambda t: self._in_chunk(t) if t.level == Level.PAIR else (),
                    set(),
                )
            )
            self._emit(term for term in body if term.level == Level.PARTICLE)
            for term in group:
                identity = self._scalar(term.terms.number(_IDENTITIES[term.data]))
                self._vector.append(
                    ["fill", self._places.setdefault(term, _Temporary()), identity, 0, 0]
                )
            first = len(self._vector)
            for term in (term for term in body if term.level == Level.PAIR):
                if term.op == "atom":
                    self._vector.append(
                        ["atom", self._scalar(term), self._places[term.args[0]], 0, 0]
                    )
                else:
                    self._places[term] = _Temporary()
                    self._instruction(term, self._places[term])
            for term in group:
                total = self._places[term]
                self._vector.append([term.data, total, total, self._as_vector(term.args[0]), 0])
            self._vector.append(["next_atom", 0, len(self._vector) - first, 0, 0])
            self._done.update(group)

    def _instruction(self, term: Term, out: Any) -> None:
        op, args = self._forms[term]
        kinds = "".join("v" if _is_vector(arg) else "s" for arg in args)
        if op == "draw":
            key, coefficient = term.data
            operands = [self._private_column(), key - (key >> 63 << 64), coefficient]
        elif op == "load":
            operands = [0, self._array(term.data[0]), term.data[1]]
        elif kinds == "vsv" or (op in ("add", "sub", "mul", "div") and kinds in ("vs", "sv")):
            op = f"{op}_{kinds}"
            operands = [self._places[a] if _is_vector(a) else self._scalar(a) for a in args]
        else:
            operands = list(map(self._as_vector, args))
        self._vector.append([op, out, *operands, 0, 0][:5])

    def _computed(self, term: Term) -> Any:
        self._emit([term])
        return self._as_vector(term)

    def _as_vector(self, term: Term) -> Any:
        if _is_vector(term):
            return self._places[term]
        self._vector.append(["fill", place := _Temporary(), self._scalar(term), 0, 0])
        return place

    def _scalar(self, term: Term) -> int:
        """The operand for a scalar, which this phase's scalar code will compute."""
        if term.op not in ("number", "atom"):
            self._wanted.append(term)
        return self._slot(term)

    def _slot(self, term: Term) -> int:
        if term not in self._slots:
            self._slots[term] = 8 * len(self.scalars) + _SCALARS
            self.scalars.append(term.data if term.op == "number" else 0.0)
        return self._slots[term]

    def _scalar_code(self) -> Iterator[list[Any]]:
        """Every block computes the scalars for itself, from the partial sums of all blocks."""
        for term in in_order(self._wanted, lambda t: () if t.op == "reduce" else t.args, set()):
            out = self._slot(term)
            if term.op == "reduce":
                yield [f"join_{term.data}", out, self.reductions[term], 0, 0]
            elif term.op == "load":
                yield ["load", out, 0, self._array(term.data[0]), term.data[1]]
            elif term.op != "number":
                yield [term.op, out, *map(self._slot, term.args), 0, 0][:5]

    def _array(self, name: Hashable) -> int:
        return self.arrays.setdefault(name, len(self.arrays))

    def _allocated(self, code: list[list[Any]]) -> list[list[Any]]:
        """Give each temporary a place, which a later one may take after its last use."""
        first: dict[_Temporary, int] = {}
        last: dict[_Temporary, int] = {}
        for position, instruction in enumerate(code):
            for item in instruction:
                if type(item) is _Temporary:
                    first.setdefault(item, position)
                    last[item] = position
            if instruction[0] == "next_atom":  # What a loop reads from before it lasts to its end.
                begin = position - instruction[2]
                last |= {item: position for item in last if first[item] < begin <= last[item]}
        ending = collections.defaultdict(list)
        for item, position in last.items():
            ending[position].append(item)
        places: dict[_Temporary, int] = {}
        free: list[int] = []
        count = 0
        for position, instruction in enumerate(code):
            if type(out := instruction[1]) is _Temporary and out not in places:
                places[out], count = (free.pop(), count) if free else (count, count + 1)
            free += [places[item] for item in ending[position]]
            instruction[:] = [
                8 * CHUNK * places[item] + _TEMPORARIES if type(item) is _Temporary else item
                for item in instruction
            ]
        self.temporaries = max(self.temporaries, count)
        return code


def _is_vector(term: Term) -> bool:
    """Within a loop over the atoms, the value of one atom is a scalar."""
    return term.level != Level.SCALAR and term.op != "atom"
