"""Parse the rows of a table, and name the place of a cell that is no number."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import dropwhile, islice

import numpy as np

from torchmv.files.cells import parse, readings
from torchmv.files.columns import quoted
from torchmv.files.footer import Footer
from torchmv.files.layout import Table
from torchmv.files.rows import Rows

_CELLS_AT_ONCE = 768  # Larger batches trigger the garbage collector, and are slower.

_Batch = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class Body:
    """The rows of data. `chosen` says that the user has named the `positions`."""

    rows: Rows
    table: Table
    positions: list[int]
    chosen: bool
    footer: Footer = Footer()

    def values(self, decimal: str, declared: bool) -> np.ndarray:
        """The coordinates, (N, d). `declared` says that the user has named the `decimal` mark."""
        return np.concatenate(
            [self._numbers(batch, decimal, declared) for batch in self._batches()]
        )

    def _batches(self) -> Iterator[_Batch]:
        """Yield the rows in batches, after checking that their cells line up with the columns."""
        first, width = self.table.body[0].line, len(self.table.names)
        # Notes beside the table do no harm once the columns are named.
        most = max(width, self.table.padded) if self.chosen else width
        spacers = [] if self.chosen else self.table.spacers
        least = max(self.positions + [k for k in self.table.numeric if k < width]) + 1
        rows = dropwhile(lambda row: row[0] < first, self.rows)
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

    def find_decimal(self) -> str:
        """The decimal mark of the first cell that is a number with one mark only."""
        doubt = None
        for batch in self._batches():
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

    def _numbers(self, batch: _Batch, decimal: str, declared: bool) -> np.ndarray:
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
        return ValueError(f"{self._place(line, k)}: {problem}; {advice}{self.footer.advice(line)}")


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
