"""Parse the numbers in the cells of a table."""

import re
from collections.abc import Iterable

# Typographic minus signs, full-width signs and Fortran's exponent.
_SPELLINGS = str.maketrans("\u2212\u2013\uff0d\uff0b\uff0edD", "---+.ee")
_GAP = re.compile(r"(?<=\d)['\u2019\u00a0\u2009\u202f](?=\d{3}(?!\d))")
_OTHER = {".": ",", ",": "."}
_PLAIN = {
    ".": re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?"),
}
_GROUPED = {m: re.compile(rf"[-+]?[1-9]\d?\d?([{o}]\d\d\d)+([{m}]\d+)?") for m, o in _OTHER.items()}
_MISSING = re.compile(
    r"[-+]?(nan|inf|infinity|∞)|n[/.]?a\.?|<na>|null|none|missing|[-?.]|#{2,}|#\S+[!?]|#n/?\w",
    re.IGNORECASE,
)
_ANNOTATED = re.compile(r"\S+ [-+]?\d+[.,]\d+|[-+]?\d+[.,]\d+ \S+")
_WORD = re.compile(r"[^\W\d_]{4}")


def parse(cell: str, decimal: str, *, declared: bool = False) -> float | None:
    """The float nearest to `cell`, or None if it is not a number with this decimal mark.

    The other mark separates thousands only beside a decimal mark (1,234.5) or when the user has
    `declared` the mark: otherwise 1,234 among decimal points may be a typo for 1.234.
    """
    cell = _GAP.sub("", cell.strip().translate(_SPELLINGS))
    if (declared or decimal in cell) and _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(_OTHER[decimal], "")
    return float(cell.replace(",", ".")) if _PLAIN[decimal].fullmatch(cell) else None


def readings(cell: str) -> dict[str, float]:
    """The value of `cell` under each decimal mark that makes it a number."""
    values = {mark: parse(cell, mark, declared=True) for mark in _OTHER}
    return {mark: value for mark, value in values.items() if value is not None}


def is_value(cell: str) -> bool:
    """Whether `cell` is data and not a name: a number, or something like n/a, $5 or 3 mV."""
    if readings(cell) or _MISSING.fullmatch(cell) or _ANNOTATED.fullmatch(cell):
        return True
    first = next((character for character in cell if character.isalnum()), "")
    return first.isdecimal() and not _WORD.search(cell)


def are_integers(cells: Iterable[str]) -> bool:
    """Whether all cells are written as whole numbers."""
    return all(cell.removeprefix("-").isdecimal() for cell in cells)


def count_from(start: int, cells: Iterable[str]) -> bool:
    """Whether the cells are start, start + 1, ..."""
    return all(k in readings(cell).values() for k, cell in enumerate(cells, start))
