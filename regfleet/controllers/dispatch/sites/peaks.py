"""Each site's highest imports this month, and the demand charges on them."""

from datetime import datetime
from math import inf, nan

import numpy as np

from regfleet.controllers.dispatch.sites.site import SiteTable
from regfleet.models.arrays import DAY_S, HOUR_S, Floats, Ints, local_seconds
from regfleet.models.fleet.tariffs import STEP_S, Tariff, Tariffs


class Peaks:
    def __init__(self, sites: SiteTable, tariffs: Tariffs) -> None:
        self._sites, self._tariffs = sites, tariffs
        charges = max(len(tariff.demand) for tariff in tariffs.all)
        self.daily_kw = np.empty((0, charges, 31))  # [site, charge, day]; NaN where none counted
        self.months = np.empty(0, dtype=np.int64)  # [site]: to which those belong
        self._began_kwh = np.empty((0, charges))  # imported when each charge's interval began
        self._at = self._due = -inf
        self._since = inf  # from when imports have been counted
        self.highest_kw = 0.0  # that has counted, at any site

    def open(self, row: int) -> None:
        """For a new site."""
        if (more := row + 1 - len(self.months)) > 0:
            more += row // 4
            self.daily_kw = np.pad(self.daily_kw, ((0, more), (0, 0), (0, 0)))
            self._began_kwh = np.pad(self._began_kwh, ((0, more), (0, 0)))
            self.months = np.pad(self.months, (0, more))
        self.daily_kw[row], self._began_kwh[row], self.months[row] = nan, 0, 0

    def retariff(self, row: int, tariff: int) -> None:
        """Peaks that were counted by another tariff's rules are dropped."""
        if self._sites.tariff[row] >= 0:
            self.daily_kw[row] = nan
        self._began_kwh[row] = self._sites.imported_kwh[row]
        self._sites.tariff[row], self._sites.window_s[row], self._due = tariff, 0, -inf

    def restart(self) -> None:
        """As if the month began when the running intervals end."""
        self.daily_kw[:] = self._began_kwh[:] = nan
        self._sites.demand_money[:], self.highest_kw = 0, 0.0

    def advance(self, now: float) -> float | None:
        """Close the intervals that have ended, and give what they add to the demand charges.

        None if it is too soon for anything to have changed.
        """
        if now < self._due or not self.daily_kw.shape[1]:
            return None
        before, self._at = self._at if self._at > -inf else now, now
        self._since = min(self._since, now)
        self._due, money = (now // STEP_S + 1) * STEP_S, 0.0
        for number, tariff in enumerate(self._tariffs.all):
            if tariff.demand and len(rows := np.flatnonzero(self._sites.tariff == number)):
                money += self._close(tariff, rows, before, now)
                self._bind(tariff, rows, now)
        return money

    def _close(self, tariff: Tariff, rows: Ints, before: float, now: float) -> float:
        sites, ts, total = self._sites, np.array([before, now]), 0.0
        local_s, places = local_seconds(ts, tariff.zone), tariff.places(ts)
        then, today = (datetime.fromtimestamp(t, tariff.zone) for t in (before, now))
        self._begin_month(rows, then)
        for charge, demand in enumerate(tariff.demand):
            window_s = 60 * demand.minutes
            if local_s[0] // window_s == local_s[1] // window_s and now - before < window_s:
                continue
            mean_kw = (sites.imported_kwh[rows] - self._began_kwh[rows, charge]) * HOUR_S / window_s
            self._began_kwh[rows, charge] = sites.imported_kwh[rows]
            if demand.counts[places][0]:
                days_kw = self.daily_kw[rows, charge]
                billed_kw = _mean_of_highest(days_kw, demand.peaks)
                days_kw[:, then.day - 1] = np.fmax(days_kw[:, then.day - 1], mean_kw)
                self.daily_kw[rows, charge] = days_kw
                self.highest_kw = float(np.fmax.reduce(mean_kw, initial=self.highest_kw))
                more_kw = _mean_of_highest(days_kw, demand.peaks) - billed_kw
                sites.demand_money[rows] += (money := more_kw * demand.per_kw[then.month - 1])
                total += float(money.sum())
        self._begin_month(rows, today)
        return total

    def _begin_month(self, rows: Ints, day: datetime) -> None:
        month = 12 * day.year + day.month
        self.daily_kw[rows[self.months[rows] != month]] = nan
        self.months[rows] = month

    def _bind(self, tariff: Tariff, rows: Ints, now: float) -> None:
        """Of the charges that count now, the one with the lowest peak is kept to."""
        sites, ts = self._sites, (now // STEP_S + np.arange(DAY_S // STEP_S)) * STEP_S
        places, today = tariff.places(ts), datetime.fromtimestamp(now, tariff.zone)
        per_kw = np.array([d.per_kw[places[0]] * d.counts[places] for d in tariff.demand])
        total = per_kw.sum(axis=0)
        sites.per_kw[rows], sites.window_s[rows], sites.paid_kw[rows] = total[0], 0, inf
        sites.cheaper_at[rows] = ts[total < total[0]].min(initial=inf)
        years, month = divmod(today.month, 12)
        first = datetime(today.year + years, month + 1, 1, tzinfo=tariff.zone)
        sites.month_end[rows] = first.timestamp()
        local_s = float(local_seconds(np.array([now]), tariff.zone)[0])
        for charge in np.flatnonzero(per_kw[:, 0]).tolist():
            demand, days_kw = tariff.demand[charge], np.nan_to_num(self.daily_kw[rows, charge])
            paid_kw = np.maximum(np.sort(days_kw)[:, -demand.peaks], days_kw[:, today.day - 1])
            lower, window_s = paid_kw < sites.paid_kw[rows], 60 * demand.minutes
            bound = rows[lower]
            sites.paid_kw[bound], sites.window_s[bound] = paid_kw[lower], window_s
            sites.window_end[bound] = now - local_s % window_s + window_s
            # What came before a restart is not known, so none of it may be taken for spare.
            unseen_h = max(self._since - (now - local_s % window_s), 0) / HOUR_S
            sites.window_kwh[bound] = self._began_kwh[bound, charge] - paid_kw[lower] * unseen_h


def _mean_of_highest(days_kw: Floats, peaks: int) -> Floats:
    """Of as many as there are so far."""
    highest_kw = np.sort(-days_kw)[:, :peaks]
    return np.asarray(-np.nansum(highest_kw, axis=1) / np.maximum((highest_kw <= 0).sum(axis=1), 1))
