"""Split delimited text into rows of cells, leaving out comments and empty rows."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from torchmv.files.cells import readings

SAMPLE = 1000
"""The layout of a table is detected from this many rows, and then enforced on all of them."""

LINE = re.compile(r".*\n|.+")
# A line that starts with a spreadsheet's #N/A, #DIV/0! or ##### is a damaged row, not a comment.
_DAMAGED = r"""\#(?:N/?[A-Z]|[^\s,;a-z#]+[!?])"?(?:[\s,;|]|$)|\#{2,}"?[,;\t|]\s*"?[-+]?\d"""
_COMMENT = re.compile(rf"""\s*"?(?!{_DAMAGED})(?:\#+|%+|//)""")
# A lone "" is not an empty row: it is how pandas writes a missing value in a single column.
_EMPTY = re.compile(r"""(?!""$)[\s,;|"\x1a]*$|```|"?sep=.\W*$""")
_REMARK = re.compile(r"""(?<=\d)[ \t]+\#\s[^"]*$""")
_DECLARATION = re.compile(r'"?sep=(.)')
_TOKEN = re.compile(r"""[^\s,;|"]+""")


class Row(NamedTuple):
    """The cells of a row and its line in the file, counted from 1."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Rows:
    """The rows of `text` after line `skip` and up to line `stop`. A space is any run of blanks."""

    text: str
    delimiter: str
    skip: int = 0
    stop: int | None = None

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        lines: Iterator[str] = islice(_lines(self.text, self.skip), self.stop)
        if self.delimiter == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        # Strict, because an unclosed quote would otherwise swallow the rows after it.
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True)
        done = 0
        try:
            for cells in reader:
                done = reader.line_num
                if cells:
                    yield done, cells
        except csv.Error as error:
            raise ValueError(
                f"line {done + 1} cannot be split into cells ({error}); mend its quotes or, "
                f"if it stands above the table, pass `skip_lines={done + 1}`"
            ) from None

    def sample(self) -> list[Row]:
        """The first rows, with trimmed cells; fewer of them if they are very long."""
        rows: list[Row] = []
        size = 0
        for line, cells in islice(self, SAMPLE):
            rows.append(Row(line, [cell.strip() for cell in cells]))
            size += len(cells)
            if size > 20 * SAMPLE and len(rows) >= 5:
                break
        return rows

    @property
    def count(self) -> int:
        """The number of lines in the text, without blank ones at its end."""
        return self.text.rstrip().count("\n") + 1

    def last(self, count: int) -> list[Row]:
        """The rows in the text's last `count` lines, or [] if a quoted cell spans lines there."""
        lines = self.text.rstrip().rsplit("\n", count)[-count:]
        above = self.count - len(lines)
        numbered = enumerate(_lines("\n".join(lines), self.skip - above), above + 1)
        kept = [(number, line) for number, line in numbered if line]
        if any(line.count('"') % 2 for _, line in kept):
            return []
        return [Row(number, _split(line, self.delimiter)) for number, line in kept]

    def offset(self, line: int) -> int:
        """The position in the text at which a line begins."""
        return next(islice(LINE.finditer(self.text), line - 1, None)).start()

    def source(self, line: int) -> str:
        """A line as it stands in the file."""
        return next(LINE.finditer(self.text, self.offset(line)))[0].rstrip("\n")

    def commented_header(self, line: int) -> list[str]:
        """The cells of a comment just above `line`, where `numpy.savetxt` puts its header."""
        above = self.source(line - 1) if line - 1 > self.skip else ""
        mark = _COMMENT.match(above)
        return _split(above[mark.end() :], self.delimiter) if mark else []


def find_delimiter(text: str, skip: int, decimal: str | None) -> str:
    """Return the delimiter of a `sep=` line, or else the one under which most digits are parsed.

    A single column, which no delimiter splits, counts as separated by tabs.
    """
    if declaration := _DECLARATION.match(text):
        return declaration[1]
    lines = [line[:500].strip() for line in islice(filter(None, _lines(text, skip)), SAMPLE // 10)]
    # Titles are irregular, so only all-numeric lines vote. If there are none, the later half does.
    voters = [line for line in lines if all(map(readings, _TOKEN.findall(line)))]
    voters = voters or lines[len(lines) // 2 :]

    def digits(delimiter: str) -> int:
        cells = (cell for line in voters for cell in _split(line, delimiter))
        return sum(sum(map(str.isdecimal, cell)) for cell in cells if readings(cell))

    def splits(delimiter: str) -> bool:
        return any(len(_split(line, delimiter)) > 1 for line in voters)

    # Labels and dates often hold commas and spaces, but seldom these.
    for delimiter in ";\t|":
        is_everywhere = all(delimiter in line and ",\t" not in line for line in voters)
        if is_everywhere and splits(delimiter) and digits(delimiter):
            return delimiter
    # Beside another delimiter, a space is part of a cell: 1 234 must not become two numbers.
    words = (word for line in voters for word in _split(line, " "))
    is_spaced = not splits("\t") and all(readings(word) for word in words if "," in word)
    candidates = [d for d in (";|\t, " if is_spaced else ";|\t,") if splits(d)]
    candidates.insert(0 if decimal == "," else len(candidates), "\t")
    return max(candidates, key=digits)


def _lines(text: str, skip: int) -> Iterator[str]:
    """Yield every line. Comments and empty rows become "", which preserves the line numbers."""
    for number, match in enumerate(LINE.finditer(text)):
        line = match[0]
        is_blank = not line[0].isdigit() and (_EMPTY.match(line) or _COMMENT.match(line))
        if number < skip or is_blank:
            yield ""
        else:
            yield _REMARK.sub("", line) if "#" in line else line


def _split(line: str, delimiter: str) -> list[str]:
    line = line[: csv.field_size_limit()]
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]
