"""Taking steps with compiled programs."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchmv import _torch, devices
from torchmv.compiler import program
from torchmv.compiler.blocks import BlockLoop, Stepwise
from torchmv.compiler.fused import FusedLoop
from torchmv.compiler.gradient import Derivative, Pullback
from torchmv.compiler.graph import StepGraph, single_program
from torchmv.compiler.reuse import reused
from torchmv.compiler.trace import TILE, TIME, TracedStep, noise_fields, take_step, trace_step
from torchmv.compiler.verification import verify
from torchmv.derivatives.roots import values_only
from torchmv.errors import CompileError
from torchmv.measure.pairwise import Interactions
from torchmv.noise.driver import Driver
from torchmv.noise.fields import Field
from torchmv.parallel import collectives
from torchmv.schemes.stepper import Stepper, untraceable
from torchmv.snapshot import Snapshot, restoring_state


class StatefulStep(CompileError):
    """The step changes the model or a random generator."""


class CompiledSteps:
    """Traces the stepper, and runs it with the fastest kind of program that suits the step.

    Args:
        pairs: the kernel evaluations that a step takes for each pair of particles.

    Attributes:
        has_checks: whether a result of NaN may stand for an error, as `lookups` describes.
    """

    def __init__(self, stepper: Stepper, driver: Driver, pairs: float) -> None:
        if name := untraceable(stepper):
            raise CompileError(
                f"{name} cannot be compiled, because its control flow depends on "
                'the particles. Use compile=False or "auto".'
            )
        self.stepper, self.driver, self._pairs = stepper, driver, pairs
        self._state: Snapshot | None = None
        self._has_stepped = self._fused = False
        self._may_fuse = devices.tuning(driver.system.device).fuses_pairs

    def __call__(self, x: Tensor, start: int, stop: int) -> Tensor:
        """Take the steps ``start`` to ``stop - 1``, with the programs of `prepare`."""
        self._has_stepped = True
        return self._advance(x, start, stop)

    def invalidate(self) -> None:
        """Mark the programs as stale, so that the step is traced again."""
        self._state = None

    def is_stale(self, x: Tensor) -> bool:
        """Whether code that ran between the steps, such as a callback, has changed the step."""
        if self._state is None or self._state.changed():
            return True
        if self._state.incomplete and self._has_stepped:  # Only a new trace can tell.
            return True
        return self._sources is None and x.requires_grad and torch.is_grad_enabled()

    def prepare(self, x: Tensor, start: int) -> None:
        """Trace the step, find or compile its programs, and check them."""
        try:
            self._prepare(x, start)
        except CompileError:
            if not self._fused:
                raise
            self._may_fuse = self._fused = False
            self._prepare(x, start)

    def _prepare(self, x: Tensor, start: int) -> None:
        self._state = None
        _require_plain([x, *self.stepper.parameters(), *self.stepper.buffers()])
        tracking = torch.is_grad_enabled()
        with restoring_state(self.stepper, most=None) as before:
            if before.unreadable:
                raise CompileError(
                    f"The model takes values from {before.unreadable}, which a compiled run would "
                    "read only once. Use compile=False."
                )
            with torch.inference_mode(False), torch.set_grad_enabled(tracking):
                step, graph = self._trace(x, before)
                _require_plain(step.constants)
                self._tiled, self._fused = TILE in step.fields, step.most_stored is not None
                self.has_checks = step.has_checks and self.driver.system.total is None
                state = before.with_tensors(step.constants)
                with program.failing_as("The step cannot be compiled"):
                    self._advance = self._choose(step, graph, x, state)
                    if fresh := (self._advance.program, x.shape) not in self._verified():
                        # Do not communicate here: another process may skip this call or fail in it.
                        collectives.with_transport(collectives.blank, self._advance.compile, x)
            if fresh and self.driver.system.total is None:
                self.verify(x, start)
        state.warn_of_inputs()
        self._state = state

    def _trace(self, x: Tensor, before: Snapshot) -> tuple[TracedStep, StepGraph]:
        """Trace a step. The trace is valid for all steps only if it leaves the model unchanged."""
        stepper, driver = self.stepper, self.driver

        def traced() -> tuple[TracedStep, StepGraph]:
            step = trace_step(stepper, driver, x, self._may_fuse)
            fixed = {x.shape[-1], driver.system.shape[-1], driver.system.common} - {0}
            fixed |= {size for constant in step.constants[:-1] for size in constant.shape}
            return step, step.compilable(step.graph, fixed)

        def eager_step(x: Tensor) -> None:
            with values_only():
                take_step(stepper, driver, x, {})

        what = "The step cannot be traced, perhaps as it branches on a tensor or leaves PyTorch"
        try:
            with program.failing_as(what):
                inputs = [(x.shape, x.detach())]
                found = reused(stepper, driver, eager_step, inputs, self._pairs, traced)
        except CompileError as error:
            if before.changed():
                raise StatefulStep(*error.args) from error.__cause__
            raise
        if changed := before.changed():
            raise StatefulStep(
                f"A step changes {changed}, and a compiled run would do so only once. Move that "
                "change to a callback, or use compile=False."
            )
        return found

    def _choose(
        self, step: TracedStep, graph: StepGraph, x: Tensor, state: Snapshot
    ) -> FusedLoop | Stepwise:
        driver = self.driver
        for name in noise_fields(step.fields):
            driver.require(name)
        parts = driver, graph, step.fields, _unaliased(step.constants, x)
        constant = TIME, TILE, Field.SHUFFLE
        noise = [driver.tracks_gradients and name not in constant for name in step.fields]
        sources = tuple(value for value in step.constants if value.requires_grad)
        self._sources = None
        if torch.is_grad_enabled() and (x.requires_grad or sources or any(noise)):
            self._sources = sources
            derivative = Derivative(self.stepper, driver, step, (True, *noise), sources)
            return Stepwise(*parts, self._pullback(derivative, graph.fixed, x, state))
        if not devices.runs_cpp(x.device) or TILE in step.fields:
            return Stepwise(*parts)
        return (FusedLoop if FusedLoop.suits(driver, graph, step.fields) else BlockLoop)(*parts)

    def _pullback(
        self, derivative: Derivative, fixed: set[int], x: Tensor, state: Snapshot
    ) -> Pullback:
        traced = functools.partial(derivative.traced, x, fixed)
        graph, constants, given = reused(
            self.stepper, self.driver, derivative, derivative.examples(x), self._pairs, traced
        )
        copies = [program.dense(value.detach().clone()) for value in constants]
        return Pullback(derivative, single_program(graph), graph.varying, copies, given, state)

    def _verified(self) -> set[Hashable]:
        """The forward programs and the shapes that have agreed with the stepper."""
        return (getattr(self._advance, "pullback", None) or self._advance).program.verified

    def verify(self, x: Tensor, start: int = 0) -> None:
        """Compare step ``start`` with the stepper's own. All shards must do so together."""
        driver, interactions = self.driver, Interactions()

        def eager(x: Tensor) -> Tensor:
            noise = driver.span(start * driver.ratio, driver.ratio)
            noise = replace(noise, interactions=interactions)
            return self.stepper(driver.grid.time(start), x, noise)

        with restoring_state(self.stepper), program.failing_as("The step cannot be verified"):
            verify(
                self.stepper.model,
                lambda x: self._advance(x, start, start + 1),
                eager,
                x,
                self._sources,
            )
        if self._tiled and interactions.untileable:
            raise CompileError("The kernel of mu.interact cannot be tiled. Use compile=False.")
        self._verified().add((self._advance.program, x.shape))


def _require_plain(tensors: Sequence[Tensor]) -> None:
    for value in tensors:
        if value.layout is not torch.strided:
            raise CompileError("The model uses a sparse tensor, which cannot be compiled.")
        if _torch.is_transformed(value) or forward_ad.unpack_dual(value).tangent is not None:
            raise CompileError(
                "A compiled run cannot be inside a torch.func transform or forward-mode "
                "differentiation. Use compile=False."
            )


def _unaliased(tensors: list[Tensor], x: Tensor) -> list[Tensor]:
    """Contiguous tensors with memory of their own, as a compiled loop demands of its inputs."""
    taken, result = {x.untyped_storage().data_ptr()}, []
    for value in map(Tensor.detach, tensors):
        address = value.untyped_storage().data_ptr()
        shared = address in taken or not value.is_contiguous()
        result.append(value.clone(memory_format=torch.contiguous_format) if shared else value)
        taken.add(address)
    return result
