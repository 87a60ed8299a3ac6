"""Why each block of an offer is no larger, as far as its forecast and plan show it."""

from typing import Literal

import numpy as np

from regfleet.controllers.bidding.forecast import Forecast, Plan
from regfleet.models.arrays import Bools, Floats
from regfleet.models.market.history import sides

# Offers are stored with these, so none is ever renamed. The empty one is for a full-sized block.
Reason = Literal[
    "", "fallback", "disqualified", "paused", "strategy", "capped", "gate_closed", "no_devices",
    "day_ahead", "score_floor", "below_minimum", "few_devices", "no_room", "no_pay", "wear",
    "departures", "baseline_high", "baseline_low", "no_gain_score_low", "no_gain", "too_slow",
    "waiting", "sold", "unsure",
]  # fmt: skip

_SMALL_SHARE = 0.5  # of the range that an offer is compared with
_LEAST_ROOM_H = 0.25  # at full range. The signal often stays on one side for as long
_STAYING_SHARE = 0.75  # of a block's range that the next still has, unless many are leaving
_DUST_SHARE = 1e-3  # of the fleet's rating: ten times a solver's own tolerance


def reasons(forecast: Forecast, plan: Plan, up_kw: Floats, down_kw: Floats) -> list[str]:
    """For each block, given the offer that was made of `plan`. The first that holds is given."""
    limits = _limits(forecast, up_kw, down_kw)
    range_kw = forecast.charge_kw + forecast.discharge_kw
    small = up_kw + down_kw < _SMALL_SHARE * range_kw.max()
    found = np.select(
        [*(held for _, held in limits), ~small], [*(why for why, _ in limits), ""], "no_gain"
    ).astype(object)
    if (left := found == "no_gain").any():
        seen = _circumstances(forecast, plan, up_kw + down_kw)
        found[left] = np.select(list(seen.values()), list(seen), "no_gain")[left]
    return [str(why) for why in found]


def _limits(forecast: Forecast, up_kw: Floats, down_kw: Floats) -> list[tuple[str, Bools]]:
    """The bounds that an offer has reached. No solver could have offered more."""
    request, market = forecast.request, forecast.market
    dust_kw = _DUST_SHARE * forecast.unit_kw
    most_kw = request.most_up_kw, request.most_down_kw
    sides_at_bound = [
        np.isfinite(most) & (kw >= tradable - dust_kw)
        for kw, most, tradable in zip(
            (up_kw, down_kw), most_kw, market.tradable_kw(*most_kw), strict=True
        )
    ]
    bound = np.any(sides_at_bound, axis=0) if market.symmetric else np.all(sides_at_bound, axis=0)
    withheld = np.array(request.withheld)
    closed = forecast.starts - market.firm_close_s <= request.now
    return [
        ("gate_closed", bound & closed & np.isnan(request.schedule_kw)),
        *((why, bound & (withheld == why)) for why in set(request.withheld) - {""}),
        ("waiting", (forecast.rated_kw <= 0) & _waiting(forecast)),
        ("no_devices", forecast.rated_kw <= 0),
        ("below_minimum", forecast.rated_kw < market.minimum_kw),
        ("too_slow", forecast.quick_kw < np.maximum(up_kw, down_kw) + market.minimum_kw + dust_kw),
        ("day_ahead", bound),
        # A strategy lowers the forecast's own bounds for a block in which it predicts a bad score.
        ("score_floor", forecast.most_up_kw + forecast.most_down_kw <= 0),
    ]


def _waiting(forecast: Forecast) -> Bools:
    """A plan counts a connected vehicle only in the hours that its tariff lets it charge."""
    draws = forecast.request.connected.estimated
    return forecast.edges[:-1] < max((d.arrival.max(initial=0) for d in draws), default=0)


def _circumstances(forecast: Forecast, plan: Plan, width_kw: Floats) -> dict[Reason, Bools]:
    """What is true of a block in which the solver chose little. `width_kw` is up and down."""
    request, dust_kw = forecast.request, _DUST_SHARE * forecast.unit_kw
    range_kw = forecast.charge_kw + forecast.discharge_kw
    low_kw, high_kw = forecast.power_limits_kw()
    lower_kwh, upper_kwh = forecast.energy_limits_kwh(forecast.envelope, forecast.edges)
    room_kwh = np.maximum((upper_kwh - lower_kwh)[:-1], (upper_kwh - lower_kwh)[1:])
    hemmed_in = high_kw - low_kw < _SMALL_SHARE * range_kw
    mean_up = sides(request.history.slots.levels)[0].mean()
    wear_per_kwh = mean_up * forecast.wear.per_kwh
    must_discharge = (plan.baseline_kw <= dust_kw) & (low_kw < 0)
    return {
        "below_minimum": (width_kw <= 0) & (np.minimum(plan.up_kw, plan.down_kw) > dust_kw),
        "few_devices": width_kw >= _SMALL_SHARE * range_kw,
        "no_pay": forecast.best_pay_per_kwh <= 0,
        "no_room": hemmed_in | (room_kwh < _LEAST_ROOM_H * range_kw / 2),
        "wear": must_discharge & (forecast.best_pay_per_kwh < wear_per_kwh),
        "departures": np.append(range_kw[1:] < _STAYING_SHARE * range_kw[:-1], False),
        "baseline_high": plan.baseline_kw + plan.down_kw >= high_kw - dust_kw,
        "baseline_low": plan.baseline_kw - plan.up_kw <= low_kw + dust_kw,
        "no_gain_score_low": np.full(len(width_kw), request.score_credit_kwh < 0),
    }
