"""A run against what the same vehicles would have had with no control at all."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from regfleet.gateways.sim.fleet import SimFleet
from regfleet.models.arrays import DAY_S, HOUR_S, Floats
from regfleet.models.fleet.drivers.stays import SHORT_KWH
from regfleet.models.fleet.tariffs import AT_WHOLESALE, STEP_S, Tariffs
from regfleet.models.market.costs import EnergyBill, Undelivered
from regfleet.models.market.prices import Prices
from regfleet.models.market.rules import Market
from regfleet.models.market.settlement import Settled, published

# How the figures of each gain begin, and what it is over. The harder one to beat comes first.
GAINS = {"gain_over_timer": "an off-peak timer", "gain": "charging on arrival"}
GAIN_PARTS = ("", "_on_bills", "_on_undelivered")  # how they go on; the first is the whole

_MORE_SHARE, _CENT = 0.01, 0.01
_LEAST_KWH = 1e-3
_NIGHT_S = 6 * HOUR_S


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a run came to for the drivers and, in all, in money."""

    days: float
    left: Floats  # [stay, arrival, departure, delivered kWh, driver, tariff or site, vehicle]
    charged_kwh: float
    regulation_money: float
    energy_money: float
    wear_money: float
    drained_money: float  # charging that is put off beyond the end is no saving
    other_kwh: float = 0.0  # the other load that is on the same bills
    bills: Floats | None = None  # [who, money, imported or net kWh, site or lone driver]
    peak_kw: float = 0.0  # the highest that a demand charge counted

    @property
    def net_money(self) -> float:
        return self.regulation_money - self.energy_money - self.wear_money - self.drained_money

    @property
    def undelivered(self) -> Undelivered:
        """At the mean price paid."""
        used_kwh = self.charged_kwh + self.other_kwh
        return Undelivered(self.energy_money / used_kwh if used_kwh > self.days else 0.0)


class Witness:
    """Sees what a simulated fleet's vehicles really get, from when it is made."""

    def __init__(self, fleet: SimFleet, start: float, efficiency: float) -> None:
        self.first_stays, fleet.left = fleet.stays(), []
        self._fleet, self._start, self._efficiency = fleet, start, efficiency

    def outcome(self, blocks: Sequence[Settled], end: float, bill: EnergyBill) -> Outcome:
        """With the money of an aggregator's own accounts. `bill` prices what is left to charge."""
        left = np.hstack([np.empty((7, 0)), *(self._fleet.left or ())])
        left[3] /= self._efficiency
        drained_kwh = self._fleet.stays().to_target_kwh.sum() - self.first_stays.to_target_kwh.sum()
        return Outcome(
            days=(end - self._start) / DAY_S,
            left=left[:, np.lexsort(left[[0, 2]])],
            charged_kwh=sum(period.energy_kwh for block in blocks for period in block.periods),
            regulation_money=sum(block.regulation_money for block in blocks),
            energy_money=sum(block.energy_money for block in blocks),
            wear_money=sum(block.wear_money for block in blocks),
            drained_money=float(Undelivered.of(bill, self._efficiency)(drained_kwh)),
        )


def bill_over(
    prices: Prices, market: Market, start: float, end: float, tariffs: Tariffs = AT_WHOLESALE
) -> EnergyBill:
    """For each hour. Of several tariffs, the mean."""
    edges = np.append(np.arange(start, end, HOUR_S), end)
    at_market = EnergyBill.of(published(prices, market, edges)[0])
    each = [
        at_market if t.wholesale else [t.prices(edges[:-1], at_market.day_ahead_per_kwh)[0]] * 2
        for t in tariffs.given
    ]
    return EnergyBill(*np.mean(each, axis=0))


def bill_after(
    prices: Prices, market: Market, start: float, end: float, tariffs: Tariffs
) -> EnergyBill:
    """For what is left to charge. On a tariff, that would be bought in the night that follows."""
    if tariffs.billed:
        start = market.instant(market.day_of(end - 1) + timedelta(1))
        end = start + _NIGHT_S
    return bill_over(prices, market, start, end, tariffs)


