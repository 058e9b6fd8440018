"""Text as people save it: encodings, numbers and names."""

from __future__ import annotations

import codecs
import difflib
import gzip
import io
import re
import unicodedata
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.phrases import listed

# Stands for bytes that are not valid in a file's encoding. They do no harm in a comment or title.
UNDECODED = "\ufffd"
NOT_UNICODE = "the file is in a code page that cannot be told from its bytes; save it as UTF-8"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16's mark, with which it begins
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP = b"\x1f\x8b"
_STAND_INS = (
    (
        (b"version https://git-lfs.", b"version https://hawser."),
        "is a Git LFS pointer, not the data; fetch that with `git lfs pull`",
    ),
    (
        (b"/annex/objects/", b".git/annex/"),
        "is a git-annex pointer, not the data; fetch that with `git annex get`",
    ),
    ((b"<!doctype html", b"<html"), "is a web page, not the data; download the raw file"),
    (
        (b"pk\x03\x04", b"\xd0\xcf\x11\xe0"),
        "is a zip archive or a spreadsheet's own format; unpack it, or save it as CSV",
    ),
)
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.I | re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Open UTF-8, UTF-16 or UTF-32 text, with any line ends and perhaps gzipped, for reading."""
    try:
        with open(path, "rb") as raw:
            source = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP) else raw
            start = source.peek(256)[:256]
            if what := stand_in(start):
                raise PermfusionError(f"{path}: {what}")
            with io.TextIOWrapper(source, encoding=_encoding(start), errors="replace") as text:
                yield text
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise PermfusionError(f"{path}: its compression is damaged: {error}") from error
    except OSError as error:
        raise PermfusionError(f"{path}: cannot be read: {error.strerror}") from error


def stand_in(start: bytes) -> str | None:
    """What a file with these first bytes is, if it is often there in place of the data."""
    start = start.removeprefix(codecs.BOM_UTF8).lstrip().lower()
    return next((what for marks, what in _STAND_INS if start.startswith(marks)), None)


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero half of each ASCII character.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def plain_number(text: str) -> str | None:
    """The number as Python spells it, with a point for a decimal comma; None if it is none."""
    plain = text.strip().replace(",", ".").replace("\u2212", "-")
    return plain if _NUMBER.fullmatch(plain) else None


def may_be_thousands(text: str) -> bool:
    """Whether the point or comma could group digits, as in 1,234."""
    return _THOUSANDS.fullmatch(text.strip().replace("\u2212", "-")) is not None


def tidy(name: str) -> str:
    """A name without the spaces around it, and with its accents in one form."""
    return unicodedata.normalize("NFC", name.strip())


def find_name(name: str, names: Sequence[str]) -> int | None:
    """The place of a name, in any letter case where that leaves no doubt."""
    if name in names:
        return names.index(name)
    matches = [place for place, other in enumerate(names) if other.casefold() == name.casefold()]
    return matches[0] if len(matches) == 1 else None


def suggest(name: str, names: Sequence[str]) -> str:
    """The mend for a name that is not among `names`."""
    by_case = {other.casefold(): other for other in names}
    close = difflib.get_close_matches(name.casefold()[:100], by_case, n=1)
    return f"did you mean {by_case[close[0]]!r}?" if close else f"use one of {listed(names)}"


def quoted(text: str) -> str:
    """A user's text for a message: short, and with control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def as_text_cell(name: str) -> str:
    """A name that no spreadsheet takes for a formula: an apostrophe marks it as text."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


def one_word(name: str) -> str:
    """A name for a cell that lists several, separated by spaces."""
    return as_text_cell(name.replace(" ", "_"))
