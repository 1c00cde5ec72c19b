"""The base class of the schemes that add something to the step of another."""

from torch import nn

from torchmv.model import McKeanVlasovSDE
from torchmv.schemes.stepper import Stepper


class Wrapper(Stepper):
    """Holds ``stepper``, and has its model."""

    stepper: Stepper

    def __init__(self, stepper: Stepper) -> None:
        if not isinstance(stepper, Stepper):
            raise TypeError(f"stepper must be a scheme such as Euler(model), got {stepper!r}.")
        # The model is registered once, under the inner scheme, so that `state_dict` has it once.
        nn.Module.__init__(self)
        self.stepper = stepper

    @property
    def model(self) -> McKeanVlasovSDE:  # type: ignore[override]
        return self.stepper.model

    def around(self, stepper: Stepper) -> "Wrapper":
        """The same wrapper for another scheme."""
        raise NotImplementedError
