"""What a run says about a model with velocities."""

import itertools
import math

import torch

from torchmv import _torch
from torchmv.checks.velocities import PhaseSpace, find_phase_space
from torchmv.coefficients.trial import trial
from torchmv.errors import AccuracyWarning, warn_caller
from torchmv.measure.kernel_review import KernelReview
from torchmv.measure.surroundings import within
from torchmv.model import KineticSDE, TransportSDE, phase_space, thermostat
from torchmv.noise.grid import UnevenGrid
from torchmv.schemes.baoab import BAOAB
from torchmv.solver.problem import Problem

# BAOAB's diffusion may be too large by this share.
_ALLOWED_EXCESS = 0.05


def kernel_review_of(problem: Problem) -> KernelReview:
    """The review that tells a run's kernels which coordinates are velocities."""
    probe, space = problem.probe, PhaseSpace()
    if isinstance(probe.model, TransportSDE):
        space = find_phase_space(probe)
    elif probe.eager_only:
        with within(problem.carried.for_checks(problem.driver.grid.t0)), trial(probe.model):
            space = find_phase_space(probe)
    return KernelReview(problem.x0.shape[-1], space.positions, space.velocities)


def warn_of_large_friction(problem: Problem) -> None:
    """Warn if BAOAB moves positions too fast, which it does by the factor z coth z, z = γδ / 2."""
    model, grid = problem.stepper.model, problem.driver.grid
    if not isinstance(model, KineticSDE) or not _torch.has_values(problem.x0):
        return
    if not any(type(each).forward is BAOAB.forward for each in problem.stepper.modules()):
        return
    friction = thermostat(model, phase_space(model, problem.x0)[1])[0]
    with _torch.plain_tensors():
        given = torch.as_tensor(friction, dtype=torch.float64, device=problem.x0.device)
        largest = float(_torch.unwrapped(given).detach().max())
    knots = grid.knots if isinstance(grid, UnevenGrid) else (0.0, grid.dt)
    lengths = [later - earlier for earlier, later in itertools.pairwise(knots)]
    halves = [largest * length / 2 for length in lengths]
    if not sum(halves) > 0:
        return
    factor = sum(z * z / math.tanh(z) for z in halves) / sum(halves)
    if factor > 1 + _ALLOWED_EXCESS:
        warn_caller(
            f"Friction times step is {2 * max(halves):.3g}, so BAOAB makes the positions diffuse "
            f"and drift {factor:.3g} times too fast. Stationary averages do not suffer from that. "
            f"For the motion in time, take steps below {0.75 / largest:.3g}, or solve the "
            "overdamped equation.",
            AccuracyWarning,
        )
