"""Taking steps, eagerly or compiled, and the choice between the two."""

from __future__ import annotations

import math
from typing import Literal, Protocol

from torch import Tensor

from torchmv import _torch, memory
from torchmv.errors import CompileError, warn_caller
from torchmv.noise.driver import Driver
from torchmv.schemes.stepper import Stepper

CompileMode = bool | Literal["auto", "prefer"]

# Rough seconds of an eager run on a CPU, and of a compilation. The choice rests on these and not on
# a clock, so that the same call always takes the same path and gives the same bits.
_STEP, _NUMBER, _PAIR, _COMPILATION = 4e-4, 8e-8, 1e-8, 15.0


class Engine(Protocol):
    """Takes the steps ``start`` to ``stop - 1`` of a run."""

    @property
    def compiled(self) -> bool: ...

    @property
    def eager(self) -> EagerEngine:
        """The engine whose results this one gives."""

    def __call__(self, x: Tensor, start: int, stop: int) -> Tensor: ...


class EagerEngine:
    """Calls the stepper once a step."""

    compiled = False

    def __init__(self, stepper: Stepper, driver: Driver) -> None:
        self.stepper, self.driver = stepper, driver

    @property
    def eager(self) -> EagerEngine:
        return self

    def __call__(self, x: Tensor, start: int, stop: int) -> Tensor:
        times = self.driver.grid.times(start, stop, x.device)
        for step, t in enumerate(times.unbind(), start):
            x = self.stepper(t, x, self.driver.increment(step))
        return x


def worth_compiling(steps: float, numbers: float, pairs: float = 0.0) -> bool:
    """Whether so many steps, numbers drawn and pairs in all take longer than a compilation."""
    return steps * _STEP + numbers * _NUMBER + pairs * _PAIR > _COMPILATION


def choose_engine(
    mode: CompileMode, stepper: Stepper, driver: Driver, x0: Tensor, pairs: float
) -> Engine:
    """The engine for ``compile=mode``; ``pairs`` is the kernel's evaluations for each pair."""
    if not isinstance(mode, bool) and mode not in ("auto", "prefer"):
        raise ValueError(f'compile must be True, False, "auto" or "prefer", got {mode!r}.')
    memory.keep_freed_pages()
    steps, system = driver.grid.steps, driver.system
    numbers = driver.fine.steps * math.prod(system.shape)
    pairs *= steps * math.prod(system.shape[:-1]) * system.particles
    wanted = worth_compiling(steps, numbers, pairs) if mode == "auto" else bool(mode)
    if mode is not True and not (wanted and stepper.traceable and _torch.has_values(x0)):
        return EagerEngine(stepper, driver)
    from torchmv.compiler.engine import CompiledEngine  # its imports take seconds

    try:
        return CompiledEngine(stepper, driver, x0, pairs, required=mode is True)
    except CompileError as error:
        if mode is True:
            raise
        warn_of_eager_run(error)
        return EagerEngine(stepper, driver)


def warn_of_eager_run(cause: object) -> None:
    """Say why a run does not compile. Python shows a warning once for each place and text."""
    warn_caller(f"Running eagerly. {cause}")
