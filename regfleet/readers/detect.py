"""Reads a file whose kind is not known, by its header."""

from pathlib import Path

from regfleet.models.prices import Prices
from regfleet.models.sessions import Sessions
from regfleet.models.signal import Signal
from regfleet.readers import prices, sessions, signal
from regfleet.readers.options import DEFAULT_OPTIONS, Read, ReadOptions
from regfleet.readers.tables.sources import open_tables
from regfleet.readers.tables.table import Header

_WANTED = f"{signal.WANTED}, {prices.WANTED} or {sessions.WANTED}"


def read_any(
    path: Path | str, options: ReadOptions = DEFAULT_OPTIONS
) -> Read[Signal] | Read[Prices] | Read[Sessions]:
    path = Path(path)
    with open_tables(path, options, _is_header, _WANTED) as tables:
        if sessions.is_session_header(tables[0].header):
            return sessions.sessions_from_tables(tables, path)
        if prices.is_price_header(tables[0].header):
            return prices.prices_from_tables(tables, path)
        return signal.signal_from_tables(tables, path)


def _is_header(header: Header) -> bool:
    return (
        sessions.is_session_header(header)
        or prices.is_price_header(header)
        or signal.is_signal_header(header)
    )
