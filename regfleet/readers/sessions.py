"""Charging sessions: our own columns, ACN-Data, and other operators' exports."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from regfleet.errors import InputError
from regfleet.models.arrays import DAY_S, Floats, Ints
from regfleet.models.drivers.stays import driver_number
from regfleet.models.sessions import Sessions
from regfleet.readers.options import DEFAULT_OPTIONS, PJM_TIMEZONE, Read, ReadOptions
from regfleet.readers.tables import zones
from regfleet.readers.tables.dates import date_order
from regfleet.readers.tables.numbers import Numbers
from regfleet.readers.tables.sources import only, open_tables
from regfleet.readers.tables.table import Header, Labels, Table, words
from regfleet.readers.tables.text import listed
from regfleet.readers.tables.times import Times

WANTED = "charging sessions (columns arrival, departure and energy_kwh)"

# In order of preference: when the plug went in says more than when charging began.
_EVENTS = {
    "arrival": (
        *("arrival", "plugin", "start_plugin", "plugged_in", "connection", "connect", "connected"),
        *("connection_start", "session_start", "transaction_start", "start", "started", "begin"),
        *("charge_start", "charging_start"),
    ),
    "departure": (
        *("departure", "plugout", "end_plugout", "plugged_out", "unplug", "unplugged"),
        *("disconnection", "disconnect", "disconnected", "connection_end", "session_end"),
        *("session_stop", "transaction_stop", "transaction_end", "end", "ended", "stop"),
        *("stopped", "charge_end", "charging_end"),
    ),
}
_ENDINGS = ("", "time", "datetime", "timestamp", "at", "date")
_ENERGY_NAMES = (
    *("energy_kwh", "kwh_delivered", "el_kwh", "kwh", "total_kwh", "kwh_total", "delivered_kwh"),
    *(
        f"{stem}_{unit}"
        for unit in ("kwh", "wh", "mwh", "")
        for stem in (
            *("energy", "total_energy", "energy_delivered", "delivered_energy", "energy_consumed"),
            *("energy_charged", "charged_energy", "energy_provided", "consumption", "consumed"),
        )
    ),
    "wh",
)
_AMOUNTS = {
    "max_charge_kw": ("charger_kw", "max_power_kw", "rated_power_kw"),
    "max_discharge_kw": (),
    "capacity_kwh": ("battery_kwh", "battery_capacity_kwh"),
    "stated_kwh": ("user_inputs_kwh_requested", "kwh_requested", "requested_kwh"),
}
_DRIVER_NAMES = ("driver", "driver_id", "user_id")
_STATED_DEPARTURE_NAMES = (
    "stated_departure",
    "user_inputs_requested_departure",
    "requested_departure",
)
_LARGEST_KWH = 2000  # more than any road vehicle holds
_LONGEST_STATED_S = 31 * DAY_S


def read_sessions(path: Path | str, options: ReadOptions = DEFAULT_OPTIONS) -> Read[Sessions]:
    """The usable sessions, in order of arrival. Every row left out is counted in a warning."""
    with open_tables(Path(path), options, is_session_header, WANTED) as tables:
        return sessions_from_tables(tables, Path(path))


def is_session_header(header: Header) -> bool:
    found = (*(_event_column(header, event) for event in _EVENTS), header.find(*_ENERGY_NAMES))
    return None not in found


def sessions_from_tables(tables: Sequence[Table], path: Path) -> Read[Sessions]:
    table = only(tables, path)
    header = table.header
    plug_in, plug_out = (_event_times(table, event) for event in _EVENTS)
    energy = Numbers(table, header.find(*_ENERGY_NAMES) or 0)
    columns = {name: header.find(name, *others) for name, others in _AMOUNTS.items()}
    amounts = {name: Numbers(table, at) for name, at in columns.items() if at is not None}
    table.check_columns(
        [*_EVENTS, "energy_kwh", *_AMOUNTS, "driver", "stated_departure"],
        [plug_in.column, plug_out.column, energy.column, *columns.values()],
    )
    site_zone = None if (at := header.find("timezone")) is None else Labels(at)
    driver = None if (at := header.find(*_DRIVER_NAMES)) is None else Labels(at)
    stated = None if (at := header.find(*_STATED_DEPARTURE_NAMES)) is None else Times(table, at)
    lines = table.scan(plug_in, plug_out, energy, site_zone, driver, stated, *amounts.values())

    if site_zone:
        named = site_zone.distinct(np.ones(len(lines), dtype=bool))
        if set(named) - {table.options.timezone}:
            table.warn(f"the sites are in {listed(named)}, not {table.options.timezone}")
    arrival, departure, *said = _instants(
        table, [plug_in, plug_out, *filter(None, [stated])], lines
    )
    unknown = np.full(len(lines), np.nan)
    rated = {n: _amount(amounts[n], lines) if n in amounts else unknown.copy() for n in _AMOUNTS}
    sessions = Sessions(arrival, departure, _energy_kwh(energy), **rated)
    if driver:
        sessions.driver = driver.numbers(driver_number)
    if said:
        odd = (said[0] <= arrival) | (said[0] > arrival + _LONGEST_STATED_S)
        table.warn_rows(
            odd, lines, "stated departures before the plug-in, or over a month after it, ignored"
        )
        sessions.stated_departure = np.where(odd, np.nan, said[0])
    huge = sessions.stated_kwh > _LARGEST_KWH
    table.warn_rows(huge, lines, f"stated needs over {_LARGEST_KWH:,} kWh ignored")
    sessions.stated_kwh[huge] = np.nan
    keep = np.ones(len(lines), dtype=bool)
    for bad, cause in (
        (np.isnan(arrival), "no plug-in time"),
        (np.isnan(departure), "no plug-out time"),
        (departure < arrival, "a plug-out before the plug-in"),
        (np.isnan(sessions.energy_kwh), "no energy"),
        (sessions.energy_kwh < 0, "negative energy"),
        (sessions.energy_kwh > _LARGEST_KWH, f"over {_LARGEST_KWH:,} kWh"),
    ):
        table.warn_rows(keep & bad, lines, f"of {len(lines):,} sessions, skipped for {cause}")
        keep &= ~bad
    if not keep.any():
        raise InputError("; ".join([f"{table.source}: no session is usable", *table.warnings]))
    table.warn_rows(keep & (departure == arrival), lines, "sessions kept that last no time")
    sessions = sessions.take(keep)
    return Read(sessions.take(np.argsort(sessions.arrival, kind="stable")), table.warnings)


def _event_column(header: Header, event: str) -> int | None:
    return header.find(
        *(f"{stem}_{end}".rstrip("_") for stem in _EVENTS[event] for end in _ENDINGS)
    )


def _event_times(table: Table, event: str) -> Times:
    """An event's time. Some exports keep its date in a column of its own."""
    header = table.header
    column = _event_column(header, event) or 0
    stem = header.keys[column].removesuffix("time")
    return Times(table, column, header.find(f"{stem}_date"))


