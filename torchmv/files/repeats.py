"""Notice a plain table that lists its particles at several times."""

import re

from torchmv.files.columns import quoted
from torchmv.files.layout import Table
from torchmv.files.rows import Rows

_FRAME = re.compile(r"frame|(time[ _]?)?step|snapshot", re.IGNORECASE)
_TIME = re.compile(rf"({_FRAME.pattern}|time|t)\b.*", re.IGNORECASE)
_ID = re.compile(r"(particle|atom|track)[ _]?(id)?|id", re.IGNORECASE)
_HEADING = re.compile(
    r"\n[ \t]*[#%/]+[ \t]*(?:frame|(?:time ?)?step|snapshot|time|t)[ \t:=]+\d.*(?=\n\s*[-+.\w])",
    re.IGNORECASE,
)
_BLANK_LINES = re.compile(r"\n(?:[ \t]*\n)+")


def sign_of_frames(rows: Rows, table: Table, positions: list[int]) -> str | None:
    """What suggests that the table has several frames, which the `positions` do not tell apart."""
    first = table.body[0].line
    # A commented header may have spaces between its names, where the rows have another delimiter.
    names = table.names if any(table.names) else " ".join(rows.commented_header(first)).split()
    if any(_TIME.fullmatch(name) for k, name in enumerate(names) if k in positions):
        return None
    for k, name in enumerate(names):
        if k not in positions and (_FRAME.fullmatch(name) or _ID.fullmatch(name)):
            cells = [row[k].strip() for line, row in rows if line >= first and k < len(row)]
            cells = list(filter(None, cells))
            if 1 < len(set(cells)) <= len(cells) / 2:
                return f"column {quoted(name)} has {len(set(cells))} values in {len(cells)} rows"
    text = rows.text[rows.offset(first) :]
    if heading := _HEADING.search(text):
        return f"the comment {quoted(heading[0].strip())} stands between its rows"
    # Gnuplot separates frames by two blank lines. One may also separate two populations.
    sizes = [block.count("\n") + 1 for block in _BLANK_LINES.split(text.rstrip())]
    if len(sizes) > (1 if "\n\n\n" in text.rstrip() else 2) and min(sizes) == max(sizes) > 1:
        return f"blank lines divide it into {len(sizes)} blocks of {sizes[0]} rows"
    return None
