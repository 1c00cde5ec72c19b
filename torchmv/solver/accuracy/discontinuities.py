"""The warnings that a derivative misses a wall, a cut-off or another jump."""

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.checks.jumps import Seam, has_jump
from torchmv.checks.probe import Coefficient, ProbeMeasure
from torchmv.checks.selections import moving_selections
from torchmv.coefficients.constants import moving
from torchmv.coefficients.trial import trial
from torchmv.errors import AccuracyWarning, warn_caller
from torchmv.measure import kernel_review
from torchmv.model import KineticSDE, StratonovichSDE, TransportSDE
from torchmv.schemes.domain_checks import constraints
from torchmv.schemes.domains import Box, Circle, Positive
from torchmv.solver.problem import Problem

# A particle is close to a circle's seam from this share of a lap away from the middle.
_NEAR_SEAM = 0.4


def warn_of_missed_discontinuities(problem: Problem, final: Tensor) -> None:
    """Warn if the ``final`` particles have a gradient, and a jump on their way biases it."""
    if not (_torch.in_dual_level() or _torch.needs_gradient(final)):
        return
    probe = problem.probe
    _warn_of_missed_bounces(problem)
    if calls := moving_selections(probe, problem.x0, final):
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
    elif _has_jump(problem, [probe.drift, probe.diffusion], final, in_time=True):
        warn_caller(
            "This run tracks gradients through a drift or a diffusion that jumps where the "
            "particles go, as sign(x) does, at the seam of a circle, or at a time that has a "
            "gradient. A pathwise gradient misses the passing of the jump, and so is biased "
            "however small the step. Smooth it, as by tanh(x / width), or use difference "
            "quotients on one seed, or torch.no_grad() if no gradient is wanted.",
            AccuracyWarning,
        )


def warn_of_missed_correction(problem: Problem, final: Tensor) -> None:
    """Warn if a Stratonovich model's diffusion jumps, since Itô's correction is its derivative."""
    probe = problem.probe
    if isinstance(probe.model, StratonovichSDE) and _has_jump(problem, [probe.diffusion], final):
        warn_caller(
            "The diffusion of this StratonovichSDE jumps where the particles go. Itô's correction "
            "comes from its derivative, which misses the jump, so the run treats it in Itô's "
            "sense. Smooth it, as by tanh(x / width), over more than the noise of one step.",
            AccuracyWarning,
        )


def _has_jump(
    problem: Problem, coefficients: list[Coefficient], final: Tensor, in_time: bool = False
) -> bool:
    if not problem.probe.has_values:
        return False
    return has_jump(problem.probe, coefficients, problem.x0, final, _seams(problem, final), in_time)


def _seams(problem: Problem, final: Tensor) -> list[Seam]:
    """The seams of the run's circles that some ``final`` particles are close to."""
    x, seams = moving(problem.stepper.model, final.detach()), []
    for circle in (each for each in constraints(problem.stepper) if isinstance(each, Circle)):
        for k, (low, high) in circle.intervals(x.shape[-1]).items():
            # Particles have wandered by about their spread, and so may have passed the seam.
            spread = x[..., k].std(-1, correction=0, keepdim=True)
            reach = (x[..., k] - (low + high) / 2).abs() + spread
            if _torch.any_set(reach > _NEAR_SEAM * (high - low)):
                lap = (high - low) * (torch.arange(x.shape[-1], device=x.device) == k).to(x.dtype)
                seams.append(Seam(circle, lap))
    return seams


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
