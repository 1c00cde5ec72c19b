"""Warnings of likely mistakes that make a run solve a different equation from the intended one."""

import contextlib
import functools
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor, nn

from torchmv import _torch
from torchmv.checks.comparison import largest_along, quasi_random
from torchmv.checks.probe import Probe, ProbeMeasure
from torchmv.coefficients.constants import displaced, moving
from torchmv.coefficients.values import Evaluation
from torchmv.errors import warn_caller
from torchmv.measure import stand_ins
from torchmv.measure.base import StructuredKernel
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.measure.iterate import Iterate
from torchmv.measure.kernels import RandomBatch
from torchmv.measure.values import Function, Kernel, padded_to
from torchmv.model import McKeanVlasovSDE, StratonovichSDE
from torchmv.noise.increment import Increment
from torchmv.snapshot import restoring_state

# Each of torchsde's kinds of noise maps to the shape of the diffusion that it stands for.
_NOISE_TYPES = dict.fromkeys(("general", "additive", "scalar"), "general")
_NOISE_TYPES["diagonal"] = "diagonal"
# How far apart the particles are put to confirm a mistake, relative to their size.
_SPREADS = (0.0, 0.1, 1.0, 10.0)


def refuse_torchsde_methods(model: McKeanVlasovSDE) -> None:
    """Refuse a model that has torchsde's ``f`` or ``g`` in place of a coefficient."""
    for theirs, ours in (("f", "drift"), ("g", "diffusion")):
        missing = getattr(getattr(model, ours), "__func__", None) is getattr(McKeanVlasovSDE, ours)
        if missing and (hasattr(model, theirs) or hasattr(model, "f_and_g")):
            raise NotImplementedError(
                f"{type(model).__name__} must define {ours}(self, t, x, mu), which takes the place "
                f"of torchsde's {theirs}(self, t, y). Write mu.mean() for y.mean(0)."
            )


def find_mistakes(probe: Probe) -> Iterator[str]:
    """A message for each mistake in the probe's model. The caller undoes any side effects."""
    yield from _torchsde_mistakes(probe.model)
    if not probe.has_values:
        return
    drift = yield from _check_averages("the drift", probe.drift, probe)
    if probe.couples:
        yield from _check_averages("the diffusion", probe.diffusion, probe)
    if drift is not None and drift.batches and _is_nonlinear_in_batches(probe):
        yield (
            "The drift is not affine in the result of a RandomBatch kernel, as in a ratio, a tanh "
            "or a product of two such results. The batches' errors then do not average out, and "
            "the run converges to another limit as the step shrinks. Use the plain kernel, or a "
            "Separable one, for whatever stands in a nonlinear function."
        )


def ignored_common_noise(stepper: nn.Module, probe: Probe, dt: float) -> Iterator[str]:
    """A message if the step of a user's scheme does not move with the model's common noise."""
    t, x, users = probe.times[-1], probe.x, _users_schemes(stepper)
    if not (probe.sizes[1] and users and probe.has_values):
        return
    ignored = False
    with contextlib.suppress(Exception):  # The scheme may need the increments of a path.
        common, state = probe.diffusion(t, x, EmpiricalMeasure(x))[1], moving(probe.model, x)
        acts = common is not None and _differs(state + common.abs().sum(-1) * dt**0.5, state)
        ignored = acts and _identical(*(_step(stepper, probe, dt, 0, size) for size in (1, -1)))
    if ignored:
        yield (
            f"The model has a common_diffusion, but a step of {users[0]} does not depend on the "
            "common noise. In forward, take the noise from self.evaluate(t, x, increment).noise, "
            "which includes it."
        )


def refuse_moved_constants(stepper: nn.Module, probe: Probe, dt: float) -> None:
    """Refuse a user's scheme whose step changes the model's constant coordinates."""
    x, users, moved = probe.x, _users_schemes(stepper), False
    has_events = any(getattr(each, "moves_constants", False) for each in stepper.modules())
    if has_events or not (probe.model.constant_coordinates and users and probe.has_values):
        return
    first = moving(probe.model, x).shape[-1]
    with contextlib.suppress(Exception):  # The scheme may need the increments of a path.
        stepped = _step(stepper, probe, dt, 1, 1)
        moved = _torch.any_set((stepped - x)[..., first:].abs() > 1e-4 * x[..., first:].abs())
    if moved:
        raise ValueError(
            f"A step of {users[0]} changes the model's constant coordinates. In forward, take the "
            "drift and the noise from self.evaluate(t, x, increment), where they are 0 for these."
        )


