"""What the proxy keeps on disk. Memory holds the truth, so a failing disk stops nothing.

It is SQLite because a long queue changes by one message at a time, and because a message must
leave the queue in the same write that keeps its answer.
"""

import asyncio
import contextlib
import os
import sqlite3
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Iterator, MutableMapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import msgspec
import structlog

from regfleet.errors import InputError
from regfleet.gateways.adapter import in_background
from regfleet.gateways.running.state import make_private_folder, open_private

SAVE_S = 2.0  # between saves of what nobody waits for, and between tries on a failing disk

T = TypeVar("T")
_Row = tuple[str, str, str]  # station, subject, key

_SETUP = """
    PRAGMA locking_mode = EXCLUSIVE;  -- two gateways would each deliver the queue
    PRAGMA journal_mode = TRUNCATE;   -- with the next, leaves no delivered card's number behind
    PRAGMA secure_delete = ON;
    PRAGMA synchronous = FULL;
    BEGIN EXCLUSIVE;
    CREATE TABLE IF NOT EXISTS kept (
        station TEXT, subject TEXT, key TEXT, value TEXT, PRIMARY KEY (station, subject, key)
    );
    COMMIT;
"""

log = structlog.get_logger()


class Store:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._thread = ThreadPoolExecutor(1, "billing")
        self._database: sqlite3.Connection | None = None
        self._found: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
        self._changes: dict[_Row, str | None] = {}
        self._saving = asyncio.Lock()
        self._unread: str | None = None
        self._unsaved: str | None = None

    @property
    def trouble(self) -> str | None:
        if self._unsaved:
            return f"the queue for billing cannot be saved: {self._unsaved}"
        return self._unread and f"the earlier queue for billing could not be read: {self._unread}"

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        loop = asyncio.get_running_loop()
        await loop.run_in_executor(self._thread, self._read)
        try:
            async with in_background([self._keep_saving()]):
                yield
        finally:
            await self.save()
            await loop.run_in_executor(self._thread, self._disconnect)

    def shelf(self, station: str, subject: str, shape: type[T]) -> "Shelf[T]":
        values = {}
        for key, text in self._found.pop((station, subject), {}).items():
            try:
                values[key] = msgspec.json.decode(text, type=shape)
            except msgspec.DecodeError:
                self._unread = f"a row of its {subject} is damaged"
        return Shelf(self, station, subject, values)

    def change(self, row: _Row, value: object | None) -> None:
        self._changes.pop(row, None)  # rows are read back in the order of their last change
        self._changes[row] = None if value is None else msgspec.json.encode(value).decode()

    async def save(self) -> None:
        """Every change so far is on disk afterwards, or else `trouble` says why not."""
        await asyncio.shield(self._save())

    async def _save(self) -> None:
        async with self._saving:
            changes, self._changes = self._changes, {}
            if not changes:
                return
            try:
                await asyncio.get_running_loop().run_in_executor(self._thread, self._write, changes)
            except (OSError, sqlite3.Error) as error:
                self._changes = changes | self._changes
                self._fail(error)
            else:
                if self._unsaved:
                    log.info("billing_queue_saved", file=str(self.path))
                self._unsaved = None

    async def _keep_saving(self) -> None:
        while True:
            await asyncio.sleep(SAVE_S)
            await self.save()

    def _fail(self, error: Exception) -> None:
        if not self._unsaved:
            log.warning(
                "billing_queue_not_saved",
                file=str(self.path),
                cause=_cause(error),
                effect="a restart would lose transactions",
                remedy="free some space, or set state_dir to a folder that the gateway can write",
            )
        self._unsaved = _cause(error)

    def _read(self) -> None:
        try:
            rows = self._connect().execute("SELECT * FROM kept ORDER BY rowid").fetchall()
        except (OSError, sqlite3.Error) as error:
            self._disconnect()
            code = getattr(error, "sqlite_errorcode", None)
            if code == sqlite3.SQLITE_BUSY:
                raise InputError(f"{self.path} is in use: stop the other gateway first") from None
            with contextlib.suppress(OSError):
                if self.path.stat().st_size:
                    self._unread = _cause(error)
                    log.warning("billing_queue_unreadable", file=str(self.path), cause=self._unread)
                if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                    self.path.rename(f"{self.path}.damaged-{time.time():.0f}")
                    return
            self._fail(error)
        else:
            for station, subject, key, value in rows:
                self._found[station, subject][key] = value

    def _write(self, changes: dict[_Row, str | None]) -> None:
        with self._connect() as database:
            for row, value in changes.items():
                database.execute("DELETE FROM kept WHERE (station, subject, key) = (?, ?, ?)", row)
                if value is not None:
                    database.execute("INSERT INTO kept VALUES (?, ?, ?, ?)", (*row, value))

    def _connect(self) -> sqlite3.Connection:
        if self._database is None:
            make_private_folder(self.path.parent)
            os.close(open_private(self.path, os.O_CREAT | os.O_RDWR))  # its journal follows suit
            database = sqlite3.connect(self.path, timeout=1)
            try:
                database.executescript(_SETUP)
            except sqlite3.Error:
                database.close()
                raise
            self._database = database
        return self._database

    def _disconnect(self) -> None:
        if self._database:
            self._database.close()
        self._database = None


class Shelf(MutableMapping[str, T]):
    """A dictionary that outlasts the process, in the order in which its keys were last set."""

    def __init__(self, store: Store, station: str, subject: str, values: dict[str, T]) -> None:
        self._store, self._place, self._values = store, (station, subject), values

    def __getitem__(self, key: str) -> T:
        return self._values[key]

    def __setitem__(self, key: str, value: T) -> None:
        self._store.change((*self._place, key), value)
        self._values.pop(key, None)
        self._values[key] = value

    def __delitem__(self, key: str) -> None:
        del self._values[key]
        self._store.change((*self._place, key), None)

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def trim(self, count: int) -> None:
        while len(self) > count:
            del self[next(iter(self))]


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
