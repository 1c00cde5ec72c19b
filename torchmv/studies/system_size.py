"""What the studies over the number of particles share."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchmv.arguments import integer
from torchmv.noise.brownian import BrownianPath
from torchmv.schemes.stepper import Stepper
from torchmv.studies.accuracy_warnings import Cautions, collecting_accuracy_warnings
from torchmv.studies.arguments import norm_exponent
from torchmv.studies.ensemble import Ensemble, batches, label
from torchmv.studies.orders import Study
from torchmv.studies.progress import part

Comparison = Callable[[Ensemble, Tensor, BrownianPath], tuple[Tensor, Tensor]]


def against_size(
    name: str,
    ensemble: Ensemble,
    compare: Comparison,
    *others: Stepper,
    particles: Sequence[int],
    steps: int,
    replicas: int,
    p: float,
    draws: int = 1,
) -> Study:
    """The L^p distance between the two states of `compare(ensemble, x0, path)`, for each N.

    These errors are mostly common to a system's particles, so a large system needs as many
    replicas as a small one. A particle takes about `draws` normals a step.
    """
    steps, p = integer("steps", steps), norm_exponent(p)
    groups = {size: list(batches(range(replicas), size)) for size in particles}
    solves = 2 * sum(map(len, groups.values()))
    work = (1 + draws) * steps * replicas * sum(particles)
    ensemble = ensemble.expecting(solves * steps, work)
    parts = ensemble.parts(name, *others, particles=particles, steps=steps, replicas=replicas, p=p)

    def error(size: int, group: range) -> Tensor:
        x0, path = ensemble.start(group, size), ensemble.path(group, steps)
        with cautions.at(size):
            x, y = compare(ensemble, x0, path)
        return ensemble.error(x[None], y[None], p)

    with collecting_accuracy_warnings() as messages:
        cautions = Cautions(parts, messages)
        columns = [
            torch.cat([part(parts, f"N = {n}, {label(g)}", error, n, g) for g in groups[n]])
            for n in particles
        ]
    cautions.warn(particles[-1], stacklevel=3)
    return Study("particles", tuple(particles), torch.stack(columns, -1), p)
