"""From the tape of a step to a formula for each coordinate of its results."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchmv.machine import dtypes, pointwise, rules
from torchmv.machine.arrays import Array, Label, Operand, Space, elementwise
from torchmv.machine.memory import Memory
from torchmv.machine.terms import Level, Term, Terms, Unsupported
from torchmv.noise import generator
from torchmv.noise.brownian import BrownianDriver, Stream
from torchmv.noise.driver import Driver
from torchmv.noise.fields import COEFFICIENTS, SHARED, Field
from torchmv.replay.function import constants_of
from torchmv.replay.step import PARTICLES, TIME
from torchmv.replay.tape import Call, Tape, Value, mapped

# Operations that fill a tensor with one number. None stands for their last argument.
_FILLS = {"zeros": 0, "ones": 1, "empty": math.nan, "full": None, "fill": None, "zero": 0}
_FILLS |= {
    "_new_zeros_with_same_feature_meta": 0,
    "_efficientzerotensor": 0,
    "empty_strided": math.nan,
}
_COPIES = {"clone", "_to_copy", "copy"}
_OF_INTEGERS = {*pointwise.EXACT, "clone", "_to_copy", "sum"}


class Lowering:
    """Follows a tape, making at most ``most`` terms. `array` then gives any of its values.

    Args:
        single: whether the machine holds the values of particles in float32. Otherwise it rounds
            the result of each float32 operation, which takes longer.
    """

    def __init__(self, tape: Tape, driver: Driver, most: int, single: bool) -> None:
        self.terms = Terms(single, most)
        self.driver = driver
        if PARTICLES not in tape.inputs:
            raise Unsupported("The step does not read the particles.")
        self.space = Space(self.terms, tape.inputs[PARTICLES].shape)
        self._memories: dict[Value, Memory] = {}
        self._followed: set[Call] = set()
        self.follow(tape)

    def follow(self, tape: Tape) -> None:
        """Take in the calls of another part of the same recording."""
        with torch.no_grad():
            self._constants = constants_of(tape)
        for name, value in tape.inputs.items():
            if value not in self._memories:
                self._memories[value] = Memory(self.space, value, self._input(name, value))
        for call in tape.calls:
            if not (call.constant or call in self._followed):
                self._followed.add(call)
                with _blaming(call):
                    self._lower(call)

    def array(self, value: Value) -> Array:
        """The terms of a value, written out in every dimension without a label."""
        return self.space.expanded(self.space.aligned([self._operand(value)])[0])

    def _operand(self, value: Value) -> Operand:
        return self._constants[value] if value.constant else self._memories[value.base].read(value)

    def _input(self, name: str, value: Value) -> Array:
        space, leaf, driver = self.space, self.terms.leaf, self.driver
        if name == TIME:
            return space.uniform((), leaf("load", (TIME, 0), Level.SCALAR))
        if name in (Field.DENSE, Field.SHUFFLE):
            raise Unsupported(f"It needs the field {name}.")
        labels: list[Label] = [()] * (name in COEFFICIENTS)
        labels += space.leading[:-1] if name in SHARED else space.leading
        labels += [()] * (len(value.shape) - len(labels))

        def term(*index: int) -> Term:
            if name == PARTICLES:
                return leaf("state", index[-1], Level.PARTICLE)
            plain = name in (Field.DW, Field.LEGENDRE) and driver.ratio == 1
            if plain and isinstance(driver, BrownianDriver):  # The machine draws these itself.
                low, high = generator.stream_key(driver.path.seed, int(Stream.LEGENDRE), index[-1])
                coefficient = index[0] + 1 if name == Field.LEGENDRE else 0
                draw = leaf("draw", (high << 32 | low, coefficient), Level.PARTICLE)
                return dtypes.converted(draw, value.dtype)
            offset = sum(k * math.prod(value.shape[dim + 1 :]) for dim, k in enumerate(index))
            return leaf("load", (name, offset), Level(name not in SHARED))

        return space.filled(value.shape, labels, term)

    def _lower(self, call: Call) -> None:
        if any(value.dtype not in dtypes.TYPES or not value.shape.numel() for value in call.values):
            raise Unsupported("A tensor is empty, or has a type that the machine lacks.")
        name, results = call.op.overloadpacket.__name__, list(filter(None, call.results))
        in_place = name.endswith("_") and torch.Tag.inplace_view not in call.op.tags
        views = all(each.base is not each and each.dtype == each.base.dtype for each in results)
        if results and views and not in_place and "out" not in call.kwargs:
            return
        if (
            not call.single
            or "out" in call.kwargs
            or (results[0].base is not results[0]) != in_place
        ):
            raise Unsupported(f"There is no rule for {call.op}.")
        (result,) = results
        name = name.removesuffix("_")
        self.terms.dtype = _working_type(name, call, result)
        array = self._typed(self._apply(name, call, result), name, call, result)
        if in_place:
            self._memories[result.base].write(result, array, call.inputs)
        else:
            self._memories[result] = Memory(self.space, result, array)

    def _apply(self, name: str, call: Call, result: Value) -> Array:
        space, kind = self.space, name.removeprefix("new_").removesuffix("_like")
        args, kwargs = mapped(self._operand, (call.args, call.kwargs))
        if kind in _FILLS:
            number: Any = args[-1] if _FILLS[kind] is None else _FILLS[kind]
            if isinstance(number, Array | Tensor):
                return rules.combine(space, lambda _, fill: fill, args[0], number)
            term = self.terms.number(number)
            if name.endswith("_like") or (
                name.startswith("_new") and len(args[1].shape) == len(result.shape)
            ):
                return rules.combine(space, lambda _: term, args[name.startswith("_new")])
            return space.uniform(result.shape, term)
        if name in _COPIES:
            if kwargs.get("device", torch.device("cpu")).type != "cpu":
                raise Unsupported("It leaves the CPU.")
            return rules.combine(space, lambda *both: both[-1], *args[: 1 + (name == "copy")])
        if name in rules.RULES:
            if kwargs.get("dtype") is not None:  # A reduction converts its terms before it adds.
                args[0] = _converted(args[0], result.dtype)
            return rules.RULES[name](space, *args, **kwargs)
        if name in pointwise.RULES:
            return self._pointwise(name, args, kwargs)
        raise Unsupported(f"There is no rule for {call.op}.")

    def _pointwise(self, name: str, args: list[Any], kwargs: dict[str, Any]) -> Array:
        terms = self.terms
        by_tensor = name == "pow" and isinstance(args[1], Array | Tensor)
        rule = pointwise.power_by_tensor if by_tensor else pointwise.RULES[name]

        def number(arg: Any) -> Any:
            is_number = isinstance(arg, int | float)
            return dtypes.converted(terms.number(arg), terms.dtype) if is_number else arg

        places = [k for k, arg in enumerate(args) if isinstance(arg, Array | Tensor)]
        given = list(map(number, args))
        options = {key: number(arg) for key, arg in kwargs.items()}

        def formula(*operands: Term) -> Term:
            for place, operand in zip(places, operands, strict=True):
                given[place] = dtypes.converted(operand, terms.dtype)
            term = rule(*given, **options)
            # An integer has no negative zero, and adding zero removes it.
            return term + 0 if name == "mul" and terms.dtype == torch.int64 else term

        return rules.combine(self.space, formula, *(args[k] for k in places))

    def _typed(self, array: Array, name: str, call: Call, result: Value) -> Array:
        """The terms as a tensor of the result's type would hold them."""
        if result.dtype == torch.int64:
            if name not in _OF_INTEGERS or any(v.dtype.is_floating_point for v in call.inputs):
                raise Unsupported("It computes with integers.")
            dtypes.require_exact(array.terms.flat, self.space.particles)
            return array
        return array if name in pointwise.FLAGS else _converted(array, result.dtype)


@contextlib.contextmanager
def _blaming(call: Call) -> Iterator[None]:
    """Make any failure of a rule an `Unsupported`, with the user's line as a note."""
    try:
        try:
            yield
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            raise Unsupported(f"There is no rule for this use of {call.op}.") from error
    except Unsupported as refusal:
        if call.line is not None:
            refusal.add_note(call.line)
        raise


def _converted(array: Array, dtype: torch.dtype) -> Array:
    if dtype == torch.float64:
        return array
    return array.holding(elementwise(lambda term: dtypes.converted(term, dtype), array.terms))


def _working_type(name: str, call: Call, result: Value) -> torch.dtype:
    """The type in which PyTorch computes.

    That is the result's, unless the result is a flag or is written into an operand.
    """
    in_place = result.base is not result
    if name in pointwise.FLAGS or (in_place and name in pointwise.RULES and name != "masked_fill"):
        return dtypes.promoted(call.args)
    return result.dtype
