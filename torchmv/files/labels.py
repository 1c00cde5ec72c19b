"""Signs that a table without a header holds labels, which are read as particles."""

from itertools import pairwise

from torchmv.files.cells import are_integers
from torchmv.files.columns import listing
from torchmv.files.layout import Table

# Fewer rows than this may look like labels by chance.
_MIN_ROWS = 4


def sign_of_header(table: Table, positions: list[int]) -> str | None:
    """A message if the first row rises like years, and no other row is of whole numbers."""
    if any(table.names) or len(table.body) < _MIN_ROWS or len(positions) < 2:
        return None
    first, *rest = zip(*map(table.column, positions), strict=True)
    if not are_integers(first) or any(map(are_integers, rest)):
        return None
    if not all(0 < a < b for a, b in pairwise(map(int, first))):
        return None
    return (
        f"line {table.body[0].line} ({listing(first)}) is read as a particle, but it alone holds "
        "whole numbers, as a header of years does. Pass `header=True` to leave it out, or "
        "`header=False` to keep it."
    )


def sign_of_index(table: Table, positions: list[int]) -> str | None:
    """A message if the first column has distinct whole numbers, and no other has whole numbers."""
    if any(table.names) or len(table.body) < _MIN_ROWS or len(positions) < 2:
        return None
    first, *rest = map(table.column, positions)
    if not are_integers(first) or any(map(are_integers, rest)) or len(set(first)) < len(first):
        return None
    if any(cell.startswith("-") for cell in first):
        return None
    return (
        f"column {positions[0] + 1} ({listing(first[:3])}, ...) is read as a coordinate, but it "
        "alone holds whole numbers, each once, as an index does. Pass `index=True` to leave it "
        "out, or `index=False` to keep it."
    )
