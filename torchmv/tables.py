"""Tables, as CSV files, for the terminal and for notebooks."""

import csv
import html
import io
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from torchmv.storage.atomic import replacing

Row = Mapping[str, Any]


def _columns(rows: Iterable[Row]) -> list[str]:
    return list(dict.fromkeys(column for row in rows for column in row))


def _cell(value: Any) -> Any:
    """Numbers stay numbers; an apostrophe stops a spreadsheet from running text as a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return value


def write_csv(path: str | Path, rows: Iterable[Row]) -> None:
    """Write `rows` in UTF-8 at full precision. A missing value or None is an empty cell."""
    rows = list(rows)
    columns = _columns(rows)
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    with replacing(Path(path)) as file:
        file.write(text.getvalue().encode(errors="backslashreplace"))


def one_line(text: str) -> str:
    """`text` without line breaks and control characters."""
    visible = "".join(c if c.isprintable() else " " for c in text)
    return " ".join(visible.split())


def brief(value: Any) -> str:
    """A value as a person reads it: five significant digits, and nothing for None."""
    if isinstance(value, float):
        return f"{value:.5g}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(brief, value))}]"
    return "" if value is None else one_line(str(value))


def format_table(rows: Iterable[Row]) -> str:
    """`rows` in aligned columns under a header."""
    rows = list(rows)
    columns = _columns(rows)
    lines = [list(map(brief, columns))]
    lines += [[brief(row.get(column)) for column in columns] for row in rows]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def html_table(rows: Iterable[Row], caption: str, notes: Iterable[str] = ()) -> str:
    """`rows` for a notebook, between a caption and the notes. All text is escaped."""

    def element(tag: str, value: Any) -> str:
        # A notebook would typeset the text between two dollar signs of one element as a formula.
        text = html.escape(brief(value)).replace("$", "<span>$</span>")
        return f"<{tag}>{text}</{tag}>"

    def line(tag: str, values: Iterable[Any]) -> str:
        return f"<tr>{''.join(element(tag, value) for value in values)}</tr>"

    rows = list(rows)
    columns = _columns(rows)
    body = "".join(line("td", map(row.get, columns)) for row in rows)
    table = f"<table><thead>{line('th', columns)}</thead><tbody>{body}</tbody></table>"
    below = "".join(element("p", note) for note in notes)
    return f'<div class="tex2jax_ignore mathjax_ignore">{element("p", caption)}{table}{below}</div>'
