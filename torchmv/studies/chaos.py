"""Propagation of chaos: a system against its two halves on the same noise."""

from collections.abc import Sequence
from typing import Unpack

from torch import Tensor

from torchmv.noise.brownian import BrownianPath
from torchmv.schemes.stepper import Stepper
from torchmv.studies.arguments import increasing_sizes
from torchmv.studies.ensemble import Ensemble, Options, replica_count
from torchmv.studies.initial import Initial
from torchmv.studies.orders import Study
from torchmv.studies.system_size import against_size


def chaos(
    stepper: Stepper,
    initial: Initial,
    *,
    t1: float,
    particles: Sequence[int] = (8, 16, 32, 64, 128),
    steps: int = 64,
    replicas: int | None = None,
    p: float = 2.0,
    **options: Unpack[Options],
) -> Study:
    """(E |Y^{i,N} - Y^{i,N/2}|^p)^(1/p) at `t1` for each N in `particles`, and its order in 1/N.

    Y^{i,N/2} is particle i, with the same start and the same Brownian motions, when it interacts
    only with its own half of the system.
    """

    def halves(ensemble: Ensemble, x0: Tensor, path: BrownianPath) -> tuple[Tensor, Tensor]:
        whole = ensemble.solve(x0, path, steps).final
        return whole, ensemble.solve_halves(x0, path, steps).view_as(whole)

    sizes = increasing_sizes("particles", particles, even=True)
    ensemble = Ensemble.of(stepper, initial, t1, options, resample=True).splittable()
    replicas = replica_count(replicas, sizes[-1], 2**15)
    return against_size(
        "chaos", ensemble, halves, particles=sizes, steps=steps, replicas=replicas, p=p
    )
