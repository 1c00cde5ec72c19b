"""Find the end of a table, above its rows of totals and its closing text."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from torchmv.errors import warn_caller
from torchmv.files import totals
from torchmv.files.cells import is_value, parse, readings
from torchmv.files.columns import quoted
from torchmv.files.layout import Table
from torchmv.files.rows import Row, Rows

_LABEL = r"((grand |sub-?)?totals?|sum|mean|average|avg|median|std|stdev|gesamt|summe|Σ)\.?:?"
_SUMMARY = re.compile(_LABEL, re.IGNORECASE)
# In a column of names, these labels may as well name a kind of particle.
_MAYBE_A_NAME = re.compile(r"avg|median|std|stdev", re.IGNORECASE)
_LABELLED = re.compile(rf'\n[ \t"]*{_LABEL}', re.IGNORECASE)
_CLOSING = re.compile(
    r"([-=*_~+] ?){3,}|\W*(end|eof)\W*|\W*\d+ (row|record|line|particle|atom|point)s\b\D*",
    re.IGNORECASE,
)
_LAST_LINES = 200
# So many of the last rows are compared with the totals of those above them.
_MAX_TOTALS = 3


@dataclass(frozen=True)
class Footer:
    """The last rows of a file, sorted by what they seem to be.

    Attributes:
        whole: rows with all the numbers that most rows have.
        partial: the rows after them, which lack some. Those may be in columns that are not chosen.
        closing: the rest, from the first row of text or with a label such as "Total".
        remarks: those of the closing rows that are plainly text.
        lines: the number of lines in the file, without blank ones at its end.
    """

    whole: Sequence[Row] = ()
    partial: Sequence[Row] = ()
    closing: Sequence[Row] = ()
    remarks: Sequence[Row] = ()
    lines: int = 0

    @classmethod
    def find(cls, rows: Rows) -> "Footer":
        last = rows.last(_LAST_LINES)
        weights: Counter[frozenset[int]] = Counter()
        for row in reversed(last):
            weights[_numbers(row)] += len(_numbers(row))
        if not weights.total():
            return cls()
        numeric = weights.most_common(1)[0][0]
        # A word such as "mean" that labels several rows is a kind of particle.
        labels = Counter(cell for row in last for cell in set(row.cells))

        def is_summary(row: Row) -> bool:
            return any(_SUMMARY.fullmatch(cell) and labels[cell] == 1 for cell in row.cells)

        tail = list(takewhile(lambda r: is_summary(r) or not numeric <= _numbers(r), last[::-1]))
        if all(numeric <= _numbers(row) and _MAYBE_A_NAME.fullmatch(row.cells[0]) for row in tail):
            tail = []
        whole = last[: len(last) - len(tail)]
        tail.reverse()
        # The frequent rows were the details of an export if a table of other columns follows.
        if not whole or sum(all(map(readings, filter(None, r.cells))) for r in tail[:-1]) > 1:
            return cls(last, lines=rows.count)
        remarks = [row for row in tail if _is_remark(row, whole[-1], rows.delimiter == " ")]
        partial = list(takewhile(lambda row: row not in remarks and not is_summary(row), tail))
        return cls(whole, partial, tail[len(partial) :], remarks, rows.count)

    @property
    def last_whole_line(self) -> int | None:
        """The last line from which to detect the layout, or None for all."""
        return self.whole[-1].line if self.partial or self.closing else None

    @property
    def last_read_line(self) -> int | None:
        """The last line that may hold a particle, or None for all."""
        return self.closing[0].line - 1 if self.closing else None

    def advice(self, line: int) -> str:
        """How to leave out `line` and those below, or "" if particles follow it."""
        if len(self.whole) < 2 or line < self.whole[-1].line:
            return ""
        first = min([line, *(row.line for row in self.partial)])
        return f". If the table ends above line {first}, pass {self._option(first)}"

    def particles(self, values: np.ndarray, positions: list[int], decimal: str) -> np.ndarray:
        """The `values` that were read, without a row of totals. Report one that is in doubt."""
        rows = [*self.whole, *self.partial]
        for count in range(min(len(rows), len(values), _MAX_TOTALS), 0, -1):
            figures, above = values[-count], values[:-count]
            # A row that lacks a number of the others, such as the id, needs less evidence.
            chance = totals.chance(figures, above) if count <= len(self.partial) else 1
            if chance <= 1e-3:
                values = above
                break
            if any(_SUMMARY.match(cell) for cell in rows[-count].cells):  # As in "Total (n=2)".
                chance = totals.chance(figures, above)
            if chance <= 0.2 or totals.are_evident(figures, above, is_last=count == 1):
                problem = "is read as a particle, but matches the sums or the means of those above"
                warn_caller(f"In a table of particles, {self._doubt(rows[-count], problem)}.")
                break
        others = [row for row in self.closing if row not in self.remarks]
        summaries = (_figures(row, positions, decimal) for row in others)
        is_confirmed = any(totals.chance(each, values) < 1 for each in summaries)
        for row in others:
            if not any(map(_SUMMARY.fullmatch, row.cells)):
                raise ValueError(
                    f"line {row.line} ({quoted(' '.join(row.cells))}) is neither a whole particle "
                    f"nor plain text; correct it{self.advice(self.closing[0].line)}"
                )
        if others and not is_confirmed:
            raise ValueError(self._doubt(self.closing[0], "looks like a summary"))
        return values

    def _option(self, line: int) -> str:
        return f"`skip_footer={self.lines - line + 1}`"

    def _doubt(self, row: Row, problem: str) -> str:
        return (
            f"line {row.line} ({quoted(' '.join(row.cells))}) {problem}; pass "
            f"{self._option(row.line)} to leave out a row of totals, or `skip_footer=0` to keep it"
        )


def refuse_inner_summary(rows: Rows, table: Table, footer: Footer) -> None:
    """Refuse a row among the particles that begins with a label such as "Subtotal".

    In a column of names, a label such as "mean" may name a particle, and only gives a warning.
    """
    first = table.body[0].line
    labels = Counter(table.column(0))
    if not _LABELLED.search(rows.text):  # This is much quicker than splitting the rows.
        return
    for line, cells in rows:
        label = cells[0].strip()
        if line >= first and _SUMMARY.fullmatch(label):
            is_name = 0 not in table.numeric and "sub" not in label.lower()
            if is_name and labels[label] > 1:
                continue
            doubt = f"line {line} ({label!r}) looks like a summary"
            if not is_name or "total" in label.lower():
                raise ValueError(
                    f"{doubt}; remove a row of totals, or pass `skip_footer=0` to keep it"
                )
            warn_caller(
                f"Each row of a table is read as a particle, but {doubt}{footer.advice(line)}. "
                "Remove a row of totals, or pass `skip_footer=0` to keep it."
            )
            return


def _numbers(row: Row) -> frozenset[int]:
    return frozenset(k for k, cell in enumerate(row.cells) if readings(cell))


def _figures(row: Row, positions: list[int], decimal: str) -> np.ndarray:
    """The numbers of a row at `positions`, with NaN for any other cell."""
    cells = [row.cells[k] if k < len(row.cells) else "" for k in positions]
    return np.array([parse(cell, decimal, declared=True) for cell in cells], float)


def _is_remark(row: Row, particle: Row, spaced: bool) -> bool:
    """Whether a row is text, and cannot be a damaged one of the same form as `particle`."""
    cells = [cell for cell in row.cells if cell]
    text = " ".join(cells)
    if _CLOSING.fullmatch(text):
        return not all(len(cell) == 1 for cell in cells)  # Single dashes are missing values.
    words = [word for word in text.split() if not is_value(word)]
    if not cells or readings(cells[0]) or any(map(_SUMMARY.fullmatch, cells)):
        return False
    if len(words) < 3 and not (words and words[0].endswith(":")):
        return False
    if not spaced:
        return not _numbers(row) and " " in cells[0]
    is_labelled = 0 not in _numbers(particle)
    return not (is_labelled and len(cells) == len(particle.cells))
