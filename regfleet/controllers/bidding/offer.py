"""From a plan to what the market is told."""

from dataclasses import astuple, replace
from itertools import compress

import numpy as np

from regfleet.controllers.bidding.forecast import Forecast, Outcome, Plan
from regfleet.controllers.bidding.ladders import ladders
from regfleet.controllers.bidding.monte_carlo import predict
from regfleet.controllers.bidding.reasons import reasons
from regfleet.errors import SolveError
from regfleet.models.market.history import sides
from regfleet.models.market.offer import Interval, Offer, PriceTerms

_SLACK_SHARE = 1e-3  # of the fleet's rating: ten times a solver's own tolerance


def validate(plan: Plan, forecast: Forecast) -> None:
    """Check a plan against the fleet and the caps, knowing nothing of how it was made."""
    slack_kw = _SLACK_SHARE * forecast.unit_kw
    lowest_kw, highest_kw = forecast.baseline_range_kw(plan.up_kw, plan.down_kw)
    checks = {
        "it goes above the charge rating": plan.baseline_kw - highest_kw,
        "it goes below the discharge rating": lowest_kw - plan.baseline_kw,
        "an offer is negative": -np.minimum(plan.up_kw, plan.down_kw),
        "the up offer is above its cap": plan.up_kw - forecast.most_up_kw,
        "the down offer is above its cap": plan.down_kw - forecast.most_down_kw,
        "the offers exceed both ratings together": plan.up_kw + plan.down_kw - forecast.most_sum_kw,
    }
    for fault, excess_kw in checks.items():
        if not (excess_kw <= slack_kw).all():  # NaN fails too
            raise SolveError(f"the answer was refused: {fault}")


def offer_from(
    forecast: Forecast,
    outcomes: list[Outcome],
    fallback: str | None = None,
    *,
    priced: bool = False,
) -> Offer:
    """The part of the largest plan that the gate asks for, with the others as its lower steps."""
    gate, ends = forecast.request.gate, forecast.edges[1:]
    traded: list[Outcome] = []
    for outcome in outcomes:  # one that rounds to no more than the last adds no step
        rounded = replace(outcome, plan=_traded(forecast, outcome.plan))
        if not traded or rounded.first_kw > traded[-1].first_kw:
            traded.append(rounded)
    own_kw, up_kw, down_kw = astuple(traded[-1].plan)
    baseline_kw = np.round(own_kw + forecast.fixed_kw(forecast.edges), 3) + 0.0
    rows = forecast.request.in_gate
    table = np.stack([forecast.starts, ends, baseline_kw, up_kw, down_kw], axis=1)
    priced = priced and not forecast.bidding.self_schedule
    found = ladders(forecast, traded, np.flatnonzero(rows), priced=priced)
    firm = forecast.firm and up_kw[0] + down_kw[0] > 0
    plan = outcomes[-1].plan
    why = reasons(forecast, plan, up_kw, down_kw) if fallback is None else ["fallback"] * len(ends)
    terms = forecast.bidding
    return Offer(
        gate=gate,
        intervals=tuple(Interval(*row) for row in table[rows].tolist()),
        fallback=fallback,
        prediction=predict(forecast, traded[-1].plan) if firm else None,
        rated_kw=tuple(forecast.rated_kw[rows].round(3).tolist()),
        reasons=tuple(compress(why, rows)),
        ladders=found,
        price_terms=PriceTerms(terms.price_margin, terms.price_floor, terms.price_cap),
    )


def _traded(forecast: Forecast, plan: Plan) -> Plan:
    """In the market's own steps."""
    up_kw = np.clip(plan.up_kw, 0, forecast.most_up_kw)
    down_kw = np.clip(plan.down_kw, 0, forecast.most_down_kw)
    up_kw, down_kw = forecast.within_sum(up_kw, down_kw)
    if forecast.market.symmetric:
        up_kw = down_kw = np.minimum(up_kw, down_kw)
    # A solver's dust is no offer.
    dust_kw = 1e-4 * forecast.unit_kw
    up_kw, down_kw = forecast.market.tradable_kw(
        up_kw * (up_kw > dust_kw), down_kw * (down_kw > dust_kw)
    )
    own_kw = plan.baseline_kw
    if forecast.firm and any(p.step_kw or p.minimum_kw for p in forecast.market.products):
        # The baseline offset the mean signal, also on the capacity that was rounded away.
        up, down = (side.mean() for side in sides(forecast.request.history.slots.levels))
        own_kw = own_kw - up * (plan.up_kw - up_kw) + down * (plan.down_kw - down_kw)
    return Plan(np.clip(own_kw, *forecast.baseline_range_kw(up_kw, down_kw)), up_kw, down_kw)
