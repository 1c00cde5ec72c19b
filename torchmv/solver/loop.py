"""The loop of every run: a back end advances a state, and hooks run between the steps."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import torch
from torch import Tensor

from torchmv.noise.grid import Grid

Executor = Literal["eager", "replay", "machine", "inductor"]


@dataclass(frozen=True, eq=False)
class State:
    """The particles ``x`` after ``step`` steps, and the other tensors that a run carries.

    Attributes:
        stopped: whether the run ends here, before the end of its grid.
    """

    grid: Grid
    step: int
    x: Tensor
    carried: Mapping[str, Tensor] = field(default_factory=dict)
    stopped: bool = False

    @property
    def t(self) -> float:
        return self.grid.time(self.step)

    @property
    def last(self) -> bool:
        return self.stopped or self.step == self.grid.steps

    @property
    def shared(self) -> Tensor | None:
        """The state ``(..., 1, k)`` that the particles of a replica share, if there is one."""
        return self.carried.get("shared")

    def at(self, step: int, x: Tensor, **carried: Tensor) -> "State":
        """The state after ``step`` steps. Carried tensors that are not given stay as they are."""
        return State(self.grid, step, x, {**self.carried, **carried})

    def tensors(self) -> dict[str, Tensor]:
        """The carried values as tensors, since a running cost may be a plain number."""
        return {
            name: v if isinstance(v, Tensor) else self.x.new_tensor(v, dtype=torch.float64)
            for name, v in self.carried.items()
        }


class Backend(ABC):
    """A way of taking steps. One that gives up a duty returns the state that it was given."""

    @abstractmethod
    def advance(self, state: State, stop: int) -> State:
        """The state after ``stop`` steps."""

    @property
    def executor(self) -> Executor:
        """What takes the next step."""
        return "eager"

    @property
    def reason(self) -> str:
        """A sentence on what keeps it from a faster executor, if it has met an obstacle."""
        return ""

    @property
    def compiled(self) -> bool:
        """Whether it runs compiled code, whose values equal eager ones only up to rounding."""
        return False

    @property
    def records(self) -> bool:
        """Whether it has the duty to keep the states and observables before the last step."""
        return False

    @property
    def integrates_cost(self) -> bool:
        """Whether it has the duty to carry the running cost."""
        return False


class Hook:
    """Code that `solve` calls after every ``every`` steps, and after the last.

    It gets a state with ``step``, ``t`` and the particles ``x`` ``(..., N, d)``, which are finite.
    If it has ``state_dict`` and ``load_state_dict``, a checkpoint stores that dict.

    Example:
        >>> import torch, torchmv as mv
        >>> class Clock(mv.Hook):
        ...     every = 3
        ...     def __call__(self, state):
        ...         print(state.step, state.t)
        >>> stepper = mv.Euler(mv.models.Example2())
        >>> _ = mv.solve(stepper, torch.ones(5, 1), t1=1.0, steps=4, hooks=[Clock()])
        3 0.75
        4 1.0
    """

    every: int = 1

    def next_step(self, step: int) -> int:
        """The first step after ``step`` at which to be called. It must depend on ``step`` alone."""
        return step - step % self.every + self.every

    def begin(self, state: State) -> None:
        """See the state from which the run starts or resumes."""

    def __call__(self, state: State) -> None:
        """See the state at a step that `next_step` has named, or at the last one."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__(self, state).")

    def end(self, failed: bool) -> None:
        """Clean up after the last step, or after an error if ``failed``."""


def integrate(
    backend: Backend,
    state: State,
    hooks: Sequence[Hook],
    stop: Callable[[State], bool] | None = None,
    around: Callable[[State], contextlib.AbstractContextManager[object]] = contextlib.nullcontext,
) -> State:
    """Advance ``state`` to the end of its grid. Hooks that are due together run in their order.

    Args:
        stop: tells after each step whether to end there.
        around: gives the context in which hooks and ``stop`` see a state.
    """
    with contextlib.ExitStack() as stack:
        with around(state):
            for hook in hooks:
                stack.enter_context(_running(hook, state))
        while not state.last:
            wanted = [min(hook.next_step(state.step), state.grid.steps) for hook in hooks]
            before = state.step
            state = backend.advance(state, min(wanted) if stop is None else before + 1)
            with around(state):
                if stop is not None and state.step > before and stop(state):
                    state = replace(state, stopped=True)
                for hook, step in zip(hooks, wanted, strict=True):
                    if step == state.step or state.stopped:
                        hook(state)
    return state


@contextlib.contextmanager
def _running(hook: Hook, state: State) -> Iterator[None]:
    hook.begin(state)
    failed = True
    try:
        yield
        failed = False
    finally:
        hook.end(failed)