def dearest_in_stays(of: Outcome, prices: Prices, market: Market, tariffs: Tariffs) -> Floats:
    """The most that its own tariff took for a kWh during each stay. At wholesale, 0."""
    found = np.zeros(of.left.shape[1])
    if not (len(found) and tariffs.billed):
        return found
    start = of.left[1].min() // HOUR_S * HOUR_S
    spans = np.array([(of.left[1] - start) // STEP_S, np.ceil((of.left[2] - start) / STEP_S)])
    since_s = STEP_S * np.arange(spans.max() + 1)
    hourly = bill_over(prices, market, start, start + since_s[-1] + STEP_S).day_ahead_per_kwh
    spot_per_kwh = hourly[(since_s // HOUR_S).astype(np.int64)]
    for number, tariff in enumerate(tariffs.all):
        if (own := of.left[5] == number).any():
            per_kwh = tariff.prices(start + since_s, spot_per_kwh)[0]
            found[own] = np.maximum.reduceat(per_kwh, spans[:, own].T.ravel().astype(np.int64))[::2]
    return found


def has_timer(tariffs: Tariffs) -> bool:
    return any(tariff.has_periods for tariff in tariffs.given)


def stay_by_stay(run: Outcome, on_arrival: Outcome) -> dict[str, Floats]:
    """A row for each stay that ended in the run."""
    due_kwh, got_kwh, lack_kwh = _energies(run, on_arrival)
    return {
        "arrival": on_arrival.left[1],
        "departure": on_arrival.left[2],
        "on_arrival_kwh": due_kwh,
        "delivered_kwh": got_kwh,
        "lack_kwh": lack_kwh,
    }


def against(
    run: Outcome,
    on_arrival: Outcome,
    bill: EnergyBill,
    timer: Outcome | None = None,
    *,
    dearest_per_kwh: Floats | float = 0.0,
) -> dict[str, Any]:
    """Nothing is excused, and one vehicle's surplus offsets nothing.

    Energy that was not delivered is charged at the dearest of the mean prices and of its stay's
    own, so that it can never count as a saving. Each gain is that on the bills and on that
    charge, plus regulation pay, less wear.
    """

    def costs(of: Outcome) -> Floats:
        mean = max(of.undelivered, on_arrival.undelivered, Undelivered.of(bill))
        owed = _energies(of, on_arrival)[2] * np.maximum(dearest_per_kwh, mean.per_kwh)
        return np.array([owed.sum() - of.net_money, of.energy_money + of.drained_money, owed.sum()])

    def gains(name: str, over: Outcome | None) -> dict[str, float | None]:
        keys = [f"{name}{part}_money_per_day" for part in GAIN_PARTS]
        if over is None:
            return dict.fromkeys(keys)
        return dict(zip(keys, ((costs(over) - costs(run)) / run.days).tolist(), strict=True))

    def shortfall(prefix: str, of: Outcome | None) -> dict[str, float | None]:
        keys = f"{prefix}left_short", f"{prefix}undelivered_share"
        if of is None:
            return dict.fromkeys(keys)
        due_kwh, _, lack_kwh = _energies(of, on_arrival)
        share = float(lack_kwh.sum() / max(due_kwh.sum(), 1e-9))
        return dict(zip(keys, (int((lack_kwh > SHORT_KWH).sum()), share), strict=True))

    return {
        "drivers": len(np.unique(run.left[4], equal_nan=False)),
        **shortfall("", run),
        **shortfall("timer_", timer),
        "on_arrival_net_money_per_day": on_arrival.net_money / run.days,
        "timer_net_money_per_day": timer.net_money / run.days if timer else None,
        **gains("gain", on_arrival),
        **gains("gain_over_timer", timer),
        "sites_paying_more": None if run.bills is None else paying_more(run, on_arrival).shape[1],
    }


def paying_more(run: Outcome, on_arrival: Outcome) -> Floats:
    """[who, its bill or that on arrival, site or lone driver], with the most extra first.

    Any difference in the energy that a site took is made up at its price on arrival. One that
    would have imported nothing has no such price, so its own is taken.
    """
    if run.bills is None or on_arrival.bills is None:
        return np.empty((3, 0))
    who, ours, theirs = np.intersect1d(run.bills[0], on_arrival.bills[0], return_indices=True)
    _, money, own_kwh, net_kwh = run.bills[:, ours]
    _, due, imported_kwh, due_kwh = on_arrival.bills[:, theirs]
    paid, kwh = np.where(imported_kwh > SHORT_KWH, [due, imported_kwh], [money, own_kwh])
    money += np.maximum(paid, 0) / np.maximum(kwh, _LEAST_KWH) * (due_kwh - net_kwh)
    more = np.array([who, money, due])[:, money - due > _MORE_SHARE * np.abs(due) + _CENT]
    return np.asarray(more[:, np.argsort(more[2] - more[1], kind="stable")])


def _energies(run: Outcome, on_arrival: Outcome) -> tuple[Floats, Floats, Floats]:
    """What each stay was due, what it got, and what it lacked."""
    assert np.array_equal(run.left[0], on_arrival.left[0]), "the two fleets are one draw"
    due_kwh, got_kwh = on_arrival.left[3], run.left[3]
    return due_kwh, got_kwh, np.maximum(due_kwh - got_kwh, 0)
