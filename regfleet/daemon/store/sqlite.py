"""The store, as one SQLite file in the state folder."""

import contextlib
import os
import sqlite3
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import msgspec

from regfleet.daemon.store.interface import NoStoreError, StoreError
from regfleet.daemon.store.schema import MIGRATIONS, check_version
from regfleet.daemon.store.sql import SqlStore
from regfleet.errors import InputError

FILE_NAME = "regfleet.sqlite"
KERNELS = "compiled"  # a folder beside it, where an installation is read-only

_LOCK_NAME = "daemon.lock"
_REMEDY = "if it is damaged, move it aside and restore a backup"
_TYPES = {"serial": "INTEGER PRIMARY KEY", "bytes": "BLOB"}


class SqliteStore(SqlStore):
    def __init__(self, database: sqlite3.Connection, version: int = len(MIGRATIONS)) -> None:
        self._database, self.version = database, version
        self._file: tuple[Path, os.stat_result] | None = None  # of a daemon's own store

    @classmethod
    @contextlib.contextmanager
    def read(cls, folder: Path, *, glance: bool = False) -> Iterator[Self]:
        """Open an existing store for reading, whether or not a daemon is using it.

        A `glance` leaves no file behind, and must be over before a daemon can start.
        """
        path = folder / FILE_NAME
        try:
            uri = f"{path.resolve(strict=True).as_uri()}?mode=ro"
        except OSError as error:
            kind = InputError if isinstance(error, PermissionError) else NoStoreError
            raise kind(f"{path}: {error.strerror}; see --state-dir") from None
        # Reading would make a journal's files. Where there are none, nobody is writing.
        traceless = glance or not os.access(folder, os.W_OK)
        if traceless and not path.with_name(f"{FILE_NAME}-wal").exists():
            uri += "&immutable=1"
        try:
            with contextlib.closing(sqlite3.connect(uri, uri=True)) as database:
                if not (version := _version(database, path)):
                    raise NoStoreError(f"{path}: it holds no regfleet store")
                yield cls(database, version)
        except (sqlite3.Error, StoreError) as error:
            raise InputError(f"{path}: {error}; {_REMEDY}") from None

    @classmethod
    @contextlib.contextmanager
    def open(cls, folder: Path, *, upgrade: bool = True) -> Iterator[Self]:
        """Open or create the store, and keep any other daemon out of its folder."""
        path = folder / FILE_NAME
        with contextlib.ExitStack() as stack:
            try:
                used_before = path.exists() or (folder / _LOCK_NAME).exists()
                _make_private(folder)
                # SQLite's own lock is portable, and the system drops it when the process dies.
                lock = sqlite3.connect(folder / _LOCK_NAME, timeout=0)
                stack.callback(lock.close)
                lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
                database = sqlite3.connect(path, check_same_thread=False)
                stack.callback(database.close)
                replaced = used_before and not _version(database, path)
                if upgrade:
                    migrate(database, path)
                store = cls(database, _version(database, path))
                store.replaced, store._file = replaced, (path, path.stat())
            except OSError as error:
                raise InputError(f"state folder {folder}: {error.strerror}") from None
            except sqlite3.Error as error:
                if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                    raise InputError(f"state folder {folder} is in use by another daemon") from None
                raise InputError(f"{path}: {error}; {_REMEDY}") from None
            yield store

    @classmethod
    @contextlib.contextmanager
    def single_file(cls, path: Path | str) -> Iterator[Self]:
        """A new store that nobody shares, with no lock or journal left beside it."""
        try:
            with contextlib.closing(sqlite3.connect(path)) as database:
                migrate(database, Path(path))
                database.execute("PRAGMA journal_mode = DELETE")
                yield cls(database)
        except sqlite3.Error as error:
            raise StoreError(str(error)) from error

    def verify(self) -> None:
        """Raises `StoreError` if it is damaged."""
        with self.transaction() as sql:
            if (verdict := sql.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise StoreError(verdict)

    def backup(self, path: Path) -> None:
        with self.transaction() as sql, contextlib.closing(sqlite3.connect(path)) as copy:
            sql.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")  # so that the copy is a single file
            SqliteStore(copy).verify()

    @contextlib.contextmanager
    def transaction(self, *, writing: bool = False) -> Iterator[sqlite3.Connection]:
        if writing and self._file:
            _check_in_place(*self._file)
        try:
            with self._database:
                yield self._database
        except (sqlite3.Error, msgspec.DecodeError, zlib.error) as error:
            raise StoreError(str(error)) from error


def _make_private(folder: Path) -> None:
    """It holds drivers' records. SQLite gives its journals the mode of the file itself."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    for name in (_LOCK_NAME, FILE_NAME):
        if not (folder / name).exists():  # closing a descriptor would drop this process's locks
            (folder / name).touch(0o600)
    ours = [path for path in folder.iterdir() if path.name.startswith((FILE_NAME, _LOCK_NAME))]
    others = {path.name for path in folder.iterdir()} - {"shadow", "practice", KERNELS}
    if len(others) == len(ours):  # and otherwise it is not ours to close
        ours.append(folder)
    for path in ours:
        if (mode := path.stat().st_mode) & 0o077:
            with contextlib.suppress(PermissionError):  # another user's
                path.chmod(mode & 0o700)


def _check_in_place(path: Path, opened: os.stat_result) -> None:
    """SQLite would go on writing to a file that has been deleted, and all of that would be lost."""
    try:
        found = path.stat()
    except OSError as error:
        raise StoreError(f"{path}: {error.strerror}") from None
    if not os.path.samestat(found, opened) or found.st_size < min(opened.st_size, 1):
        raise StoreError(f"{path} has been replaced or emptied")


def migrate(database: sqlite3.Connection, path: Path) -> None:
    version = _version(database, path)
    database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
    for reached, step in enumerate(MIGRATIONS[version:], version + 1):
        script = step.format_map(_TYPES)
        database.executescript(f"BEGIN; {script} PRAGMA user_version = {reached}; COMMIT")


def _version(database: sqlite3.Connection, path: Path) -> int:
    return check_version(database.execute("PRAGMA user_version").fetchone()[0], path)
