"""Read particles from NumPy's .npy and .npz and PyTorch's .pt, without running stored code."""

import math
import pickle
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np
import torch
from numpy.lib import format as npy

from torchmv import memory
from torchmv.files.columns import listing, locate

Columns = Sequence[str | int]


def read_npy(path: Path, columns: Columns, key: str | None) -> np.ndarray:
    """The array of a .npy file, (..., N, d). The fields of a structured array are its columns."""
    if key is not None:
        raise ValueError(f"`key={key!r}` was given, but the file holds a single, unnamed array")
    with path.open("rb") as stream:
        return _choose(_read_array(stream, path.stat().st_size, path), columns)


def read_npz(path: Path, columns: Columns, key: str | None) -> np.ndarray:
    """The particles in a .npz file, (..., N, d). Only the arrays that are needed are unpacked."""
    with open_archive(path) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}

        def load(name: str) -> np.ndarray:
            with archive.open(members[name]) as stream:
                return _read_array(stream, members[name].file_size, path)

        names = list(members)
        if key is None:  # Columns that fit in memory one by one may not fit together.
            chosen = [members[names[k]] for k in _named_arrays(names, columns)]
            _require_memory(3 * sum(member.file_size for member in chosen), path)
        return _choose_among(names, load, columns, key)


def read_pt(path: Path, columns: Columns, key: str | None) -> np.ndarray:
    """The particles in a tensor, or a dictionary of tensors, from `torch.save`, (..., N, d)."""
    with open_archive(path) as archive:
        _require_memory(sum(member.file_size for member in archive.infolist()), path)
        # `torch.load` ignores the checksums. They are zero if the writer turned them off.
        if all(m.CRC or not m.file_size for m in archive.infolist()) and archive.testzip():
            raise zipfile.BadZipFile("a checksum does not match")
    try:
        # Pass a stream, because `torch.load` would choose the format by a path's extension.
        with path.open("rb") as stream:
            stored = torch.load(stream, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, TypeError) as error:
        raise ValueError(
            "the file is damaged, or holds objects other than tensors, which are not loaded "
            "because they could run code; save the particles alone with torch.save(x, path)"
        ) from error
    if isinstance(stored, Mapping):
        tensors = {str(name): x for name, x in stored.items() if isinstance(x, torch.Tensor)}
        return _choose_among(list(tensors), lambda k: _to_array(tensors[k], path), columns, key)
    if not isinstance(stored, torch.Tensor):
        raise ValueError(
            f"the file holds a {type(stored).__name__}; expected a tensor or a dict of tensors"
        )
    if key is not None:
        raise ValueError(f"`key={key!r}` was given, but the file holds a single, unnamed tensor")
    return _choose(_to_array(stored, path), columns)


@contextmanager
def open_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    """Open a zip archive, such as a .npz or .pt file, and report damage as a ValueError."""
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise ValueError(f"the file is damaged or cut short ({error}); copy it again") from error


def _require_memory(nbytes: int, path: Path) -> None:
    memory.require(nbytes, f"reading {path}", "Save fewer particles in the file.", "cpu")


def _read_array(stream: IO[bytes], size: int, path: Path) -> np.ndarray:
    """Read an array of `size` stored bytes, if its header shows that this is safe."""
    try:
        # Version 3 differs from 2 only in the encoding of field names, which do not matter yet.
        is_first = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    except (ValueError, SyntaxError, TypeError, TokenError) as error:
        raise ValueError("the array's header is damaged or cut short; save it again") from error
    if dtype.hasobject:
        raise ValueError(
            "the array holds pickled Python objects, which are not loaded because they could run "
            "code; save numbers instead, with numpy.save(path, x.astype(float))"
        )
    count = math.prod(shape)
    # Memory must hold the stored values, the chosen columns and their copy as floats.
    _require_memory(count * (2 * dtype.itemsize + 8 * len(dtype.names or "x")), path)
    stored, expected = size - stream.tell(), count * dtype.itemsize
    if stored != expected:
        cause = "it is cut short" if stored < expected else "several arrays were saved in a row"
        raise ValueError(
            f"an array of shape {shape} takes {expected} bytes, but the file holds {stored}: "
            f"{cause}, or it is damaged. Save it again"
        )
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _to_array(tensor: torch.Tensor, path: Path) -> np.ndarray:
    if tensor.layout != torch.strided or tensor.is_nested or tensor.is_meta or tensor.is_quantized:
        raise ValueError(
            "the tensor is sparse, nested, quantised or without data; save a dense one"
        )
    if tensor.is_complex() or tensor.dtype == torch.bool:
        raise ValueError(f"the tensor holds {tensor.dtype}; expected real numbers")
    # An expanded tensor is far larger than its file.
    _require_memory(24 * tensor.numel(), path)
    return tensor.detach().double().numpy(force=True)


def _named_arrays(names: list[str], columns: Columns) -> list[int]:
    """The arrays that `columns` names, or [] if it refers to the columns of one array."""
    if not all(isinstance(column, str) for column in columns):
        return []
    return locate(columns, names) if len(names) > 1 or list(columns) == names else []


def _choose_among(
    names: list[str], load: Callable[[str], np.ndarray], columns: Columns, key: str | None
) -> np.ndarray:
    """Take the particles from the only array, from the array `key`, or from one per column."""
    if not names:
        raise ValueError("the file holds no arrays")
    if key is not None:
        if key not in names:
            raise ValueError(f"no array is named {key!r}; the arrays are {listing(names)}")
        return _choose(load(key), columns)
    if positions := _named_arrays(names, columns):
        return _stack([(names[k], load(names[k])) for k in positions])
    if len(names) > 1:
        raise ValueError(
            f"the file holds several arrays ({listing(names)}); pass `key=...` for the one with "
            "the particles, or `columns=[...]` if each is a coordinate"
        )
    return _choose(load(names[0]), columns)


def _choose(array: np.ndarray, columns: Columns) -> np.ndarray:
    if array.ndim == 0:
        raise ValueError("the file holds a single value; expected particles of shape (N, d)")
    if fields := array.dtype.names:
        positions = locate(columns, fields) if columns else range(len(fields))
        return _stack([(fields[k], array[fields[k]]) for k in positions])
    _check_real(array, "the array")
    if array.ndim == 1:
        array = array[:, None]
    return array[..., locate(columns, [""] * array.shape[-1])] if columns else array


def _stack(coordinates: list[tuple[str, np.ndarray]]) -> np.ndarray:
    for name, array in coordinates:
        _check_real(array, f"column {name!r}")
        is_vector = array.ndim > 0 and array.shape[1:] in ((), (1,))
        if not is_vector or len(array) != len(coordinates[0][1]):
            shapes = ", ".join(f"{name!r} is {array.shape}" for name, array in coordinates)
            raise ValueError(
                f"columns must all have one shape (N,), but {shapes}; "
                "an array of whole particles is chosen with `key=...`"
            )
    return np.column_stack([array for _, array in coordinates])


def _check_real(array: np.ndarray, what: str) -> None:
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{what} holds {array.dtype.name}; expected real numbers")
