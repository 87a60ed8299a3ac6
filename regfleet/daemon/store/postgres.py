"""The store in PostgreSQL, where only the holder of the lease can write."""

import contextlib
import secrets
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import msgspec

from regfleet.controllers.accounting.ledger import Sample
from regfleet.daemon.host.config import StoreConfig
from regfleet.daemon.store.copying import copy_tables
from regfleet.daemon.store.interface import NoStoreError, StoreError
from regfleet.daemon.store.postgres_connection import Connection
from regfleet.daemon.store.schema import MIGRATIONS, check_version
from regfleet.daemon.store.sql import Sql, SqlStore
from regfleet.daemon.store.sqlite import SqliteStore
from regfleet.errors import InputError

TIMEOUT_S = 10.0  # for one statement
LEASE_TIMEOUT_S = 2.0

_TYPES = {"serial": "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY", "bytes": "BYTEA"}
_OWN_TABLES = """
    CREATE TABLE regfleet_schema (version INTEGER NOT NULL);
    INSERT INTO regfleet_schema VALUES (0);
    CREATE TABLE lease (holder TEXT UNIQUE, expires TIMESTAMPTZ NOT NULL);
    INSERT INTO lease VALUES (NULL, 'epoch');
"""
_ONE_AT_A_TIME = "SELECT pg_advisory_xact_lock(hashtext('regfleet'))"
_EXPIRED = "expires <= clock_timestamp()"
_EXTEND = "expires = clock_timestamp() + make_interval(secs => ?)"


class PostgresLease:
    """A `Lease`: one row, on a connection of its own so that no write can delay a renewal."""

    def __init__(self, connection: Connection, holder: str, lease_s: float) -> None:
        self._connection, self._holder, self._lease_s = connection, holder, lease_s

    def claim(self, *, expired_too: bool) -> bool:
        ((holder, expired),) = self._connection.execute(f"SELECT holder, {_EXPIRED} FROM lease")
        if holder == self._holder:
            return self.renew()
        if holder and not (expired and expired_too):
            return False
        # A holder that froze within a transaction would keep its locks for good.
        self._connection.execute(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity, lease"
            f" WHERE application_name = holder AND usename = session_user AND {_EXPIRED}"
        )
        take = f"UPDATE lease SET holder = ?, {_EXTEND} WHERE {_EXPIRED} RETURNING 1"
        return any(self._connection.execute(take, (self._holder, self._lease_s)))

    def renew(self) -> bool:
        keep = f"UPDATE lease SET {_EXTEND} WHERE holder = ? RETURNING 1"
        return any(self._connection.execute(keep, (self._lease_s, self._holder)))

    def release(self) -> None:
        give_up = "UPDATE lease SET holder = NULL, expires = 'epoch' WHERE holder = ?"
        self._connection.execute(give_up, (self._holder,))


class PostgresStore(SqlStore):
    def __init__(self, config: StoreConfig) -> None:
        self._holder = f"regfleet-{secrets.token_hex(8)}"
        self._connection = Connection(config, self._holder, TIMEOUT_S)
        self._lease_connection = Connection(config, self._holder, LEASE_TIMEOUT_S)
        self.lease = PostgresLease(self._lease_connection, self._holder, config.lease_s)

    @classmethod
    @contextlib.contextmanager
    def read(cls, config: StoreConfig) -> Iterator[Self]:
        """Open an existing store, whether or not a daemon is using it."""
        with cls._connected(config) as store:
            store.version = store._version(config)
            if not store.version:
                raise NoStoreError(f"{config.url}: it holds no regfleet store")
            yield store

    @classmethod
    @contextlib.contextmanager
    def open(cls, config: StoreConfig) -> Iterator[Self]:
        """Open or create the store. To write to it, claim its `lease`."""
        with cls._connected(config) as store:
            if store._version(config) < len(MIGRATIONS):
                store._migrate(config)
            store._connection.close()  # a standby would leave it idle for months
            yield store

    @contextlib.contextmanager
    def transaction(self, *, writing: bool = False) -> Iterator[Sql]:
        # This lock lets the lease be renewed meanwhile, but not change hands.
        fence = "SELECT 1 FROM lease WHERE holder = ? FOR KEY SHARE"
        mode = "READ COMMITTED" if writing else "REPEATABLE READ, READ ONLY"
        try:
            with self._connection.transaction(f"ISOLATION LEVEL {mode}"):
                if writing and not self._connection.execute(fence, (self._holder,)):
                    raise StoreError("this daemon does not hold the lease")
                yield self._connection
        except (msgspec.DecodeError, zlib.error) as error:
            raise StoreError(str(error)) from error

    @contextlib.contextmanager
    def alone(self) -> Iterator[Sql]:
        """A transaction of any length, throughout which no daemon leads."""
        with self._connection.transaction():
            self._connection.execute("LOCK TABLE lease IN EXCLUSIVE MODE")
            if not self._connection.execute(f"SELECT 1 FROM lease WHERE {_EXPIRED}"):
                raise StoreError("a daemon is using it; stop every daemon first")
            yield self._connection

    def backup(self, path: Path) -> None:
        with (
            self.transaction() as source,
            SqliteStore.single_file(path) as copy,
            copy.transaction(writing=True) as target,
        ):
            copy_tables(source, target, self.version)

    def _unwritten(self, sql: Sql, samples: list[Sample]) -> list[Sample]:
        """A commit whose answer was lost is tried again, and its ticks must not count twice."""
        sql.execute(_ONE_AT_A_TIME)  # that commit may still be on its way
        times = [sample.ts for sample in samples]
        for (newest,) in sql.execute("SELECT ts FROM samples ORDER BY seq DESC LIMIT 1"):
            if newest in times:
                return samples[times.index(newest) + 1 :]
        return samples

    @classmethod
    @contextlib.contextmanager
    def _connected(cls, config: StoreConfig) -> Iterator[Self]:
        store = cls(config)
        try:
            yield store
        except StoreError as error:
            raise InputError(f"{config.url}: {error}") from None
        finally:
            store._connection.close()
            store._lease_connection.close()

    def _version(self, config: StoreConfig) -> int:
        made = "SELECT 1 FROM pg_tables WHERE tablename = ? AND schemaname = current_schema()"
        if not self._connection.execute(made, ("regfleet_schema",)):
            return 0
        ((version,),) = self._connection.execute("SELECT version FROM regfleet_schema")
        return check_version(version, config.url)

    def _migrate(self, config: StoreConfig) -> None:
        sql = self._connection
        with sql.transaction():
            sql.execute(_ONE_AT_A_TIME)
            version = self._version(config)
            if version == 0:
                sql.execute(_OWN_TABLES)
            for step in MIGRATIONS[version:]:
                sql.execute(step.format_map(_TYPES))
            sql.execute("UPDATE regfleet_schema SET version = ?", (len(MIGRATIONS),))
