"""Checks that a computation fits in memory, before anything is allocated."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

import psutil
import torch

Device = torch.device | str | None

# The simplest step, with its noise, holds about this many copies of the state at once.
FEWEST_COPIES = 12
_ALWAYS_FITS = 2**26
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For cgroups 2 and 1: the controller, the files of the limit and the use, and a prefix of counters.
_VERSIONS = (
    ("", "memory.max", "memory.current", ""),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def available(device: Device = None) -> int:
    """The bytes that can still be allocated on ``device``."""
    device = torch.device(device or "cpu")
    if device.type == "cuda" and torch.cuda.is_available():
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return max(0, min([psutil.virtual_memory().available, *_left_in_groups(), *_left_by_ulimit()]))


def _left_in_groups() -> Iterator[int]:
    """What remains in this process's control group and in each above it, as Slurm nests them."""
    own: dict[str, str] = {}
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text("utf-8").splitlines():
            _, controllers, name = line.split(":", 2)
            own |= dict.fromkeys(controllers.split(","), name.lstrip("/"))
    for controller, limit, use, prefix in _VERSIONS:
        group = PurePosixPath(own.get(controller, ""))
        for folder in (_GROUPS / controller / each for each in (group, *group.parents)):
            with suppress(OSError, ValueError):  # There is no such group, or it has no limit.
                yield int((folder / limit).read_bytes()) - _used(folder / use, prefix)


def _used(file: Path, prefix: str) -> int:
    """A group's use without its cache of files, which the kernel gives up on demand."""
    try:
        words = file.with_name("memory.stat").read_text("utf-8").split()
        counters = dict(zip(words[::2], map(int, words[1::2]), strict=True))
        cache = sum(counters.get(f"{prefix}{kind}_file", 0) for kind in ("active", "inactive"))
        return max(0, int(file.read_bytes()) - cache)
    except (OSError, ValueError):
        return psutil.Process().memory_info().rss


def _left_by_ulimit() -> Iterator[int]:
    """What remains under ``ulimit -v`` and ``ulimit -d``, which only Linux enforces."""
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for kind, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - size


def fits(nbytes: float, device: Device = None) -> bool:
    return nbytes <= _ALWAYS_FITS or nbytes <= available(device)


def require(nbytes: float, what: str, advice: str, device: Device = None) -> None:
    """Raise ``MemoryError``, with the ``advice``, if ``what`` needs more than is available."""
    if not fits(nbytes, device):
        raise MemoryError(
            f"{what[:1].upper()}{what[1:]} would need about {nbytes / 1e9:,.1f} GB of memory, "
            f"and {available(device) / 1e9:,.1f} GB are available. {advice}"
        )


class AllocationFailed(MemoryError, RuntimeError):
    """PyTorch's allocator, which raises ``RuntimeError``, has found no memory on the CPU."""


@contextmanager
def explaining_failure() -> Iterator[None]:
    """Say what to do if the block runs out of memory although the estimates have let it start."""
    try:
        yield
    except RuntimeError as error:
        if "DefaultCPUAllocator" not in str(error):
            raise
        raise AllocationFailed(
            "The run has used up the memory that it may have. Use fewer particles or replicas, "
            "float32 or several machines, and with gradients recompute=True."
        ) from error


def keep_freed_pages() -> None:
    """Let glibc reuse the temporaries of a step, rather than request new pages at every step.

    It keeps freed memory up to twice the largest block that it has freed, for blocks below 32 MiB.
    The block that is allocated and freed here is never written to, so it costs nothing.
    """
    torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")
