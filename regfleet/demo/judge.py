"""The demo seen from outside: its fleet on a meter, beside a twin that charges on arrival."""

from math import nan
from typing import Any

import numpy as np
from msgspec.structs import replace

from regfleet.backtest.replay import Replay
from regfleet.backtest.yardstick import Outcome, against
from regfleet.controllers.aggregator import Aggregator
from regfleet.demo.meter import Meter
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.models.arrays import DAY_S, HOUR_S
from regfleet.models.market.settlement import priced, published, summarise

TWIN_STEP_S = 30.0  # as in a backtest
_MONEY = ("regulation_usd", "energy_usd", "wear_usd")


class Judge:
    def __init__(
        self, aggregator: Aggregator, fleet: SimFleet, twin: SimFleet, start: float
    ) -> None:
        """`twin` has the same vehicles as `fleet`, and is uncontrolled. Neither has begun."""
        settings = aggregator.settings
        settings = replace(settings, bidding=replace(settings.bidding, strategy="on-arrival"))
        at_once = Aggregator(
            aggregator.market, settings, aggregator.history, aggregator.prices, now=start
        )
        self.meter, self._twin_meter = Meter(fleet, aggregator), Meter(twin, at_once)
        self._twin = Replay(at_once, twin)
        self._start = self._twin_at = start
        self._market, self._prices = aggregator.market, aggregator.prices
        self._efficiency = settings.devices.charge_efficiency
        fleet.gained_kwh, twin.gained_kwh = {}, {}
        self._twin.advance(start)
        self._wanted_at_start_kwh = _wanted_kwh(twin)

    def watch(self, now: float, seconds: float, signal: float | None) -> None:
        """Call after each of the daemon's ticks, with the time until the next."""
        self.meter.read(now, seconds, signal)
        while self._twin_at + TWIN_STEP_S <= now:
            self._step_twin(TWIN_STEP_S)

    def verdict(self, end: float) -> dict[str, Any]:
        """Totals over the whole run. Call it once, when the fleet has been advanced to `end`."""
        while self._twin_at < end:
            self._step_twin(min(TWIN_STEP_S, end - self._twin_at))
        self._twin.advance(end)
        edges = np.append(np.arange(self._start, end, HOUR_S), end)
        price, _ = published(self._prices, self._market, edges)
        usd_per_kwh = max(float(price["energy_rt"].mean()), 0) / 1000
        days = (end - self._start) / DAY_S
        totals, outcome = self._account(self.meter, days, usd_per_kwh)
        twin_totals, on_arrival = self._account(self._twin_meter, days, usd_per_kwh)
        measures = against(outcome, on_arrival, usd_per_kwh)

        due_kwh, blocks = on_arrival.delivered_kwh, self.meter.blocks
        lacks_kwh = [kwh - outcome.delivered_kwh[stay] for stay, kwh in due_kwh.items()]
        scores, by_ratio = summarise(blocks), replace(self._market, mileage="ratio-to-history")
        return {
            "run_hours": 24 * days,
            **totals,
            **{f"on_arrival_{name}": value for name, value in twin_totals.items()},
            "left_short": measures["left_short"],
            "undelivered_share": measures["undelivered_share"],
            "gain_usd": measures["gain_usd_per_day"] * days,
            "undelivered_kwh": measures["undelivered_share"] * sum(due_kwh.values()),
            "worst_lack_kwh": max([0.0, *lacks_kwh]),
            "still_plugged_in": len(self.meter.fleet.devices),
            "offered_mwh": scores["offered_mwh_per_day"] * days,
            "score": scores["score"],
            "mean_score": scores["mean_score"],
            "worst_score": min(
                (block.score for block in blocks if block.score is not None), default=None
            ),
            "regulation_by_ratio_usd": (
                sum(priced(block, self._prices, by_ratio).regulation_usd for block in blocks)
                if self._market.mileage == "miles"
                else None
            ),
        }

    def _step_twin(self, seconds: float) -> None:
        self._twin.run([(self._twin_at, nan)])
        self._twin.samples.clear()
        self._twin_meter.read(self._twin_at, seconds, None)
        self._twin_at += seconds

    def _account(
        self, meter: Meter, days: float, usd_per_kwh: float
    ) -> tuple[dict[str, float], Outcome]:
        meter.settle()
        totals = {name: sum(getattr(block, name) for block in meter.blocks) for name in _MONEY}
        charged_kwh = sum(period.energy_kwh for block in meter.blocks for period in block.periods)
        # Charging that is put off beyond the end of the run is no saving.
        drained_kwh = (_wanted_kwh(meter.fleet) - self._wanted_at_start_kwh) / self._efficiency
        drained_usd = drained_kwh * usd_per_kwh
        net_usd = sum(block.net_usd for block in meter.blocks) - drained_usd
        gained_kwh = meter.fleet.gained_kwh or {}
        outcome = Outcome(
            days,
            {stay: kwh / self._efficiency for stay, kwh in gained_kwh.items()},
            net_usd / days,
            totals["energy_usd"] / charged_kwh if charged_kwh > 1 else 0.0,
        )
        totals |= {"drained_usd": drained_usd, "net_usd": net_usd, "charged_kwh": charged_kwh}
        return totals, outcome


def _wanted_kwh(fleet: SimFleet) -> float:
    """What the connected vehicles still have to store."""
    return float(fleet.stays().to_target_kwh.sum())
