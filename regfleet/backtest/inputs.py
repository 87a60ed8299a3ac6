"""The inputs that a case's files and defaults come to."""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path
from typing import TypeVar

import numpy as np
from msgspec import structs

from regfleet.backtest.case import Case, File
from regfleet.backtest.names import Names
from regfleet.backtest.premises import (
    load_within,
    premises_of,
    tariffs_of,
    unlisted,
    without_folders,
)
from regfleet.controllers.settings import Settings
from regfleet.errors import InputError
from regfleet.gateways.sim.behaviour import Behaviour, read_behaviour
from regfleet.gateways.sim.disclosure import Knows
from regfleet.gateways.sim.premises import Premises
from regfleet.gateways.sim.sessions import completed
from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.fleet.drivers.stays import SHORT_KWH, driver_number
from regfleet.models.fleet.sessions import Sessions
from regfleet.models.fleet.tariffs import Tariff
from regfleet.models.market.generator import generate_for, kind_of
from regfleet.models.market.history import SignalHistory
from regfleet.models.market.price_forecast import missing
from regfleet.models.market.prices import BUILT_IN, NAMES, Prices
from regfleet.models.market.rules import Market
from regfleet.models.market.signal import Signal
from regfleet.readers.frequency import read_frequency
from regfleet.readers.market import read_market
from regfleet.readers.meters import read_meters
from regfleet.readers.options import (
    METER_FIELDS,
    SESSION_FIELDS,
    SITE_FIELDS,
    TIME_FIELDS,
    Read,
    ReadOptions,
)
from regfleet.readers.prices import read_prices
from regfleet.readers.sessions import read_sessions
from regfleet.readers.signal import read_signal
from regfleet.readers.sites import read_sites
from regfleet.readers.tables.text import printable
from regfleet.readers.tariffs import read_tariff

T = TypeVar("T")

_ANY_START = date(2026, 6, 1)
_LEARNING_DAYS = 28
_WARM_UP_HOURS = 48
_USUAL_VEHICLES = 1000


@dataclass(frozen=True, eq=False)
class Inputs:
    """A case's files, read. Runs that differ only in settings share one."""

    market: Market
    start: date
    signal_hours: Floats  # replayed in order, wrapping around
    warm_up_hours: Floats  # of history, which end where the signal begins
    history: SignalHistory
    prices: Prices
    sessions: Sessions | None
    vehicles: int  # that are simulated
    premises: Premises
    behaviour: Behaviour
    warnings: tuple[str, ...]
    names: Names
    dates: dict[str, tuple[date, date]]  # the first and last of each input, by its field in a case

    @property
    def has_vehicles(self) -> bool:
        return bool(self.vehicles or self.sessions is not None)

    def settings(self, case: Case) -> Settings:
        """As an operator would set them who had tested this fleet."""
        settings, sited = case.settings(), bool((self.premises.places.battery_kw > 0).any())
        kinds = {"vehicles": self.has_vehicles, "batteries": sited or bool(case.batteries)}
        delay_s = self.behaviour.delay_s(**kinds)
        control = structs.replace(settings.control, delay_s=delay_s)
        if self.behaviour.obedient:
            control = structs.replace(control, departure_power_share=1.0)
        prior = self.behaviour.prior(self.vehicles)
        return structs.replace(settings, control=control, prior=prior)


