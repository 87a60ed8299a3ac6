"""The private links. Only a hash of each is kept, so the file lets nobody open a page."""

import contextlib
import hashlib
import secrets
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import msgspec

from regfleet.commands import DriverNames
from regfleet.errors import InputError

_TOKEN_BYTES = 24


class Link(msgspec.Struct, frozen=True):
    id: str  # by which an operator names it; it tells nothing of the token
    made: float
    drivers: DriverNames
    timezone: str | None = None  # the market's


def _hash(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()


class Links:
    """Nothing is cached, so what another process withdraws is gone at the next request."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    @classmethod
    @contextlib.contextmanager
    def open(cls, path: Path) -> Iterator[Self]:
        with contextlib.ExitStack() as stack:
            try:
                if not path.exists():
                    path.touch(0o600)  # it names drivers
                database = sqlite3.connect(path, isolation_level=None)
                stack.callback(database.close)
                database.execute("PRAGMA secure_delete = ON")
                database.execute("CREATE TABLE IF NOT EXISTS links (hash BLOB PRIMARY KEY, json)")
            except (OSError, sqlite3.Error) as error:
                raise InputError(f"cannot keep links in {path}: {error}") from None
            try:
                yield cls(database)
            except sqlite3.Error as error:
                raise InputError(f"{path}: {error}") from None

    def add(self, drivers: DriverNames, timezone: str | None = None) -> tuple[Link, str]:
        """With its token, which cannot be had again."""
        link = Link(secrets.token_hex(6), time.time(), drivers, timezone)
        token = secrets.token_hex(_TOKEN_BYTES)  # a chat program may cut a final - or _ off a link
        row = _hash(token), msgspec.json.encode(link)
        self._database.execute("INSERT INTO links VALUES (?, ?)", row)
        return link, token

    def find(self, token: str) -> Link | None:
        rows = self._database.execute("SELECT json FROM links WHERE hash = ?", (_hash(token),))
        return next((msgspec.json.decode(json, type=Link) for (json,) in rows.fetchall()), None)

    def all(self) -> dict[bytes, Link]:
        rows = self._database.execute("SELECT hash, json FROM links ORDER BY rowid")
        return {key: msgspec.json.decode(json, type=Link) for key, json in rows}

    def withdraw(self, id_: str | None, drivers: DriverNames) -> list[Link]:
        """That with the id, and all that reach any of the drivers."""
        found = self.all().items()
        gone = {key: link for key, link in found if link.id == id_ or {*drivers} & {*link.drivers}}
        self._database.executemany("DELETE FROM links WHERE hash = ?", [(key,) for key in gone])
        return list(gone.values())
