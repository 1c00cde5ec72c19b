"""Read particles from a file of any supported format."""

import os
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchmv import arguments, memory
from torchmv.files.arrays import Columns, open_archive, read_npy, read_npz, read_pt
from torchmv.files.delimited import Dialect, read_delimited

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "a spreadsheet; export the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"\x89HDF": "in HDF5 format; save the particles as .npy or CSV",
    b"MATLAB 5.0 MAT": "in MATLAB's format; export the particles with writematrix",
    b"MATLAB 7.3 MAT": "in MATLAB's format; export the particles with writematrix",
    b"PAR1\x15": "in Parquet format; save the particles as .npy or CSV",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "a pickle, which is not loaded because it could run code; save the particles with "
        "numpy.save, or with torch.save in its default format",
    ),
}


def read_particles(
    path: str | os.PathLike[str],
    *,
    columns: str | int | Sequence[str | int] | None = None,
    key: str | None = None,
    dim: int | None = None,
    header: bool | None = None,
    index: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_lines: int = 0,
    encoding: str | None = None,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
    skip_footer: int | None = None,
    frame: int | None = None,
) -> torch.Tensor:
    """Read particles, (..., N, d), from .npy, .npz, .pt, XYZ, a LAMMPS dump or delimited text.

    Text has a row per particle. The options for it are needed only where a file can be read in two
    ways; the error then names the one to give.

    Args:
        path: The file. Its content decides the format.
        columns: The coordinates in order, by name or by position counted from 0. Default: all but
            an index column, or the positions in XYZ and in a dump.
        key: The array to take from a .npz or .pt file that holds several.
        dim: The dimension d that the particles must have.
        header: Whether the first row names the columns.
        index: Whether the first column labels the particles.
        delimiter: "comma", "semicolon", "tab", "space" (any run of blanks) or the character.
        decimal: "point" or "comma". The other mark may then separate thousands.
        skip_lines: The number of lines to skip at the top.
        encoding: The code page of a file without a byte-order mark.
        dtype: The floating-point type of the result.
        device: The device of the result.
        skip_footer: The number of lines to skip at the end. By default, closing text and totals
            are detected.
        frame: The frame of an XYZ file or a dump that holds several; 0 is the first, -1 the last.

    Raises:
        ValueError: The file is ambiguous or damaged, or a value is not a finite number.
        MemoryError: The file cannot fit in memory. This is checked before it is read.
        OSError: The file cannot be opened.

    Example:
        >>> import torchmv as mv, pathlib, tempfile
        >>> with tempfile.NamedTemporaryFile() as file:
        ...     _ = pathlib.Path(file.name).write_text("id,x\\n1,0.5\\n2,1.5\\n")
        ...     mv.read_particles(file.name).tolist()
        [[0.5], [1.5]]
    """
    dialect = Dialect(header, index, delimiter, decimal, skip_lines, encoding, skip_footer, frame)
    wanted = _as_columns(columns)
    if not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
        raise TypeError(f"dtype must be a floating-point type such as torch.float64, got {dtype!r}")
    dim = None if dim is None else arguments.integer("dim", dim)
    file = Path(path).expanduser()
    if file.is_dir():
        raise IsADirectoryError(f"{file} is a folder; give the file that holds the particles")
    if not file.exists():
        raise FileNotFoundError(f"there is no file {file.absolute()}")
    try:
        if not file.is_file():
            raise ValueError("this is a pipe or a device; save the particles to a file first")
        read_binary = _binary_reader(file)
        if read_binary is None:
            if key is not None:
                raise ValueError(f"`key={key!r}` is for .npz and .pt; for text use `columns=[...]`")
            values = read_delimited(file, wanted, dim, dialect)
        else:
            for name, value in vars(dialect).items():
                if value != getattr(Dialect, name):
                    raise ValueError(f"`{name}={value!r}` is for text files; leave it out")
            values = read_binary(file, wanted, key)
        _check_shape(values.shape, dim)
        particles = _to_tensor(values, dtype)
    except ValueError as error:
        named = str(error).startswith((f"{file} ", f"{file}:"))
        raise ValueError(str(error) if named else f"{file}: {error}") from error.__cause__
    if torch.device(device).type != "cpu":
        memory.require(particles.nbytes, f"the particles of {file}", "Use fewer.", device)
    return particles.to(device)


def _as_columns(columns: Any) -> list[str | int]:
    if columns is None:
        return []
    is_single = isinstance(columns, str) or not isinstance(columns, Iterable)
    items = [columns] if is_single else list(columns)
    if not items or any(isinstance(c, bool) or not isinstance(c, str | Integral) for c in items):
        raise ValueError(
            f"`columns={columns!r}` is not valid; give names, or positions counted from 0"
        )
    return [item if isinstance(item, str) else int(item) for item in items]


def _binary_reader(file: Path) -> Callable[[Path, Columns, str | None], np.ndarray] | None:
    """Choose a reader by the first bytes of the file. Return None for text."""
    with file.open("rb") as stream:
        start = stream.read(16)
    if not start:
        raise ValueError("the file is empty")
    if start.startswith(b"\x93NUMPY"):
        return read_npy
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with open_archive(file) as archive:
            members = archive.namelist()
        if any(name.endswith("/data.pkl") for name in members):
            return read_pt
        if not members or any(name.endswith(".npy") for name in members):
            return read_npz
        raise ValueError("the file is a spreadsheet or a zip archive; export or unpack it as CSV")
    for mark, description in _UNSUPPORTED.items():
        if start.startswith(mark):
            raise ValueError(f"the file is {description}")
    if file.suffix.lower() in (".npy", ".npz", ".pt", ".pth"):
        raise ValueError(
            f"the content is not in {file.suffix} format; save it again or, if it is text, "
            "rename it to .csv"
        )
    return None


def _check_shape(shape: tuple[int, ...], dim: int | None) -> None:
    if 0 in shape:
        raise ValueError(f"the array has shape {shape} and holds no particles")
    if dim is not None and shape[-1] != dim:
        advice = "choose columns with `columns=[...]`" if shape[-1] > dim else "add the others"
        raise ValueError(
            f"the particles have shape {shape}, so {shape[-1]} column(s), but the dimension is "
            f"{dim}; expected (N, {dim}): {'transpose the array' if shape[-2] == dim else advice}"
        )


def _to_tensor(values: np.ndarray, dtype: torch.dtype) -> torch.Tensor:
    with np.errstate(over="ignore", invalid="ignore"):
        particles = torch.from_numpy(np.require(values, np.float64, ["C", "A", "W"])).to(dtype)
    finite = particles.isfinite()
    if not finite.all():
        place = np.unravel_index(finite.numpy().argmin(), values.shape)
        position = [int(k) for k in place]
        problem = f"too large for {dtype}" if np.isfinite(values[place]) else "not a finite number"
        raise ValueError(
            f"row {position[-2] + 1}, column {position[-1] + 1} of the particles (index "
            f"{position}): {values[place]} is {problem}; correct it or remove the row"
        )
    return particles
