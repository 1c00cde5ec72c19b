"""The loop that the studies over the number of particles share."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmv.arguments import finite, integer
from torchmv.noise.brownian import BrownianPath
from torchmv.schemes.stepper import Stepper
from torchmv.studies.ensemble import Ensemble, batches
from torchmv.studies.orders import Study

Comparison = Callable[[Ensemble, Tensor, BrownianPath], tuple[Tensor, Tensor]]


def errors_by_size(
    name: str,
    ensemble: Ensemble,
    compare: Comparison,
    sizes: tuple[int, ...],
    steps: int,
    replicas: int,
    p: float,
    *others: Stepper,
    draws: int = 1,
) -> Study:
    """Measure the L^p distance between the two states of `compare(ensemble, x0, path)` at each N.

    These errors are mostly common to a system's particles, so a large system needs as many
    replicas as a small one. `others` are the further steppers that `compare` uses, and `draws` is
    about the number of normals that a particle needs in a step.
    """
    steps, p = integer("steps", steps), finite("p", p, minimum=1)
    groups = {size: batches(range(replicas), size) for size in sizes}
    solves = 2 * sum(map(len, groups.values()))
    ensemble = ensemble.for_workload(solves * steps, (1 + draws) * steps * replicas * sum(sizes))
    settings = {"particles": sizes, "steps": steps, "replicas": replicas, "p": p}
    progress = ensemble.progress(name, *others, **settings)

    def error(size: int, group: range) -> Tensor:
        x0, path = ensemble.start(group, size), ensemble.path(group, steps)
        with progress.saving_warnings(size):
            x, y = compare(ensemble, x0, path)
        return ensemble.error(x[None], y[None], p)

    with progress.hiding_warnings():
        columns = [progress.compute(f"N = {n}", groups[n], error, n) for n in sizes]
    progress.warn(sizes[-1])
    return Study("particles", sizes, torch.stack(columns, -1), p)
