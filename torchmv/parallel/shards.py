"""The rows of a particle system that each process holds, and the moving of rows between them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import torch
import torch.distributed as dist
from torch import Tensor

from torchmv import memory
from torchmv.parallel.processes import Processes

# A message to or from rank 0 holds at most this many numbers a process, to bound its buffers.
_MESSAGE = 2**20


@dataclass(frozen=True)
class Shards:
    """Rank r holds ``counts[r]`` consecutive particles, in the order of the ranks."""

    processes: Processes
    counts: tuple[int, ...]

    @classmethod
    def of(cls, processes: Processes, held: int) -> Self:
        """The shards of a run in which this process holds ``held`` particles."""
        return cls(processes, tuple(processes.exchange(held)))

    @classmethod
    def even(cls, processes: Processes, total: int) -> Self:
        """``total`` particles in shards whose sizes differ by at most one."""
        if total < processes.count:
            raise ValueError(
                f"{total} particles cannot be sharded over {processes.count} processes. "
                "Give each process at least one."
            )
        size, extra = divmod(total, processes.count)
        return cls(processes, tuple(size + (rank < extra) for rank in range(processes.count)))

    @property
    def total(self) -> int:
        return sum(self.counts)

    @property
    def rows(self) -> range:
        """The indices of this process's particles."""
        first = sum(self.counts[: self.processes.rank])
        return range(first, first + self.counts[self.processes.rank])

    def collect(self, values: Tensor, dim: int) -> Tensor | None:
        """On rank 0, all shards of ``values`` joined along ``dim``, on the CPU; elsewhere None."""
        processes = self.processes
        if processes.group is None:
            return values.detach().cpu()
        rows, whole = values.detach().movedim(dim, 0), None
        with processes.together():
            if processes.rank == 0:
                nbytes = 2 * self.total * rows[0].numel() * rows.element_size()
                advice = "Keep fewer states, or run from Python without a checkpoint."
                memory.require(nbytes, f"collecting {self.total:,} particles on rank 0", advice)
                whole = rows.new_empty((self.total, *rows.shape[1:]), device="cpu")
        for piece, size in self._pieces(rows):
            mine = padded(rows[piece], size)
            received = None if whole is None else [torch.empty_like(mine) for _ in self.counts]
            processes.call(dist.gather, mine, received, group_dst=0)
            if whole is not None and received is not None:
                for shard, part in zip(whole.split(self.counts), received, strict=True):
                    shard[piece] = part[: len(shard[piece])]
        return None if whole is None else whole.movedim(0, dim).contiguous()

    def distribute(self, whole: Tensor | None, into: Tensor, dim: int) -> Tensor:
        """The reverse of `collect`: fill ``into`` with this process's shard of rank 0's tensor."""
        if self.processes.group is None:
            assert whole is not None
            return into.copy_(whole)
        rows = into.movedim(dim, 0)
        for piece, size in self._pieces(rows):
            mine, sent = rows.new_empty((size, *rows.shape[1:])), None
            if whole is not None:
                shards = whole.movedim(dim, 0).split(self.counts)
                sent = [padded(shard[piece], size).to(rows.device) for shard in shards]
            self.processes.call(dist.scatter, mine, sent, group_src=0)
            rows[piece] = mine[: len(rows[piece])]
        return into

    def _pieces(self, rows: Tensor) -> Iterator[tuple[slice, int]]:
        longest = max(self.counts)
        size = min(longest, max(1, _MESSAGE // max(1, rows[0].numel())))
        return ((slice(first, first + size), size) for first in range(0, longest, size))


def padded(rows: Tensor, size: int) -> Tensor:
    """``rows`` followed by zeros, since a collective takes one shape from every process."""
    return torch.cat([rows, rows.new_zeros((size - len(rows), *rows.shape[1:]))]).contiguous()