def _instants(table: Table, columns: Sequence[Times], lines: Ints) -> list[Floats]:
    """The plug-in comes first."""
    order = date_order(table, [times.stamps for times in columns], lines)
    instants: list[Floats] = []
    for times in columns:
        wall_s, local = times.wall(lines, order)
        ts, rows, shift_s = zones.offsets(wall_s, times.zone)
        if instants:  # a plug-out in the repeated hour that seems to precede its plug-in
            ts[rows] += np.where(ts[rows] < instants[0][rows], np.maximum(shift_s, 0), 0)
        instants.append(np.where(local, ts, wall_s))
        if local.any() and times.zone == PJM_TIMEZONE and not table.header.zone(times.column):
            table.warn(f"the times name no zone and are read as {times.zone} (see --timezone)")
        what = f"times in an hour that clocks in {times.zone} skipped or repeated"
        table.warn_rows(local[rows], lines[rows], what)
    return instants


def _energy_kwh(numbers: Numbers) -> Floats:
    table, values = numbers.table, numbers.values()
    name = " ".join(words(table.header.names[numbers.column]))
    if "mwh" in name:
        return values * 1000
    if "kwh" not in name.replace(" ", "") and re.search(r"\bwh|wh\b", name):
        return values / 1000
    if (values > _LARGEST_KWH).sum() > (values <= _LARGEST_KWH).sum():
        cause = "the values are too large for kWh; if they are Wh, name the column energy_wh"
        raise table.error(cause, column=numbers.column)
    return values


def _amount(numbers: Numbers, lines: Ints) -> Floats:
    values = numbers.values()
    may_be_zero = numbers.column == numbers.table.header.find("max_discharge_kw")
    bad = values < 0 if may_be_zero else values <= 0
    name = listed([numbers.table.header.names[numbers.column]])
    numbers.table.warn_rows(bad, lines, f"impossible values of {name} read as unknown")
    return np.where(bad, np.nan, values)
