"""The base class of all schemes."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from torchmv import _torch
from torchmv.checks.derivative import check_diffusion
from torchmv.checks.probe import Probe
from torchmv.coefficients.derivative import Findings
from torchmv.coefficients.evaluation import Coefficients
from torchmv.coefficients.trial import trial
from torchmv.coefficients.values import as_time
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.model import McKeanVlasovSDE, StratonovichSDE
from torchmv.noise.increment import Increment
from torchmv.outer_modes import uncompiled
from torchmv.schemes.stratonovich import ItoCoefficients

# The attributes in which a stepper remembers its checks. Copies, pickles and checkpoints leave them
# out. The last three occur only in old pickles.
CHECK_RESULTS = frozenset({"_findings", "_passed", "_checked", "_couples", "_rowwise"})


class Stepper(nn.Module):
    """One step of a scheme: ``stepper(t, x, increment)`` gives the next particles ``(..., N, d)``.

    A scheme writes its formula in `forward`, and reaches the model through `evaluate`. It then
    takes every kind of noise, and runs compiled and sharded.

    Attributes:
        model: the equation.
        order: the strong order at the default settings, or None if the scheme declares none.
        differentiates: True for a scheme that takes a derivative of the diffusion.
        traceable: False for a scheme whose control flow depends on the particles' values. It runs
            eagerly under ``compile="auto"``.
        shardable: False for a scheme that cannot run on a part of the particles.

    Example:
        >>> import torch, torchmv as mv
        >>> class Noiseless(mv.Stepper):
        ...     def forward(self, t, x, increment):
        ...         return x + self.evaluate(t, x, increment).drift * increment.dt
        >>> mv.solve(Noiseless(mv.models.Example2()), torch.ones(1, 1), t1=1.0, steps=1).final
        tensor([[1.6250]])
    """

    order: float | None = None
    differentiates: bool = False
    traceable: bool = True
    shardable: bool = True
    _findings: Findings | None = None

    def __init__(self, model: McKeanVlasovSDE) -> None:
        super().__init__()
        if not isinstance(model, McKeanVlasovSDE):
            raise TypeError(
                f"{type(self).__name__} needs an instance of a McKeanVlasovSDE subclass, "
                f"got {model!r}."
            )
        self.model = model

    def forward(self, t: Tensor | float, x: Tensor, increment: Increment) -> Tensor:
        """The particles ``(..., N, d)`` at time ``t + increment.dt``."""
        raise NotImplementedError

    def evaluate(self, t: Tensor | float, x: Tensor, increment: Increment) -> Coefficients:
        """The model at the time ``t``, the particles ``x`` and their measure."""
        t, findings, converts = as_time(t, x), None, isinstance(self.model, StratonovichSDE)
        if self.differentiates or converts:
            findings = self.check_findings(t, x)
            if findings.couples and getattr(self, "lions", False):
                increment.require_cross_areas()  # This comes before work that may take N² time.
        kind = ItoCoefficients if converts else Coefficients
        return kind(self.model, t, x, self._measure(x, increment), increment, findings)

    def check(self, probe: Probe) -> None:
        """Raise if this scheme would be silently wrong for the model. `solve` calls it first.

        It checks the schemes that this one holds, and the diffusion if it is differentiated.
        """
        for inner in _held(self, self.model, {self, self.model}):
            inner.check(probe)
        converts = isinstance(self.model, StratonovichSDE)
        lions = converts or getattr(self, "lions", True)
        needed = self.differentiates or converts
        self._findings = check_diffusion(probe, lions) if needed else Findings()

    @uncompiled
    def check_findings(self, t: Tensor, x: Tensor) -> Findings:
        """What `check` has found. A scheme that is stepped by hand is checked now, near ``x``."""
        if self._findings is None and not _torch.is_transformed(x):
            with trial(self.model, self):
                self.check(Probe.of(self.model, x, [t]))
        return self._findings or Findings()

    def _measure(self, x: Tensor, increment: Increment) -> EmpiricalMeasure:
        return increment.measure(x)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in super().__getstate__().items() if k not in CHECK_RESULTS}


def _held(module: nn.Module, model: McKeanVlasovSDE, seen: set[nn.Module]) -> Iterator[Stepper]:
    """The outermost steppers for ``model`` within ``module``. Each checks those that it holds."""
    for child in module.children():
        if child not in seen:
            seen.add(child)
            if isinstance(child, Stepper) and child.model is model:
                yield child
            else:
                yield from _held(child, model, seen)


def untraceable(stepper: nn.Module) -> str | None:
    """The name of the innermost scheme in ``stepper`` that branches on the particles, if any."""
    schemes = [each for each in stepper.modules() if isinstance(each, Stepper)]
    return next((type(each).__name__ for each in reversed(schemes) if not each.traceable), None)
