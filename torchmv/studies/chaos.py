"""Propagation of chaos: a system against its two halves on the same noise."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

from torch import Tensor

from torchmv.noise.brownian import BrownianPath
from torchmv.schemes.stepper import Stepper
from torchmv.solver.accuracy.limits import few_on_purpose
from torchmv.studies.arguments import increasing_sizes
from torchmv.studies.ensemble import Ensemble, Options, replica_count
from torchmv.studies.initial import Initial
from torchmv.studies.orders import Study
from torchmv.studies.system_size import errors_by_size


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
    """Measure (E |Y^{i,N} - Y^{i,N/2}|^p)^(1/p) at `t1` for each even N, and its order in 1/N.

    Y^{i,N/2} is particle i, with the same start and the same Brownian motions, when it interacts
    only with its own half of the system. `initial` and `options` are as in `convergence`, and the
    result's `samples` have shape (replicas, len(particles)).

    Example:
        >>> import torchmv as mv
        >>> stepper = mv.Euler(mv.models.Example1(), taming=mv.Taming())
        >>> round(mv.chaos(stepper, 1.0, t1=0.25, particles=(8, 32), steps=4).order, 1)
        0.5
    """

    def halves(ensemble: Ensemble, x0: Tensor, path: BrownianPath) -> tuple[Tensor, Tensor]:
        with few_on_purpose():
            whole = ensemble.solve(x0, path, steps).final
            return whole, ensemble.solve_halves(x0, path, steps).view_as(whole)

    sizes = increasing_sizes("particles", particles, even=True)
    ensemble = Ensemble.of(stepper, initial, t1, options, resample=True).with_legendre_areas()
    replicas = replica_count(replicas, sizes[-1], 2**15)
    study = errors_by_size("chaos", ensemble, halves, sizes, steps, replicas, p)
    return replace(study, _quantity="distance from the two halves")
