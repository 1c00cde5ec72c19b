"""An event that fires where a level goes to zero."""

import contextlib

from torch import Tensor

from torchmv import arguments
from torchmv.checks.probe import Probe
from torchmv.coefficients.values import Evaluation
from torchmv.events.event import Effect, Firing, function
from torchmv.events.level_noise import LEVEL
from torchmv.measure.empirical import EmpiricalMeasure


class Crossing(Firing):
    """Fires where ``level(t, x, mu)``, ``(..., N, 1)``, goes from positive to zero or below.

    ``effect(t, x, mu, fired, u)`` returns all particles after the event. If it pushes others
    across, they fire in the same step, until none is left. A particle whose diffusion ends at the
    level is absorbed on it.

    Args:
        marks: how many uniforms ``u`` has for each particle.
        bridge: whether a particle also fires if its path crossed and came back within the step, by
            the probability of a Brownian bridge. That gives weak order 1 in place of 1/2.

    Example:
        >>> import torch, torchmv as mv
        >>> def default(t, x, mu, fired, u):
        ...     return x - 0.5 * mu.where(fired).mass
        >>> class Falling(mv.McKeanVlasovSDE):
        ...     drift, diffusion = (lambda *_: -1.0), (lambda *_: 0.0)
        >>> stepper = mv.WithEvents(mv.Euler(Falling()), mv.Crossing(lambda t, x, mu: x, default))
        >>> x0 = torch.tensor([[0.05], [0.15], [0.25], [0.9]])
        >>> mv.solve(stepper, x0, t1=0.1, steps=1).final.flatten()
        tensor([-0.4250, -0.3250, -0.2250,  0.4250])
    """

    def __init__(
        self, level: Evaluation, effect: Effect, marks: int = 0, bridge: bool = True
    ) -> None:
        super().__init__(effect, marks)
        self.level = function("level", level, "level(t, x, mu)")
        self.bridge = arguments.flag("bridge", bridge)

    def check(self, probe: Probe) -> None:
        def level(t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> list[Tensor | None]:
            mu.prepare(t, probe.model.constant_coordinates)
            return [self.level(t, x, mu)]

        super().check(probe)
        self.require_separate_replicas("level", level, probe)
        mixes = False
        with contextlib.suppress(Exception):  # It may have values for each particle.
            mixes = self.bridge and probe.mixes_rows(level)
        if mixes:
            raise ValueError(
                f"{LEVEL} mixes particles through x, which would corrupt the bridge. Reach other "
                "particles only through mu: mu.mean() rather than x.mean(-2)."
            )

    def functions(self) -> dict[str, Evaluation]:
        return {**super().functions(), "level": self.level}

    @property
    def is_random(self) -> bool:
        return self.marks > 0

    def extra_repr(self) -> str:
        return f"marks={self.marks}, bridge={self.bridge}"
