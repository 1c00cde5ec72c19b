"""The warnings that structured kernels give as they are used, each at most once in a run.

They change no number. A kernel may serve a coefficient, an event or an observable, so the solver
makes a `KernelReview` current for the whole run in place of passing it to each.
"""

import contextlib
from collections import Counter
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

from torchmv.errors import warn_caller

# A run reviews these calls of a kernel, and then one in so many. That number is prime,
# so that each of a step's calls gets its turn.
_EARLY_CALLS, _PERIOD = (1, 4, 16), 61


@dataclass(eq=False)
class KernelReview:
    """What kernels need to know about a run, and what they have said about it.

    Attributes:
        size: the number of coordinates of a particle.
        positions, velocities: the indices of these, if the model has velocities.
        calls: how often the run has called each kernel.
        has_sharp_cut_off: whether a `ShortRange` kernel was seen to jump at its radius.
    """

    size: int = 0
    positions: tuple[int, ...] = ()
    velocities: tuple[int, ...] = ()
    has_sharp_cut_off: bool = False
    calls: Counter[object] = field(default_factory=Counter)
    warned: set[str] = field(default_factory=set)

    def is_due(self, kernel: object) -> bool:
        """Count a call of ``kernel``, and say whether to review it."""
        key = getattr(kernel, "__code__", type(kernel))  # A step may make its functions anew.
        self.calls[key] += 1
        return self.calls[key] in _EARLY_CALLS or self.calls[key] % _PERIOD == 0

    def warn_once(self, topic: str, message: str, category: type[Warning]) -> None:
        if topic not in self.warned:
            warn_caller(message, category)
            # A warning that a filter has turned into an error may be caught by a check.
            self.warned.add(topic)


_current: ContextVar[KernelReview | None] = ContextVar("kernel_review", default=None)


def current() -> KernelReview:
    """The review of the run. Outside a run, each call of a kernel is reviewed on its own."""
    return _current.get() or KernelReview()


@contextlib.contextmanager
def reviewing(review: KernelReview) -> Iterator[None]:
    token = _current.set(review)
    try:
        yield
    finally:
        _current.reset(token)
