"""The generator's normals from C, identical to those from tensor operations but much sooner."""

import ctypes

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.native.build import library
from torchmv.noise import generator

# So many pairs are drawn at once, which keeps their three work arrays in the cache.
_TILE = 2**14
# Tensor operations draw fewer pairs in less time than the first build of the library takes.
_FEWEST = 2**9


def normal_pairs(rows: Tensor, lanes: Tensor, scale: Tensor, dtype: torch.dtype) -> Tensor:
    """`generator.normal_pairs`. It serves itself on a GPU, in a trace and without a C compiler."""
    count, total = rows.shape[1], len(lanes)
    plain = lanes.is_cpu and _torch.is_ordinary(rows) and not _torch.is_dispatch_intercepted()
    if not plain or count * total < _FEWEST or (native := library("normals")) is None:
        return generator.tiled_normal_pairs(rows, lanes, scale, dtype)
    finish = native.finish_double if dtype == torch.float64 else native.finish_float
    rows, lanes, factor = rows.contiguous(), lanes.contiguous(), ctypes.c_double(scale.item())
    width = min(total, _TILE)
    height = min(count, _TILE // width)
    out, memory = (
        scale.new_empty((count, 2, total), dtype=dtype),
        scale.new_empty(3 * height * width),
    )
    for row in range(0, count, height):
        for lane in range(0, total, width):
            h, w = min(height, count - row), min(width, total - lane)
            sizes, work = (ctypes.c_int64(h), ctypes.c_int64(w)), _at(memory, 0)
            pitch = ctypes.c_int64(count)
            native.begin_normals(_at(rows, row), pitch, sizes[0], _at(lanes, lane), sizes[1], work)
            memory[: h * w].log_().mul_(-2)
            memory[: 2 * h * w].sqrt_()
            finish(work, *sizes, factor, _at(out, 2 * row * total + lane), ctypes.c_int64(total))
    return out


def _at(values: Tensor, index: int) -> ctypes.c_void_p:
    return ctypes.c_void_p(values.data_ptr() + index * values.element_size())
