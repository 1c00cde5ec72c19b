"""Counter-based normal draws. This file fixes what a seed means, so its output never changes.

A draw is a function of (seed, stream, component, coefficient, step, replica, particle):

1. Philox4x32-10, keyed by the seed, maps the counter (stream, component, 0, 0) to a new key (its
   first two words).
2. With that key it maps (particle, step // 2, replica, coefficient) to two 52-bit uniforms.
3. Box–Muller turns them into the normals of the even and the odd step. They reach 8.57σ.

Float32 draws are the float64 ones, rounded. A lane is the index replica · 2³² + particle.
"""

import functools
import hashlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmv import arguments, devices

MAX_STEPS = 2**33
MAX_INDEX = 2**32
# `normal_pairs` holds at most so many bytes for each pair, in its temporaries and its result.
PAIR_BYTES = 144
_WORD = 2**32 - 1
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)]

NormalPairs = Callable[[Tensor, Tensor, Tensor, torch.dtype], Tensor]


def check_seed(seed: Any) -> int:
    """``seed`` as an int in [0, 2⁶⁴)."""
    return arguments.integer("seed", seed, minimum=0, maximum=2**64 - 1)


def derive_seed(seed: int, *labels: int | str) -> int:
    """A seed whose draws are independent of those of ``seed`` and of any other labels."""
    parts = [str(label) if isinstance(label, str) else int(label) for label in labels]
    text = repr((check_seed(seed), *parts))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "little")


def philox(c0: Any, c1: Any, c2: Any, c3: Any, k0: Any, k1: Any) -> tuple[Any, Any, Any, Any]:
    """Philox4x32-10 on 32-bit words, held in Python ints or in int64 tensors of one shape."""
    for _ in range(10):
        # An int64 product wraps, which keeps its 64 bits. Stray high bits are masked on next use.
        p0, p1 = c0 * 0xD2511F53, c2 * 0xCD9E8D57
        c0, c1, c2, c3 = _mix(p1, c1, k0), p1, _mix(p0, c3, k1), p0
        k0, k1 = k0 + 0x9E3779B9, k1 + 0xBB67AE85
    return c0, c1 & _WORD, c2, c3 & _WORD


def _mix(product: Any, word: Any, key: Any) -> Any:
    mixed = product >> 32
    mixed ^= word
    mixed ^= key
    mixed &= _WORD
    return mixed


@functools.lru_cache(maxsize=4096)
def stream_key(seed: int, stream: int, component: int) -> tuple[int, int]:
    """The Philox key of one component of one stream."""
    return philox(stream, component, 0, 0, seed & _WORD, seed >> 32)[:2]


def normal_pairs(rows: Tensor, lanes: Tensor, scale: Tensor, dtype: torch.dtype) -> Tensor:
    """``scale`` times the normals of pairs of steps, as ``(Q, 2, L)``.

    Args:
        rows: ``(4, Q, 1)``, holding step // 2, the coefficient and the two words of the key.
        lanes: ``(L,)``, holding replica · 2³² + particle.
    """
    pair, coefficient, k0, k1 = rows
    lanes = lanes.expand(pair.shape[0], -1)
    return torch.stack(normal_pair(pair, coefficient, k0, k1, lanes, scale, dtype), 1)


def normal_pair(
    pair: Any, coefficient: Any, k0: Any, k1: Any, lanes: Tensor, scale: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The normals of the even and of the odd step, in the shape of ``lanes``."""
    a, b, c, d = philox(lanes & _WORD, pair, (lanes >> 32) & _WORD, coefficient, k0, k1)
    u = (((a << 20) | (b >> 12)).double() + 0.5) * 2.0**-52
    v = (((c << 20) | (d >> 12)).double() + (0.5 - 2.0**51)) * 2.0**-52
    radius = (-2 * u.log()).sqrt() * scale
    cos, sin = _turn(v)
    return (radius * cos).to(dtype), (radius * sin).to(dtype)


def _turn(v: Tensor) -> tuple[Tensor, Tensor]:
    """(cos 2πv, sin 2πv) for |v| < 1/2, to 2e-15: a series at a quarter of the angle, doubled
    twice. Compiled, this is four times as fast as the library's sine and cosine."""
    angle = v * (math.pi / 2)
    square = angle * angle
    series = square * _SINE_SERIES[-1]
    for term in _SINE_SERIES[-2:0:-1]:
        series += term
        series *= square
    sin = angle + angle * series
    sin_squared = sin * sin
    half_sin, half_cos = 2 * sin * (1 - sin_squared).sqrt(), 1 - 2 * sin_squared
    return 1 - 2 * half_sin * half_sin, 2 * half_sin * half_cos


def tiled_normal_pairs(rows: Tensor, lanes: Tensor, scale: Tensor, dtype: torch.dtype) -> Tensor:
    """`normal_pairs` for eager runs, in pieces whose many temporaries stay in the cache."""
    tile = devices.tuning(lanes.device).noise_tile
    count, width = rows.shape[1], min(len(lanes), tile)
    if count * len(lanes) <= tile:
        return normal_pairs(rows, lanes, scale, dtype)
    out = scale.new_empty((count, 2, len(lanes)), dtype=dtype)
    height = tile // width
    for some_rows, strip in zip(rows.split(height, 1), out.split(height), strict=True):
        for some_lanes, place in zip(lanes.split(width), strip.split(width, 2), strict=True):
            torch.ops.aten.copy_(place, normal_pairs(some_rows, some_lanes, scale, dtype))
    return out
