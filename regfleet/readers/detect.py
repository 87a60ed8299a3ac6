"""Reads a file whose kind is not known, by its header."""

from pathlib import Path

from regfleet.models.fleet.sessions import Sessions
from regfleet.models.market.prices import Prices
from regfleet.models.market.signal import Signal
from regfleet.readers import (
    frequency,
    meters,
    price_columns,
    prices,
    response_log,
    sessions,
    signal,
    sites,
)
from regfleet.readers.meters import MeterData
from regfleet.readers.options import DEFAULT_OPTIONS, FIELDS, Read, ReadOptions
from regfleet.readers.response_log import ResponseLog
from regfleet.readers.sites import SiteTable
from regfleet.readers.tables.kinds import kind_of
from regfleet.readers.tables.sources import open_tables

_KINDS = (
    sessions.KIND,
    price_columns.KIND,
    meters.KIND,
    signal.KIND,
    response_log.KIND,
    sites.KIND,
    frequency.KIND,
)


def read_any(
    path: Path | str, options: ReadOptions = DEFAULT_OPTIONS
) -> (
    Read[Signal]
    | Read[Prices]
    | Read[Sessions]
    | Read[MeterData]
    | Read[ResponseLog]
    | Read[SiteTable]
):
    path = Path(path)
    with open_tables(path, options, _KINDS) as tables:
        kind = kind_of(tables[0].header, _KINDS)
        tables[0].report_unmatched(FIELDS)
        if kind is sessions.KIND:
            return sessions.sessions_from_tables(tables, path)
        if kind is price_columns.KIND:
            return prices.prices_from_tables(tables, path)
        if kind is meters.KIND:
            return meters.meters_from_tables(tables, path)
        if kind is response_log.KIND:
            return response_log.log_from_tables(tables, path)
        if kind is sites.KIND:
            return sites.sites_from_tables(tables, path)
        if kind is frequency.KIND:
            return frequency.frequency_from_tables(tables, path)
        return signal.signal_from_tables(tables, path)
