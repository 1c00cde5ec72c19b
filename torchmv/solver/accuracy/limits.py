"""The warnings for a run that starts outside its walls, or beyond the limits of a shipped model."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.coefficients.constants import moving
from torchmv.errors import AccuracyWarning, warn_caller
from torchmv.model import LimitedSDE
from torchmv.noise.grid import Grid
from torchmv.schemes.domain_checks import constraints
from torchmv.schemes.domains import Box, Circle, Positive
from torchmv.solver.problem import Problem

# Beyond so many steps, their times take much memory.
_MAX_STEPS = 2**22
_few_on_purpose: ContextVar[bool] = ContextVar("few_on_purpose", default=False)


@contextlib.contextmanager
def few_on_purpose() -> Iterator[None]:
    """Leave the number of particles unchecked in the block, for a study of its effect."""
    token = _few_on_purpose.set(True)
    try:
        yield
    finally:
        _few_on_purpose.reset(token)


def warn_of_limits(problem: Problem) -> None:
    """Warn if the start, the steps or the number of particles do not suit the equation."""
    model, x0, grid = problem.stepper.model, problem.x0, problem.driver.grid
    if not _torch.has_values(x0):
        return
    _warn_of_start_outside(problem)
    if not isinstance(model, LimitedSDE):
        return
    if message := model.start_fault(x0):
        warn_caller(message)
    if grid.steps <= _MAX_STEPS and (message := model.grid_fault(_times(grid))):
        warn_caller(message, AccuracyWarning)
    if not _few_on_purpose.get() and (message := model.size_fault(problem.shards.total, x0)):
        warn_caller(message, AccuracyWarning)


def _times(grid: Grid) -> Tensor:
    with _torch.plain_tensors():
        starts = grid.times(0, grid.steps, torch.device("cpu"))
        return torch.cat([starts, starts.new_tensor([grid.t1])])


def _warn_of_start_outside(problem: Problem) -> None:
    x = moving(problem.stepper.model, problem.x0.detach())
    for domain in constraints(problem.stepper):
        if type(domain) not in (Box, Circle, Positive):
            return  # A user's map may bring the particles within the walls that follow it.
        inside = domain(x)
        if type(domain) is not Circle and _torch.any_set(inside != x):
            rounding = 16 * torch.finfo(x.dtype).eps * x.abs().amax(-2, keepdim=True)
            if _torch.any_set((inside - x).abs() > rounding):
                warn_caller(
                    f"Some initial particles lie outside {domain}, so the first step evaluates the "
                    "model there, and only then moves them in. Draw them within the domain, or "
                    "pass domain(x0)."
                )
                return
        x = inside
