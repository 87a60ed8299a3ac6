"""The store, as one SQLite file in the state folder."""

import contextlib
import math
import sqlite3
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import msgspec

from regfleet.controllers.ledger import Sample
from regfleet.daemon.store import Account, Records, Shares, StoredOffer, StoreError
from regfleet.errors import InputError
from regfleet.models.offer import Interval, Offer

FILE_NAME = "regfleet.sqlite"

# Step n takes the schema from version n to n + 1. Append; never edit a step.
MIGRATIONS = (
    """
    CREATE TABLE state (name TEXT PRIMARY KEY, value NOT NULL);
    CREATE TABLE offers (
        seq INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, epoch INTEGER NOT NULL,
        start_ts REAL NOT NULL, end_ts REAL NOT NULL, json TEXT NOT NULL
    );
    CREATE INDEX offers_by_end ON offers (end_ts);
    CREATE TABLE awards (
        seq INTEGER PRIMARY KEY AUTOINCREMENT, start_ts REAL NOT NULL, end_ts REAL NOT NULL,
        baseline_kw REAL NOT NULL, up_kw REAL NOT NULL, down_kw REAL NOT NULL,
        UNIQUE (end_ts, start_ts)
    );
    CREATE TABLE samples (
        seq INTEGER PRIMARY KEY, ts REAL NOT NULL, seconds REAL, signal REAL, baseline_kw REAL,
        up_kw REAL, down_kw REAL, measured_kw REAL, rated_kw REAL, wear_usd REAL, violation INTEGER
    );
    CREATE TABLE accounts (
        seq INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, start_ts REAL NOT NULL, json TEXT NOT NULL
    );
    CREATE INDEX accounts_by_start ON accounts (start_ts);
    CREATE TABLE shares (id TEXT PRIMARY KEY, start_ts REAL NOT NULL, packed BLOB NOT NULL);
    CREATE INDEX shares_by_start ON shares (start_ts);
    """,
)


