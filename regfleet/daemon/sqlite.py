"""The store, as one SQLite file in the state folder."""

import contextlib
import math
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import msgspec

from regfleet.controllers.ledger import Sample
from regfleet.daemon.store import Records, StoredOffer, StoreError
from regfleet.errors import InputError
from regfleet.models.offer import Interval, Offer
from regfleet.models.settlement import Settled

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
        ts REAL PRIMARY KEY, seconds REAL, signal REAL, baseline_kw REAL, up_kw REAL, down_kw REAL,
        measured_kw REAL, rated_kw REAL, wear_usd REAL, violation INTEGER
    ) WITHOUT ROWID;
    CREATE TABLE settled (start_ts REAL PRIMARY KEY, end_ts REAL NOT NULL, json TEXT NOT NULL);
    """,
)


class SqliteStore:
    """A `Store`. Use it from one thread at a time."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    @classmethod
    @contextlib.contextmanager
    def open(cls, folder: Path) -> Iterator[Self]:
        """Open or create the store, and keep any other daemon out of its folder."""
        path = folder / "regfleet.sqlite"
        with contextlib.ExitStack() as stack:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                # SQLite's own lock is portable, and the system drops it when the process dies.
                lock = sqlite3.connect(folder / "daemon.lock", timeout=0)
                stack.callback(lock.close)
                lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
                database = sqlite3.connect(path, check_same_thread=False)
                stack.callback(database.close)
                _migrate(database, path)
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

    def offers(self, since: float) -> list[StoredOffer]:
        with self._transaction() as sql:
            query = "SELECT json, epoch FROM offers WHERE end_ts > ? ORDER BY seq"
            return [_stored_offer(*row) for row in sql.execute(query, (since,))]

    def write(self, records: Records) -> None:
        with self._transaction() as sql:
            sql.executemany(
                "REPLACE INTO awards VALUES (NULL, ?, ?, ?, ?, ?)",
                map(msgspec.structs.astuple, records.awards),
            )
            sql.executemany(
                "REPLACE INTO samples VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (tuple(map(float, sample)) for sample in records.samples),
            )
            sql.executemany(
                "INSERT OR IGNORE INTO settled VALUES (?, ?, ?)",
                ((block.start, block.end, _json(block)) for block in records.settled),
            )
            if records.arrivals is not None:
                sql.execute("REPLACE INTO state VALUES ('arrivals', ?)", (records.arrivals,))

    def resume(self, settled_since: float) -> Records:
        with self._transaction() as sql:
            (until,) = sql.execute("SELECT coalesce(max(end_ts), 0) FROM settled").fetchone()
            awards = sql.execute("SELECT * FROM awards WHERE end_ts > ? ORDER BY seq", (until,))
            samples = sql.execute("SELECT * FROM samples WHERE ts >= ? ORDER BY ts", (until,))
            settled = sql.execute(
                "SELECT json FROM settled WHERE end_ts > ? ORDER BY start_ts", (settled_since,)
            )
            arrivals = sql.execute("SELECT value FROM state WHERE name = 'arrivals'").fetchone()
            return Records(
                awards=[Interval(*row[1:]) for row in awards],
                samples=[_sample(row) for row in samples],
                settled=[msgspec.json.decode(body, type=Settled) for (body,) in settled],
                arrivals=arrivals[0] if arrivals else None,
            )

    def prune(self, before: float) -> None:
        with self._transaction() as sql:
            sql.execute("DELETE FROM samples WHERE ts < ?", (before,))

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._database:
                yield self._database
        except (sqlite3.Error, msgspec.DecodeError) as error:
            raise StoreError(str(error)) from error


def _migrate(database: sqlite3.Connection, path: Path) -> None:
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version > len(MIGRATIONS):
        raise InputError(
            f"{path}: its schema is version {version}, and this regfleet knows up to"
            f" {len(MIGRATIONS)}; upgrade regfleet"
        )
    database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
    for reached, step in enumerate(MIGRATIONS[version:], version + 1):
        database.executescript(f"BEGIN; {step} PRAGMA user_version = {reached}; COMMIT")


def _json(record: msgspec.Struct) -> str:
    return msgspec.json.encode(record).decode()


def _sample(row: tuple[float | None, ...]) -> Sample:
    return Sample._make(math.nan if cell is None else cell for cell in row)  # NaN is kept as NULL


def _stored_offer(body: str, epoch: int) -> StoredOffer:
    return StoredOffer(msgspec.json.decode(body, type=Offer), epoch)
