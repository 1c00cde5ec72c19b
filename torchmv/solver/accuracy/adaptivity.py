"""Whether an adaptive scheme misses steps that are too long, because of the states' units."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.coefficients.constants import moving
from torchmv.coefficients.values import drift_at
from torchmv.schemes.adaptive import AdaptiveEuler
from torchmv.solver.accuracy.sample import Sample, measure

# Each pair is a factor and a share. If the scheme measures moves against a length that exceeds a
# coordinate's range by that factor, the error of one sub-step may be that share of the range.
_LIMITS = ((10.0, 0.25), (300.0, 0.02))


class AdaptivityCheck:
    """Compares the error of the scheme's sub-steps with the range of each coordinate in a run."""

    def __init__(self, scheme: AdaptiveEuler) -> None:
        self.scheme = scheme
        self._extremes: list[Tensor] = []
        self._errors: list[Tensor] = []

    def note(self, whole: Sample, dt: float, undo: Callable[[], None]) -> None:
        """Estimate the error of the first sub-step of a step of ``dt`` from this state.

        ``undo`` puts back the model's state, so that a random model draws the same numbers again.
        """
        scheme, model, x = self.scheme, self.scheme.model, whole.atoms

        def drift(x: Tensor) -> Tensor:
            undo()
            return drift_at(model, whole.t, x, measure(x)).detach()

        before = drift(x)
        fastest = scheme.rates(x, before).amax(-2, keepdim=True)
        halvings = (fastest * dt / scheme.reach(dt)).log2().ceil().clamp(min=0)
        length = dt / 2**halvings
        error = length * (drift(x + length * before) - before).abs().nan_to_num(0.0, 0.0)
        error = _torch.unwrapped(moving(model, error).flatten(0, -2).amax(0))
        if error.ndim == 1:  # Skip a drift that varies across the batch of a `vmap`.
            self._errors.append(error)
            self._extremes.extend(moving(model, x).flatten(0, -2).aminmax(dim=0))

    def warning(self) -> str | None:
        """What to tell the user about the states that were noted, if anything."""
        if not self._errors:
            return None
        extremes = torch.stack(self._extremes).double()
        ranges = extremes.amax(0) - extremes.amin(0)
        shares = (torch.stack(self._errors).amax(0) / ranges).nan_to_num(0.0, 0.0)
        length = self.scheme.radius + float(extremes.abs().amax(0).norm())
        missed = [(length > factor * ranges) & (shares > share) for factor, share in _LIMITS]
        shares = shares.where(torch.stack(missed).any(0), 0.0)
        if not shares.any():
            return None
        k = int(shares.argmax())
        return (
            f"{type(self.scheme).__name__} shortens a step by comparing its move with radius + "
            f"|x|, here {length:.2g}, but coordinate {k} varies by only {float(ranges[k]):.2g}, "
            f"and one sub-step makes an error of {float(shares[k]):.0%} of that. Set radius to the "
            "size of the states. If they have a large offset or unequal units, rescale them, use "
            "an implicit scheme, or take more steps."
        )
