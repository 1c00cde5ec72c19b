"""How fast the Lions term vanishes as the system grows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

from torch import Tensor

from torchmv.noise.brownian import BrownianPath
from torchmv.schemes.stepper import Stepper
from torchmv.studies.arguments import increasing_sizes
from torchmv.studies.baselines import across_lions_term
from torchmv.studies.ensemble import Ensemble, Options, replica_count
from torchmv.studies.initial import Initial
from torchmv.studies.orders import Study
from torchmv.studies.system_size import against_size

# N dt tolerance^2. The path then errs by 0.02 dt^2 in mean square on an iterated integral of
# variance dt^2 / 2, which takes 18 Legendre terms and makes the Lions term at most 2% too small.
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
    """The L^p distance at `t1` between two schemes on one path, for each N, and its order in 1/N.

    By default a scheme with the Lions term is set `against` Euler, as in the paper, and any other
    against the full Milstein scheme, in both cases with its own taming. Euler also lacks the
    spatial correction, which does not vanish with N: if the diffusion depends on the state, pass
    `mv.Milstein(..., lions=False)` to see the Lions term alone.
    """
    sizes = increasing_sizes("particles", particles)
    ensemble = Ensemble.of(stepper, initial, t1, options, resample=True)
    replicas = replica_count(replicas, sizes[-1], 2**14)
    other = across_lions_term(stepper) if against is None else against

    def both(ensemble: Ensemble, x0: Tensor, path: BrownianPath) -> tuple[Tensor, Tensor]:
        # Areas that keep order 1 may miss 40% of the Lions term's variance once N > 1 / dt. Here
        # the term itself is measured, so they are made equally accurate at every N.
        dt = max(ensemble.t1 - ensemble.t0, 1.0) / steps
        tolerance = path.tolerance * min(math.sqrt(AREA_BUDGET / (x0.shape[-2] * dt)), 1.0)
        path = replace(path, tolerance=tolerance)
        x, y = (ensemble.using(each).solve(x0, path, steps).final for each in (stepper, other))
        return x, y

    return against_size(
        "lions_decay",
        ensemble,
        both,
        other,
        particles=sizes,
        steps=steps,
        replicas=replicas,
        p=p,
        draws=20,
    )
