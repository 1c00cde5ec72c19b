"""Find the frames of an XYZ file or a LAMMPS dump, and the positions of the atoms in one."""

import operator
import re
import sys
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import dropwhile, islice

import numpy as np

from torchmv.files.cells import readings
from torchmv.files.columns import matches, quoted
from torchmv.files.rows import LINE

_Lines = Iterator[tuple[int, str]]

_PROPERTIES = re.compile(r'\bProperties\s*=\s*"?((?:\w+:[SRIL]:\d{1,3}:?)+)', re.IGNORECASE)
_DUMP_STARTS = ("ITEM: TIME", "ITEM: UNITS", "ITEM: NUMBER OF ATOMS")
# LAMMPS appends u to the name of an unwrapped coordinate, and s to that of a scaled one.
_POSITION_SUFFIXES = ("", "u", "s", "su")


@dataclass(frozen=True)
class Frame:
    """The atoms at one time.

    Attributes:
        start, skip: the numbers of lines before the frame, and before its first atom.
        count: the number of atoms, each on a line.
        box: the lines of a dump that describe the box, with their heading.
    """

    start: int
    skip: int
    count: int
    names: list[str]
    box: list[str] = field(default_factory=list)

    @property
    def axes(self) -> list[str]:
        """The names of the columns that hold the position, scaled or not."""
        for suffix in _POSITION_SUFFIXES:
            if found := [axis + suffix for axis in "xyz" if axis + suffix in self.names]:
                return found
        return []

    def derived_axis(self, column: str | int) -> int | None:
        """Which of the `axes` gives the column "x", "y" or "z", if the file has no such column."""
        letters = [name[0] for name in self.axes]
        if not isinstance(column, str) or matches(column, self.names):
            return None
        return letters.index(column.lower()) if column.lower() in letters else None

    def unscaled(self, values: np.ndarray) -> np.ndarray:
        """The positions that the `values` of the `axes` stand for."""
        if "s" not in self.axes[0]:
            return values
        try:
            origin, edges = _cell(self.box)
        except (ValueError, IndexError):
            raise ValueError(
                f"the frame from line {self.start + 1} has scaled coordinates, but its BOX BOUNDS "
                f"cannot be read; mend them, or take `columns={self.axes}` as they are"
            ) from None
        axes = ["xyz".index(name[0]) for name in self.axes]
        return origin[axes] + values @ edges[np.ix_(axes, axes)]


def find_frames(text: str, skip: int, suffix: str) -> list[Frame]:
    """The frames after the first `skip` lines, or [] if the text has neither format there."""
    head = list(islice(dropwhile(operator.not_, (line for _, line in _numbered(text, skip))), 3))
    if head and head[0].startswith(_DUMP_STARTS):
        read = _dump_frame
    elif _is_xyz(head, suffix.lower() in (".xyz", ".extxyz")):
        read = _xyz_frame
    else:
        return []
    frames: list[Frame] = []
    lines = _numbered(text, skip)
    for number, line in lines:
        if not line:
            continue
        if frame := read(number, line, lines):
            frames.append(frame)
        elif not frames or any(map(readings, line.split()[1:])):
            raise ValueError(
                f"line {number} ({quoted(line)}) belongs to no frame; correct the number of atoms "
                "above it, or remove the line"
            )
    return frames


def choose_frame(frames: Sequence[Frame], frame: int | None) -> Frame:
    if frame is None and len(frames) > 1:
        raise ValueError(
            f"the file holds {len(frames)} frames; pass `frame=-1` or `skip_lines="
            f"{frames[-1].start}` for the last, or `frame=0` for the first"
        )
    if not -len(frames) <= (frame or 0) < len(frames):
        raise ValueError(f"there is no frame {frame}; the frames run from 0 to {len(frames) - 1}")
    return frames[frame or 0]


def _numbered(text: str, skip: int) -> _Lines:
    return islice(enumerate((match[0].strip() for match in LINE.finditer(text)), 1), skip, None)


def _is_xyz(head: list[str], is_named: bool) -> bool:
    """Whether the lines are a count, a comment and an atom. `is_named` if the suffix says so."""
    if len(head) < 3 or not head[0].isdecimal():
        return False
    comment, atom = head[1].lower().split(), head[2].split()
    if _PROPERTIES.search(head[1]):
        return True
    if len(atom) < (3 if is_named else 4) or not all(map(readings, atom[1:4])):
        return False
    if is_named:
        return not readings(atom[0]) or (atom[0].isdecimal() and len(atom) > 3) or len(atom) == 3
    # Under another suffix, this may be a count above the header of an ordinary table.
    is_header = len(comment) == len(atom) and "x" in comment
    return not is_header and not readings(atom[0])


def _xyz_frame(number: int, line: str, lines: _Lines) -> Frame | None:
    if not line.isdecimal():
        return None
    _, comment = next(lines, (0, ""))
    atom = _pass_atoms(lines, int(line)).split()
    if properties := _PROPERTIES.search(comment):
        names = _property_names(properties[1])
    else:
        has_species = len(atom) > 3 or not (atom and readings(atom[0]))
        names = ([*["species"] * has_species, *"xyz"] + [""] * len(atom))[: len(atom)]
    return Frame(number - 1, number + 1, int(line), names)


def _property_names(properties: str) -> list[str]:
    """The columns of extended XYZ. "pos" gives x, y and z, and "vel" gives vel_x and so on."""
    names = []
    for name, size in re.findall(r"(\w+):\w:(\d+)", properties):
        parts = "xyz"[: int(size)] if int(size) <= 3 else range(int(size))
        if name.lower() in ("pos", "positions"):
            names += [str(part) for part in parts]
        else:
            names += [name] if size == "1" else [f"{name}_{part}" for part in parts]
    return names


def _dump_frame(number: int, line: str, lines: _Lines) -> Frame | None:
    if not line.startswith("ITEM:"):
        return None
    start = number - 1
    header = []
    while line and not line.startswith("ITEM: ATOMS"):
        header.append(line)
        number, line = next(lines, (number, ""))
    if not line:  # A dump that is still being written may end anywhere.
        return Frame(start, number, 0, [])
    items = {each: header[k + 1 : k + 4] for k, each in enumerate(header)}
    count = next(iter(items.get("ITEM: NUMBER OF ATOMS", [])), "")
    if not count.isdecimal():
        return None
    box = next(([name, *rest] for name, rest in items.items() if "BOX BOUNDS" in name), [])
    _pass_atoms(lines, int(count))
    return Frame(start, number, int(count), line.split()[2:], box)


def _pass_atoms(lines: _Lines, count: int) -> str:
    """Move on by `count` lines, and return the first of them."""
    atoms = islice(lines, min(count, sys.maxsize))
    _, first = next(atoms, (0, ""))
    deque(atoms, maxlen=0)
    return first


def _cell(box: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The corner of a dump's box, and its three edges as rows."""
    bounds = np.array([line.split() for line in box[1:]], float).reshape(3, -1)
    if "abc" in box[0]:
        return bounds[:, 3], bounds[:, :3]
    xy, xz, yz = bounds[:, 2] if "xy" in box[0] else (0, 0, 0)
    # A tilted box is described by the upright one that encloses it.
    low = bounds[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    high = bounds[:, 1] - [max(0, xy, xz, xy + xz), max(0, yz), 0]
    return low, np.diag(high - low) + [[0, 0, 0], [xy, 0, 0], [xz, yz, 0]]
