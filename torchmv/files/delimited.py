"""Read particles from CSV and other delimited text."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import dropwhile, islice
from pathlib import Path

import numpy as np

from torchmv import memory
from torchmv.files.cells import parse, readings
from torchmv.files.columns import listing, locate, matches, quoted
from torchmv.files.index import find_coordinates
from torchmv.files.layout import Table, find_table
from torchmv.files.rows import Rows, find_delimiter
from torchmv.files.text import read_text

# The words spare users the quoting that a shell and Hydra need around the characters.
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_CELLS_AT_ONCE = 768  # Larger batches trigger the garbage collector, and are slower.
_ADVICE = "Use fewer particles, or save them as .npy."

_Batch = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class Dialect:
    """The user's options for a text file. An option that is None is detected from the file."""

    header: bool | None = None
    index: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_lines: int = 0
    encoding: str | None = None

    def __post_init__(self) -> None:
        delimiter, skip = self.delimiter, self.skip_lines
        is_character = isinstance(delimiter, str) and re.fullmatch(r'[^\w"\r\n.+-]', delimiter)
        checks = {
            "header": (isinstance(self.header, bool | None), "True or False"),
            "index": (isinstance(self.index, bool | None), "True or False"),
            "delimiter": (
                is_character or delimiter in (None, *_DELIMITERS),
                "'comma', 'semicolon', 'tab', 'space' or one punctuation mark",
            ),
            "decimal": (self.decimal in (None, *_DECIMALS), "'point' or 'comma'"),
            "skip_lines": (type(skip) is int and skip >= 0, "a whole number, 0 or more"),
            "encoding": (isinstance(self.encoding, str | None), "a name such as 'cp1252'"),
        }
        for name, (valid, expected) in checks.items():
            if not valid:
                raise ValueError(f"`{name}={getattr(self, name)!r}` is not valid; give {expected}")


def read_delimited(
    path: Path, columns: Sequence[str | int], dim: int | None, dialect: Dialect
) -> np.ndarray:
    """The chosen columns as float64, (N, d). Time and memory are linear in the file's size."""
    # Decoding holds the bytes and up to two copies of the text, of two bytes a character.
    memory.require(5 * path.stat().st_size, f"reading {path}", _ADVICE, "cpu")
    text = read_text(path, dialect.encoding)
    decimal = _DECIMALS.get(dialect.decimal or "")
    delimiter = _DELIMITERS.get(dialect.delimiter or "", dialect.delimiter)
    skip = dialect.skip_lines
    rows = Rows(text.content, delimiter or find_delimiter(text.content, skip, decimal), skip)
    if not (delimiter or decimal):
        _refuse_ambiguous_commas(rows)
    table = find_table(rows, dialect.header, columns)
    for name in columns:
        if text.guessed and not str(name).isascii() and not matches(str(name), table.names):
            raise ValueError(
                f"no column is named {name!r} among {listing(table.names)}, but the file does not "
                "say which code page it uses; name it, as in `encoding='cp1251'`"
            )
    if columns:
        positions = locate(columns, table.names)
    else:
        positions = find_coordinates(table, dialect.index, dim)
    body = _Body(rows, table, positions, chosen=bool(columns))
    mark = decimal or body.find_decimal()

    capacity = text.content.count("\n") + 1
    memory.require(16 * capacity * len(positions), f"reading {path}", _ADVICE, "cpu")
    values = np.concatenate([body.numbers(batch, mark, bool(decimal)) for batch in body.batches()])
    if dim is not None and len(positions) != dim:
        names = [table.names[k] for k in positions]
        raise ValueError(
            f"line {table.body[0].line} has {len(positions)} column(s) of coordinates"
            + (f" ({listing(names)})" if any(names) else "")
            + f", but the dimension is {dim}; expected a row per particle and a column per "
            + ("coordinate. Choose some with `columns=[...]`" if len(names) > dim else "coordinate")
        )
    return values


def _refuse_ambiguous_commas(rows: Rows) -> None:
    """Refuse lines such as 1,5, which may be two columns or one number with a decimal comma."""
    if rows.delimiter != ",":
        return
    sample = rows.sample()
    body = list(dropwhile(lambda row: not any(map(readings, row.cells)), sample))
    if not body or not all(readings(",".join(row.cells)) for row in body):
        return
    above = sample[: -len(body)]
    names = above[-1].cells if above else rows.commented_header(body[0].line)
    pair = next((row for row in body if len(row.cells) > 1), None)
    is_headed = len(names) > 1 and all(len(row.cells) > 1 for row in body)
    if above and ", " in rows.source(above[-1].line):  # "Position, m" may be a single name.
        is_headed = False
    if pair and not is_headed and readings(rows.source(pair.line)):
        raise ValueError(
            f"line {pair.line}: {quoted(rows.source(pair.line))} may be one number or several; "
            "pass `decimal='comma'` for one column with decimal commas, or "
            "`delimiter='comma'` for several columns"
        )


