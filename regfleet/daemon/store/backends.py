"""Which store a configuration means, and the way from one kind to the other."""

import contextlib
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING

from regfleet.daemon.host.config import Config
from regfleet.daemon.store.copying import copy_tables
from regfleet.daemon.store.interface import Store, StoreError
from regfleet.daemon.store.sqlite import SqliteStore
from regfleet.errors import InputError

if TYPE_CHECKING:
    from regfleet.daemon.store.postgres import PostgresStore


def open_store(config: Config) -> AbstractContextManager[SqliteStore]:
    """The one in the state folder, for the one daemon that writes to it."""
    return SqliteStore.open(_folder(config))


def open_shared_store(config: Config) -> AbstractContextManager["PostgresStore"]:
    """The one at `store.url`, for any of the daemons that take turns at it."""
    return _postgres().open(config.store)


def read_store(config: Config, *, glance: bool = False) -> AbstractContextManager[Store]:
    """For any other command. A failure within the block becomes an `InputError`."""
    if config.shares_store:
        return _postgres().read(config.store)
    return SqliteStore.read(_folder(config), glance=glance)


def move_store(config: Config, *, to_postgres: bool) -> dict[str, int]:
    """All or nothing, and the source is left as it is. Returns each table's count of rows."""
    if config.shadow or config.practice:
        raise InputError("the records of a shadow or a practice always stay in the state folder")
    if not config.store.url:
        raise InputError("a move needs the database's address: set store.url or --store-url")
    postgres = _postgres()
    with contextlib.ExitStack() as stack:
        if to_postgres:
            with SqliteStore.read(_folder(config)):  # opening would make one where there is none
                pass
        shared = stack.enter_context(
            (postgres.open if to_postgres else postgres.read)(config.store)
        )
        local = stack.enter_context(SqliteStore.open(_folder(config), upgrade=not to_postgres))
        try:
            with shared.alone() as there, local.transaction(writing=True) as here:
                if to_postgres:
                    return copy_tables(here, there, local.version)
                return copy_tables(there, here, shared.version)
        except StoreError as error:
            ends = [str(_folder(config)), config.store.url]
            source, target = ends if to_postgres else reversed(ends)
            raise InputError(f"cannot move {source} to {target}: {error}") from None


def _postgres() -> type["PostgresStore"]:
    try:
        from regfleet.daemon.store.postgres import PostgresStore
    except ImportError:
        raise InputError("store.url needs a driver: pip install 'regfleet[postgres]'") from None
    return PostgresStore


def _folder(config: Config) -> Path:
    return config.own_folder(config.state_dir)
