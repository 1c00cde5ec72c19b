"""Read particles from CSV and other delimited text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import dropwhile
from pathlib import Path

import numpy as np

from torchmv import memory
from torchmv.errors import warn_caller
from torchmv.files.body import Body
from torchmv.files.cells import readings
from torchmv.files.columns import listing, locate, matches, quoted
from torchmv.files.footer import Footer, refuse_inner_summary
from torchmv.files.frames import Frame, choose_frame, find_frames
from torchmv.files.index import find_coordinates
from torchmv.files.labels import sign_of_header, sign_of_index
from torchmv.files.layout import Table, find_table
from torchmv.files.repeats import sign_of_frames
from torchmv.files.rows import Rows, find_delimiter
from torchmv.files.text import Text, read_text

# The words spare users the quoting that a shell and Hydra need around the characters.
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_ADVICE = "Use fewer particles, or save them as .npy."


@dataclass(frozen=True)
class Dialect:
    """The user's options for a text file. An option that is None is detected from the file."""

    header: bool | None = None
    index: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_lines: int = 0
    encoding: str | None = None
    skip_footer: int | None = None
    frame: int | None = None

    def __post_init__(self) -> None:
        delimiter, skip = self.delimiter, self.skip_lines
        footer = 0 if self.skip_footer is None else self.skip_footer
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
            "skip_footer": (type(footer) is int and footer >= 0, "a whole number, 0 or more"),
            "frame": (self.frame is None or type(self.frame) is int, "a whole number"),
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
    content = text.content
    if dialect.skip_footer:
        content, *skipped = content.rstrip().rsplit("\n", dialect.skip_footer)
        if len(skipped) < dialect.skip_footer:
            raise ValueError(f"`skip_footer={dialect.skip_footer}` leaves no lines")
    if frames := _frames(content, path.suffix, dialect):
        frame = choose_frame(frames, dialect.frame)
        return _read_frame(path, content, frame, columns, dim, decimal)
    if dialect.frame is not None:
        raise ValueError("`frame=...` is for XYZ files and LAMMPS dumps; leave it out")
    return _read_table(path, replace(text, content=content), columns, dim, dialect)


def _frames(text: str, suffix: str, dialect: Dialect) -> list[Frame]:
    """The frames to choose from. A last frame whose heading is skipped is a plain table."""
    skip = dialect.skip_lines
    if (frames := find_frames(text, skip, suffix)) or not skip:
        return frames
    try:
        frames = find_frames(text, 0, suffix)
    except ValueError:
        return []
    return frames if frames and (dialect.frame is not None or skip < frames[-1].start) else []


def _read_frame(
    path: Path,
    text: str,
    frame: Frame,
    columns: Sequence[str | int],
    dim: int | None,
    decimal: str | None,
) -> np.ndarray:
    """The chosen columns of a frame, by default the positions. A dump is sorted by its ids."""
    rows = Rows(text, " ", frame.skip, frame.skip + frame.count)
    if (count := sum(1 for _ in rows)) != frame.count or not count:
        raise ValueError(
            f"the frame from line {frame.start + 1} has {count} of its {frame.count} atoms; "
            "correct it, or choose another, such as the last but one with `frame=-2`"
        )
    columns = columns or [name[0] for name in frame.axes]
    if not columns:
        raise ValueError(
            f"none of the columns ({listing(frame.names)}) holds positions; choose the coordinates "
            "with `columns=[...]`"
        )
    width = len(frame.names)
    table = Table(rows.sample(), frame.names, list(range(width)), headed=True, padded=width)
    _require_dim(table, list(map(str, columns)), dim)

    def read(wanted: Sequence[str | int]) -> np.ndarray:
        memory.require(32 * count * len(wanted), f"reading {path}", _ADVICE, "cpu")
        body = Body(rows, table, locate(wanted, frame.names), chosen=True)
        return body.values(decimal or body.find_decimal(), bool(decimal))

    derived = [frame.derived_axis(column) for column in columns]
    stored = [column for column, axis in zip(columns, derived, strict=True) if axis is None]
    as_stored = iter(read(stored).T if stored else ())
    positions = frame.unscaled(read(frame.axes)).T if len(stored) < len(columns) else np.empty(0)
    values = np.column_stack([next(as_stored) if k is None else positions[k] for k in derived])
    if frame.box and "id" in frame.names:
        return values[read(["id"])[:, 0].argsort(kind="stable")]
    return values


def _read_table(
    path: Path, text: Text, columns: Sequence[str | int], dim: int | None, dialect: Dialect
) -> np.ndarray:
    decimal = _DECIMALS.get(dialect.decimal or "")
    delimiter = _DELIMITERS.get(dialect.delimiter or "", dialect.delimiter)
    skip = dialect.skip_lines
    rows = Rows(text.content, delimiter or find_delimiter(text.content, skip, decimal), skip)
    footer = Footer.find(rows) if dialect.skip_footer is None else Footer()
    whole = replace(rows, stop=footer.last_whole_line)
    rows = replace(rows, stop=footer.last_read_line)
    if not (delimiter or decimal):
        _refuse_ambiguous_commas(whole)
    table = find_table(whole, dialect.header, columns)
    if dialect.skip_footer != 0:
        refuse_inner_summary(rows, table, footer)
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
    body = Body(rows, table, positions, bool(columns), footer)
    mark = decimal or body.find_decimal()

    capacity = text.content.count("\n") + 1
    memory.require(16 * capacity * len(positions), f"reading {path}", _ADVICE, "cpu")
    values = footer.particles(body.values(mark, bool(decimal)), positions, mark)
    _require_dim(table, [table.names[k] for k in positions], dim)
    if sign := sign_of_frames(rows, table, positions):
        warn_caller(
            f"{path} seems to hold several frames, since {sign}, but each of its rows is read as a "
            "particle. Save one frame alone, or read the frame's number too and select by it."
        )
    if dialect.header is None and (sign := sign_of_header(table, positions)):
        warn_caller(f"{path}: {sign}")
    is_chosen = bool(columns) or dim is not None or dialect.index is not None
    if not is_chosen and (sign := sign_of_index(table, positions)):
        warn_caller(f"{path}: {sign}")
    return values


def _require_dim(table: Table, names: list[str], dim: int | None) -> None:
    if dim is not None and len(names) != dim:
        raise ValueError(
            f"line {table.body[0].line} has {len(names)} column(s) of coordinates"
            + (f" ({listing(names)})" if any(names) else "")
            + f", but the dimension is {dim}; expected a row per particle and a column per "
            + ("coordinate. Choose some with `columns=[...]`" if len(names) > dim else "coordinate")
        )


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
