"""A connection to PostgreSQL that mends itself, and gives up on a server that hangs."""

import contextlib
import itertools
import os
import socket
import threading
from collections.abc import Iterable, Iterator

import psycopg

from regfleet.credentials import read_secret
from regfleet.daemon.host.config import STORE_PASSWORD_VARIABLE, StoreConfig
from regfleet.daemon.store.interface import StoreError
from regfleet.daemon.store.sql import Row
from regfleet.errors import InputError

CONNECT_S = 2  # for each host; libpq's least
ABANDONED_S = 30  # after which the server ends a transaction whose client has vanished
BATCH_ROWS = 500  # so that the time-out need not grow with the work


class Connection:
    """An `Sql` that commits each statement, outside `transaction`. It raises `StoreError`."""

    def __init__(self, config: StoreConfig, name: str, timeout_s: float) -> None:
        self._config, self._name, self._timeout_s = config, name, timeout_s
        self._link: tuple[psycopg.Connection[Row], socket.socket] | None = None

    def execute(self, statement: str, values: Row = (), /) -> list[Row]:
        with self._cursor() as cursor:
            cursor.execute(statement.replace("?", "%s"), values or None)
            return cursor.fetchall() if cursor.description else []

    def executemany(self, statement: str, rows: Iterable[Row], /) -> None:
        remaining = iter(rows)
        while batch := list(itertools.islice(remaining, BATCH_ROWS)):
            with self._cursor() as cursor:
                cursor.executemany(statement.replace("?", "%s"), batch)

    @contextlib.contextmanager
    def transaction(self, mode: str = "") -> Iterator[None]:
        try:
            self.execute(f"BEGIN {mode}")
            yield
            self.execute("COMMIT")
        except BaseException:
            self.close()  # which rolls back, and needs no answer
            raise

    def close(self) -> None:
        for end in self._link or ():
            end.close()
        self._link = None

    @contextlib.contextmanager
    def _cursor(self) -> Iterator[psycopg.Cursor[Row]]:
        hung = threading.Event()
        limits = (
            f"SET statement_timeout = '{self._timeout_s}s';"
            f" SET idle_in_transaction_session_timeout = '{ABANDONED_S}s'"
        )

        def hang_up(wire: socket.socket) -> None:
            hung.set()
            with contextlib.suppress(OSError):
                wire.shutdown(socket.SHUT_RDWR)

        try:
            new = self._link is None
            connection, wire = self._link = self._link or self._connect()
            # A frozen server enforces no time-out of its own, and libpq has none for a query.
            alarm = threading.Timer(self._timeout_s, hang_up, [wire])
            alarm.start()
            try:
                with connection.cursor() as cursor:
                    if new:
                        cursor.execute(limits)
                    yield cursor
            finally:
                alarm.cancel()
        except (psycopg.Error, OSError, UnicodeError, InputError) as error:
            self.close()
            cause = str(error).strip().partition("\n")[0]
            late = f"no answer in {self._timeout_s:g} s"
            raise StoreError(late if hung.is_set() else cause) from None

    def _connect(self) -> tuple[psycopg.Connection[Row], socket.socket]:
        connection: psycopg.Connection[Row] = psycopg.connect(
            self._config.url or "",
            password=read_secret(self._config.password_file, STORE_PASSWORD_VARIABLE),
            application_name=self._name,
            connect_timeout=CONNECT_S,
            autocommit=True,
        )
        return connection, socket.socket(fileno=os.dup(connection.fileno()))
