"""Where simulated devices stand: each site's limits, tariff, battery and other load."""

from dataclasses import dataclass, field
from math import nan

import numpy as np

from regfleet.gateways.sim.physics import Cell
from regfleet.models.arrays import HOUR_S, Floats, Ints
from regfleet.models.compiled import kernel
from regfleet.models.fleet.devices import Devices
from regfleet.models.fleet.sessions import Sessions
from regfleet.models.fleet.tariffs import AT_WHOLESALE, Tariffs
from regfleet.models.records import Rows, Table

_OVER_SHARE, _OVER_KW = 0.02, 0.2  # beyond a limit, as the daemon judges it


class Place:
    """Its row is the site's number."""

    import_kw: float = nan
    export_kw: float = nan
    battery_kw: float = nan
    battery_kwh: float = nan
    tariff: int = 0
    metered: bool = False
    other_kw: float = 0.0  # NaN in a gap of its record
    meter_kw: float = 0.0
    over_s: float = 0.0  # for which our devices have been adding to an overload


class Places(Table[Place]):
    kind = Place


@dataclass(frozen=True, eq=False)
class Premises:
    tariffs: Tariffs = AT_WHOLESALE
    places: Places = field(default_factory=lambda: Places.blank(0))
    homes: int = 0  # the first places, among which simulated vehicles are dealt out
    battery_sites: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # of the small ones
    changes: Floats = field(default_factory=lambda: np.empty(0))  # of the next two
    load_kw: Floats = field(default_factory=lambda: np.empty((0, 0)))  # [change, metered place]
    solar_kw: Floats = field(default_factory=lambda: np.empty((0, 0)))

    def sites_of(self, sessions: Sessions) -> Ints:
        """A recorded session's `site` is a row already."""
        dealt = sessions.driver % self.homes if self.homes else sessions.site
        return np.nan_to_num(dealt, nan=-1).astype(np.int64)

    def place(self, devices: Devices, sites: Ints) -> None:
        places, rows = self.places.take(sites[sites >= 0]), sites >= 0
        devices.site[rows], devices.tariff[rows] = sites[rows], places.tariff
        devices.site_import_kw[rows], devices.site_export_kw[rows] = (
            places.import_kw,
            places.export_kw,
        )

    def safe_power_kw(self, devices: Devices) -> Floats:
        """Behind a meter, a gateway leaves its chargers half of the limit to fall back on."""
        metered = np.isin(devices.site, np.flatnonzero(self.places.metered))
        return devices.copy(site_import_kw=devices.site_import_kw / (1 + metered)).safe_power_kw()

    def timer_starts(self, devices: Devices, charging_s: Floats) -> Floats:
        """When a timer would begin each charge; NaN where that would not finish in time."""
        starts = devices.arrival.copy()
        for number, tariff in enumerate(self.tariffs.all):
            if tariff.has_periods and (rows := devices.tariff == number).any():
                starts[rows] = tariff.cheapest_from(starts[rows])
        late = (starts > devices.arrival) & (starts + charging_s > devices.departure)
        return np.where(late, nan, starts)

    def other_kw(self, ts: Floats) -> Floats:
        """[instant, metered place]"""
        change = self.changes.searchsorted(ts, side="right") - 1
        return np.asarray(self.load_kw[change] - self.solar_kw[change])

    def load_kwh(self, start: float, end: float) -> float:
        hours = np.diff(np.clip(self.changes, start, end), append=end) / HOUR_S
        return float(np.nansum(self.load_kw, axis=1) @ hours) if len(self.changes) else 0.0


NOWHERE = Premises()


@kernel
def read_meters(
    places: Rows[Place], cells: Rows[Cell], seconds: float, bearable_s: float
) -> tuple[int, float]:
    """Gives the overloads that have just outlasted `bearable_s`, and the longest going on."""
    for place in places:
        place.meter_kw = 0.0
    for c in cells:
        if 0 <= c.site < len(places):
            places[c.site].meter_kw += c.power_kw
    count, longest_s = 0, 0.0
    for place in places:
        own_kw = place.meter_kw
        place.meter_kw += place.other_kw
        limit_kw = place.import_kw if place.meter_kw > 0 else place.export_kw
        over = abs(place.meter_kw) > limit_kw * (1 + _OVER_SHARE) + _OVER_KW
        before_s = place.over_s
        place.over_s = before_s + seconds if over and own_kw * place.meter_kw > 0 else 0.0
        count, longest_s = (
            count + (before_s <= bearable_s < place.over_s),
            max(longest_s, place.over_s),
        )
    return count, longest_s
