"""Checks, before the first step, that a sharded run will equal a run in one process."""

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchmv.checks.comparison import coordinate_sizes, largest_along, quasi_random
from torchmv.checks.probe import Probe
from torchmv.coefficients.constants import displaced
from torchmv.coefficients.values import Evaluation, diffusion_at, drift_at
from torchmv.events.event import Event
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.noise.brownian import BrownianPath
from torchmv.noise.grid import Grid
from torchmv.noise.path import Path
from torchmv.parallel import collectives
from torchmv.parallel.measure import measure_of, system_of
from torchmv.parallel.processes import Processes
from torchmv.parallel.shards import Shards
from torchmv.schemes.stepper import Stepper
from torchmv.snapshot import restoring_state
from torchmv.storage.fingerprint import differences, fingerprint
from torchmv.storage.reached_code import GLOBAL

_SAMPLE = 5


def tracks_gradients(stepper: Stepper, x0: Tensor) -> bool:
    tensors = itertools.chain([x0], stepper.parameters(), stepper.buffers())
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def require_shardable_modules(stepper: Stepper) -> None:
    """Refuse a scheme or a kernel that declares that it needs all particles in one process."""
    for module in stepper.modules():
        if not getattr(module, "shardable", True):
            raise ValueError(f"{type(module).__name__} cannot be sharded. Run it in one process.")


def require_shardable(stepper: Stepper, x0: Tensor, path: Path, probe: Probe) -> None:
    """Raise an error if the noise, gradients or a coefficient need all particles in one process."""
    if not isinstance(path, BrownianPath):
        raise ValueError(
            f"A {type(path).__name__} cannot be sharded. Use a BrownianPath, or one process."
        )
    if path.levy_area not in ("auto", "legendre"):
        raise ValueError(
            f"levy_area={path.levy_area!r} draws dense areas between all particles, which cannot "
            'be sharded. Use "legendre" or "auto".'
        )
    if tracks_gradients(stepper, x0):
        raise ValueError(
            "Gradients do not pass through a sharded run, but x0 or a parameter requires them. "
            "Call solve under torch.no_grad(), or differentiate a run in one process."
        )
    with restoring_state(stepper):
        probe.require_rowwise("drift", probe.drift)
        probe.require_rowwise("diffusion", probe.diffusion)


def require_agreement(processes: Processes, settings: Mapping[str, Any]) -> None:
    """Refuse settings that differ between the processes."""
    # A global container may be a process's own log. The comparison of a step covers what is read.
    lines = {name: text for name, text in fingerprint(settings).items() if GLOBAL not in name}
    first, *others = processes.exchange(lines)
    for rank, other in enumerate(others, 1):
        if found := differences(first, other, f"{{}} is {{}} on rank 0 and {{}} on rank {rank}"):
            raise ValueError(
                f"The processes of a sharded run differ: {found}. Give all the same arguments, "
                "with the same seed and parameters; only the rows of x0 are a process's own."
            )


class ShardingCheck:
    """Evaluates functions on a few particles twice: in shards, and all in one process."""

    def __init__(self, processes: Processes, probe: Probe) -> None:
        self.probe, self.shards = probe, Shards(processes, (_SAMPLE,) * processes.count)
        rows = torch.arange(_SAMPLE, device=probe.x.device) % probe.x.shape[-2]
        x, shift = probe.x.index_select(-2, rows), 0.1 * (processes.rank + 1) / processes.count
        self.mine = displaced(probe.model, x, (x.abs() + 0.1) * shift * (1 + quasi_random(x)))
        self.whole = collectives.join(self.shards, self.mine)

    def compare_step(self, stepper: Stepper, path: Path, grid: Grid) -> None:
        """Refuse a model or a stepper that gives other values on a shard."""
        model = stepper.model
        self.particle_axis("the drift", functools.partial(drift_at, model))
        self.particle_axis("the diffusion", lambda *at: diffusion_at(model, *at).own)
        if self.probe.sizes[1]:
            self.particle_axis("the common diffusion", lambda *at: diffusion_at(model, *at).common)
        for event in (each for each in stepper.modules() if isinstance(each, Event)):
            for name, f in event.functions().items():
                self.particle_axis(f"the {name} of {type(event).__name__}", f)
        assert isinstance(path, BrownianPath)
        path = path.continuing(path.numbering.step, None)
        path = replace(path, resolution=1, levy_area="legendre")
        first = Grid(0.0, grid.dt, 1)

        def step(shards: Shards, x: Tensor) -> Tensor:
            driver = path.bind(system_of(shards, x, self.probe.sizes), first)
            return stepper(self.probe.times[0], x, driver.increment(0)) - x

        alone = Shards(Processes(), (self.shards.total,))
        name = f"a step of {type(stepper).__name__}"
        self._compare(name, step(self.shards, self.mine), step(alone, self.whole))

    def particle_axis(self, name: str, f: Callable[..., Any]) -> int | None:
        """The dimension of ``f(t, x, mu)`` that counts particles, or None if all have one value."""
        t, mine, whole = self.probe.times[len(self.probe.times) // 2], self.mine, self.whole
        constant = self.probe.model.constant_coordinates
        values = (
            f(t, mine, measure_of(self.shards, mine, constant_coordinates=constant)),
            f(t, whole, EmpiricalMeasure(whole, constant_coordinates=constant)),
        )
        return self._compare(name, *(torch.as_tensor(value) for value in values))

    def particle_axes(
        self, observables: Mapping[str, Evaluation], rate: Evaluation | None
    ) -> dict[str, int]:
        """For each sharded part of a checkpoint, the dimension that counts particles."""
        axes = {"x": self.mine.ndim - 2, "xs": self.mine.ndim - 1}
        for name, f in observables.items():
            if (axis := self.particle_axis(f"observable {name!r}", f)) is not None:
                axes[f"observable {name}"] = axis + 1
        if rate is not None and (axis := self.particle_axis("running_cost", rate)) is not None:
            axes["cost"] = axis
        return axes

    def _compare(self, name: str, part: Tensor, whole: Tensor) -> int | None:
        sizes = enumerate(zip(part.shape, whole.shape, strict=False))
        axis = next((k for k, pair in sizes if pair[0] == _SAMPLE != pair[1]), None)
        if axis is not None and whole.shape[axis] == self.shards.total:
            whole = whole.narrow(axis, self.shards.rows.start, _SAMPLE)
        eps, same = torch.finfo(self.whole.dtype).eps, part.shape == whole.shape
        if same and whole.numel():
            # Sums in another order differ by rounding, which matters if the terms cancel.
            a, b = (torch.view_as_real(z.to(torch.complex128)) for z in (part, whole))
            scale, size = b.nan_to_num(0, 0, 0).abs().max(), self.whole.abs().max()
            coordinates = self.whole.ndim - 1
            if whole.shape[coordinates : coordinates + 1] == self.whole.shape[-1:]:
                # A coordinate in small units would hide behind the rounding of the others.
                scale = largest_along(b, coordinates)
                size = coordinate_sizes(self.whole).view_as(scale)
            slack = eps**0.5 * scale + 100 * eps * size
            same = bool((((a - b).abs() <= slack) | (a == b) | (a.isnan() & b.isnan())).all())
        if self.shards.processes.reduce_counts(int(not same))[0]:
            raise ValueError(
                f"On a shard, {name} differs from its value in one process, so it cannot be "
                "sharded. x holds only this process's particles: reach the others through mu, "
                "with mu.mean() rather than x.mean(-2) and mu.size rather than x.shape[-2]."
            )
        return axis