def load(case: Case) -> Inputs:
    market = read_market(str(case.market))
    if case.hindsight and market.frequency:
        raise InputError(f"the hindsight bound does not cover the reserves of {market.name}")
    options = case.read_options.assuming(market.timezone)
    behaviour = read_behaviour(case.behaviour)
    warnings: list[str] = []
    spans: dict[str, tuple[float, float]] = {}

    def signal_from(field: str, path: File) -> Signal:
        read = (read_frequency if market.frequency else read_signal)(Path(path), options)
        warnings.extend(read.warnings)
        try:
            kept_h = len(read.data.hours())
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        if (skipped_h := int(np.ptp(read.data.ts) // HOUR_S) - kept_h) > 0:
            warnings.append(
                f"{printable(Path(path))}: {skipped_h} hours are under half recorded, and are"
                " skipped over"
            )
        spans[field] = read.data.ts[0], read.data.ts[-1]
        return read.data

    past = signal_from("history", case.history) if case.history else None
    if case.signal:
        hours = signal_from("signal", case.signal).hours()[: 25 * case.days]
        if len(hours) < 24 * case.days - 1:  # a day of 23 hours repeats nothing
            warnings.append(
                f"the signal has {len(hours)} hours and wraps around, so the run's last"
                f" {24 * case.days - len(hours)} repeat what it has already learned from"
            )
    else:
        kind = "rega" if past is None else kind_of(past.hours())
        hours = generate_for(market, kind, 24 * case.days + 1, case.seed + 1).hours()
        warnings.append("no signal file: following a generated one")
    if past is None:
        past = generate_for(market, kind_of(hours), 24 * _LEARNING_DAYS, seed=0)
        warnings.append("no history file: starting from built-in signal statistics")
    elif case.signal and Path(case.signal).resolve() == Path(case.history or "").resolve():
        warnings.append("the history is the signal itself, so the result is in-sample")

    prices, sessions, said = BUILT_IN, None, {"sites": list[str](), "drivers": []}
    if case.prices:
        area = market.frequency.area if market.frequency else None
        read_money = read_prices(
            [Path(path) for path in case.prices], options, market.currency, area
        )
        prices = prices.updated(read_money.data)
        warnings.extend(read_money.warnings)
        if given := read_money.data.series.values():
            spans["prices"] = min(s.start[0] for s in given), max(s.start[-1] for s in given)
    if case.sessions:
        read_stays = read_sessions(Path(case.sessions), options)
        spans["sessions"] = read_stays.data.arrival[0], read_stays.data.arrival[-1]
        said, foreseen = read_stays.said, case.disclosure.knows == "all"
        sessions = completed(read_stays.data, case.settings().devices, foreseen=foreseen)
        warnings += read_stays.warnings + _assumed(read_stays.data, sessions, case.disclosure.knows)
        two_way = np.count_nonzero(sessions.max_discharge_kw)
        if two_way and not any(kind.discharges for kind in behaviour.vehicles):
            warnings.append(
                f"{two_way:,} sessions could discharge, but these chargers are one-way; see"
                " --realistic and --behaviour"
            )

    warnings += _unused_columns(case)
    joined = prices.by_direction(market.price_shares)
    start = case.start or _usual_start(market, joined, sessions, case.days)
    span = market.instant(start), market.instant(start + timedelta(days=case.days))
    for name, series in joined.series.items():
        if not len(series.between(*span)):
            first, last = (market.day_of(ts) for ts in (series.start[0], series.start[-1]))
            raise InputError(
                f"the {name} prices run from {first} to {last}, so a run cannot start on {start}"
            )
    if sessions is not None:
        sessions = _within(sessions, start, case.days, market, warnings)
    history = SignalHistory.of(past, market, prior=not case.history)
    warm_up_hours = past.hours()[-_WARM_UP_HOURS:].copy()
    vehicles, premises, sessions, site_names = _placed(
        case, market, options, start, sessions, said["sites"], warnings, spans
    )
    unknown = missing(prices, market, energy=premises.tariffs.follow_market)
    if made_up := [name for name in unknown if name != "energy_da"]:
        warnings.append(f"using built-in prices for {', '.join(made_up)}")
    names = Names(said["drivers"], site_names, premises.tariffs, recorded=bool(case.sessions))
    dates = {field: (market.day_of(a), market.day_of(b)) for field, (a, b) in spans.items()}
    return Inputs(
        market, start, hours, warm_up_hours, history, prices, sessions, vehicles, premises,
        behaviour, tuple(without_folders(warnings, case.files)), names, dates,
    )  # fmt: skip


def _placed(
    case: Case,
    market: Market,
    options: ReadOptions,
    start: date,
    sessions: Sessions | None,
    site_names: list[str],
    warnings: list[str],
    spans: dict[str, tuple[float, float]],
) -> tuple[int, Premises, Sessions | None, list[str]]:
    def taken(read: Read[T]) -> T:
        warnings.extend(read.warnings)
        return read.data

    default = None if case.sessions or case.sites else Tariff.built_in(market.zone)
    if case.tariff is not None:
        given = case.tariff
        default = taken(read_tariff(given if isinstance(given, Path) else str(given), market))
    elif default:
        warnings.append("no tariff: using a built-in household one (see --tariff)")
    sites = taken(read_sites(case.sites, options)) if case.sites else None
    if sites is not None:
        warnings += unlisted(site_names, sites)
    load = taken(read_meters(case.load, options)) if case.load else None
    if load is not None:
        spans["load"] = load.start.min(), load.start.max()
        load = load_within(load, start, case.days, market, warnings)
    vehicles = case.devices
    if vehicles is None and sites is not None:
        vehicles = len(sites) * bool(np.isnan(sites.battery_kw).all())
    elif vehicles is None:
        vehicles = _USUAL_VEHICLES if load is None else len(set(load.site.tolist()))
    vehicles *= sessions is None
    tariffs = tariffs_of(default, sites, Path(case.sites or "").parent, market, warnings)
    premises, sessions, numbers = premises_of(
        tariffs, sites, load, sessions, (vehicles, case.batteries), warnings
    )
    if not (vehicles or case.batteries or case.sessions or (premises.places.battery_kw > 0).any()):
        raise InputError("the fleet is empty: give devices, batteries or sessions")
    listed = (name for table in (sites, load) if table is not None for name in set(table.site))
    named = {driver_number(name): str(name) for name in (*site_names, *listed)}
    return vehicles, premises, sessions, [named[number] for number in numbers]


def _unused_columns(case: Case) -> list[str]:
    """A reader reports its own fields, so these are the ones for which no file was given."""
    read = [
        *["signal"] * bool(case.signal or case.history),
        *(*NAMES, "node") * bool(case.prices),
        *(*SESSION_FIELDS, "date", "timezone") * bool(case.sessions),
        *SITE_FIELDS * bool(case.sites),
        *METER_FIELDS * bool(case.load),
        *TIME_FIELDS * bool(case.signal or case.history or case.prices or case.load),
    ]
    unused = [field for field in case.read_options.columns if field not in read]
    return [f"--column {field}: no file of this run has such a field" for field in unused]


def _assumed(read: Sessions, sessions: Sessions, knows: Knows) -> list[str]:
    """Where keeping the future from the controller changes the fleet, or tells it nothing."""
    could_kwh = sessions.max_charge_kw * (sessions.departure - sessions.arrival) / HOUR_S
    counts = {
        "give no charger power, so it is assumed; see --column max_charge_kw": np.isnan(
            read.max_charge_kw
        ),
        "took more than their assumed charger can give, and get less here; add a max_charge_kw"
        " column, or pass --knows all": (
            np.isnan(read.max_charge_kw) & (sessions.energy_kwh > could_kwh + SHORT_KWH)
        ),
        "do not discharge, for want of a capacity_kwh": sessions.max_discharge_kw
        < read.max_discharge_kw,
    }
    notes = [f"{rows.sum():,} sessions {what}" for what, rows in counts.items() if rows.any()]
    if knows != "all" and np.isnan(read.driver).all():
        notes.append(
            "no session names a driver, so only the fleet's habits are learned; see --column driver"
        )
    if knows == "stated" and np.isnan(np.fmin(read.stated_departure, read.stated_kwh)).all():
        notes.append("no session states a departure or a need, so the controller is told nothing")
    return notes


def _usual_start(market: Market, prices: Prices, sessions: Sessions | None, days: int) -> date:
    """Late enough to have prices to learn from; or the last days of the sessions."""
    if prices.series:
        first = market.day_of(max(series.start[0] for series in prices.series.values()))
        last = market.day_of(min(series.end[-1] for series in prices.series.values()))
        return max(first, min(first + timedelta(_LEARNING_DAYS), last - timedelta(days)))
    if sessions is not None:
        first, last = _days_of(sessions, market)
        return max(first, last - timedelta(days))
    return _ANY_START


def _days_of(sessions: Sessions, market: Market) -> tuple[date, date]:
    return market.day_of(sessions.arrival.min()), market.day_of(sessions.arrival.max())


def _within(
    sessions: Sessions, start: date, days: int, market: Market, warnings: list[str]
) -> Sessions:
    """Sessions of other dates are moved by whole weeks, which keeps weekdays and hours."""
    (first, last), end = _days_of(sessions, market), start + timedelta(days)
    if not first <= start <= last:
        # Their last days fill the run; or, if they are too few, they begin within its first week.
        weeks = min(-((last - end).days // 7), -((first - start).days // 7))
        weeks = max(weeks, -((last - start).days // 7))
        shift_s = market.instant(last + timedelta(weeks=weeks)) - market.instant(last)
        sessions = replace(
            sessions,
            arrival=sessions.arrival + shift_s,
            departure=sessions.departure + shift_s,
            stated_departure=sessions.stated_departure + shift_s,
        )
        first, last = _days_of(sessions, market)
        warnings.append(f"the sessions were moved by {weeks} weeks, to meet the run")
    span = f"the sessions begin from {first} to {last}"
    if not (
        (sessions.departure > market.instant(start)) & (sessions.arrival < market.instant(end))
    ).any():
        raise InputError(f"{span}, and none falls in the run: choose another start or more days")
    if first > start or last < end - timedelta(1):
        warnings.append(f"{span}, so the figures a day include days without any")
    return sessions
