"""From a case's tariff, sites and load to where each of its devices stands."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import date, timedelta
from math import inf, nan
from pathlib import Path

import numpy as np

from regfleet.errors import InputError
from regfleet.gateways.sim.premises import Places, Premises
from regfleet.models.arrays import Floats
from regfleet.models.fleet.drivers.stays import driver_number
from regfleet.models.fleet.sessions import Sessions
from regfleet.models.fleet.tariffs import Tariff, Tariffs
from regfleet.models.market.rules import Market
from regfleet.readers.meters import MeterData
from regfleet.readers.sites import FIGURES, SiteTable
from regfleet.readers.tables.text import listed, printable, quoted
from regfleet.readers.tariffs import names_file, read_tariff

LEARNED_DAYS = 7  # of other load before the run
_NAMED = 3  # sites, in a note
_MOST_LOADS = 100_000_000  # instants times sites


def tariffs_of(
    default: Tariff | None, sites: SiteTable | None, folder: Path, market: Market, notes: list[str]
) -> Tariffs:
    """A site's tariff file is looked for from the `folder` of its table."""
    named = {}
    for name in dict.fromkeys(filter(None, [] if sites is None else sites.tariff.tolist())):
        read = read_tariff(folder / name if names_file(name) else name, market)
        named[name] = read.data
        notes += without_folders(read.warnings, [folder / name])
    return Tariffs(default, named)


def without_folders(notes: Iterable[str], paths: Iterable[str | Path]) -> list[str]:
    """A report is passed on, and where its files were is nobody else's business."""
    found = list(notes)
    for path in sorted(map(Path, paths), key=lambda path: -len(str(path))):
        found = [note.replace(printable(path), printable(Path(path.name))) for note in found]
    return found


def unlisted(names: list[str], sites: SiteTable) -> list[str]:
    """A note on the sessions' sites that the table lacks, with its own that may be meant."""
    own = sites.site.tolist()
    if not (lacking := sorted(set(names) - {"", *own})):
        return []
    note = f"the sessions' sites that are not in --sites have no limit: {listed(lacking, _NAMED)}"
    unused = sorted(set(own) - set(names))
    return [note + f"; no session is at its {listed(unused, _NAMED)}" * bool(unused)]


def premises_of(
    tariffs: Tariffs,
    sites: SiteTable | None,
    load: MeterData | None,
    sessions: Sessions | None,
    counts: tuple[int, int],
    notes: list[str],
) -> tuple[Premises, Sessions | None, list[float]]:
    """`counts` are the simulated vehicles and batteries. The sessions get their sites as rows.

    Also gives the `driver_number` of the name of each site that has one, which are the first.
    """
    names = [] if sites is None else sites.site.tolist()
    named = np.empty(0) if sessions is None else np.unique(sessions.site[~np.isnan(sessions.site)])
    rows = {driver_number(name): row for row, name in enumerate(names)}
    metered = [] if load is None else list(dict.fromkeys(load.site.tolist()))
    if sessions is None and sites is None:
        named = np.array([driver_number(name) for name in metered])
    for number in named.tolist():
        rows.setdefault(number, len(rows))
    places = Places.blank(len(rows), tariff=tariffs.number(None))
    if sites is not None:
        for name in FIGURES:
            places.rows[name][: len(names)] = getattr(sites, name)
        places.tariff[: len(names)] = [tariffs.number(name or None) for name in sites.tariff]

    vehicles, batteries = counts
    homes = len(rows) if sessions is None else 0
    if sessions is not None:
        sessions = replace(
            sessions, site=np.array([rows.get(n, nan) for n in sessions.site.tolist()])
        )
        if len(rows) and np.isnan(sessions.site).all() and np.isnan(places.battery_kw).all():
            raise InputError("no session names a site: add a site column, or see --column site")
    lone = vehicles * (not homes) if sessions is None else np.isnan(sessions.site).sum()
    if not tariffs.default and (lone or batteries or (places.tariff <= 0).any()):
        raise InputError(
            "say what energy costs: --tariff with a tariff's file, a price for a kWh, or wholesale"
        )
    more, battery_sites = 0, np.full(batteries, -1)
    if tariffs.default and tariffs.default.demand:  # each lone device has a peak of its own
        if sessions is None:
            more = int(lone)
            homes += more
        else:
            alone = np.isnan(sessions.site)
            _, own = np.unique(sessions.driver[alone], return_inverse=True, equal_nan=False)
            sessions.site[alone], more = len(rows) + own, int(own.max(initial=-1)) + 1
        battery_sites = len(rows) + more + np.arange(batteries)
        more += batteries
    places.resize(len(rows) + more)
    premises = Premises(tariffs, places, homes, battery_sites)
    if load is not None:
        premises = _with_load(premises, load, metered, rows, notes)
    return premises, sessions, list(rows)