def _users_schemes(stepper: nn.Module) -> list[str]:
    """The names of the schemes in ``stepper`` that are not part of torchmv."""
    schemes = (type(each) for each in stepper.modules() if hasattr(each, "differentiates"))
    return [kind.__name__ for kind in schemes if not kind.__module__.startswith("torchmv.")]


def _step(stepper: nn.Module, probe: Probe, dt: float, own: float, common: float) -> Tensor:
    """A step from the probe, with increments of these sizes in units of √dt."""
    (m, m0), x = probe.sizes, probe.x
    dW = own * dt**0.5 * quasi_random(x.new_empty(*x.shape[:-1], m))
    common_dW = common * dt**0.5 * quasi_random(x.new_empty(*x.shape[:-2], m0)) if m0 else None
    with restoring_state(stepper):
        return stepper(probe.times[-1], x, Increment(dt, dW, common_dW=common_dW))


def check_outputs(probe: Probe, outputs: Mapping[str, Evaluation]) -> None:
    """Warn of a captured x in observables and running costs ``f(t, x, mu)``, given by name."""
    if outputs and probe.has_values:
        with restoring_state(*outputs.values()):
            for name, f in outputs.items():
                warn_each(_check_averages(name, f, probe))


def warn_each(messages: Iterable[str]) -> None:
    for message in messages:
        warn_caller(message)


def _torchsde_mistakes(model: McKeanVlasovSDE) -> Iterator[str]:
    """A message for each attribute that torchsde would obey, but that has no effect here."""
    name = type(model).__name__
    sde_type, noise_type = (getattr(model, key, None) for key in ("sde_type", "noise_type"))
    declared = isinstance(sde_type, str) and sde_type.lower() == "stratonovich"
    if declared and not isinstance(model, StratonovichSDE):
        yield (
            f"{name} has sde_type = {sde_type!r}, which torchmv does not read: every scheme solves "
            "the Itô equation. For Stratonovich's, subclass StratonovichSDE; otherwise remove "
            "sde_type."
        )
    if isinstance(noise_type, str) and _NOISE_TYPES.get(noise_type, model.noise) != model.noise:
        yield (
            f"{name} has noise_type = {noise_type!r}, which torchmv does not read: it goes by "
            f"noise = {model.noise!r}. For torchsde's meaning, set noise = "
            f"{_NOISE_TYPES[noise_type]!r}; otherwise remove noise_type."
        )


@dataclass
class _Log:
    """What one evaluation asked of the measure.

    Attributes:
        averaged: the values of each function of the atoms, and whether `expect` took it.
        batches: whether a `RandomBatch` kernel was used.
        leaks: whether an atom that is left out has changed a function's value at a kept one.
    """

    averaged: list[tuple[Tensor, bool]] = field(default_factory=list)
    batches: bool = False
    leaks: bool = False


class _LoggingMeasure(ProbeMeasure):
    """A measure that keeps a log, and averages each random batch over the given ``shuffles``."""

    def __init__(self, atoms: Tensor, shuffles: Sequence[int] = (0,)) -> None:
        super().__init__(atoms)
        self.log, self._shuffles = _Log(), shuffles

    def expect(self, f: Function) -> Tensor:
        return super().expect(self._logged(f, True))

    def evaluate(self, f: Function, name: str) -> Tensor:
        return super().evaluate(self._logged(f, False), name)

    def _leaks(self, f: Function) -> bool:
        """Whether the values of ``f`` at the kept atoms change with the stand-ins of the others."""
        if self._weights is None or self._tracers or not _torch.any_set(~self._weights.kept):
            return False
        with contextlib.suppress(Exception):  # It may refuse the atoms that are left out.
            values = f(self._atoms), f(self._atoms), stand_ins.always(lambda: self.apply(f))
            kept = padded_to(self._weights.kept, values[0].ndim)
            first, again, other = (torch.where(kept, each, 0) for each in values)
            return _identical(first, again) and _differs(first, other)
        return False

    def _logged(self, f: Function, plain: bool) -> Function:
        self.log.leaks |= self._leaks(f)

        def logged(atoms: Tensor) -> Tensor:
            values = f(atoms)
            if not self._tracers:  # `gradient` rightly puts further atoms at x.
                self.log.averaged.append((values, plain))
            return values

        return logged

    def interact(
        self, kernel: Kernel | StructuredKernel, x: Tensor, *, log_weight: Kernel | None = None
    ) -> Tensor:
        if not isinstance(kernel, RandomBatch) or log_weight is not None:
            return super().interact(kernel, x, log_weight=log_weight)
        self.log.batches, results = True, []
        for shift in self._shuffles:
            self._shuffle = functools.partial(self._order, shift)
            # The probe's few particles would make a single batch of a larger size.
            results.append(super().interact(replace(kernel, size=2), x))
        return torch.stack(results).mean(0)

    def _order(self, shift: int) -> Tensor:
        order = torch.arange(self.size, device=self._atoms.device).roll(shift)
        return order.expand(self._atoms.shape[:-1])


