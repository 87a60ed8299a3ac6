"""The daemon's accounts beside those of twin fleets with no control, as in a backtest."""

from collections.abc import Sequence
from math import nan
from typing import Any

import numpy as np
from msgspec.structs import replace

from regfleet.backtest.replay import Replay
from regfleet.backtest.yardstick import (
    GAIN_PARTS,
    GAINS,
    Witness,
    against,
    bill_after,
    bill_over,
    dearest_in_stays,
    stay_by_stay,
)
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
        self,
        aggregator: Aggregator,
        fleet: SimFleet,
        twin: SimFleet,
        start: float,
        timed: SimFleet | None = None,
    ) -> None:
        """`twin` and `timed` have the vehicles of `fleet`, and are uncontrolled. None has begun.

        The first charges on arrival, and the second on timers.
        """
        settings, history = aggregator.settings, aggregator.history
        self._market, self._prices = aggregator.market, aggregator.prices
        self._fleet, self._start, self._tariffs = fleet, start, aggregator.fleet.tariffs
        fleet.advance(start)
        self._twins = []
        for strategy, same in (("on-arrival", twin), ("timer", timed)):
            if same is not None:
                own = replace(settings, bidding=replace(settings.bidding, strategy=strategy))
                core = Aggregator(
                    self._market, own, history, self._prices, now=start, tariffs=self._tariffs
                )
                self._twins.append(Replay(core, same, stages=()))
                self._twins[-1].advance(start)
        fleets = fleet, *(replay.fleet for replay in self._twins)
        self._witnesses = [Witness(f, start, settings.devices.charge_efficiency) for f in fleets]

    def verdict(self, blocks: Sequence[Settled], end: float) -> dict[str, Any]:
        """Totals over the whole run. Call it once, when the fleet has been advanced to `end`."""
        accounts = [blocks]
        for twin in self._twins:
            twin.run((now, nan) for now in np.arange(self._start, end, TWIN_STEP_S).tolist())
            twin.advance(end)
            accounts.append(twin.settled + twin.aggregator.finish(end))
        terms = self._prices, self._market, self._start, end, self._tariffs
        ours, on_arrival, *timer = (
            witness.outcome(own, end, bill_after(*terms))
            for witness, own in zip(self._witnesses, accounts, strict=True)
        )
        dearest = dearest_in_stays(on_arrival, self._prices, self._market, self._tariffs)
        measures = against(ours, on_arrival, bill_over(*terms), *timer, dearest_per_kwh=dearest)
        scores = summarise(blocks)
        gains = {
            key: measures[f"{key}_per_day"]
            for gain in GAINS
            for key in (f"{gain}{part}_money" for part in GAIN_PARTS)
        }
        lack_kwh = stay_by_stay(ours, on_arrival)["lack_kwh"]
        by_ratio = self._market.paying("ratio-to-history")
        return {
            "run_hours": 24 * ours.days,
            **{name: getattr(ours, name) for name in _TOTALS},
            **{f"on_arrival_{name}": getattr(on_arrival, name) for name in _TOTALS},
            **{f"timer_{name}": getattr(timer[0], name) if timer else None for name in _TOTALS},
            "tariffs": [tariff.name for tariff in self._tariffs.given],
            "drivers": measures["drivers"],
            "left_short": measures["left_short"],
            "undelivered_share": measures["undelivered_share"],
            **{key: None if money is None else money * ours.days for key, money in gains.items()},
            "undelivered_kwh": float(lack_kwh.sum()),
            "worst_lack_kwh": float(lack_kwh.max(initial=0)),
            "still_plugged_in": len(self._fleet),
            "offered_mwh": sum(block.capacity_kwh for block in blocks) / 1000,
            "available_share": scores["available_share"],
            "score": scores["score"],
            "mean_score": scores["mean_score"],
            "worst_score": min((b.score for b in blocks if b.score is not None), default=None),
            "regulation_by_ratio_money": (
                sum(priced(block, self._prices, by_ratio).regulation_money for block in blocks)
                if self._market.mileage == "miles"
                else None
            ),
        }