def _with_load(
    premises: Premises, load: MeterData, names: list[str], rows: dict[float, int], notes: list[str]
) -> Premises:
    found = {name: rows.get(driver_number(name)) for name in names}
    if names == [""] and len(rows) == 1:
        found = {"": 0}
    used = {row: name for name, row in found.items() if row is not None}
    if not used:
        cause = "it names no site" if names == [""] else f"its first is {quoted(names[0])}"
        raise InputError(f"none of the sites of --load is in --sites or the sessions: {cause}")
    if others := [name for name, row in found.items() if row is None]:
        notes.append(f"sites of --load that have no device are left out: {listed(others, _NAMED)}")
    changes = np.unique(np.concatenate([[-inf], load.start, load.end]))
    if len(changes) * len(used) > _MOST_LOADS:
        raise InputError("--load has too many different times: give its sites the same intervals")
    load_kw, solar_kw = np.full((2, len(changes), len(used)), nan)
    for column, row in enumerate(sorted(used)):
        own = load.take(load.site == used[row])
        at = np.maximum(own.start.searchsorted(changes, side="right") - 1, 0)
        known = (own.start[at] <= changes) & (changes < own.end[at])
        load_kw[known, column] = own.load_kw[at[known]]
        solar_kw[:, column] = np.nan_to_num(own.solar_kw[at])
        premises.places.metered[row] = True
    return replace(premises, changes=changes, load_kw=load_kw, solar_kw=solar_kw)


def load_within(
    load: MeterData, start: date, days: int, market: Market, notes: list[str]
) -> MeterData:
    """Load of other dates is moved by whole weeks, to the same time of year where it has that."""
    first, last = market.day_of(load.start.min()), market.day_of(load.end.max())
    if not first <= start < last:
        earliest = -((first - start).days // -7)
        starts = range(earliest, max((last - start).days - days, 7 * earliest) // 7 + 1)
        weeks = min(starts, key=lambda weeks: abs((7 * weeks + 182.6) % 365.25 - 182.6))
        shift_s = market.instant(start) - market.instant(start + timedelta(weeks=weeks))
        load = replace(load, start=load.start + shift_s, end=load.end + shift_s)
        notes.append(
            f"the load is that from {start + timedelta(weeks=weeks)}, moved to meet the run"
        )
    since, begin, end = (market.instant(start + timedelta(n)) for n in (-LEARNED_DAYS, 0, days))
    known_s: Floats = np.clip(load.end, begin, end) - np.clip(load.start, begin, end)
    share = known_s[~np.isnan(load.load_kw)].sum() / (end - begin) / len(set(load.site.tolist()))
    if not share:
        raise InputError(f"the load runs from {first} to {last}, and has nothing for the run")
    if share < 0.999:
        notes.append(
            f"the load is missing for {1 - share:.1%} of the run. Its meter is then silent, and it"
            " is not billed"
        )
    return load.take((load.end > since) & (load.start < end))
