"""Find a table among the titles and headers of a text file."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from statistics import mode

from torchmv.files.cells import are_integers, count_from, is_value, readings
from torchmv.files.columns import matches, quoted
from torchmv.files.rows import SAMPLE, Row, Rows
from torchmv.files.units import are_units


@dataclass(frozen=True)
class Table:
    """The first rows of data, and a name for each column ("" where it has none).

    `numeric` lists the columns of numbers. `headed` is false if the names come from a comment or
    there are none. `padded` is the header's width with the empty cells at its end.
    """

    body: list[Row]
    names: list[str]
    numeric: list[int]
    headed: bool
    padded: int

    def column(self, position: int) -> list[str]:
        return [_cell(row, position) for row in self.body]

    @property
    def spacers(self) -> list[int]:
        """Unnamed, empty columns. Without a header, only those to the left of the table count."""
        empty = [k for k, name in enumerate(self.names) if not name and not any(self.column(k))]
        return [k for rank, k in enumerate(empty) if self.headed or k == rank]


def find_table(rows: Rows, header: bool | None, wanted: Sequence[str | int]) -> Table:
    """Separate the title, the header and the data. Never skip a row that may be a particle."""
    sample = rows.sample() if header is False else _without_units(rows.sample(), wanted)
    valued = [any(map(is_value, row.cells)) or row.cells == [""] for row in sample]
    if not any(valued):
        where = f" in its first {SAMPLE} rows" if len(sample) == SAMPLE else ""
        raise ValueError(f"no numbers were found{where}; expected a row of numbers per particle")
    # The last unbroken run of rows with numbers shows what a row of data looks like.
    run = list(takewhile(valued.__getitem__, range(_last(valued), -1, -1)))
    width = mode(_width(sample[k].cells) or 1 for k in reversed(run))
    votes = Counter(c for k in run for c, cell in enumerate(sample[k].cells) if is_value(cell))
    numeric = sorted(c for c in votes if 2 * votes[c] >= len(run))

    if header is None:
        start = _first_particle(sample, valued, numeric)
        names = _names_above(rows, sample[:start], sample[start:], width, wanted)
        if not names and _has_numbered_header(sample[start:]):
            names, start = sample[start].cells, start + 1
    elif header and not _is_below_commented_header(rows, sample[0], width):
        start, names = 1, _names_above(rows, sample[:1], sample[1:], width, wanted)
        if not names:
            raise _mismatch(sample[0], width)
    else:
        start, names = 0, []
    if start == len(sample):
        raise ValueError("there are no particles below the header")
    headed = bool(names)
    if not headed:
        comment = rows.commented_header(sample[start].line)
        names = comment if _width(comment) == width and not any(map(readings, comment)) else []
        headed = names[:1] == [""]  # "#,x,y" is a header in which # names the index.
    width = max(width, _width(names))
    return Table(sample[start:], (names + [""] * width)[:width], numeric, headed, len(names))


def _without_units(sample: list[Row], wanted: Sequence[str | int]) -> list[Row]:
    """The `sample` without a row of units between the header and the first particle."""
    for k in range(1, len(sample) - 1):
        header, row, below = sample[k - 1 : k + 2]
        is_header = not any(map(is_value, header.cells))
        if not (
            is_header and any(map(readings, below.cells)) and are_units(row.cells, below.cells)
        ):
            continue
        is_asked = any(isinstance(name, str) and matches(name, row.cells) for name in wanted)
        if is_asked or _width(header.cells) < _width(below.cells):
            break
        # A first column that has no unit and counts the rows is an index, whatever its name.
        labels = [each.cells[0] for each in sample[k + 1 :]]
        if not (wanted or row.cells[0]) and (count_from(0, labels) or count_from(1, labels)):
            header = Row(header.line, ["", *header.cells[1:]])
        return [*sample[: k - 1], header, *sample[k + 1 :]]
    return sample


def _cell(row: Row, position: int) -> str:
    return row.cells[position] if position < len(row.cells) else ""


def _last(flags: Sequence[bool]) -> int:
    return max((k for k, flag in enumerate(flags) if flag), default=-1)


def _width(cells: Sequence[str]) -> int:
    return _last([bool(cell) for cell in cells]) + 1


def _first_particle(sample: list[Row], valued: list[bool], numeric: list[int]) -> int:
    """Return the index of the first row of data. Damaged rows count, so that they are reported."""
    candidates = (k for k, flag in enumerate(valued) if flag)
    complete = (k for k in candidates if all(is_value(_cell(sample[k], c)) for c in numeric))
    start = _last([not flag for flag in valued[: next(complete, valued.index(True))]]) + 1
    for row in sample[:start]:
        if any(row.cells) and all(readings(cell) for cell in row.cells if cell):
            raise ValueError(
                f"line {row.line} holds numbers, but line {sample[start - 1].line} below it holds "
                f"text ({quoted(max(sample[start - 1].cells, key=len))}); remove that or, if the "
                f"table starts further down, pass `skip_lines={row.line}`"
            )
    return start


def _names_above(
    rows: Rows, above: list[Row], body: list[Row], width: int, wanted: Sequence[str | int]
) -> list[str]:
    """The header among the rows `above` the data, or [] if they are only a title."""
    if not above or not body:
        return above[-1].cells if above else []
    last = above[-1]
    asked = [name for name in wanted if isinstance(name, str)]
    # Units or group names make a header of several rows; the requested names select the row.
    fitting = [row for row in above if _width(row.cells) == width]
    named = [row for row in fitting if asked and all(matches(name, row.cells) for name in asked)]
    if width == 1 and len(fitting) > 1 and last not in named:
        upper = fitting[-2]
        if upper.line == last.line - 1 and (upper in named or " " not in upper.cells[0]):
            raise ValueError(
                f"line {last.line}, column 1: {quoted(last.cells[0])} is not a number; if line "
                f"{upper.line} is a title and this is the header, pass `skip_lines={upper.line}`"
            )
    if named:
        return named[-1].cells
    size = _width(last.cells)
    if size == width:
        return last.cells
    spaced = rows.delimiter == " "
    labels = [row.cells[0] for row in body]
    source = rows.source(last.line)
    # R, and pandas when it separates by spaces, leave out the cell above the row labels.
    may_be_short = '"' in source or (bool(asked) or source[0] == " " if spaced else size > 1)
    are_labels = count_from(0, labels) or count_from(1, labels) or not any(map(is_value, labels))
    if size == width - 1 and may_be_short and are_labels:
        return ["", *last.cells]
    if size == 1 or spaced or (body[0].line > last.line + 1 and not asked):
        return []
    if size > width or len(last.cells) >= width:
        return last.cells
    raise _mismatch(last, width)


def _mismatch(header: Row, width: int) -> ValueError:
    return ValueError(
        f"line {header.line} names {_width(header.cells)} column(s), but the rows below it have "
        f"{width} cells; numbers that contain the delimiter need quotes. If the line is a title, "
        f"pass `skip_lines={header.line}`"
    )


def _is_below_commented_header(rows: Rows, first: Row, width: int) -> bool:
    is_data = all(map(is_value, first.cells)) and not are_integers(first.cells)
    return is_data and _width(rows.commented_header(first.line)) == width


def _has_numbered_header(body: list[Row]) -> bool:
    """Whether the first row is pandas' `,0,1,2`. Without the empty cell it is ambiguous."""
    first, *rest = body
    numbers = [cell for cell in first.cells if is_value(cell)]
    if not (rest and numbers and are_integers(numbers)):
        return False
    if count_from(0, numbers):
        if first.cells[: _width(first.cells)] == ["", *numbers] and all(r.cells[0] for r in rest):
            return True
    elif (
        len(numbers) == 1
        or not count_from(1, numbers)
        or are_integers(cell for row in rest for cell in row.cells if is_value(cell))
    ):
        return False
    raise ValueError(
        f"line {first.line} ({quoted(' '.join(numbers))}) may number the columns or be a particle; "
        "pass `header=True` to leave it out or `header=False` to keep it"
        + (f", with `skip_lines={first.line - 1}`" if first.line > 1 else "")
    )