@dataclass(frozen=True)
class _Body:
    """The rows of data. `chosen` says that the user has named the `positions`."""

    rows: Rows
    table: Table
    positions: list[int]
    chosen: bool

    def batches(self) -> Iterator[_Batch]:
        """Yield the rows in batches, after checking that their cells line up with the columns."""
        first, width = self.table.body[0].line, len(self.table.names)
        # Notes beside the table do no harm once the columns are named.
        most = max(width, self.table.padded) if self.chosen else width
        spacers = [] if self.chosen else self.table.spacers
        least = max(self.positions + [k for k in self.table.numeric if k < width]) + 1
        rows = dropwhile(lambda row: row[0] < first, self.rows)
        last: tuple[int, list[str]] = self.table.body[0]
        while batch := list(islice(rows, 1 + _CELLS_AT_ONCE // width)):
            for line, cells in batch:
                if len(cells) < least:
                    raise self._error(line, len(cells), f"the row ends after {len(cells)} cell(s)")
                if len(cells) > most or spacers:
                    for k in (*spacers, *range(most, len(cells))):
                        if k < len(cells) and cells[k].strip():
                            problem = f"{quoted(cells[k])} lies outside the other rows' columns"
                            raise self._error(line, k, problem)
            yield batch
            last = batch[-1]
        for label in map(str.strip, last[1]):
            if _SUMMARY.fullmatch(label) and label not in self.table.body[0].cells:
                raise ValueError(f"line {last[0]} ({label!r}) looks like a summary; remove it")

    def find_decimal(self) -> str:
        """The decimal mark of the first cell that is a number with one mark only."""
        doubt = None
        for batch in self.batches():
            for line, cells in batch:
                for k in self.positions:
                    cell = cells[k]
                    if "," not in cell and "." not in cell:
                        continue
                    values = readings(cell)
                    # 1.234 is ambiguous only beside semicolons, which suggest decimal commas.
                    if len(values) == 2 and ("," in cell or self.rows.delimiter == ";"):
                        problem = f"{quoted(cell)} may be {values['.']:g} or {values[',']:g}"
                        doubt = doubt or (line, k, problem)
                    elif len(values) == 2:
                        return "."
                    elif values:
                        return next(iter(values))
        if doubt:
            line, k, problem = doubt
            raise ValueError(
                f"{self._place(line, k)}: {problem}; pass `decimal='point'` for the first or "
                "`decimal='comma'` for the second"
            )
        return "."

    def numbers(self, batch: _Batch, decimal: str, declared: bool) -> np.ndarray:
        """The batch's coordinates, (rows, d)."""
        values = _plain_numbers([cells[k] for _, cells in batch for k in self.positions], decimal)
        if values is None:
            each = ((line, k, cells[k].strip()) for line, cells in batch for k in self.positions)
            values = np.array([self._number(*cell, decimal, declared) for cell in each])
        return values.reshape(len(batch), -1)

    def _number(self, line: int, k: int, cell: str, decimal: str, declared: bool) -> float:
        value = parse(cell, decimal, declared=declared)
        if value is not None and math.isfinite(value):
            return value
        if value is None and readings(cell):
            word = "point" if decimal == "." else "comma"
            raise ValueError(
                f"{self._place(line, k)}: {quoted(cell)} does not fit the decimal {word} of the "
                "other cells; use one mark throughout or, if the other one separates thousands, "
                "name the decimal mark with `decimal='point'` or `decimal='comma'`"
            )
        problem = f"{quoted(cell)} is not a finite number" if cell else "the cell is empty"
        raise self._error(line, k, problem)

    def _place(self, line: int, k: int) -> str:
        name = self.table.names[k] if k < len(self.table.names) else ""
        return f"line {line}, column {k + 1}" + (f" ({quoted(name)})" if name else "")

    def _error(self, line: int, k: int, problem: str) -> ValueError:
        advice = "correct it or remove the row"
        if k < len(self.table.names) and k not in self.table.numeric and not self.chosen:
            advice = "choose the columns that hold coordinates with `columns=[...]`"
        elif line == self.table.body[0].line and not self.table.headed:
            advice += f". If it is a header, pass `header=True`; if a title, `skip_lines={line}`"
        if self.rows.delimiter == "\t" and re.search(r"\t\t|\d +[-\d]", self.rows.source(line)):
            advice += ". If any run of tabs and spaces separates cells, pass `delimiter='space'`"
        return ValueError(f"{self._place(line, k)}: {problem}; {advice}")


def _plain_numbers(cells: list[str], decimal: str) -> np.ndarray | None:
    """Parse all cells with the much faster `float`, or return None if it could misread one."""
    joined = "".join(cells)
    if "_" in joined or (decimal == "," and "." in joined):
        return None
    if decimal == ",":
        cells = [cell.replace(",", ".") for cell in cells]
    try:
        values = np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None
