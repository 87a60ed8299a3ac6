"""A table's rows as sessions, checked for sense."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from regfleet.models.arrays import DAY_S, HOUR_S, Bools, Floats
from regfleet.models.fleet.drivers.stays import SHORT_KWH, driver_number
from regfleet.models.fleet.sessions import FASTEST_CHARGER_KW, Sessions
from regfleet.readers.options import DEFAULT_OPTIONS, SESSION_FIELDS, Read, ReadOptions
from regfleet.readers.sessions.columns import KIND, Layout, layout
from regfleet.readers.sessions.energy import LARGEST_USUAL_KWH
from regfleet.readers.sessions.spans import Spans
from regfleet.readers.sessions.statements import hints, stated_energy
from regfleet.readers.tables.day_order import LONGEST_STAY_DAYS
from regfleet.readers.tables.header import Holds
from regfleet.readers.tables.names import site_name
from regfleet.readers.tables.numbers import Numbers
from regfleet.readers.tables.sources import open_tables
from regfleet.readers.tables.table import ANY, Labels, Lines, Table
from regfleet.readers.tables.text import listed
from regfleet.readers.tables.times import never_set
from regfleet.readers.tables.units import KW, KWH
from regfleet.readers.tables.workbooks import joined
from regfleet.readers.tables.zone_names import zone_named

# The optional amounts: their quantity, their names, and those that count only with a unit.
_AMOUNTS = {
    "max_charge_kw": (
        KW,
        ["max_charge_power", "max_power", "rated_power"],
        ["max_charge", "charger", "charger_rating", "pmax"],
    ),
    "max_discharge_kw": (KW, ["max_discharge_power"], ["max_discharge"]),
    "capacity_kwh": (KWH, [], ["capacity", "battery", "battery_capacity"]),
}
_DRIVER_NAMES = ("driver", "driver_id", "user_id")
_LARGEST_KWH = 2000  # more than any road vehicle holds
_LEAST_KWH = 0.2  # a thousandth of the most that a car takes
_LONGEST_STATED_S = 31 * DAY_S


def read_sessions(path: Path | str, options: ReadOptions = DEFAULT_OPTIONS) -> Read[Sessions]:
    """The usable sessions, in order of arrival. Every row left out is counted in a warning."""
    with open_tables(Path(path), options, [KIND]) as tables:
        return sessions_from_tables(tables, Path(path))


def sessions_from_tables(tables: Sequence[Table], path: Path) -> Read[Sessions]:
    table = joined(tables, path)
    header, found = table.header, layout(table.header)
    table.report_unmatched([*SESSION_FIELDS, "date", "timezone"])
    stays, energy = Spans(table, found), _energy_columns(table, found)
    amounts = {
        name: Numbers(table, at, name, quantity, ANY)
        for name, (quantity, names, with_unit) in _AMOUNTS.items()
        if (at := header.amount(name, quantity, names, with_unit)) is not None
    }
    if (at := stated_energy(header)) is not None:
        amounts["stated_kwh"] = Numbers(table, at, "stated_kwh", KWH, ANY)
    for hint in hints(header):
        table.warn(hint)
    site_zone = None if (at := header.find("timezone")) is None else Labels(at)
    driver = None if (at := header.find(*_DRIVER_NAMES)) is None else Labels(at)
    # Only by this name: a station or a location need not have one meter and one bill.
    site = None if (at := header.find("site")) is None else Labels(at, site_name)
    labels = site_zone, driver, site
    lines = table.scan(stays.plug_in, *stays.others, *energy, *labels, *amounts.values())

    if site_zone:
        named = site_zone.distinct(np.ones(len(lines), dtype=bool))
        if any(str(zone_named(name)) != table.options.timezone for name in named):
            table.warn(f"the sites are in {listed(named)}, not {table.options.timezone}")
    sessions = Sessions.unknown(len(lines))
    sessions.arrival, sessions.departure, sessions.stated_departure = stays.instants(lines)
    table.refuse_parallel_sheets(sessions.arrival, lines)
    sessions.energy_kwh = _metered_kwh(*energy) if energy[1:] else _energy_kwh(energy[0])
    for name, numbers in amounts.items():
        setattr(sessions, name, _amount(numbers, lines))
    for name, ids in (("driver", driver), ("site", site)):
        if ids:
            table.take(name, ids.column)
            setattr(sessions, name, ids.numbers(driver_number))
    _drop_odd_statements(table, sessions, lines)
    sessions = _sensible(table, sessions, lines)
    if header.holds(stays.plug_in.column) is Holds.DATE:
        table.warn("the first plug-ins are all at midnight; they may be dates with no time of day")
    order = np.argsort(sessions.arrival, kind="stable")
    said = {"sites": site.names() if site else [], "drivers": driver.names() if driver else []}
    return Read(sessions.take(order), table.warnings, table.taken, said)


def _energy_columns(table: Table, found: Layout) -> list[Numbers]:
    if found.energy is not None:
        return [Numbers(table, found.energy, "energy_kwh", KWH)]
    meters = zip(found.meters or (), ("meter_start", "meter_stop"), strict=True)
    return [Numbers(table, at, field, KWH) for at, field in meters]


def _energy_kwh(numbers: Numbers) -> Floats:
    values = numbers.values
    if (values > _LARGEST_KWH).sum() > ((values <= _LARGEST_KWH) & (values > 0)).sum():
        cause = "the values are too large for kWh; if they are Wh, pass --unit energy_kwh=Wh"
        raise numbers.table.error(cause, column=numbers.column)
    given = "energy_kwh" in numbers.table.options.units
    if values[values > 0].max(initial=0) < _LEAST_KWH and (values > 0).any() and not given:
        cause = (
            f"no session comes to {_LEAST_KWH} kWh; give their unit, as in --unit energy_kwh=kWh"
        )
        raise numbers.table.error(cause, column=numbers.column)
    if (values > LARGEST_USUAL_KWH).sum() > (values <= LARGEST_USUAL_KWH).sum():
        numbers.table.warn(
            f"most sessions are over {LARGEST_USUAL_KWH} kWh; if these are a meter's readings,"
            " pass --column meter_start=HEADER --column meter_stop=HEADER"
        )
    return values


def _metered_kwh(start: Numbers, stop: Numbers) -> Floats:
    """Readings with no unit are in Wh, as OCPP sends them, or in kWh: their steps show which."""
    table, step = stop.table, stop.values - start.values
    if (start.lacks_unit or stop.lacks_unit) and (step > 0).any():
        usual = np.median(step[step > 0])
        remedy = "--unit meter_start=UNIT --unit meter_stop=UNIT"
        if start.units or stop.units or LARGEST_USUAL_KWH < usual < 1000:
            raise table.error(f"the meter readings could be in Wh or in kWh; pass {remedy}")
        unit = "Wh" if usual >= 1000 else "kWh"
        table.warn(f"the meter readings name no unit and are read as {unit} (see --unit)")
        step = stop.assume(unit) - start.assume(unit)
    return np.round(step, 6)


def _amount(numbers: Numbers, lines: Lines) -> Floats:
    table, values = numbers.table, numbers.values
    name = table.header.shown([numbers.column])
    bad = values < 0 if numbers.field == "max_discharge_kw" else values <= 0
    if numbers.field.endswith("_kw"):
        huge = values > FASTEST_CHARGER_KW
        remedy = f"if they are W, pass --unit {numbers.field}=W"
        if numbers.lacks_unit and 2 * huge.sum() > (values > 0).sum():
            raise table.error(f"the values are too large for kW; {remedy}", column=numbers.column)
        table.warn_rows(huge, lines, f"values of {name} over {FASTEST_CHARGER_KW:,} kW ({remedy})")
    table.warn_rows(bad, lines, f"impossible values of {name} read as unknown")
    return np.where(bad, np.nan, values)


def _drop_odd_statements(table: Table, sessions: Sessions, lines: Lines) -> None:
    said_s = sessions.stated_departure - sessions.arrival
    odd = (said_s <= 0) | (said_s > _LONGEST_STATED_S)
    what = "stated departures before the plug-in, or over a month after it, ignored"
    table.warn_rows(odd, lines, what)
    sessions.stated_departure[odd] = np.nan
    huge = sessions.stated_kwh > _LARGEST_KWH
    table.warn_rows(huge, lines, f"stated needs over {_LARGEST_KWH:,} kWh ignored")
    sessions.stated_kwh[huge] = np.nan


def _repeated(sessions: Sessions) -> Bools:
    """As when two exports overlap. Without a driver, it may be another vehicle."""
    columns = sessions.driver, sessions.arrival, sessions.departure, sessions.energy_kwh
    _, firsts = np.unique(
        np.nan_to_num(np.column_stack(columns), nan=-1), axis=0, return_index=True
    )
    return ~np.isin(np.arange(len(sessions)), firsts)


def _sensible(table: Table, sessions: Sessions, lines: Lines) -> Sessions:
    """Skip what cannot have happened, and count what is merely unlikely."""
    arrival, departure, energy_kwh = sessions.arrival, sessions.departure, sessions.energy_kwh
    stay_h = (departure - arrival) / HOUR_S
    keep = np.ones(len(lines), dtype=bool)
    repeated, named = _repeated(sessions), ~np.isnan(sessions.driver)
    for bad, cause in (
        (np.isnan(arrival), "no plug-in time"),
        (np.isnan(departure), "no plug-out time"),
        (never_set(np.array([arrival, departure])).any(axis=0), "a clock that was never set"),
        (stay_h < 0, "a plug-out before the plug-in"),
        (stay_h > 366 * 24, "a stay of over a year"),
        (np.isnan(energy_kwh), "no energy"),
        (energy_kwh < 0, "negative energy"),
        (energy_kwh > _LARGEST_KWH, f"over {_LARGEST_KWH:,} kWh"),
        (repeated & named, "repeating an earlier one's driver, times and energy"),
    ):
        table.warn_rows(keep & bad, lines, f"of {len(lines):,} sessions, skipped for {cause}")
        keep &= ~bad
    if not keep.any():
        raise table.unusable("no session is usable")
    most_kwh = np.nan_to_num(sessions.max_charge_kw, nan=FASTEST_CHARGER_KW) * stay_h
    for odd, what in (
        (stay_h == 0, "last no time"),
        (repeated & (energy_kwh > 0), "repeat an earlier one's times and energy, with no driver"),
        (
            stay_h > LONGEST_STAY_DAYS * 24,
            f"last over {LONGEST_STAY_DAYS} days, as when day and month are swapped",
        ),
        (
            energy_kwh > most_kwh + SHORT_KWH,
            "have more energy than the charger could have delivered in their stay",
        ),
    ):
        table.warn_rows(keep & odd, lines, f"sessions kept that {what}")
    return sessions.take(keep)
