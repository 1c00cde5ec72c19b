"""How fast the Lions term vanishes as the system grows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

from torch import Tensor

from torchmv.noise.brownian import BrownianPath
from torchmv.schemes.stepper import Stepper
from torchmv.solver.accuracy.limits import few_on_purpose
from torchmv.studies.arguments import increasing_sizes
from torchmv.studies.baselines import lions_baseline
from torchmv.studies.ensemble import Ensemble, Options, replica_count
from torchmv.studies.initial import Initial
from torchmv.studies.orders import Study
from torchmv.studies.system_size import errors_by_size

# The largest N dt tolerance^2. An iterated integral, of variance dt^2 / 2, then has a mean-square
# error of 0.02 dt^2. That takes 18 Legendre terms and makes the Lions term at most 2% too small.
AREA_BUDGET = 0.04


def lions_decay(
    stepper: Stepper,
    initial: Initial,
    *,
    t1: float,
    particles: Sequence[int] = (8, 16, 32, 64, 128),
    steps: int = 64,
    replicas: int | None = None,
    against: Stepper | None = None,
    p: float = 2.0,
    **options: Unpack[Options],
) -> Study:
    """Measure (E |Y - Y_against|^p)^(1/p) at `t1` on one path for each N, and its order in 1/N.

    By default a scheme with the Lions term is compared with Euler, as in the paper, and any other
    with the full Milstein scheme, in both cases with its own taming. Euler also lacks the spatial
    correction, which does not vanish with N. If the diffusion depends on the state, therefore pass
    `lions=False` to see the Lions term alone. `initial` and `options` are as in `convergence`, and
    the result's `samples` have shape (replicas, len(particles)).

    Example:
        >>> import torchmv as mv
        >>> stepper = mv.Milstein(mv.models.Example3(), lions=False)
        >>> round(mv.lions_decay(stepper, 1.0, t1=0.1, particles=(4, 16), steps=4).order, 1)
        0.5
    """
    sizes = increasing_sizes("particles", particles)
    ensemble = Ensemble.of(stepper, initial, t1, options, resample=True)
    replicas = replica_count(replicas, sizes[-1], 2**14)
    other = lions_baseline(stepper) if against is None else against

    def both(ensemble: Ensemble, x0: Tensor, path: BrownianPath) -> tuple[Tensor, Tensor]:
        # Areas that keep order 1 may miss 40% of the Lions term's variance once N > 1 / dt. Here
        # the term itself is measured, so they are made equally accurate at every N.
        dt = max(ensemble.t1 - ensemble.t0, 1.0) / steps
        tolerance = path.tolerance * min(math.sqrt(AREA_BUDGET / (x0.shape[-2] * dt)), 1.0)
        path = replace(path, tolerance=tolerance)
        with few_on_purpose():
            final = ensemble.solve(x0, path, steps).final
            return final, replace(ensemble, stepper=other).solve(x0, path, steps).final

    study = errors_by_size(
        "lions_decay", ensemble, both, sizes, steps, replicas, p, other, draws=20
    )
    compared = "from the full scheme" if against is None else "between the two schemes"
    return replace(study, _quantity=f"distance {compared}")
