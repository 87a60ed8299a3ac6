"""The feeds that are asked, and how their rows become prices."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from regfleet.errors import InputError
from regfleet.models.market.prices import Prices
from regfleet.readers.apart import prices_from_items

TIME = "datetime_beginning_utc"  # the Eastern column repeats an hour each November
LATER = "it will be asked again; meanwhile its CSV export can go into prices.folder"
_ROW_KEY = (TIME, "service", "area", "version_nbr")  # what may tell two rows apart

Item = dict[str, Any]


@dataclass
class Feed:
    name: str
    query: dict[str, str]
    live: bool = False
    due: float = -math.inf  # on the monotonic clock
    read_at: float = -math.inf
    failure: InputError | None = None
    warned: frozenset[str] = frozenset()

    @property
    def source(self) -> str:
        return f"Data Miner feed {self.name}"


def feeds_for(pnode_id: int, mileage: str, *, live: bool) -> list[Feed]:
    node = {"pnode_id": str(pnode_id)}
    current = node | {"row_is_current": "TRUE"}
    # PJM's names for up and down are not known, and any market must see them if they come.
    regulation = {"locale": "PJM_RTO"}  # so every service is asked for
    feeds = [
        Feed("da_hrl_lmps", current | {"fields": f"{TIME},total_lmp_da,version_nbr"}),
        Feed("rt_hrl_lmps", current | {"fields": f"{TIME},total_lmp_rt,version_nbr"}),
        Feed("reserve_market_results", regulation | {"fields": f"{TIME},service,reg_ccp,reg_pcp"}),
    ]
    if mileage == "ratio-to-rega":
        feeds.append(Feed("reg_market_results", {"fields": f"{TIME},rega_hourly"}))
    if live:
        energy = node | {"fields": f"{TIME},total_lmp_rt"}  # it has no versions
        feeds.append(Feed("rt_unverified_fivemin_lmps", energy, live=True))
        # Its columns have changed before, so none is named.
        feeds.append(Feed("reg_prices", {}, live=True))
    return feeds


def read_feed(feed: Feed, items: list[Item]) -> tuple[Prices, list[str], InputError | None]:
    """A feed's prices, what to warn of, and the failure if only some could be used."""
    by_key: defaultdict[tuple[str, ...], list[Item]] = defaultdict(list)
    for item in items:
        if "reg" in str(item.get("service") or "reg").lower():
            by_key[tuple(str(item.get(column)) for column in _ROW_KEY)].append(item)
    if not by_key:
        remedy = "check dataminer.pnode_id" if "pnode_id" in feed.query else LATER
        raise InputError(f"{feed.source}: has no rows; {remedy}")
    clashes = {key[0] for key, rows in by_key.items() if any(row != rows[0] for row in rows)}
    failure = None
    if clashes:
        failure = InputError(
            f"{feed.source}: intervals left out for differing rows that are neither versions nor"
            f" named up and down: {len(clashes):,}, from {min(clashes)} UTC; put their prices into"
            " prices.folder"
        )
    usable = [by_key[key][0] for key in sorted(by_key) if key[0] not in clashes]
    read = prices_from_items(usable, feed.source)
    notes = [re.sub(r" \(first at item \d+\)$", "", note) for note in read.warnings]
    if feed.live:
        return Prices({}, live=read.data.series), notes, failure
    return read.data, notes + _gaps(feed.source, read.data), failure


def _gaps(source: str, prices: Prices) -> list[str]:
    return [
        f"{source}: no {name} from {stamp(series.end[row])} to {stamp(series.start[row + 1])}"
        f" UTC, so those blocks stay estimated; {LATER}"
        for name, series in prices.series.items()
        for row in np.flatnonzero(series.start[1:] > series.end[:-1])[-5:]
    ]


def stamp(ts: float) -> str:
    return f"{datetime.fromtimestamp(ts, UTC):%Y-%m-%d %H:%M}"
