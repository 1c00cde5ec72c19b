"""Separate the columns that hold coordinates from those that only label the particles."""

import re

from torchmv.files.cells import are_integers, count_from, readings
from torchmv.files.columns import listing
from torchmv.files.layout import Table

_LABEL = re.compile(r"|#|unnamed: \d+|(particle|row|sample)?[ _]?id", re.IGNORECASE)
# These names may also mean a quantity, such as a stock index or a number of cells.
_LIKELY_LABEL = re.compile(
    r"(particle|row|sample)?[ _]?(index|idx|no\.?|nr\.?|number)?", re.IGNORECASE
)


def find_coordinates(table: Table, index: bool | None, dim: int | None) -> list[int]:
    """Return the positions of the coordinates. If `index` is true, the first column is not one."""
    spacers = set(table.spacers)
    positions = [k for k in range(len(table.names)) if k not in spacers] or [0]
    if index and len(positions) == 1:
        raise ValueError("`index=True` leaves no coordinates, because there is only one column")
    if index is not None or len(positions) == 1:
        return positions[bool(index) :]
    coordinates = [k for k in positions if not _is_index(table, k)] or positions
    for k in coordinates:
        is_first = k == positions[0]
        if _is_named_as_index(table, k) or (is_first and _counts_particles(table, positions, dim)):
            raise ValueError(
                f"column {k + 1} ({listing(table.column(k)[:3])}, ... from line "
                f"{table.body[0].line}) may label the particles or be a coordinate; "
                + ("pass `index=True`" if is_first else "name the others in `columns=[...]`")
                + " to leave it out, or pass `index=False` to keep it"
            )
    return coordinates


def _counts(cells: list[str]) -> bool:
    return count_from(0, cells) or count_from(1, cells)


def _is_named_as_index(table: Table, position: int) -> bool:
    name = table.names[position]
    is_named = table.headed or bool(name)
    return is_named and bool(_LABEL.fullmatch(name) or _LIKELY_LABEL.fullmatch(name))


def _is_index(table: Table, position: int) -> bool:
    """Whether both a column's name (none, "id", ...) and its cells say that it holds labels."""
    if not _is_named_as_index(table, position):
        return False
    name, cells = table.names[position], table.column(position)
    is_leading = not any(table.names[:position])
    if are_integers(cells) and _LABEL.fullmatch(name) and (name or is_leading):
        return True
    return _counts(cells) or not any(map(readings, cells))


def _counts_particles(table: Table, positions: list[int], dim: int | None) -> bool:
    """Whether the first column runs 0, 1, 2, ... and nothing shows it to be a coordinate."""
    cells = table.column(positions[0])
    if len(cells) < 2 or not _counts(cells):
        return False
    fits = dim == len(positions)
    if table.headed:
        alike = all(are_integers(table.column(k)) for k in positions[1:])
        return not fits and are_integers(cells) and not alike
    return are_integers(cells) or (len(cells) > 2 and not fits)
