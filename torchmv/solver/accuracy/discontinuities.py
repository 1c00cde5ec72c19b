"""The warnings that a gradient misses when particles reach a wall, a cut-off or a threshold."""

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.checks.jumps import has_jump
from torchmv.checks.probe import ProbeMeasure
from torchmv.checks.selections import moving_selections
from torchmv.coefficients.trial import trial
from torchmv.errors import AccuracyWarning, warn_caller
from torchmv.measure import kernel_review
from torchmv.model import KineticSDE, TransportSDE
from torchmv.schemes.domain_checks import constraints
from torchmv.schemes.domains import Box, Positive
from torchmv.solver.problem import Problem


def warn_of_missed_discontinuities(problem: Problem, final: Tensor) -> None:
    """Warn if the ``final`` particles have a gradient, and a jump on their way biases it."""
    if not (_torch.in_dual_level() or _torch.needs_gradient(final)):
        return
    _warn_of_missed_bounces(problem)
    if calls := moving_selections(problem.probe, problem.x0, final):
        warn_caller(
            f"This run tracks gradients through {' and '.join(calls)}, whose value jumps as the "
            "particles move. A pathwise gradient holds fixed which atoms are counted, and so is "
            "biased however small the step and however many the particles. Use a smooth step "
            "such as a sigmoid in mu.weighted or mu.interact, difference quotients on one seed, "
            "or torch.no_grad() if no gradient is wanted.",
            AccuracyWarning,
        )
    elif kernel_review.current().has_sharp_cut_off:
        warn_caller(
            "This run tracks gradients through a ShortRange kernel that jumps at its radius. A "
            "pathwise gradient holds the neighbours fixed, and so is biased however small the "
            "step. Use a kernel that falls to 0 at the radius, difference quotients on one seed, "
            "or torch.no_grad() if no gradient is wanted.",
            AccuracyWarning,
        )
    elif problem.probe.has_values and has_jump(problem.probe, problem.x0, final):
        warn_caller(
            "This run tracks gradients through a drift or a diffusion that jumps where the "
            "particles go, as sign(x) does. A pathwise gradient misses their passing the jump, and "
            "so is biased however small the step. Smooth it, as by tanh(x / width), or use "
            "difference quotients on one seed, or torch.no_grad() if no gradient is wanted.",
            AccuracyWarning,
        )


def _warn_of_missed_bounces(problem: Problem) -> None:
    """Warn that a gradient misses the timing of bounces. It matters where a force acts."""
    model, probe = problem.stepper.model, problem.probe
    if not isinstance(model, TransportSDE) or not probe.has_values:
        return
    walls = [each for each in constraints(problem.stepper) if isinstance(each, Box | Positive)]
    if not any(wall.reflect for wall in walls):
        return
    if not _is_free(problem):
        warn_caller(
            "This run tracks gradients through a wall that turns velocities round. A pathwise "
            "gradient holds fixed the step in which a particle bounces, so where a force acts at "
            "the wall it is biased however small the step. Use difference quotients on one seed, "
            "a steep potential in place of the wall, or torch.no_grad() if no gradient is wanted.",
            AccuracyWarning,
        )


def _is_free(problem: Problem) -> bool:
    """Whether the model is kinetic and its force vanishes at the probe."""
    model, probe = problem.stepper.model, problem.probe
    if not isinstance(model, KineticSDE):
        return False
    with trial(model):
        t, mu = probe.times[0], ProbeMeasure(probe.x)
        mu.prepare(t, model.constant_coordinates)
        force = torch.as_tensor(model.force(t, probe.x, mu))
    return not _torch.any_set(force != 0) and not _torch.needs_gradient(force)
