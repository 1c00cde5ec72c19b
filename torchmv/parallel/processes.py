"""The processes that run one particle system, and how they stop together."""

import contextlib
import re
import uuid
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")

_POLL_INTERVAL = timedelta(seconds=0.25)
# Gloo and NCCL tell only through their messages that another process is the cause of an error.
_LOST_CONTACT = re.compile(
    "connection|broken pipe|read error|write error|socket|timed? ?out|remote ?(process|error)",
    re.IGNORECASE,
)
_SHARED_ERRORS = (MemoryError, OSError, ValueError, TypeError, NotImplementedError)


class ProcessLost(RuntimeError):
    """Another process of the group has ended without reporting an error."""


class Processes:
    """A process group, or this process alone for None. All must make the same calls in order.

    Attributes:
        device: where the group's own small messages live.
    """

    def __init__(self, group: dist.ProcessGroup | None = None) -> None:
        self.group, self.rank, self.count = group, 0, 1
        self.device = torch.device("cpu")
        self._run: str | None = None
        if group is None:
            return
        if not isinstance(group, dist.ProcessGroup):
            raise TypeError(
                "group must be a process group that this process belongs to, such as "
                f"torch.distributed.group.WORLD after init_process_group; got {group!r}."
            )
        self.rank, self.count = group.rank(), group.size()
        # This reads "cpu:gloo,cuda:nccl", for example, also if no back end was named.
        pairs = (each.partition(":") for each in dist.get_backend_config(group).split(","))
        self._backends = {device: backend for device, _, backend in pairs}
        if "cpu" not in self._backends and "cuda" in self._backends:
            self.device = torch.device("cuda", torch.cuda.current_device())
        self._run = self.exchange(uuid.uuid4().hex)[0]

    def call(self, collective: Callable[..., Any], *args: Any, **options: Any) -> None:
        """Run a collective of `torch.distributed`, and give up if another process has failed."""
        device = next(each.device for each in args if isinstance(each, Tensor))
        try:
            work = collective(*args, **options, group=self.group, async_op=True)
            # NCCL's wait only orders the stream, and a timeout would end its communicator.
            if self._backends.get(device.type) == "nccl" or self._finishes(work):
                work.wait()
                return
            raise RuntimeError("timed out")
        except RuntimeError as error:
            if cause := self.read("failure"):
                raise RuntimeError(cause) from None
            if not _LOST_CONTACT.search(str(error)):
                raise
            raise ProcessLost(
                f"Rank {self.rank} lost contact with another process, which has died, was killed "
                "or hangs. Its own output may say why."
            ) from error

    def reduce(self, values: Tensor, largest: bool = False) -> Tensor:
        """The sum of ``values`` over the processes, or their maximum."""
        if self.group is None:
            return values
        result = values.clone(memory_format=torch.contiguous_format)
        self.call(dist.all_reduce, result, dist.ReduceOp.MAX if largest else dist.ReduceOp.SUM)
        return result

    def stack(self, values: Tensor) -> Tensor:
        """Every process's ``values``, along a new first dimension."""
        result = values.new_empty((self.count, *values.shape))
        self.call(dist.all_gather, list(result), values.contiguous())
        return result

    def reduce_counts(self, *counts: int, largest: bool = False) -> list[int]:
        """`reduce` for a few integers."""
        if self.group is None:
            return list(counts)
        return self.reduce(torch.tensor(counts, device=self.device), largest).tolist()

    def exchange(self, value: T) -> list[T]:
        """Every process's ``value``, by rank."""
        if self.group is None:
            return [value]
        self.reduce_counts(0)  # Unlike `all_gather_object`, this notices a failed process.
        values: list[Any] = [None] * self.count
        dist.all_gather_object(values, value, self.group)
        return values

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """If the block fails on any process, raise on all. It must not contain a collective."""
        try:
            yield
        except Exception as error:
            kind = next((each for each in _SHARED_ERRORS if isinstance(error, each)), RuntimeError)
            self.exchange((kind, self._cause(error)))
            raise
        failures: list[Any] = self.exchange(None)
        for kind, cause in filter(None, failures):
            raise kind(cause)

    @contextlib.contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """If the block fails, tell the other processes, so that they stop waiting for this one."""
        try:
            yield
        except BaseException as error:
            if not isinstance(error, ProcessLost):
                self.post("failure", self._cause(error))
            raise

    def post(self, name: str, text: str) -> None:
        """Store ``text`` for all processes, unless ``name`` is set already. This does not block."""
        if self.group is not None:
            with contextlib.suppress(RuntimeError):  # the store may have died with its process
                self.group.get_group_store().compare_set(f"torchmv/{self._run}/{name}", "", text)

    def read(self, name: str) -> str | None:
        """The text that was posted under ``name``, or None."""
        if self.group is not None and self._run is not None:
            store, key = self.group.get_group_store(), f"torchmv/{self._run}/{name}"
            with contextlib.suppress(RuntimeError):
                return store.get(key).decode() if store.check([key]) else None
        return None

    def _finishes(self, work: dist.Work) -> bool:
        """Wait for ``work``. Give up, with False, one interval after another process has failed."""
        failed = False
        while True:
            with contextlib.suppress(RuntimeError):  # a timeout, or an error that the caller gets
                work.wait(_POLL_INTERVAL)
            if work.is_completed() or failed:
                return work.is_completed()
            failed = self.read("failure") is not None

    def _cause(self, error: BaseException) -> str:
        text = f"Rank {self.rank} stopped with {type(error).__name__}: {error}".removesuffix(": ")
        return text.encode(errors="backslashreplace").decode()
