"""From the tape of a step to a formula for each coordinate of its results."""

import math
from typing import Any

import torch
from torch import Tensor

from torchmv.machine import pointwise, rules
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
_TYPES = (torch.float64, torch.float32, torch.bool, torch.int64)


class Lowering:
    """Follows a tape, making at most ``most`` terms. `array` then gives any of its values."""

    def __init__(self, tape: Tape, driver: Driver, most: int) -> None:
        system = driver.system
        self.terms, self.driver = Terms(system.dtype == torch.float32, most), driver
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
                try:
                    self._lower(call)
                except (TypeError, ValueError, IndexError, AttributeError) as error:
                    raise Unsupported(f"There is no rule for this use of {call.op}.") from error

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
                return leaf("draw", (high << 32 | low, coefficient), Level.PARTICLE)
            offset = sum(k * math.prod(value.shape[dim + 1 :]) for dim, k in enumerate(index))
            return leaf("load", (name, offset), Level(name not in SHARED))

        return space.filled(value.shape, labels, term)

    def _lower(self, call: Call) -> None:
        if any(value.dtype not in _TYPES or not value.shape.numel() for value in call.values):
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
        array = self._typed(self._apply(name.removesuffix("_"), call, result), name, call, result)
        if in_place:
            self._memories[result.base].write(result, array)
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
            return rules.RULES[name](space, *args, **kwargs)
        if name in pointwise.RULES:
            return self._pointwise(name, args, kwargs, _working_type(call, result))
        raise Unsupported(f"There is no rule for {call.op}.")

    def _pointwise(
        self, name: str, args: list[Any], kwargs: dict[str, Any], dtype: torch.dtype
    ) -> Array:
        terms, rule = self.terms, pointwise.RULES[name]
        places = [k for k, arg in enumerate(args) if isinstance(arg, Array | Tensor)]
        convert = terms.rounded if dtype == torch.float32 else lambda term: term
        given = [convert(terms.number(a)) if isinstance(a, int | float) else a for a in args]

        def formula(*operands: Term) -> Term:
            for place, operand in zip(places, operands, strict=True):
                given[place] = convert(operand)
            return rule(*given, **kwargs)

        return rules.combine(self.space, formula, *(args[k] for k in places))

    def _typed(self, array: Array, name: str, call: Call, result: Value) -> Array:
        """The terms as a tensor of the result's type would hold them."""
        name, floats = name.removesuffix("_"), [v.dtype.is_floating_point for v in call.inputs]
        if result.dtype == torch.float32:
            return array.holding(elementwise(self.terms.rounded, array.terms))
        if result.dtype == torch.float64:
            if self.terms.single and any(term.level for term in array.terms.flat):
                raise Unsupported("A run in float32 holds particles in float64.")
        elif result.dtype == torch.bool:
            if name not in pointwise.FLAGS:
                return array.holding(elementwise(lambda term: term("ne", 0), array.terms))
        elif any(floats) or name not in (*pointwise.EXACT, "clone", "_to_copy", "sum"):
            raise Unsupported("It computes with integers.")
        return array


def _working_type(call: Call, result: Value) -> torch.dtype:
    """The type in which PyTorch computes. Tensors without a dimension count only if all are so."""
    floats = [value for value in call.inputs if value.dtype.is_floating_point]
    types = {value.dtype for value in [v for v in floats if v.shape] or floats} or {result.dtype}
    return torch.float32 if types == {torch.float32} else torch.float64
