"""Each driver's weekly "ready by", from which every stay of theirs gets a departure."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from math import inf, isnan
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from regfleet.commands import Days
from regfleet.daemon.following.gateway import Gateway
from regfleet.models.fleet.devices import Devices


class Week(msgspec.Struct, frozen=True):
    ready_by: Days
    timezone: str
    since: float

    def departure(self, arrival: float, listed: float) -> float:
        """The first of its times in a stay, which a restart therefore finds again."""
        after, zone = (
            max(listed if isnan(arrival) else arrival, self.since),
            ZoneInfo(self.timezone),
        )
        first = datetime.fromtimestamp(after, zone).date()
        for day in (first + timedelta(days) for days in range(8)):
            if (at := self.ready_by[day.weekday()]) is not None:
                # Where the clocks skip that time or repeat it, too early is the safe side.
                local = datetime.combine(day, at, zone)
                if (ts := min(local.timestamp(), local.replace(fold=1).timestamp())) > after:
                    return ts
        return inf


class Weeks:
    def __init__(self) -> None:
        self._by_gateway: dict[str, dict[int, Week]] = {}  # and then by the driver's number

    def __len__(self) -> int:
        return sum(map(len, self._by_gateway.values()))

    def get(self, gateway: str, driver: float) -> Week | None:
        return self._by_gateway.get(gateway, {}).get(int(driver))

    def set(self, gateway: str, driver: float, week: Week | None) -> None:
        own = self._by_gateway.pop(gateway, {}) | {int(driver): week}
        if kept := {number: each for number, each in own.items() if each}:
            self._by_gateway[gateway] = kept

    def departures(self, gateway: Gateway, table: Devices) -> Iterator[tuple[int, float]]:
        """By row. A vehicle that is listed as leaving sooner keeps that time."""
        if own := self._by_gateway.get(gateway.name):
            vehicles = (table.vehicle == 1) | ~np.isnan(table.departure)
            for row in np.flatnonzero(vehicles & np.isin(table.driver, list(own))).tolist():
                ts = own[int(table.driver[row])].departure(table.arrival[row], gateway.relisted)
                if not table.departure[row] < ts:
                    yield row, ts

    def snapshot(self) -> dict[str, dict[int, Week]]:
        """`set` changes no gateway's table in place."""
        return dict(self._by_gateway)

    def load(self, dumped: bytes) -> None:
        self._by_gateway = msgspec.json.decode(dumped, type=dict[str, dict[int, Week]])