class SqliteStore:
    """A `Store`. Use it from one thread at a time."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    @classmethod
    @contextlib.contextmanager
    def read(cls, folder: Path) -> Iterator[Self]:
        """Open an existing store for reading, whether or not a daemon is using it."""
        path = folder / FILE_NAME
        try:
            uri = f"{path.resolve(strict=True).as_uri()}?mode=ro"
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}; see --state-dir") from None
        try:
            with contextlib.closing(sqlite3.connect(uri, uri=True)) as database:
                if _version(database, path) < len(MIGRATIONS):
                    raise InputError(f"{path}: its schema is old; `regfleet run` upgrades it")
                yield cls(database)
        except (sqlite3.Error, StoreError) as error:
            raise InputError(f"{path}: {error}") from None

    @classmethod
    @contextlib.contextmanager
    def open(cls, folder: Path) -> Iterator[Self]:
        """Open or create the store, and keep any other daemon out of its folder."""
        path = folder / FILE_NAME
        with contextlib.ExitStack() as stack:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                # SQLite's own lock is portable, and the system drops it when the process dies.
                lock = sqlite3.connect(folder / "daemon.lock", timeout=0)
                stack.callback(lock.close)
                lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
                database = sqlite3.connect(path, check_same_thread=False)
                stack.callback(database.close)
                migrate(database, path)
            except OSError as error:
                raise InputError(f"state folder {folder}: {error.strerror}") from None
            except sqlite3.Error as error:
                if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                    raise InputError(f"state folder {folder} is in use by another daemon") from None
                raise InputError(f"{path}: {error}") from None
            yield cls(database)

    def begin_epoch(self, now: float) -> int:
        with self._transaction() as sql:
            last = sql.execute("SELECT value FROM state WHERE name = 'epoch'").fetchone() or (0,)
            epoch: int = max(last[0] + 1, int(now))
            sql.execute("REPLACE INTO state VALUES ('epoch', ?)", (epoch,))
        return epoch

    def add_offer(self, offer: Offer, epoch: int) -> StoredOffer:
        with self._transaction() as sql:
            sql.execute(
                "INSERT OR IGNORE INTO offers VALUES (NULL, ?, ?, ?, ?, ?)",
                (offer.id, epoch, offer.gate.start, offer.gate.end, _json(offer)),
            )
            row = sql.execute("SELECT json, epoch FROM offers WHERE id = ?", (offer.id,))
            return _stored_offer(*row.fetchone())

    def offers(self, since: float, until: float = math.inf) -> list[StoredOffer]:
        with self._transaction() as sql:
            query = "SELECT json, epoch FROM offers WHERE end_ts > ? AND start_ts < ? ORDER BY seq"
            return [_stored_offer(*row) for row in sql.execute(query, (since, until))]

    def write(self, records: Records) -> None:
        with self._transaction() as sql:
            sql.executemany(
                "REPLACE INTO awards VALUES (NULL, ?, ?, ?, ?, ?)",
                map(msgspec.structs.astuple, records.awards),
            )
            sql.executemany(
                "INSERT INTO samples VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (tuple(map(float, sample)) for sample in records.samples),
            )
            sql.executemany(
                "INSERT INTO accounts VALUES (NULL, ?, ?, ?)"
                " ON CONFLICT (id) DO UPDATE SET json = excluded.json",
                ((id_, a.block.start, _json(a)) for id_, a in records.accounts.items()),
            )
            sql.executemany(
                "REPLACE INTO shares VALUES (?, ?, ?)",
                ((id_, shares.start, shares.packed()) for id_, shares in records.shares.items()),
            )
            state = {"arrivals": records.arrivals, "unsettled": records.unsettled}
            sql.executemany(
                "REPLACE INTO state VALUES (?, ?)",
                ((name, value) for name, value in state.items() if value is not None),
            )

    def resume(self, since: float) -> Records:
        with self._transaction() as sql:
            state = dict(sql.execute("SELECT name, value FROM state"))
            awards = sql.execute("SELECT * FROM awards WHERE end_ts > ? ORDER BY seq", (since,))
            newest = sql.execute(
                "SELECT * FROM samples ORDER BY seq DESC LIMIT ?", (state.get("unsettled", 0),)
            )
            return Records(
                awards=[Interval(*row[1:]) for row in awards],
                samples=[_sample(row[1:]) for row in newest][::-1],
                accounts=self.accounts(since, math.inf),
                arrivals=state.get("arrivals"),
            )

    def accounts(self, since: float, until: float) -> dict[str, Account]:
        with self._transaction() as sql:
            rows = sql.execute(
                "SELECT id, json FROM accounts WHERE start_ts >= ? AND start_ts < ? ORDER BY seq",
                (since, until),
            )
            return {id_: msgspec.json.decode(body, type=Account) for id_, body in rows}

    def shares(self, start: float) -> list[Shares]:
        with self._transaction() as sql:
            rows = sql.execute("SELECT packed FROM shares WHERE start_ts = ?", (start,))
            return [Shares.unpacked(start, packed) for (packed,) in rows]

    def prune(self, samples_before: float, shares_before: float) -> None:
        with self._transaction() as sql:
            oldest_kept = "SELECT seq FROM samples WHERE ts >= ? ORDER BY seq LIMIT 1"
            sql.execute(f"DELETE FROM samples WHERE seq < ({oldest_kept})", (samples_before,))
            sql.execute("DELETE FROM shares WHERE start_ts < ?", (shares_before,))

    def backup(self, path: Path) -> None:
        with self._transaction() as sql, contextlib.closing(sqlite3.connect(path)) as copy:
            sql.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")  # so that the copy is a single file
            (verdict,) = copy.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise StoreError(f"the copy failed its check: {verdict}")

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._database:
                yield self._database
        except (sqlite3.Error, msgspec.DecodeError, zlib.error) as error:
            raise StoreError(str(error)) from error


def migrate(database: sqlite3.Connection, path: Path) -> None:
    version = _version(database, path)
    database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
    for reached, step in enumerate(MIGRATIONS[version:], version + 1):
        database.executescript(f"BEGIN; {step} PRAGMA user_version = {reached}; COMMIT")


def _version(database: sqlite3.Connection, path: Path) -> int:
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if version > len(MIGRATIONS):
        raise InputError(
            f"{path}: its schema is version {version}, and this regfleet knows up to"
            f" {len(MIGRATIONS)}; upgrade regfleet"
        )
    return version


def _json(record: msgspec.Struct) -> str:
    return msgspec.json.encode(record).decode()


def _sample(row: tuple[float | None, ...]) -> Sample:
    return Sample._make(math.nan if cell is None else cell for cell in row)  # NaN is kept as NULL


def _stored_offer(body: str, epoch: int) -> StoredOffer:
    return StoredOffer(msgspec.json.decode(body, type=Offer), epoch)
