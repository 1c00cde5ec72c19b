"""The rule that ends a run early."""

import numpy as np
import torch
from torch import Tensor

from torchmv import _torch
from torchmv.coefficients.values import Evaluation, as_time
from torchmv.solver.loop import State
from torchmv.solver.problem import Problem


class Stopping:
    """Tells whether ``rule(t, x, mu)`` holds in all replicas, and on all processes.

    Attributes:
        previous: the last state at which it did not hold, if there was one.
    """

    def __init__(self, rule: Evaluation, problem: Problem) -> None:
        self.rule, self.problem = rule, problem
        self.previous: State | None = None

    @torch.no_grad()
    def __call__(self, state: State) -> bool:
        x, problem = state.x, self.problem
        value = self.rule(as_time(state.t, x), x, problem.driver.system.measure(x))
        flags = torch.as_tensor(value) if isinstance(value, bool | np.bool_ | np.ndarray) else value
        if not isinstance(flags, Tensor) or flags.dtype != torch.bool:
            raise TypeError(
                f"stop must return booleans, got {getattr(flags, 'dtype', type(flags).__name__)}. "
                "Compare with a threshold, as in lambda mu: mu.var() < 1e-4."
            )
        goes_on = not _torch.has_values(flags) or _torch.any_set(~flags)
        if problem.shards.processes.reduce_counts(int(goes_on))[0]:
            self.previous = state
            return False
        return True
