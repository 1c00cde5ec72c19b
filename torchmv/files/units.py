"""Recognise the row of units below a header."""

import re
from collections.abc import Sequence

from torchmv.files.cells import is_value, readings

_DASH = re.compile(r"[-\u2013\u2014\u2212]*")
_SYMBOL = (
    r"(?:[fpnµμumcdkMG]?(?:[mgsAKNJVWCLlT]|Hz|Pa|eV|mol|rad|cal)|°[CF]?|[%Å]|deg|min|h|px|a\.u\.)"
    r"(?:\^?-?\d|[⁻¹²³]+)?"
)
_UNIT = re.compile(
    rf"(?:1/|10\^-?\d+ ?)?{_SYMBOL}(?:[ /*·]{_SYMBOL})*|1/[^\W\d]\S*"
    r"|\[(?:\D.*|1|1/.*)?\]|\((?:[^\d.+-].*|-|1|1/.*)?\)"
)


def are_units(cells: Sequence[str], below: Sequence[str]) -> bool:
    """Whether `cells` are units, and not a particle like the row `below` with missing values.

    A dash or a 1 marks a quantity without a dimension.
    """
    has_unit = any(map(_UNIT.fullmatch, cells))
    others = {
        k: cell
        for k, cell in enumerate(cells)
        if not (_DASH.fullmatch(cell) or _UNIT.fullmatch(cell) or (cell == "1" and has_unit))
    }
    if not any(cells) or any(map(is_value, others.values())):
        return False
    # Other words are units only beside a dash or a known unit, and only above numbers.
    is_marked = any(map(is_value, cells)) or not others
    return is_marked and all(k < len(below) and readings(below[k]) for k in others)
