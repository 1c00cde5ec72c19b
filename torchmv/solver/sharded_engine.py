"""Compiled steps on a shard, and one choice between eager and compiled for all processes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchmv.errors import CompileError
from torchmv.noise.driver import Driver
from torchmv.parallel import collectives
from torchmv.parallel.shards import Shards
from torchmv.schemes.stepper import Stepper
from torchmv.solver.engine import (
    CompileMode,
    EagerEngine,
    Engine,
    choose_engine,
    warn_of_eager_run,
    worth_compiling,
)

if TYPE_CHECKING:
    from torchmv.compiler.engine import CompiledEngine


class ShardedEngine:
    """Runs a compiled engine, and carries out the collectives in its programs."""

    def __init__(self, engine: CompiledEngine, shards: Shards) -> None:
        self.engine, self.eager, self.shards = engine, engine.eager, shards
        self._error: BaseException | None = None

    @property
    def compiled(self) -> bool:
        return self.engine.compiled

    def __call__(self, x: Tensor, start: int, stop: int) -> Tensor:
        return self._communicating(self.engine, x, start, stop)

    def verify(self, x: Tensor) -> None:
        """`CompiledEngine.verify`, which all processes must call together."""
        self._communicating(self.engine.verify, x.contiguous())

    def _communicating(self, f: Callable[..., Any], *args: Any) -> Any:
        try:
            return collectives.with_transport(self._send, f, *args)
        except Exception:
            if self._error is None:
                raise
        raise self._error  # on its way through C++ it has lost its type and its text

    def _send(self, values: Tensor, kind: str, rows: int) -> Tensor:
        try:
            return collectives.send(self.shards, values, kind)
        except BaseException as error:
            self._error = error
            raise


def choose_sharded_engine(
    mode: CompileMode, stepper: Stepper, driver: Driver, x0: Tensor, pairs: float, shards: Shards
) -> Engine:
    """`choose_engine` by the largest shard. All processes compile, or none does."""
    processes, steps = shards.processes, driver.grid.steps
    if mode == "auto":
        *replicas, _, m = driver.system.shape
        held = math.prod(replicas) * max(shards.counts)
        work = steps, driver.fine.steps * held * m, pairs * steps * held * shards.total
        mode = "prefer" if stepper.traceable and worth_compiling(*work) else False
    if mode is not True and mode != "prefer":
        return choose_engine(mode, stepper, driver, x0, pairs)

    def on_all(f: Callable[[], Any]) -> tuple[Any, str | None]:
        """The result of ``f``, and the first failure to compile on any process."""
        result = failure = None
        try:
            result = f()
        except CompileError as error:
            failure = f"On rank {processes.rank}: {error}"
        return result, next(filter(None, processes.exchange(failure)), None)

    def build() -> ShardedEngine:
        if min(shards.counts) == 1:  # its graph, and so its collectives, could differ from others'
            raise CompileError("A shard of one particle cannot be compiled. Use compile=False.")
        engine: Any = choose_engine(True, stepper, driver, x0, pairs)
        engine.required = mode is True
        return ShardedEngine(engine, shards)

    engine, failure = on_all(build)
    if failure is None and (failure := on_all(lambda: engine.verify(x0))[1]) is None:
        return engine
    if mode is True:
        raise CompileError(failure)
    if processes.rank == 0:
        warn_of_eager_run(failure)
    driver.use()
    return EagerEngine(stepper, driver)
