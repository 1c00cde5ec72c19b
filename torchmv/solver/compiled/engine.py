"""Taking steps with compiled programs."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchmv.errors import CompileError
from torchmv.noise.driver import Driver
from torchmv.probe import differs, scatter
from torchmv.schemes.stepper import Stepper
from torchmv.snapshot import Snapshot
from torchmv.solver.compiled import program
from torchmv.solver.compiled.blocks import BlockLoop, Stepwise
from torchmv.solver.compiled.fused import FusedLoop
from torchmv.solver.compiled.gradient import pullback
from torchmv.solver.compiled.kernel import Kernel
from torchmv.solver.compiled.reuse import reused
from torchmv.solver.compiled.trace import TracedStep, trace_step

# An eager step of more numbers than this may take longer than the whole compiled run.
_MOST_VERIFIED = 2**14


class CompiledEngine:
    """Traces the stepper, and runs it with the fastest kind of program that suits the step."""

    compiled = True

    def __init__(self, stepper: Stepper, driver: Driver, x0: Tensor, pairs: float) -> None:
        if not stepper.traceable:
            raise CompileError(
                f"{type(stepper).__name__} cannot be compiled, because its control flow depends on "
                'the particles. Use compile=False or "auto".'
            )
        self.stepper, self.driver, self._pairs = stepper, driver, pairs
        try:
            self._prepare(program.dense(x0))
        except BaseException:
            driver.use()
            raise

    def __call__(self, x: Tensor, start: int, stop: int) -> Tensor:
        x = program.dense(x)
        if self._snapshot.changed():  # a callback has changed the model
            self._prepare(x)
        return self._advance(x, start, stop)

    def _trace(self, x: Tensor) -> tuple[TracedStep, Kernel]:
        try:
            step = trace_step(self.stepper, self.driver, x)
        except (CompileError, MemoryError):
            raise
        except Exception as error:
            what = "The step cannot be traced, perhaps as it branches on a tensor or leaves PyTorch"
            raise program.failure(what, error) from error
        system = self.driver.system
        fixed = {x.shape[-1], system.shape[-1], system.common} - {0}
        fixed |= {size for constant in step.constants[:-1] for size in constant.shape}
        return step, step.kernel(step.graph, fixed)

    def _prepare(self, x: Tensor) -> None:
        """Trace the step, and find or compile its programs."""
        driver = self.driver
        _require_plain([x, *self.stepper.parameters(), *self.stepper.buffers()])
        tracking = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(tracking):
            step, kernel = reused(self.stepper, driver, x, self._pairs, lambda: self._trace(x))
        _require_plain(step.constants)
        for name in set(step.fields) - {"t", "tile"}:
            driver.require(name)
        self._advance = self._choose(step, kernel, x)
        self._advance.compile(x)
        if driver.system.total is None:
            self._verify(x)
        self._snapshot = Snapshot(self.stepper, generators=False)

    def _choose(self, step: TracedStep, kernel: Kernel, x: Tensor) -> FusedLoop | Stepwise:
        constants = _unaliased(step.constants, x)
        parts = self.driver, kernel, step.fields, constants
        noise = [self.driver.tracks_gradients and name not in ("t", "tile") for name in step.fields]
        wanted = [*noise, *(value.requires_grad for value in constants)]
        if torch.is_grad_enabled() and (x.requires_grad or any(wanted)):
            if not step.differentiable:
                raise CompileError(
                    "The model has a no_grad block or a custom autograd function, whose gradient "
                    "a compiled step would not respect. Use compile=False."
                )
            return Stepwise(*parts, pullback(step, kernel.fixed, (True, *wanted)))
        if x.device.type != "cpu" or "tile" in step.fields:
            return Stepwise(*parts)
        return (FusedLoop if FusedLoop.suits(self.driver, kernel, step.fields) else BlockLoop)(
            *parts
        )

    @torch.no_grad()
    def _verify(self, x: Tensor) -> None:
        """Compare a program's first step in this process with the stepper's own."""
        if self._advance.program.verified or x.numel() > _MOST_VERIFIED:
            return
        x = x + (x.abs() + 1) * 1e-3 * scatter(x)  # away from ties, which rounding would decide
        increment = self.driver.span(0, self.driver.ratio)
        expected = self.stepper(self.driver.grid.t0, x, increment)
        if differs(self._advance(x, 0, 1), expected, torch.finfo(x.dtype).eps ** -0.5):
            raise CompileError("The compiled step differs from the eager one. Use compile=False.")
        self._advance.program.verified = True


def _require_plain(tensors: Sequence[Tensor]) -> None:
    for value in tensors:
        wrapped = torch.func.debug_unwrap(value) is not value
        if wrapped or forward_ad.unpack_dual(value).tangent is not None:
            raise CompileError(
                "A compiled run cannot be inside a torch.func transform or forward-mode "
                "differentiation. Use compile=False."
            )


def _unaliased(tensors: list[Tensor], x: Tensor) -> list[Tensor]:
    """Contiguous tensors with memory of their own, as a compiled loop demands of its inputs."""
    taken, result = {x.untyped_storage().data_ptr()}, []
    for value in tensors:
        address = value.untyped_storage().data_ptr()
        shared = address in taken or not value.is_contiguous()
        result.append(value.clone(memory_format=torch.contiguous_format) if shared else value)
        taken.add(address)
    return result
