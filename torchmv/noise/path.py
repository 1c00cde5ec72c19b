"""What all paths have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchmv import arguments, memory
from torchmv.memory import Device
from torchmv.noise.driver import Driver, System
from torchmv.noise.fields import Field
from torchmv.noise.grid import Grid
from torchmv.noise.increment import Increment


class Path(ABC):
    """A Brownian path on ``resolution`` equal fine steps, usable at any divisor of them."""

    resolution: int

    @abstractmethod
    def bind(self, system: System, grid: Grid) -> Driver:
        """The driver of one run."""

    def increments(
        self,
        shape: Sequence[int],
        t0: float = 0.0,
        *,
        t1: float,
        steps: int,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> Tensor:
        """The ``(steps, *shape)`` increments that `solve` uses for ``shape = (..., N, m)``."""
        return _collect(self._driver(shape, 0, Grid(t0, t1, steps), dtype, device), Field.DW)

    def common_increments(
        self,
        shape: Sequence[int],
        t0: float = 0.0,
        *,
        t1: float,
        steps: int,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> Tensor:
        """The ``(steps, *shape)`` increments of the common noise, for ``shape = (..., m0)``."""
        if not shape:
            raise ValueError("shape must be (..., m0), got ().")
        own, common = (*shape[:-1], *self._particle_shape()), arguments.integer("m0", shape[-1])
        driver = self._driver(own, common, Grid(t0, t1, steps), dtype, device)
        return _collect(driver, Field.COMMON_DW)

    def iterate(
        self,
        shape: Sequence[int],
        t0: float = 0.0,
        *,
        t1: float,
        steps: int,
        common: int = 0,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> Iterator[tuple[float, Increment]]:
        """(t, increment) for each step, as `solve` would pass them to a stepper.

        ``shape`` is ``(..., N, m)`` and ``common`` is m0. Areas are drawn on demand.
        """
        common = arguments.integer("common", common, minimum=0)
        driver = self._driver(shape, common, Grid(t0, t1, steps), dtype, device)
        return ((driver.grid.time(n), driver.increment(n)) for n in range(driver.grid.steps))

    def _particle_shape(self) -> tuple[int, ...]:
        """An (N, m) that this path accepts."""
        return (1, 1)

    def _defaults(self) -> tuple[torch.dtype, torch.device]:
        return torch.get_default_dtype(), torch.device("cpu")

    def _driver(
        self, shape: Sequence[int], m0: int, grid: Grid, dtype: torch.dtype | None, device: Device
    ) -> Driver:
        if len(shape) < 2:
            raise ValueError(f"shape must be (..., N, m), got {tuple(shape)}.")
        sizes = tuple(arguments.integer("each size in shape", size) for size in shape)
        default_dtype, default_device = self._defaults()
        dtype = dtype or default_dtype
        if dtype not in (torch.float32, torch.float64):
            raise TypeError(f"dtype must be torch.float32 or torch.float64, got {dtype}.")
        return self.bind(System(sizes, m0, dtype, torch.device(device or default_device)), grid)


def _collect(driver: Driver, name: Field) -> Tensor:
    steps, length, system = driver.grid.steps, driver.block_steps(name), driver.system
    nbytes = 2 * steps * driver.cost(name) * system.dtype.itemsize
    memory.require(nbytes, "these increments", "Use path.iterate instead.", system.device)
    return torch.cat([driver.block(name, step, length) for step in range(0, steps, length)])
