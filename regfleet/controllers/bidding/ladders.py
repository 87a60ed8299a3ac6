"""Each block's steps, priced at what their capacity costs."""

import numpy as np

from regfleet.controllers.bidding.forecast import Forecast, Outcome
from regfleet.models.arrays import Floats, Ints
from regfleet.models.market.history import sides
from regfleet.models.market.offer import Ladder, Rung
from regfleet.models.market.products import Step

_Costs = dict[str, float]  # by cause, as multiples of some pay
_CENT = 0.01
_LEVELS = np.linspace(0.02, 0.98, 25)  # quantiles that stand for the signal


def ladders(
    forecast: Forecast, outcomes: list[Outcome], blocks: Ints, *, priced: bool
) -> tuple[Ladder, ...]:
    """Of several outcomes, the first sells nothing. The last is the whole offer."""
    fixed_kw, (low_kw, high_kw) = forecast.fixed_kw(forecast.edges), forecast.power_limits_kw()
    signal = np.quantile(forecast.request.history.slots.levels, _LEVELS)
    found = []
    for block in blocks.tolist():
        own_kw, *offered = np.array(
            [[kw[block] for kw in vars(o.plan).values()] for o in outcomes]
        ).T
        # A dearer price may favour the other product, but a step cannot be taken back.
        up_kw, down_kw = (np.minimum.accumulate(kw[::-1])[::-1] for kw in offered)
        baseline_kw, pay = np.round(own_kw + fixed_kw[block], 3), forecast.pay.per_kwh[:, block]
        rungs: list[Rung] = []
        sold_kw, below, least, likely = np.zeros(2), outcomes[0], 0.0, 0
        for number, outcome in enumerate(outcomes):
            more_kw = np.array([up_kw[number], down_kw[number]]) - sold_kw
            if not more_kw.any():
                continue
            if len(outcomes) > 1:
                per_kwh, costs = forecast.first_pay, _between(below, outcome)
            else:
                per_kwh, costs = _running(forecast, block, own_kw[0], more_kw, signal)
            least = max(sum(costs.values()), least)
            steps = _steps(forecast, more_kw, least * per_kwh if priced else None)
            costly = priced and 1000 * sum(costs.values()) * per_kwh.sum() >= _CENT / 2
            rungs.append(Rung(steps, float(baseline_kw[number]), _shares(costs) if costly else {}))
            sold_kw, below = sold_kw + more_kw, outcome
            likely += any(
                (steps[p.name].price or 0) <= 1000 * max(p.price_of(*pay), 0)
                for p in forecast.market.products
                if p.name in steps
            )
        least_kw = min(low_kw[block], (own_kw - up_kw).min()) + fixed_kw[block]
        most_kw = max(high_kw[block], (own_kw + down_kw).max()) + fixed_kw[block]
        range_kw = float(np.floor(1000 * least_kw) / 1000), float(np.ceil(1000 * most_kw) / 1000)
        found.append(Ladder(tuple(rungs), float(baseline_kw[0]), *range_kw, likely))
    return tuple(found)


def _between(below: Outcome, above: Outcome) -> _Costs:
    """What the larger plan costs more, over what it is paid more."""
    paid = max(above.paid - below.paid, 1e-12)
    return {cause: (cost - below.costs[cause]) / paid for cause, cost in above.costs.items()}


def _running(
    forecast: Forecast, block: int, baseline_kw: float, kw: Floats, signal: Floats
) -> tuple[Floats, _Costs]:
    """An earlier offer only bounds the firm one, so it is priced at what it feeds back."""
    up, down = sides(signal)
    fed_kw = np.maximum(up * kw[0] - down * kw[1] - baseline_kw, 0).mean() - max(-baseline_kw, 0)
    lost = 1 / forecast.charge_efficiency / forecast.discharge_efficiency - 1
    energy_per_kwh = (
        lost * forecast.bill.real_time_per_kwh[block] + forecast.export_loss.per_kwh[block]
    )
    shares = np.array(forecast.market.price_shares)
    fed = max(fed_kw, 0) * (forecast.discharge_kw[block] > 0) / max(shares @ kw, 1e-9)
    return shares, {"wear": fed * forecast.wear.per_kwh, "energy": fed * energy_per_kwh}


def _steps(forecast: Forecast, kw: Floats, cost_per_kwh: Floats | None) -> dict[str, Step]:
    """Both arrays are up and down."""
    terms, steps = forecast.bidding, {}
    for product in forecast.market.products:
        price = None
        if cost_per_kwh is not None:
            price = terms.asked_price(product.price_of(*cost_per_kwh))
        if own_kw := round(float(product.kw_of(*kw)), 6):
            steps[product.name] = Step(own_kw, price)
    return steps


def _shares(costs: _Costs) -> _Costs:
    """Of the causes that raise the price."""
    total = sum(cost for cost in costs.values() if cost > 0)
    shares = {cause: round(float(cost / total), 2) for cause, cost in costs.items() if cost > 0}
    return {cause: share for cause, share in shares.items() if share}
