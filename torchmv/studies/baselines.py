"""The schemes with which a study compares a stepper when the user names none."""

import copy
from typing import Any

from torchmv.schemes.constrained import Constrained
from torchmv.schemes.euler import Euler
from torchmv.schemes.milstein import Milstein
from torchmv.schemes.stepper import Stepper
from torchmv.schemes.taming import Taming


def _unconstrained(stepper: Stepper) -> Stepper:
    return stepper.stepper if isinstance(stepper, Constrained) else stepper


def _in_domain_of(stepper: Stepper, other: Stepper) -> Stepper:
    return Constrained(other, stepper.domain) if isinstance(stepper, Constrained) else other


def across_lions_term(stepper: Stepper) -> Stepper:
    """Euler for a scheme that has the Lions term, and full Milstein for any other."""
    scheme = _unconstrained(stepper)
    kind = Euler if getattr(scheme, "lions", False) else Milstein
    return _in_domain_of(stepper, kind(scheme.model, taming=getattr(scheme, "taming", None)))


def with_and_without_taming(stepper: Stepper) -> dict[str, Stepper]:
    """`stepper` and then its tamed or untamed form, or plain Euler if it takes no taming."""
    scheme = _unconstrained(stepper)
    if not hasattr(scheme, "taming"):
        return {
            type(scheme).__name__: stepper,
            "Euler": _in_domain_of(stepper, Euler(scheme.model)),
        }
    # The model is shared, not copied: it may be large, or hold what cannot be copied.
    other: Any = copy.deepcopy(scheme, {id(scheme.model): scheme.model})
    tamed = scheme.taming is not None
    other.taming = None if tamed else Taming()
    names = ("tamed", "untamed") if tamed else ("untamed", "tamed")
    return dict(zip(names, (stepper, _in_domain_of(stepper, other)), strict=True))
