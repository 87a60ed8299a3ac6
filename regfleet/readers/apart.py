"""The readers as the daemon and gateways call them: in a child process, with a cap on its memory.

A file then costs only itself, and the caller never loads the table library. Each call blocks.
"""

import re
import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from regfleet.errors import InputError
from regfleet.models.fleet.sessions import Sessions
from regfleet.models.market.prices import Prices
from regfleet.models.market.signal import Signal
from regfleet.processes import Pool, call
from regfleet.readers.options import CellType, Read, ReadOptions, Rows
from regfleet.readers.tables.text import MB

MOST_BYTES = 1500 * MB
LONGEST_S = 600.0
IDLE_S = 3.0  # for which the process stays, since files come in batches

_PAIR = re.compile(r"--(column|unit) ('?)(\w+)=(.*?)\2(?=[ ,;)]|$)")
_FLAG = re.compile(r"--(timezone|sheet|node|date-order|decimal|encoding|exchange-rate)\b")


class _Child:
    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._pool: Pool | None = None
        self._idle: threading.Timer | None = None

    def read(self, source: object, reader: str, *args: object) -> Read[Any]:
        with self._lock:
            if self._idle:
                self._idle.cancel()
            try:
                self._pool = self._pool or Pool(frugal=True, most_bytes=MOST_BYTES)
                answer = self._pool.submit(call, f"regfleet.readers.{reader}", *args)
                read: Read[Any] = answer.result(LONGEST_S)
                return replace(read, warnings=list(map(_with_keys, read.warnings)))
            except InputError as error:
                raise InputError(_with_keys(str(error))) from None
            except (BrokenExecutor, MemoryError, TimeoutError):
                self.stop()
                limits = f"{MOST_BYTES // MB:,} MB of memory and {LONGEST_S:.0f} s"
                raise InputError(f"{source}: could not be read within {limits}") from None
            except (OSError, RuntimeError) as error:
                raise InputError(f"{source}: could not be read: {str(error)[:200]}") from None
            finally:
                self._idle = threading.Timer(IDLE_S, self.stop)
                self._idle.daemon = True
                self._idle.start()

    def stop(self) -> None:
        with self._lock:
            if pool := self._pool:
                self._pool = None
                pool.kill()


_child = _Child()


def _with_keys(message: str) -> str:
    """The daemon has keys under [read] where the commands have flags."""
    message = _PAIR.sub(r'read.\1s.\3="\4"', message)
    message = _FLAG.sub(lambda flag: f"read.{flag[1].replace('-', '_')}", message)
    return message.replace("pass read.", "set read.")


def read_signal(path: Path | str, options: ReadOptions) -> Read[Signal]:
    return _child.read(path, "signal:read_signal", path, options)


def read_frequency(path: Path | str, options: ReadOptions) -> Read[Signal]:
    return _child.read(path, "frequency:read_frequency", path, options)


def read_sessions(path: Path | str, options: ReadOptions) -> Read[Sessions]:
    return _child.read(path, "sessions:read_sessions", path, options)


def read_devices(
    path: Path, options: ReadOptions, keys: Mapping[str, CellType], ignore: Sequence[str]
) -> Read[Rows]:
    return _child.read(path, "devices:read_devices", path, options, keys, ignore)


def read_prices(
    paths: Sequence[Path | str], options: ReadOptions, currency: str | None, area: str | None = None
) -> Read[Prices]:
    source = ", ".join(map(str, paths))
    return _child.read(source, "prices:read_prices", paths, options, currency, area)


def prices_from_items(items: Sequence[Mapping[str, object]], source: str) -> Read[Prices]:
    return _child.read(source, "prices:prices_from_items", items, source)
