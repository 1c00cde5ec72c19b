"""Refusing a run whose steps do not fit in memory, by measuring one step of a small system."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmv import _torch, memory
from torchmv.checks.particles import require_room
from torchmv.checks.probe import Probe
from torchmv.coefficients.trial import trial
from torchmv.noise.brownian import BrownianPath
from torchmv.noise.driver import Driver, System
from torchmv.noise.fields import Field
from torchmv.schemes.stepper import Stepper, untraceable

# This is a prime, so that shapes reveal which tensors grow with the particles.
_ROWS = 1021
# With room for so many copies of the state, measuring is not worth its time.
_AMPLE_COPIES = 256


def require_memory(stepper: Stepper, x0: Tensor, driver: Driver, probe: Probe) -> None:
    """Raise ``MemoryError`` if an eager step, which every back end takes at least once, is too big.

    The memory for pairs is not proportional to N, so a model that has them is not measured.
    """
    if probe.pairs or untraceable(stepper) or x0.shape[-2] <= _ROWS or not _torch.is_ordinary(x0):
        return
    if not memory.fits(_AMPLE_COPIES * x0.nbytes, x0.device) and _torch.can_intercept():
        require_room(x0, copies_in_a_run(stepper, x0, driver))


def copies_in_a_run(stepper: Stepper, x0: Tensor, driver: Driver) -> float:
    """The peak memory of a run without gradients, besides ``x0`` and as a multiple of it."""
    x = x0.detach()[(slice(1),) * (x0.ndim - 2)][..., :_ROWS, :].contiguous()
    shape = (*x.shape[:-1], driver.system.shape[-1])
    system = System(shape, driver.system.common, x.dtype, x.device)
    # A large system needs the fewest terms of the areas, which a loose tolerance gives here.
    small = BrownianPath(0, driver.grid.steps, "legendre", 1e6).bind(system, driver.grid)
    peak, noise = _Peak(_grows_with_particles), dict[Field, Tensor]()

    def fetch(name: Field) -> Tensor:
        with _torch.plain_tensors():
            if name not in noise:
                noise[name] = small.draw(name, 0, 1, 1)[0]
            return noise[name]

    try:
        with trial(stepper.model, stepper), torch.no_grad(), _torch.intercepting(peak):
            stepper(driver.grid.t0, x, small.assemble(fetch, 0, 1))
    except Exception:  # A model with parameters for each particle needs them all.
        return 0.0
    # Noise is drawn for two steps at once, with an index of 8 bytes for each particle.
    drawn = 2 * sum(field.nbytes for field in noise.values()) + 8 * _ROWS
    return (x.nbytes + peak.most + drawn) / x.nbytes


def _grows_with_particles(value: Tensor) -> bool:
    return any(size and size % _ROWS == 0 for size in value.shape)


class _Peak:
    """Carries out operations, and notes the ``most`` bytes that the ``counted`` results hold."""

    def __init__(self, counted: Callable[[Tensor], bool]) -> None:
        self.most, self._now, self._counted = 0, 0, counted

    def __call__(self, op: Any, args: Any, kwargs: Any) -> Any:
        found = op(*args, **kwargs)
        if not op.is_view and not _torch.mutates(op):
            for value in found if isinstance(found, list | tuple) else [found]:
                if isinstance(value, Tensor) and self._counted(value):
                    self._count(value.untyped_storage())
        return found

    def _count(self, storage: torch.UntypedStorage) -> None:
        self._add(size := storage.nbytes())
        weakref.finalize(storage, self._add, -size)

    def _add(self, size: int) -> None:
        self._now += size
        self.most = max(self.most, self._now)
