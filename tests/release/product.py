"""regfleet as its users meet it, and the files that its releases left."""

import contextlib
import gzip
import io
import runpy
import signal
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from tests.support.postgres import connect

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = {"64f1e1f": 1, "c71130f": 4}  # with the schema of each one's store
STOPPED = 1_749_604_800  # when each one's daemon did: 21:20 on 10 June 2025 in New York
READ_ONLY = {
    "offers.csv": ("offers",),
    "statement.json": ("statement", "--json"),
    "statement.csv": ("statement",),
    "statement-blocks.csv": ("statement", "--blocks"),
}


class Ended(NamedTuple):
    code: int
    out: str
    err: str


def cli(*arguments):
    """`python -m regfleet` within this process, which saves a second of imports each time."""
    out, err = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True), io.StringIO()
    with contextlib.ExitStack() as stack:
        for name in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, name, signal.getsignal(name))
        stack.enter_context(mock.patch.object(sys, "argv", ["regfleet", *map(str, arguments)]))
        stack.enter_context(contextlib.redirect_stdout(out))
        stack.enter_context(contextlib.redirect_stderr(err))
        code = 0
        try:
            runpy.run_module("regfleet", run_name="__main__")
        except SystemExit as end:
            code = end.code
    return Ended(code, out.buffer.getvalue().decode(), err.getvalue())


def printed(*arguments):
    ended = cli(*arguments)
    assert ended.code == 0, ended.err
    return ended.out


def sqlite_copy(release, folder):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "regfleet.sqlite").write_bytes(_unpacked(release, "store.sqlite.gz"))
    return folder


def postgres_copy(release, server):
    database = server.new_database()
    with connect(database) as connection:
        connection.execute(_unpacked(release, "store.postgres.sql.gz"))
    return database


def _unpacked(release, name):
    return gzip.decompress((FIXTURES / release / name).read_bytes())
