"""Files for other programs: CSV that stays text, and files that appear whole or not at all."""

import contextlib
import csv
import io
import os
import secrets
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, tzinfo
from pathlib import Path

from regfleet.errors import InputError


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]], *, practice: bool) -> str:
    """Text is always quoted, so that a spreadsheet set to another separator cannot split it."""
    if practice:
        header, rows = (*header, "practice"), ((*row, 1) for row in rows)
    text = io.StringIO()
    text.write(",".join(header) + "\n")
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(rows)
    return text.getvalue()


def iso(ts: float, zone: tzinfo = UTC) -> str:
    return datetime.fromtimestamp(ts, zone).isoformat(timespec="seconds")


@contextlib.contextmanager
def whole_file(path: Path, mode: int = 0o666) -> Iterator[Path]:
    """An empty file to fill, which becomes `path` only once it is complete and on the disk."""
    draft = path.parent / f".{path.name}.{secrets.token_hex(4)}.part"
    try:
        draft.touch(mode, exist_ok=False)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
