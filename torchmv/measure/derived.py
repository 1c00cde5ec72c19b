"""Measures that are made from a measure: conditioned, reweighted, mapped or earlier."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.errors import ShapeError
from torchmv.measure import guard, stand_ins, weight_faults
from torchmv.measure.base import Measure
from torchmv.measure.surroundings import Surroundings
from torchmv.measure.values import Function, no_mask, padded_to, shape_or_type
from torchmv.measure.weights import Weights


class DerivableMeasure(Measure):
    """A base class of `EmpiricalMeasure`.

    A derived measure is a copy with other weights or other atoms. Both are functions of the
    particles, so autograd gives its Lions derivative.
    """

    def where(self, select: Function | Tensor) -> Self:
        """μ given ``select``: flags ``(..., N, 1)``, or a function of the atoms that gives them.

        If no atom is selected, every integral is 0. `mass` is multiplied by the selected share.

        Example:
            >>> import torch, torchmv as mv
            >>> mu = mv.EmpiricalMeasure(torch.tensor([[-1.0], [1.0], [2.0], [6.0]]))
            >>> positive = mu.where(lambda y: y > 0)
            >>> positive.mean().item(), positive.mass.item()
            (3.0, 0.75)
        """

        def flags(values: Tensor) -> Tensor:
            if isinstance(values, Tensor) and values.dtype != torch.bool:
                raise TypeError(
                    f"mu.where needs boolean flags, got {values.dtype}. Compare, as in "
                    "y[..., 1:] == 0; for weights, use mu.weighted."
                )
            return values

        if isinstance(select, Tensor) and select.shape == (*self.local_atoms.shape[:-1], 1):
            return self._reweighted(flags(select).clone(), None)
        checked = flags(select) if not callable(select) else lambda y: flags(select(y))
        kept = self._one_for_each("The selection in mu.where", checked) != 0
        return self._reweighted(kept, None)

    def weighted(self, log_weight: Function | Tensor) -> Self:
        """e^w μ, normalised, for log-weights w ``(..., N, 1)`` or a function that gives them.

        Log-weights of any size are safe, and −inf leaves an atom out. `mass` is multiplied by
        ∫ e^w dμ.

        Example:
            >>> import torch, torchmv as mv
            >>> mu = mv.EmpiricalMeasure(torch.tensor([[1.0], [3.0]]))
            >>> mu.weighted(torch.log).mean(), mu.weighted(torch.log).mass
            (tensor([[2.5000]]), tensor([[2.]]))
        """
        checked = (
            (lambda y: no_mask(log_weight(y))) if callable(log_weight) else no_mask(log_weight)
        )
        logs = self._log_weights("The log-weight in mu.weighted", checked)
        derived: Self = self._reweighted(logs != -math.inf, logs)
        assert derived._weights is not None
        weight_faults.note_undefined("mu.weighted", logs, self._atoms, derived._weights.kept)
        failed = derived._weights.empty
        failed = failed if self._weights is None else failed & ~self._weights.empty
        if not guard.can_raise(failed):
            derived._weights = derived._weights.undefined_where(failed)
        elif guard.holds_anywhere(failed):
            raise guard.NoWeightError(
                "All log-weights in mu.weighted are -inf, so they cannot be normalised. Keep them "
                "in logarithms, where they do not underflow; for a set that may be empty, use "
                "mu.where."
            )
        return derived

    def map(self, f: Function | Tensor) -> Self:
        """The law of f(Y), for values ``(..., N, k)`` or a function of the atoms that gives them.

        Example:
            >>> import torch, torchmv as mv
            >>> mu = mv.EmpiricalMeasure(torch.tensor([[1.0, 10.0], [3.0, 30.0]]))
            >>> mu.map(lambda y: y[..., 1:]).var()
            tensor([[100.]])
        """
        values, all_atoms = self._images(f)
        if values.ndim != self._atoms.ndim or values.is_complex():
            raise ShapeError(
                f"mu.map needs real vectors (..., N, k), got {values.dtype} of shape "
                f"{tuple(values.shape)}. Flatten matrices, and split complex numbers."
            )
        derived: Self = self.moved(values)
        points = self._points
        derived._shuffle, derived.constant_coordinates, derived._mapped = self._shuffle, 0, True
        derived._all_atoms = all_atoms
        derived._twins = self._twins
        if points is not None and callable(f):
            derived._iterate = self._iterate
            derived._points = functools.cache(
                lambda: self.moved(points()).apply(f).to(values.dtype)
            )
        return derived

    def past(self, tau: float | Tensor) -> Self:
        """The measure at t − ``tau``, whose `atoms` are each particle's own past.

        It needs ``solve(..., delay=longest)``. Before the run's start it is the initial measure.
        """
        if self._weights is not None or self._mapped:
            raise ValueError(
                "Call past on the ordinary measure, and then derive from it, as in "
                "mu.past(tau).where(select)."
            )
        if isinstance(tau, Tensor) and tau.numel() != 1:
            raise ValueError(
                f"mu.past takes one delay, got shape {tuple(tau.shape)}. Call it for each delay."
            )
        learnt = isinstance(tau, Tensor) and tau.requires_grad
        lag = tau.reshape(()) if isinstance(tau, Tensor) and learnt else float(tau)
        lag = lag if self._lag is None else lag + self._lag
        around = self._surroundings or Surroundings(0.0)
        known = isinstance(self._time, float) or (
            isinstance(self._time, Tensor) and _torch.has_values(self._time)
        )
        now = float(self._time) if known else around.time  # type: ignore[arg-type]
        earlier: Self = self.moved(around.past(now, lag, self._atoms, self.constant_coordinates))
        earlier._shuffle, earlier._lag = self._shuffle, lag
        return earlier

    @property
    def shared(self) -> Tensor:
        """The state ``(..., 1, k)`` of each replica, from ``solve(..., shared=value)``."""
        if self._surroundings is None or self._surroundings.shared is None:
            raise ValueError("mu.shared needs a value to start from. Pass shared=value to solve.")
        if self._lag is not None:
            raise ValueError("A run keeps no past of its shared state. Read it from mu itself.")
        return self._surroundings.shared

    @property
    def mass(self) -> Tensor:
        """The product ``(..., 1, 1)`` of the factors that `where` and `weighted` divided out."""
        if self._weights is None:
            return self._atoms.new_ones(*self._atoms.shape[:-2], 1, 1)
        return self._weights.mass

    @property
    def log_mass(self) -> Tensor:
        """The logarithm of `mass`, which neither overflows nor underflows."""
        return torch.zeros_like(self.mass) if self._weights is None else self._weights.log_mass

    def _log_weights(self, name: str, given: Function | Tensor) -> Tensor:
        """The log-weights ``(..., N, 1)``, with no gradient through those that are −inf."""
        logs = self._one_for_each(name, given)
        if not (callable(given) and _torch.needs_gradient(logs)):
            return logs
        kept = logs != -math.inf
        if guard.can_raise(logs) and not guard.holds_anywhere(~kept):
            return logs
        rest = self._reweighted(kept, None)
        return torch.where(kept, stand_ins.always(lambda: rest.evaluate(given, name)), -math.inf)

    def _images(self, f: Function | Tensor) -> tuple[Tensor, Callable[[], Tensor] | None]:
        """The atoms of `map`, with no gradient through those left out, and its ``_all_atoms``."""
        name = "The function in mu.map"
        if self._weights is None or not callable(f):
            return self._of_atoms(name, f), None
        kept = self._weights.kept
        try:
            images = self.with_weights(None).evaluate(f, name)
        except Exception:  # It may refuse the atoms that are left out.
            images = stand_ins.always(lambda: self.evaluate(f, name))
            return torch.where(padded_to(kept, images.ndim), images, math.nan), None
        if not _torch.needs_gradient(images) or images.ndim != kept.ndim:
            return images, None

        def with_gradient(mu: Measure, rows: Tensor) -> Tensor:
            tracked = stand_ins.always(lambda: mu.evaluate(f, name))
            return torch.where(rows, tracked, torch.ops.aten.detach(images))

        def all_atoms() -> Tensor:
            defined = kept | images.isfinite().all(-1, keepdim=True)
            plain = self.moved(self.atoms).with_weights(None)
            return with_gradient(plain.where(defined), defined)

        sharded = images.shape[-2] != self.rows
        return with_gradient(self, kept), None if sharded else functools.cache(all_atoms)

    def _of_atoms(self, name: str, given: Function | Tensor) -> Tensor:
        """The values at the local atoms, from a function or from a tensor with a row for each."""
        if callable(given):
            return self.evaluate(given, name)
        held = self._atoms.shape[-2]
        if isinstance(given, Tensor) and 2 <= given.ndim <= self._atoms.ndim:
            if given.shape[-2] == self.rows != held:
                given = given.narrow(-2, self.first_row, held)
            with contextlib.suppress(RuntimeError):  # One tensor may serve all replicas.
                return self._checked(name, given.expand(*self._atoms.shape[:-1], -1))
        # A ShapeError would make the checks take this model for one that fits only by chance.
        raise ValueError(
            f"{name} must be a function of the atoms, or a tensor (..., {self.size}, k) with a row "
            f"for each; got {shape_or_type(given)}. In a sharded run, or a study that changes N, "
            "make such values constant coordinates."
        )

    def _one_for_each(self, name: str, given: Function | Tensor) -> Tensor:
        values = self._of_atoms(name, given)
        if values.shape[self._atoms.ndim - 1 :] != (1,) or values.is_complex():
            raise ShapeError(
                f"{name} must have one real value for each atom, (..., N, 1); got shape "
                f"{tuple(values.shape)}. Choose a coordinate, as in y[..., 1:2], or reduce with "
                "keepdim=True."
            )
        return values

    def _reweighted(self, kept: Tensor, logs: Tensor | None) -> Self:
        """A copy that keeps only the atoms ``kept``, and adds ``logs`` to the log-weights."""
        shift = None
        if (old := self._weights) is not None:
            kept, shift = old.kept & kept, old.shift
            logs = old.logs if logs is None else logs if old.logs is None else old.logs + logs
        return self.with_weights(Weights.of(self, kept, logs, shift, self._atoms.dtype))
