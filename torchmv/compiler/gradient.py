"""Gradients through a compiled step.

The backward program is a trace of autograd's own backward pass through the stepper. So it follows
`detach`, `no_grad`, custom functions and nested `autograd.grad` exactly as an eager run does.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.compiler import lookups
from torchmv.compiler.graph import StepGraph
from torchmv.compiler.program import Program
from torchmv.compiler.trace import TracedStep, field_kinds, take_step, trace
from torchmv.noise.driver import Driver
from torchmv.schemes.stepper import Stepper
from torchmv.snapshot import Snapshot

Gradients = tuple[Tensor | None, ...]
Backward = Callable[..., Gradients]


@dataclass(frozen=True)
class Derivative:
    """The backward pass through one step, by autograd.

    Attributes:
        wanted: for the particles and each field of ``step``, whether it takes a gradient.
        sources: the captured tensors that take one.
    """

    stepper: Stepper
    driver: Driver
    step: TracedStep
    wanted: tuple[bool, ...]
    sources: tuple[Tensor, ...]

    def __call__(
        self, grad: Tensor, *inputs: Tensor, height: int = 0, create_graph: bool = False
    ) -> Gradients:
        """The gradients of ``grad`` · step(``inputs``), in the wanted inputs and the sources."""
        x, *values = inputs
        with torch.enable_grad():
            fields = dict(zip(self.step.fields, values, strict=True))
            result = take_step(self.stepper, self.driver, x, fields, height, self.step.views)
        chosen = [value for value, needed in zip(inputs, self.wanted, strict=True) if needed]
        return _torch.local_gradients([result], [grad], [*chosen, *self.sources], create_graph)

    def examples(self, x: Tensor) -> list[tuple[Sequence[int], Tensor]]:
        """The shapes and dtypes of the incoming gradient and of the inputs."""
        kinds = field_kinds(self.driver)
        inputs = [*[(x.shape, x.dtype)] * 2, *(kinds[name] for name in self.step.fields)]
        return [
            (shape, x.new_empty(0, dtype=dtype, requires_grad=needed))
            for (shape, dtype), needed in zip(inputs, (False, *self.wanted), strict=True)
        ]

    def traced(self, x: Tensor, fixed: set[int]) -> tuple[StepGraph, list[Tensor], list[bool]]:
        """Trace this backward pass. Return its graph, its constants and which gradients exist."""
        given: list[bool] = []

        def pull(*inputs: Tensor) -> tuple[Tensor, ...]:
            found = self(*inputs, height=self.step.height)
            given[:] = [gradient is not None for gradient in found]
            return tuple(gradient.clone() for gradient in found if gradient is not None)

        traced = trace(pull, self.examples(x), lookups.Checks(self.step.height))
        return self.step.compilable(traced.graph, fixed, before=1), traced.constants, given


@dataclass(frozen=True)
class Pullback:
    """The program that takes a step again and pulls a gradient back through it.

    So the backward pass needs only each step's inputs, and never an array of pairs.

    Attributes:
        constants: copies, so that a later change to the model cannot reach the backward pass.
        given: which of the derivative's gradients the program gives; the others are None.
        state: the model as it was when the program was traced.
    """

    derivative: Derivative
    program: Program
    varying: list[list[int]]
    constants: list[Tensor]
    given: list[bool]
    state: Snapshot

    def __call__(self, grad: Tensor, inputs: Sequence[Tensor]) -> Gradients:
        if torch.is_grad_enabled() or not _torch.is_ordinary(grad):
            return self._eagerly(grad, inputs)
        found = iter(self.program([grad.contiguous(), *inputs, *self.constants], self.varying))
        return tuple(next(found) if present else None for present in self.given)

    def _eagerly(self, grad: Tensor, inputs: Sequence[Tensor]) -> Gradients:
        """Use autograd for higher derivatives and batched gradients, which the program lacks."""
        derivative, flags = self.derivative, (False, *self.derivative.wanted)
        if not torch.is_grad_enabled():
            with self.state.revisited():
                return derivative(grad, *_torch.leaves(inputs, derivative.wanted))

        gradients = functools.partial(derivative, create_graph=True)
        return _Evaluated.apply(gradients, self.state, flags, grad, *inputs, *derivative.sources)


class CompiledStep(torch.autograd.Function):
    """One compiled step of ``inputs``, with a `Pullback` as its backward pass."""

    @staticmethod
    def forward(ctx: Any, step: Any, back: Pullback, *inputs: Tensor) -> Tensor:
        ctx.back, inputs = back, inputs[: len(back.derivative.wanted)]  # The sources follow.
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs)
        return step(inputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Gradients:
        if grads[0] is None:
            return (None,) * len(ctx.needs_input_grad)
        found = iter(ctx.back(grads[0], ctx.saved_tensors))
        inputs = [next(found) if needed else None for needed in ctx.back.derivative.wanted]
        return None, None, *inputs, *found


class _Evaluated(torch.autograd.Function):
    """``f(*inputs)`` in a model's earlier ``state``, with derivatives of any order.

    ``flags`` tells which inputs ``f`` needs as leaves. The tensors that it captures follow them.
    """

    @staticmethod
    def forward(
        ctx: Any, f: Backward, state: Snapshot, flags: Sequence[bool], *values: Tensor
    ) -> Gradients:
        inputs, ctx.sources = values[: len(flags)], values[len(flags) :]
        ctx.f, ctx.state = f, state
        ctx.save_for_backward(*inputs)
        with state.revisited():
            results = f(*_torch.leaves(inputs, flags))
        return tuple(None if value is None else value.detach().clone() for value in results)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Gradients:
        inputs, given = ctx.saved_tensors, [k for k, grad in enumerate(grads) if grad is not None]
        flags = [value.is_floating_point() for value in inputs]

        def gradients(*values: Tensor) -> Gradients:
            points, weights = values[: len(inputs)], values[len(inputs) :]
            with torch.enable_grad():
                results = ctx.f(*points)
            sources = [*(value for value in points if value.requires_grad), *ctx.sources]
            outputs = [results[k] for k in given]
            found = iter(_torch.local_gradients(outputs, weights, sources, True))
            return *(next(found) if value.requires_grad else None for value in points), *found

        values = (*inputs, *(grads[k] for k in given), *ctx.sources)
        found = _Evaluated.apply(gradients, ctx.state, flags + [False] * len(given), *values)
        return None, None, None, *found
