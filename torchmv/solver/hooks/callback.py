"""The user's callback and hooks."""

from collections.abc import Callable, Iterable

from torch import Tensor

from torchmv import arguments
from torchmv.solver.loop import Hook, State

Callback = Callable[[int, float, Tensor], object]


class CallbackHook(Hook):
    """Calls ``callback(step, t, x)``."""

    def __init__(self, callback: Callback, every: int) -> None:
        self.callback, self.every = callback, every

    def __call__(self, state: State) -> None:
        self.callback(state.step, state.t, state.x)


def user_hooks(callback: Callback | None, every: int, hooks: Iterable[Hook]) -> dict[str, Hook]:
    """The user's callback and hooks, under the names by which checkpoints store their states."""
    every = arguments.integer("callback_every", every)
    named: dict[str, Hook] = {} if callback is None else {"callback": CallbackHook(callback, every)}
    for k, hook in enumerate(hooks if isinstance(hooks, Iterable) else [hooks]):
        if not isinstance(hook, Hook):
            raise TypeError(
                f"hooks must hold instances of Hook subclasses, got {hook!r}. Pass a plain "
                "function as callback."
            )
        if not hasattr(hook.every, "__index__") or hook.every < 1:
            raise ValueError(f"A hook's every must be a positive integer, got {hook.every!r}.")
        if hasattr(hook, "state_dict") != hasattr(hook, "load_state_dict"):
            raise TypeError(f"{type(hook).__name__} needs both state_dict and load_state_dict.")
        named[f"hook {k}"] = hook
    return named


def owner(hook: Hook) -> object:
    """The user's own object behind a hook."""
    return hook.callback if isinstance(hook, CallbackHook) else hook
