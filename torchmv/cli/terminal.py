"""Printing to a stream whose encoding lacks a character, as a redirected one does on Windows."""

import io
import sys


def escape_missing_characters() -> None:
    """Make the standard streams write such a character as an escape, instead of raising."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