def _log_of(f: Evaluation, probe: Probe, x: Tensor, atoms: Tensor) -> _Log | None:
    """The log of an evaluation, or None if ``f`` does not take these particles."""
    t, mu = probe.times[-1], _LoggingMeasure(atoms)
    mu.prepare(t, probe.model.constant_coordinates)
    try:
        with np.errstate(all="ignore"):
            f(t, x, mu)
    except Exception:
        return None
    return mu.log


def _check_averages(name: str, f: Evaluation, probe: Probe) -> Generator[str, None, _Log | None]:
    """Yield a message if ``f`` pairs x with the atoms row by row in an average. Return its log."""
    log_at = functools.partial(_log_of, f, probe)
    with Iterate(probe.x) as followed:
        log = log_at(followed.y, probe.x)
    if log is not None and log.leaks:
        yield (
            f"In {name}, a function given to a measure from where or weighted reaches other atoms "
            "through its argument, as y.mean(-2) or batch normalisation does. It then sees the "
            "atoms that are left out, or their stand-ins if a gradient is needed. Compute such "
            "values before the call, from the measure that they belong to, as in mu.mean()."
        )
    if log is None or not any(followed.reaches(values) for values, _ in log.averaged):
        return log
    if any(_pairs_rows(log_at, _spread(probe, spread)) for spread in _SPREADS):
        yield (
            f"In {name}, a function of the atoms (in mu.expect, where, weighted, map, "
            "weighted_expect, conditional_expect or the right side of a Separable) uses x, or a "
            "value computed from it. That pairs each atom with its own row of x alone, and gives "
            "one result for all particles. For an average over all pairs, write "
            "mu.interact(lambda x, y: ..., x). For a value of each atom, compute it from the "
            "function's argument or from mu.atoms."
        )
    return log


def _pairs_rows(log_at: Callable[[Tensor, Tensor], _Log | None], x: Tensor) -> bool:
    """Whether averaged values change with the order of x, while the atoms keep theirs."""
    other = x.roll(1, -2)
    logs = [log_at(*at) for at in ((x, x), (x, x), (other, x), (other, other))]
    averaged = [log.averaged for log in logs if log is not None]
    if len(averaged) < len(logs) or len(set(map(len, averaged))) > 1:
        return False
    return any(
        _identical(first, again)  # A random function changes anyway.
        and _differs(first, rolled)
        # The mean of values from x alone is right, since there is no atom to pair them with.
        and (not plain or _differs(rolled, both))
        for (first, plain), (again, _), (rolled, _), (both, _) in zip(*averaged, strict=True)
    )


def _is_nonlinear_in_batches(probe: Probe) -> bool:
    """Whether the drift at the mean of two shuffles' results differs from its mean at them.

    It compares real batches, so a function that is affine on all their possible results passes.
    """
    t = probe.times[-1]

    def drift(x: Tensor, *shuffles: int) -> Tensor:
        (value,) = probe.drift(t, x, _LoggingMeasure(x, shuffles))
        assert value is not None
        return value

    for x in (_spread(probe, spread) for spread in _SPREADS):
        # The particles may be outside the model's domain.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            first, second, both = drift(x, 0), drift(x, 1), drift(x, 0, 1)
            # Rounding is relative to the terms that cancel in the mean, and to the particles.
            size = largest_along(torch.maximum(first.abs() + second.abs(), x.abs()), -1)
            rounding = 100 * torch.finfo(x.dtype).eps * size
            slack = rounding + 1e-3 * largest_along(first - second, -1)
            nonlinear = _torch.any_set((both - (first + second) / 2).abs() > slack)
            if nonlinear and _identical(first, drift(x, 0)):
                return True
    return False


def _spread(probe: Probe, spread: float) -> Tensor:
    x = probe.x
    return displaced(probe.model, x, spread * (x.abs() + 1) * (quasi_random(x) - 0.5))


def _identical(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and not _torch.any_set((a != b) & (a == a))


def _differs(a: Tensor, b: Tensor) -> bool:
    """Whether two tensors differ by more than sums in another order would."""
    if a.shape != b.shape or not (a.is_floating_point() or a.is_complex()):
        return not _identical(a, b)
    slack = torch.finfo(a.dtype).eps ** 0.25 * largest_along(a, -1)
    return _torch.any_set((a - b).abs() > slack)
