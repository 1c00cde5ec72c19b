"""Steps that keep only the start of their segment for the backward pass.

A run is cut into segments of about √steps steps, and these into pieces wherever a hook runs. Each
piece is one node of autograd's graph. When the backward pass reaches a segment, its pieces are
taken again, each with the model and the random generators put back as that piece found them.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.checks.comparison import quasi_random
from torchmv.errors import warn_caller
from torchmv.noise.driver import Driver
from torchmv.snapshot import Snapshot
from torchmv.solver.loop import Backend, State
from torchmv.solver.problem import Problem


@dataclass(eq=False)
class _Steps:
    """The steps ``start`` to ``stop - 1``, as a function of the particles and carried tensors."""

    backend: Backend
    driver: Driver
    start: int
    stop: int
    names: list[str]
    names_after: list[str] = field(default_factory=list)

    def __call__(self, values: Sequence[Tensor]) -> list[Tensor]:
        driver, (x, *carried) = self.driver, values
        if driver.tracks_gradients:  # An earlier block of noise is part of another graph.
            driver.use(driver.normal_pairs)
        state = State(driver.grid, self.start, x, dict(zip(self.names, carried, strict=True)))
        state = self.backend.advance(state, self.stop)
        self.names_after = list(state.carried)
        return [state.x, *state.tensors().values()]


class Recomputed(Backend):
    """Takes the steps of ``inner`` in pieces. The steps may also call ``functions``."""

    def __init__(self, inner: Backend, problem: Problem, *functions: Any) -> None:
        self.inner, self.driver = inner, problem.driver
        path = problem.path if self.driver.tracks_gradients else None
        self._roots, self._warned = (problem.stepper, *functions, path), False
        self._state: Snapshot | None = None
        self._segment: _Segment | None = None
        self._last: list[Tensor] = []

    @property
    def compiled(self) -> bool:
        return self.inner.compiled

    def advance(self, state: State, stop: int) -> State:
        length = math.isqrt(state.grid.steps - 1) + 1
        while state.step < stop:
            if state.step % length == 0:
                self._segment = None
            end = min(state.step - state.step % length + length, stop)
            steps = _Steps(self.inner, self.driver, state.step, end, list(state.carried))
            x, *carried = self._take(steps, [state.x, *state.carried.values()])
            state = State(state.grid, end, x, dict(zip(steps.names_after, carried, strict=True)))
        return state

    def _take(self, steps: _Steps, inputs: Sequence[Tensor]) -> list[Tensor]:
        """``steps(inputs)``, without the values that their backward pass needs."""
        if not torch.is_grad_enabled():
            return steps(inputs)
        if self._state is None or self._state.changed():
            self._state = Snapshot(*self._roots, earlier=self._state)
        state, starts = self._state, [value.view_as(value) for value in inputs]
        with _torch.without_autocast_cache():
            outputs, captured = _torch.with_sources(lambda: steps(starts), starts, state.tensors)
        if captured is None:
            self._warn_once()
        if captured is None or not any(value.requires_grad for value in outputs):
            self._segment = None
            return outputs
        flags = [value.requires_grad for value in inputs]
        # A callback may have written to the last piece's outputs.
        if self._segment is None or not _equal(inputs, self._last):
            self._segment = _Segment([value.detach().clone() for value in inputs])
        constant = [not value.requires_grad for value in outputs]
        outputs = [value.detach() for value in outputs]
        self._last = [value.clone() for value in outputs]
        # A leaf that the steps made for themselves has now gone with their graph.
        sources = [value for reference in captured if (value := reference()) is not None]
        device = outputs[0].device.type
        autocast = device, torch.get_autocast_dtype(device), torch.is_autocast_enabled(device)
        piece = _Piece(steps, state, autocast, flags, sources, _checksum(outputs))
        self._segment.pieces.append(piece)
        return list(_Node.apply(self._segment, piece, outputs, constant, *inputs, *sources))

    def _warn_once(self) -> None:
        if not self._warned:
            self._warned = True
            warn_caller(
                "recompute=True saves no memory in this run, and the gradient is the plain one. "
                "The run is inside a torch.func transform or forward-mode differentiation, or the "
                "model reads a computed tensor that is no attribute or variable of its own."
            )


@dataclass(frozen=True, eq=False)
class _Piece:
    """Some steps, and everything that is needed to repeat them.

    Attributes:
        flags: which of the inputs took a gradient.
        sources: the captured tensors that take one.
        checksum: the checksum of the outputs, to verify the repetition.
    """

    steps: _Steps
    state: Snapshot
    autocast: tuple[str, torch.dtype, bool]
    flags: list[bool]
    sources: list[Tensor]
    checksum: Tensor

    @contextlib.contextmanager
    def revisited(self) -> Iterator[None]:
        autocast, uncached = torch.autocast(*self.autocast), _torch.without_autocast_cache()
        with self.state.revisited(), torch.enable_grad(), autocast, uncached:
            yield


@dataclass(eq=False)
class _Segment:
    """The tensors at the start of a segment, and its pieces."""

    start: list[Tensor]
    pieces: list[_Piece] = field(default_factory=list)
    _graphs: dict[_Piece, tuple[list[Tensor], list[Tensor]]] = field(default_factory=dict)

    def gradients(self, piece: _Piece, grads: Sequence[Tensor | None]) -> Iterator[Tensor | None]:
        """The gradients in the inputs and in the sources of ``piece``."""
        if piece not in self._graphs:
            self._repeat(piece)
        starts, outputs = self._graphs.pop(piece)
        sources = [*(value for value in starts if value.requires_grad), *piece.sources]
        with piece.state.revisited():
            found = iter(_torch.local_gradients(outputs, grads, sources))
        yield from (next(found) if value.requires_grad else None for value in starts)
        yield from found

    def _repeat(self, last: _Piece) -> None:
        values = self.start
        for piece in self.pieces[: self.pieces.index(last) + 1]:
            starts = _torch.leaves(values, piece.flags)
            with piece.revisited():
                values = piece.steps([value.view_as(value) for value in starts])
            _require_same(_checksum(values), piece.checksum, values[0].dtype)
            self._graphs[piece] = starts, values


def _equal(first: Sequence[Tensor], second: Sequence[Tensor]) -> bool:
    same_count = len(first) == len(second)
    return not _torch.has_values(first[0]) or (same_count and all(map(torch.equal, first, second)))


def _checksum(values: Sequence[Tensor]) -> Tensor:
    """For each tensor, the sum of its magnitudes, its sum, and a sum weighted by position."""
    rows = [value.detach().flatten().double() for value in values]
    sums = [torch.stack([z.abs().sum(), z.sum(), (z * quasi_random(z)).sum()]) for z in rows]
    return torch.stack(sums)


def _require_same(found: Tensor, expected: Tensor, dtype: torch.dtype) -> None:
    tolerance = torch.finfo(dtype).eps ** 0.6 * expected[:, :1]
    if _torch.has_values(found) and ((found - expected).abs() > tolerance).any():
        raise RuntimeError(
            "With recompute=True the backward pass takes the steps again, and they gave other "
            "values. The model reads something that cannot be put back, such as an iterator, an "
            "unseeded generator or a very large tensor that has changed. Use recompute=False."
        )


class _Node(torch.autograd.Function):
    """Stands in autograd's graph for the steps of one piece."""

    @staticmethod
    def forward(
        ctx: Any,
        segment: _Segment,
        piece: _Piece,
        outputs: list[Tensor],
        constant: list[bool],
        *values: Tensor,
    ) -> Any:
        ctx.segment, ctx.piece = segment, piece
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*(v for v, flag in zip(outputs, constant, strict=True) if flag))
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        if all(grad is None for grad in grads):
            return (None,) * len(ctx.needs_input_grad)
        if torch.is_grad_enabled():
            raise RuntimeError("recompute=True gives first derivatives only. Use recompute=False.")
        return None, None, None, None, *ctx.segment.gradients(ctx.piece, grads)
