"""Building a C library on first use, and keeping it on disk for later processes."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

_SOURCES = Path(__file__).parent
# Sums and products are never fused unless the source says so, which keeps results reproducible.
_FLAGS = "-x c -std=gnu11 -O2 -shared -fPIC -fno-math-errno -fno-trapping-math -ffp-contract=off"
# The first of these that builds and loads is used. The vector maths library is glibc's.
_EXTRAS = (
    "-march=native -fopenmp -DVECTOR_MATHS -lmvec -funroll-loops --param max-unroll-times=4",
    "-march=native -fopenmp",
    "-march=native -fopenmp-simd",
    "",
)


def library(name: str) -> ctypes.CDLL | None:
    """The library built from ``name``.c, or None if there is no C compiler that can build it."""
    return _library(name, os.environ.get("CC") or os.environ.get("CXX") or "")


@functools.cache
def _library(name: str, chosen: str) -> ctypes.CDLL | None:
    compiler = chosen or next(filter(shutil.which, ("cc", "gcc", "clang")), "")
    if not compiler:
        return None
    digest = hashlib.sha256(repr([compiler, _FLAGS, _EXTRAS, _processor()]).encode())
    for source in sorted(_SOURCES.glob("*.[ch]")):
        digest.update(source.read_bytes())
    file = f"{name}-{digest.hexdigest()[:24]}.so"
    with contextlib.suppress(OSError, RuntimeError):  # There may be no home, or no right to write.
        kept = _cache() / file
        with contextlib.suppress(OSError):  # It is not built yet, or it is damaged.
            return _load(kept)
        kept.parent.mkdir(parents=True, exist_ok=True)
        if (built := _build(name, compiler, kept)) is not None:
            return built
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory() as folder:
        return _build(name, compiler, Path(folder, file))
    return None


def _build(name: str, compiler: str, target: Path) -> ctypes.CDLL | None:
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        partial = Path(folder, target.name)
        for extras in _EXTRAS:
            source = [*_FLAGS.split(), str(_SOURCES / f"{name}.c"), *extras.split(), "-lm"]
            with contextlib.suppress(OSError, ValueError, subprocess.CalledProcessError):
                command = [*shlex.split(compiler), *source, "-o", str(partial)]
                subprocess.run(command, check=True, capture_output=True)
                built, content = ctypes.CDLL(str(partial)), partial.read_bytes()
                with partial.open("ab") as file:
                    file.write(hashlib.sha256(content).digest())
                partial.replace(target)  # Other processes see the whole file, or none.
                return built
    return None


def _load(path: Path) -> ctypes.CDLL:
    """Loading a truncated library would crash the process, so each ends with its checksum."""
    content = path.read_bytes()
    if hashlib.sha256(content[:-32]).digest() != content[-32:]:
        raise OSError(f"{path} is damaged.")
    return ctypes.CDLL(str(path))


def _cache() -> Path:
    if folder := os.environ.get("TORCHMV_CACHE_DIR"):
        return Path(folder).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torchmv").absolute()


def _processor() -> list[str]:
    """What ``-march=native`` depends on, since the nodes of a cluster may share one home."""
    found = [platform.system(), platform.machine(), os.environ.get("PROCESSOR_IDENTIFIER", "")]
    with contextlib.suppress(OSError), open("/proc/cpuinfo", errors="replace") as lines:
        return [*found, next((line for line in lines if line.startswith(("flags", "Feat"))), "")]
    return [*found, platform.node()]
