"""The times of a recipe's run: those of its steps and its path, of its saves and of its stop."""

import itertools
import math

import torchmv as mv


def edges(r):
    """The number of the path's fine steps before each time of the run."""
    late = "times on the path" in r.features
    return [n * r.fine_steps + (late and n % 2 and n < r.steps) for n in range(r.steps + 1)]


def fine_times(r):
    stretch = 0.4 * ("stretched times" in r.features)
    lengths = [1 + stretch * math.sin(2.3 * n + 1) for n in range(r.steps)]
    fine = (length for length in lengths for _ in range(r.fine_steps))
    return [r.t0 + r.dt * (done / r.fine_steps) for done in itertools.accumulate(fine, initial=0)]


def times(r):
    fine = fine_times(r)
    return [fine[edge] for edge in edges(r)]


def grid(r, first=0, last=None):
    """The arguments of `solve` for the steps from ``first`` to ``last``.

    A later part inherits its start, and also its noise if all steps take equally many fine ones.
    """
    last, ts = last or r.steps, times(r)
    if r.uneven:
        options = {"times": ts[first : last + 1]}
    else:
        options = {"t1": ts[last], "steps": last - first} | ({} if first else {"t0": r.t0})
    if first and "times on the path" not in r.features:
        return options
    if r.fine_steps == 1 and r.levy_area == "auto":
        return options | {"seed": r.number}
    resolution = edges(r)[last] - edges(r)[first]
    return options | {"noise": mv.BrownianPath(r.number, resolution, r.levy_area)}


def saves(r):
    """On a finer path, one of these lies within a step. Off-grid ones lie within a fine step."""
    ts = times(r)
    found = [r.t0, fine_times(r)[r.fine_steps + 1], ts[-1]]
    if "off-grid saves" in r.features:
        within = [(1, 0.37), (1, 0.81), (r.steps - 1, 0.23)]
        found += [ts[n] + share * (ts[n + 1] - ts[n]) for n, share in within]
    return sorted(found)


def stop(r):
    """It holds one step before the end, or two if no particle of any replica lies far down."""
    time, margin = times(r)[-3], 0.2 * r.dt
    return lambda t, x, mu: t + margin * (x + 0.2 * mu.mean() + 1.3)[..., :1].tanh() > time
