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

# A run compares these meshes of a kernel with the pairs, and then one in so many. That number is
# prime, so that each of a step's calls gets its turn.
_EARLY_MESHES, _MESH_PERIOD = (1, 4, 16), 61


@dataclass(eq=False)
class KernelReview:
    """What kernels need to know about a run, and what they have said about it.

    Attributes:
        size: the number of coordinates of a particle.
        positions, velocities: the indices of these, if the model has velocities.
        meshes: how many meshes the run has made for each kernel.
    """

    size: int = 0
    positions: tuple[int, ...] = ()
    velocities: tuple[int, ...] = ()
    meshes: Counter[object] = field(default_factory=Counter)
    warned: set[str] = field(default_factory=set)

    def mesh_is_due(self, kernel: object) -> bool:
        """Count a mesh of ``kernel``, and say whether to compare it with the pairs."""
        key = getattr(kernel, "__code__", type(kernel))  # A step may make its functions anew.
        self.meshes[key] += 1
        due = self.meshes[key] in _EARLY_MESHES or self.meshes[key] % _MESH_PERIOD == 0
        return due and "mesh" not in self.warned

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
