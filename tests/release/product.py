"""regfleet as its users meet it, and the files that the release left."""

import contextlib
import gzip
import io
import math
import runpy
import signal
import socket
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from tests.support.postgres import connect

FIXTURES = Path(__file__).parent / "fixtures"
STOPPED = 1_749_604_800  # when the release's daemon did: 21:20 on 10 June 2025 in New York
MARKETS = ("paper", "pjm-legacy", "pjm")
READ_ONLY = {
    "offers.csv": ("offers",),
    "statement.json": ("statement", "--json"),
    "statement.csv": ("statement",),
    "statement-blocks.csv": ("statement", "--blocks"),
}

_BACK_THEN = f"""
import runpy, time
real = time.time
shift = {STOPPED} - real()
time.time = lambda: real() + shift
runpy.run_module("regfleet", run_name="__main__")
"""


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


@contextlib.contextmanager
def daemon_back_then(*arguments):
    """`regfleet run` with its clock at `STOPPED`, so that the stored records are today's."""
    command = [sys.executable, "-c", _BACK_THEN, "run", *map(str, arguments)]
    with subprocess.Popen(command) as process:
        try:
            yield process
        finally:
            process.terminate()  # a kill would leave its solver behind


def sqlite_copy(folder):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "regfleet.sqlite").write_bytes(_unpacked("store.sqlite.gz"))
    return folder


def postgres_copy(server):
    database = server.new_database()
    with connect(database) as connection:
        connection.execute(_unpacked("store.postgres.sql.gz"))
    return database


def _unpacked(name):
    return gzip.decompress((FIXTURES / name).read_bytes())


@contextlib.contextmanager
def refusing_port():
    """A loopback port that is ours, and on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def key_paths(owner, value, path=""):
    """Every dotted key in some JSON. A list stands for its items."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{owner}: {path}{key}"
            yield from key_paths(owner, item, f"{path}{key}.")
    elif isinstance(value, list):
        for item in value:
            yield from key_paths(owner, item, path)


def table(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return path


def response_log(folder):
    rows = ((STOPPED + 10 * n, *[round(math.sin(n / 9), 3)] * 2, 1) for n in range(720))
    return table(folder / "log.csv", "time,signal_mw,response_mw,assigned_mw", rows)
