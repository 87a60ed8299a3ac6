"""The daemon's accounts beside those of a twin fleet that charges on arrival, as in a backtest."""

from collections.abc import Sequence
from math import nan
from typing import Any

import numpy as np
from msgspec.structs import replace

from regfleet.backtest.replay import Replay
from regfleet.backtest.yardstick import Witness, against, bill_over, stay_by_stay
from regfleet.controllers.aggregator import Aggregator
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.models.market.settlement import Settled, priced, summarise

TWIN_STEP_S = 30.0  # as in a backtest
_TOTALS = (
    "regulation_money",
    "energy_money",
    "wear_money",
    "drained_money",
    "net_money",
    "charged_kwh",
)


class Judge:
    def __init__(
        self, aggregator: Aggregator, fleet: SimFleet, twin: SimFleet, start: float
    ) -> None:
        """`twin` has the same vehicles as `fleet`, and is uncontrolled. Neither has begun."""
        settings = aggregator.settings
        settings = replace(settings, bidding=replace(settings.bidding, strategy="on-arrival"))
        self._market, self._prices = aggregator.market, aggregator.prices
        at_once = Aggregator(self._market, settings, aggregator.history, self._prices, now=start)
        self._fleet, self._twin, self._start = fleet, Replay(at_once, twin, stages=()), start
        fleet.advance(start)
        self._twin.advance(start)
        efficiency = settings.devices.charge_efficiency
        self._witnesses = Witness(fleet, start, efficiency), Witness(twin, start, efficiency)

    def verdict(self, blocks: Sequence[Settled], end: float) -> dict[str, Any]:
        """Totals over the whole run. Call it once, when the fleet has been advanced to `end`."""
        twin = self._twin
        twin.run((now, nan) for now in np.arange(self._start, end, TWIN_STEP_S).tolist())
        twin.advance(end)
        bill = bill_over(self._prices, self._market, self._start, end)
        accounts = blocks, twin.settled + twin.aggregator.finish(end)
        ours, on_arrival = (
            witness.outcome(own, end, bill)
            for witness, own in zip(self._witnesses, accounts, strict=True)
        )
        measures, scores = against(ours, on_arrival, bill), summarise(blocks)
        lack_kwh = stay_by_stay(ours, on_arrival)["lack_kwh"]
        by_ratio = self._market.paying("ratio-to-history")
        return {
            "run_hours": 24 * ours.days,
            **{name: getattr(ours, name) for name in _TOTALS},
            **{f"on_arrival_{name}": getattr(on_arrival, name) for name in _TOTALS},
            "left_short": measures["left_short"],
            "undelivered_share": measures["undelivered_share"],
            "gain_money": measures["gain_money_per_day"] * ours.days,
            "undelivered_kwh": float(lack_kwh.sum()),
            "worst_lack_kwh": float(lack_kwh.max(initial=0)),
            "still_plugged_in": len(self._fleet),
            "offered_mwh": sum(block.capacity_kwh for block in blocks) / 1000,
            "score": scores["score"],
            "mean_score": scores["mean_score"],
            "worst_score": min((b.score for b in blocks if b.score is not None), default=None),
            "regulation_by_ratio_money": (
                sum(priced(block, self._prices, by_ratio).regulation_money for block in blocks)
                if self._market.mileage == "miles"
                else None
            ),
        }
