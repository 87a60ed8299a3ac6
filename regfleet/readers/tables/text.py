"""The one place where a user's file is opened and its bytes become text."""

import codecs
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO

from regfleet.errors import InputError

MB = 1_000_000

BLANKS = frozenset(("", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", "--", "\u2013"))

Cells = Sequence[str]
Warn = Callable[[str], None]

_MARKS = (  # UTF-32's mark begins with UTF-16's, so it goes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp850", "mac_roman"]


def quoted(text: str) -> str:
    """Text from a file, cut short and escaped so that it is safe in a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def printable(path: Path) -> str:
    """A file's name with its bytes that are not UTF-8 escaped, so that JSON can carry it."""
    return os.fsencode(path).decode("utf-8", "backslashreplace")


def listed(texts: list[str], most: int = 12) -> str:
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(map(quoted, texts[:most])) + more


@contextmanager
def open_bytes(path: Path, limit_bytes: int) -> Iterator[BinaryIO]:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: is a folder, pipe or device, not a file")
        if status.st_size > limit_bytes:
            raise InputError(
                f"{path}: {status.st_size / MB:,.1f} MB is over the limit of "
                f"{limit_bytes // MB:,} MB for this kind of file"
            )
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None


@contextmanager
def open_text(path: Path, limit_bytes: int, encoding: str | None, warn: Warn) -> Iterator[TextIO]:
    """The file as text, with any style of line ending read as a newline."""
    with open_bytes(path, limit_bytes) as file:
        encoding = _encoding(path, file, encoding, warn)
        try:
            with path.open(encoding=encoding) as text:
                yield text
        except UnicodeError:
            line, _ = _first_undecodable(file, encoding) or (1, b"")
            raise InputError(
                f"{path}, line {line}: not valid {encoding} text; "
                "save it as UTF-8, or name its encoding with --encoding"
            ) from None


def _encoding(path: Path, file: BinaryIO, given: str | None, warn: Warn) -> str:
    head = file.read(4096)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if given:
        return given
    if b"\0" in head:
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
            return "utf-16-be" if even > odd else "utf-16-le"
        raise InputError(f"{path}: is binary, not text; if it is compressed, unpack it first")
    failure = _first_undecodable(file, "utf-8")
    if failure is None:
        return "utf-8"
    line, sample = failure
    encoding = _code_page(sample)
    warn(f"line {line} is not UTF-8, so the file is read as {encoding}")
    return encoding


def _first_undecodable(file: BinaryIO, encoding: str) -> tuple[int, bytes] | None:
    """The line of the first bad byte, and the block that holds it."""
    file.seek(0)
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    while True:
        block = file.read(MB)
        try:
            line += decoder.decode(block, final=not block).count("\n")
        except UnicodeDecodeError as error:
            return line + error.object[: error.start].count(b"\n"), error.object
        except UnicodeError:
            return line, block
        if not block:
            return None


def _code_page(sample: bytes) -> str:
    """Western European unless that reads as nonsense: a few accents cannot tell the pages apart."""
    from charset_normalizer import from_bytes

    lines = b"\n".join(line for line in sample.splitlines() if not line.isascii())
    matches = from_bytes(lines, cp_isolation=_CODE_PAGES)
    best = matches.best()
    if best is None or any("cp1252" in match.could_be_from_charset for match in matches):
        return "cp1252"
    western = lines.decode("cp1252", "replace")
    foreign_run = any(
        all(c > "\x7f" for c in western[at : at + 3]) for at in range(len(western) - 2)
    )
    return best.encoding if foreign_run or "\ufffd" in western else "cp1252"
