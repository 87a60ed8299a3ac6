"""The simulated sites' meters, wired to an aggregator."""

from math import inf

import numpy as np

from regfleet.backtest.premises import LEARNED_DAYS
from regfleet.controllers.dispatch.sites.table import Sites, Terms
from regfleet.gateways.sim.physics import Cells
from regfleet.gateways.sim.premises import Premises, read_meters
from regfleet.models.arrays import DAY_S, HOUR_S

BEARABLE_S = 20.0  # a charger answers a step in the other load within this, and no fuse is as quick


class Meters:
    def __init__(self, premises: Premises, sites: Sites, now: float) -> None:
        self.overloads, self.longest_overload_s = 0, 0.0
        self._premises, self._sites, self._places = premises, sites, premises.places.copy()
        places = enumerate(zip(self._places.tariff, self._places.metered, strict=True))
        sites.describe(now, (Terms(number, *terms) for number, terms in places))
        self._metered = np.flatnonzero(self._places.metered)
        self._rows = np.array(
            [sites.rows[number] for number in self._metered.tolist()], dtype=np.int64
        )
        self._heard = self._metered, self._rows
        self._now, self._next_change = now, -inf
        if len(self._rows):
            self._teach(now)

    def read(self, now: float, cells: Cells) -> None:
        places, seconds, self._now = self._places, now - self._now, now
        if now >= self._next_change and len(self._rows):
            changes = self._premises.changes
            self._next_change = changes[changes > now].min(initial=inf)
            places.other_kw[self._metered] = other_kw = self._premises.other_kw(np.array([now]))[0]
            self._heard = self._metered[~np.isnan(other_kw)], self._rows[~np.isnan(other_kw)]
        found = read_meters(places.rows, cells.rows, seconds, max(BEARABLE_S, 2 * seconds))
        self.overloads += found[0]
        self.longest_overload_s = max(self.longest_overload_s, found[1])
        if len(self._rows):
            self._sites.hear(now, self._heard[1], places.meter_kw[self._heard[0]])

    def _teach(self, now: float) -> None:
        """The days before, as a daemon that had been watching would know them."""
        step_s = HOUR_S / 4
        ts = np.arange(now - LEARNED_DAYS * DAY_S, now, step_s)
        other_kw, hours = self._premises.other_kw(ts), ts // HOUR_S % 24
        for hour in range(24):
            seen = np.count_nonzero(~np.isnan(other_kw[hours == hour]), axis=0)
            mean_kw = np.nansum(other_kw[hours == hour], axis=0) / np.maximum(seen, 1)
            self._sites.usual[self._rows, hour] = np.column_stack([mean_kw, seen * step_s / HOUR_S])
        self._sites.table.most_other_kw[self._rows] = np.nan_to_num(other_kw).max(axis=0)
