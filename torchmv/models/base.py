"""The base class of the ready-made models."""

import inspect
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchmv.arguments import finite_or_tensor
from torchmv.model import McKeanVlasovSDE

#: A number, or a tensor such as an `nn.Parameter` that is being calibrated.
Scalar = float | Tensor


class ReadyMadeModel(McKeanVlasovSDE):
    """A model whose parameters may each be a number, an `nn.Parameter` or a plain tensor.

    A plain tensor is kept as a buffer, so it follows `.to()` and is in the `state_dict`.
    `argument_names` lists the arguments of the constructor. `_bounds` maps a parameter to its
    minimum, or to its minimum and maximum.
    """

    argument_names: tuple[str, ...] = ()
    _bounds: dict[str, tuple[float, ...]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # The attributes that a user adds to a shipped model stay ordinary.
        if cls.__module__.startswith("torchmv.") or not cls.argument_names:
            cls.argument_names = tuple(inspect.signature(cls).parameters)

    def __init__(self, **parameters: Scalar) -> None:
        super().__init__()
        for name, value in parameters.items():
            setattr(self, name, finite_or_tensor(name, value, *self._bounds.get(name, ())))

    @property
    def ignored_by_studies(self) -> tuple[str, ...]:
        """The buffers from which a study does not take its default dtype and device."""
        return self.argument_names

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def __setattr__(self, name: str, value: Any) -> None:
        # A property, such as `torch.nn.utils.parametrize` installs, handles its own name.
        managed = name in self.argument_names and not hasattr(type(self), name)
        plain = not isinstance(value, nn.Parameter | nn.Module)
        if managed and plain and hasattr(self, "_buffers"):
            for table in (vars(self), self._parameters, self._buffers, self._modules):
                table.pop(name, None)
            (self._buffers if isinstance(value, Tensor) else vars(self))[name] = value
        else:
            super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copy the tables, so that assigning to a shallow copy leaves the original as it is.
        tables = {key: state[key].copy() for key in ("_parameters", "_buffers", "_modules")}
        super().__setstate__(state | tables)
        for name in filter(state.__contains__, self.argument_names):
            setattr(self, name, state[name])  # Older pickles hold tensors as attributes.

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Let a stored tensor replace a number, and leave a buffer that is not stored as it is."""
        keys = {prefix + name: name for name in self.argument_names}
        for key, name in keys.items():
            if key in state and isinstance(vars(self).get(name), int | float):
                setattr(self, name, state[key].detach().clone())
        super()._load_from_state_dict(state, prefix, *rest)
        _metadata, _strict, missing, *_ = rest
        missing[:] = [key for key in missing if keys.get(key) not in self._buffers]

    def _coordinates(self, x: Tensor) -> tuple[Tensor, ...]:
        """Split particles (..., N, d) into d tensors (..., N, 1). d must be the model's `dim`."""
        if x.shape[-1] != self.dim:
            raise ValueError(
                f"{type(self).__name__} needs particles of shape (..., N, {self.dim}); got "
                f"{tuple(x.shape)}. Its docstring lists the coordinates."
            )
        return x.split(1, -1)


def root(x: Tensor) -> Tensor:
    """Return √max(x, 0), with derivative 0 instead of infinity where x ≤ 0."""
    return torch.where(x <= 0, 0, torch.where(x <= 0, 1, x).sqrt())
