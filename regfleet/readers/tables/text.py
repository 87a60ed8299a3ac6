"""The one place where a user's file is opened and its bytes become text."""

import gzip
import io
import os
import stat
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO, cast

from charset_normalizer import from_bytes

from regfleet.errors import InputError

MB = 1_000_000
TEXT_LIMIT_BYTES = 2000 * MB  # a year of 2-second signal is about 500 MB

BLANKS = frozenset(
    ("", "na", "n/a", "#n/a", "n/e", "nan", "nat", "null", "none", "-", "--", "\u2013")
)

Cells = Sequence[str]

_UNICODE = ["utf_8", "utf_16", "utf_32"]
# One page for Latin letters, since a few accents cannot tell such pages apart.
_OTHERS = ["utf_16_le", "utf_16_be", "cp1252", "cp1251", "cp932", "gb18030"]
_SAMPLE_BYTES = 8 * MB
_NOT_ASCII = bytes(range(128, 256))  # a sample must not end in half a character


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
            packed = file.peek(2).startswith(b"\x1f\x8b")
            yield cast(BinaryIO, gzip.open(file) if packed else file)  # noqa: SIM115
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None


@contextmanager
def open_text(
    path: Path, limit_bytes: int, encoding: str | None, warn: Callable[[str], None]
) -> Iterator[TextIO]:
    """With any style of line ending read as a newline. `encoding` is for what is not Unicode."""
    with open_bytes(path, limit_bytes) as file:
        pages = _UNICODE + ([encoding] if encoding else _OTHERS)
        sample = file.read(_SAMPLE_BYTES).rstrip(_NOT_ASCII)
        matches = from_bytes(sample, threshold=1.0, cp_isolation=pages, preemptive_behaviour=False)
        # The best, unless it is UTF-8 as well: a few euro signs can look more like Japanese.
        found = min(matches, key=lambda match: match.encoding != "utf_8", default=None)
        if found is None:
            raise InputError(f"{path}: is not text; if it is, name its encoding with --encoding")
        if not (encoding or found.encoding.startswith("utf")):
            warn(f"it is not Unicode, and is read as {found.encoding}")
        file.seek(0)
        try:
            yield io.TextIOWrapper(file, found.encoding.replace("utf_8", "utf_8_sig"))
        except UnicodeError:
            raise InputError(f"{path}: is not all {found.encoding}; save it as UTF-8") from None
