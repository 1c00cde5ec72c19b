"""Choose a file's columns by name or position."""

import unicodedata
from collections.abc import Sequence


def locate(wanted: Sequence[str | int], names: Sequence[str]) -> list[int]:
    """Return the positions of the `wanted` columns. An unnamed column is "" in `names`."""
    return [_by_name(w, names) if isinstance(w, str) else _by_position(w, names) for w in wanted]


def matches(name: str, names: Sequence[str]) -> list[int]:
    """Positions of `name`. Letter case counts only where it tells columns apart."""
    exact = [k for k, other in enumerate(names) if other == name]
    return exact or [k for k, other in enumerate(names) if _folded(other) == _folded(name)]


def listing(names: Sequence[object]) -> str:
    """The first few names, quoted for a message."""
    shown = ", ".join(quoted(str(name)) for name in names[:12])
    return shown + (", ..." if len(names) > 12 else "")


def quoted(text: str) -> str:
    """A piece of the file for a message: short, on one line, without control characters."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _by_name(name: str, names: Sequence[str]) -> int:
    if not any(names):
        raise ValueError(
            f"column {name!r} was asked for, but the columns have no names; "
            "choose them by position, counted from 0, as in `columns=[0,1]`"
        )
    found = matches(name, names)
    if not found:
        raise ValueError(f"no column is named {name!r}; the columns are {listing(names)}")
    if len(found) > 1:
        raise ValueError(
            f"{len(found)} columns are named {name!r}; choose one by position, "
            f"as in `columns=[{found[0]}]`"
        )
    return found[0]


def _by_position(position: int, names: Sequence[str]) -> int:
    if str(position) in names and names.index(str(position)) != position:
        raise ValueError(
            f"column {position} may be a position or the column named '{position}'; "
            f"""give names in quotes, as in `columns="['{position}']"`"""
        )
    if not 0 <= position < len(names):
        raise ValueError(
            f"there is no column at position {position}; positions run from 0 to {len(names) - 1}"
        )
    return position
