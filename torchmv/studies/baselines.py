"""The schemes with which a study compares a stepper when the user names none."""

import copy
from typing import Any

from torchmv.schemes.euler import Euler
from torchmv.schemes.milstein import Milstein
from torchmv.schemes.stepper import Stepper
from torchmv.schemes.taming import Taming
from torchmv.schemes.wrapper import Wrapper


def _innermost(stepper: Stepper) -> Stepper:
    return _innermost(stepper.stepper) if isinstance(stepper, Wrapper) else stepper


def _wrapped_like(stepper: Stepper, other: Stepper) -> Stepper:
    """Give `other` the domain and the events of `stepper`."""
    if not isinstance(stepper, Wrapper):
        return other
    return stepper.around(_wrapped_like(stepper.stepper, other))


def lions_baseline(stepper: Stepper) -> Stepper:
    """Return Euler for a scheme that has the Lions term, and full Milstein for any other."""
    scheme = _innermost(stepper)
    kind = Euler if getattr(scheme, "lions", False) else Milstein
    return _wrapped_like(stepper, kind(scheme.model, taming=getattr(scheme, "taming", None)))


def with_and_without_taming(stepper: Stepper) -> dict[str, Stepper]:
    """Pair `stepper` with its tamed or untamed form, or with Euler if it takes no taming."""
    scheme = _innermost(stepper)
    if not hasattr(scheme, "taming"):
        euler = _wrapped_like(stepper, Euler(scheme.model))
        return {type(scheme).__name__: stepper, "Euler": euler}
    # The model is shared, not copied: it may be large, or hold what cannot be copied.
    other: Any = copy.deepcopy(scheme, {id(scheme.model): scheme.model})
    other.taming = Taming() if scheme.taming is None else None
    own, opposite = ("untamed", "tamed") if scheme.taming is None else ("tamed", "untamed")
    return {own: stepper, opposite: _wrapped_like(stepper, other)}
