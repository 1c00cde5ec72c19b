"""What the command hands to an experiment, and what it expects back."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from torchmv.noise.brownian import BrownianPath
from torchmv.parallel.processes import Processes
from torchmv.schemes.stepper import Stepper
from torchmv.storage.checkpoint import Checkpoint
from torchmv.studies.initial import InitialLaw, draw_particles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchmv.model import McKeanVlasovSDE
    from torchmv.reporting.history import History
    from torchmv.reporting.report import Report
    from torchmv.reporting.result import Curve


@dataclass(frozen=True)
class Run:
    """One job's checked settings and built objects.

    `stepper` already has the events and the domain. With `times`, the fields `t0`, `t1` and `steps`
    describe that grid.
    """

    model: McKeanVlasovSDE
    stepper: Stepper
    initial: InitialLaw
    report: Report
    title: str
    particles: int
    dim: int
    steps: int
    t0: float
    t1: float
    seed: int
    dtype: torch.dtype
    device: torch.device
    compile: bool | Literal["auto"]
    levy_area: str
    levy_tolerance: float
    domain: Any
    log_points: int
    coordinates: Sequence[str]
    observables: Mapping[str, Callable[..., Tensor]]
    figure: Callable[[History], Figure] | None
    checkpoint: Checkpoint | None = None
    processes: Processes = field(default_factory=Processes)
    delay: float | None = None
    shared: Sequence[float] | float | None = None
    times: Sequence[float] | None = None
    stop: Callable[..., Tensor] | None = None

    def draw(self, *shape: int, rows: range | None = None) -> Tensor:
        """Draw initial particles of shape (*shape, d), or only these `rows` of them."""
        options = self.options(("dim", "seed", "dtype", "device"))
        return draw_particles(self.initial, shape, rows=rows, **options)

    def path(self, resolution: int) -> BrownianPath:
        """The job's Brownian path on a grid of `resolution` steps."""
        return BrownianPath(self.seed, resolution, self.levy_area, self.levy_tolerance)

    def options(self, names: Iterable[str]) -> dict[str, Any]:
        """The settings with these names, to pass on as keyword arguments."""
        return {name: getattr(self, name) for name in names}


@dataclass(frozen=True)
class Outcome:
    """An experiment's findings.

    `metrics` go to result.json, the terminal and a sweep's table; a sweep overlays the `curve` of
    each job; `notes` are sentences that the user should read, such as a caveat on a fit.
    `executor` and `executor_reason` are those of the `Solution`, if there is only one.
    """

    metrics: Mapping[str, Any]
    curve: Curve | None = None
    notes: Sequence[str] = field(default_factory=tuple)
    executor: str | None = None
    executor_reason: str = ""


Experiment = Callable[[Run], Outcome]
