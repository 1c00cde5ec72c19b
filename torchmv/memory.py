"""Checks that a computation fits in memory, before anything is allocated."""

from pathlib import Path

import psutil
import torch

Device = torch.device | str | None

_ALWAYS_FITS = 2**26
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available(device: Device = None) -> int:
    """The bytes that can still be allocated on ``device``."""
    device = torch.device(device or "cpu")
    if device.type == "cuda" and torch.cuda.is_available():
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free = psutil.virtual_memory().available
    for name in _CONTAINER_LIMITS:
        try:
            free = min(free, int(Path(name).read_text()))
        except (OSError, ValueError):  # There is no container, or it has no limit.
            continue
    return free


def require(nbytes: float, what: str, advice: str, device: Device = None) -> None:
    """Raise ``MemoryError``, with the ``advice``, if ``what`` needs more than is available."""
    if nbytes > _ALWAYS_FITS and nbytes > (free := available(device)):
        raise MemoryError(
            f"{what[:1].upper()}{what[1:]} would need about {nbytes / 1e9:,.1f} GB of memory, "
            f"and {free / 1e9:,.1f} GB are available. {advice}"
        )


def keep_freed_pages() -> None:
    """Let glibc reuse the temporaries of a step, rather than request new pages at every step.

    It keeps freed memory up to twice the largest block that it has freed, for blocks below 32 MiB.
    The block that is allocated and freed here is never written to, so it costs nothing.
    """
    torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")
