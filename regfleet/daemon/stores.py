"""Which store a configuration means."""

from contextlib import AbstractContextManager
from pathlib import Path

from regfleet.daemon.config import Config
from regfleet.daemon.sqlite import SqliteStore
from regfleet.daemon.store import Store


def open_store(config: Config) -> AbstractContextManager[Store]:
    """For the one daemon that writes to it."""
    return SqliteStore.open(_folder(config))


def read_store(config: Config) -> AbstractContextManager[Store]:
    """For any other command. A failure within the block becomes an `InputError`."""
    return SqliteStore.read(_folder(config))


def _folder(config: Config) -> Path:
    # Apart, or a live daemon would later send a shadow's offers as its own.
    return Path(config.state_dir, "shadow") if config.shadow else Path(config.state_dir)
