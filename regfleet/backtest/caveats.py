"""Where a result flatters, or is empty."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from regfleet.backtest.case import Case
from regfleet.backtest.inputs import Inputs
from regfleet.backtest.yardstick import Outcome, has_timer
from regfleet.controllers.bidding.strategies import strategy_named
from regfleet.models.arrays import Bools
from regfleet.models.fleet.drivers.stays import SHORT_KWH
from regfleet.models.market.currency import symbol
from regfleet.models.market.prices import Name, parts_of
from regfleet.models.market.settlement import Settled, priced

_FLATTERING_SHARE = 0.05  # of the pay
_CALM_HZ = 0.025
_UNREACHED_SHARE = 0.01  # of the recorded energy


def percent(share: float) -> str:
    """A setting, with all the digits that it was given."""
    return f"{100 * share:g}%"


def over_risk(case: Case, summary: dict[str, Any]) -> bool:
    return bool(summary["undelivered_share"] > case.driver_risk and summary["left_short"])


def caveats(
    case: Case,
    inputs: Inputs,
    blocks: Sequence[Settled],
    summary: dict[str, Any],
    on_arrival: Outcome,
) -> Iterator[str]:
    market, strategy = inputs.market, strategy_named(case.strategy)
    if inputs.prices.series and (guessed := sum(block.estimated for block in blocks)):
        yield f"{guessed} intervals lacked a price and were settled on its forecast"
    yield from (
        _of_reserves(case, inputs, summary) if market.frequency else _other_market(inputs, blocks)
    )
    if case.sessions and strategy.defers and inputs.behaviour.obedient:
        yield "the chargers obey exactly and at once, which real ones do not (see --behaviour)"
    if strategy.on_timers and not has_timer(inputs.premises.tariffs):
        yield "no tariff has a cheapest period to wait for, so the timer is charging on arrival"
    untold = case.disclosure.knows in ("nothing", "stated") and inputs.has_vehicles
    if untold and strategy.defers and (summary["gain_over_timer_money_per_day"] or 0) < 0:
        yield (
            "drivers on timers charge at once when they are in a hurry, which the controller is not"
            ' told; if yours would press "Charge now" then, pass --knows hurry'
        )
    if inputs.sessions is not None and np.isnan(inputs.sessions.driver).any():
        yield "a stay that names no driver counts as one, which shrinks the figures for each driver"
    if inputs.sessions is not None:
        leaves = inputs.sessions.departure
        ended = (leaves > blocks[0].start) & (leaves <= blocks[-1].end)
        recorded_kwh, got_kwh = inputs.sessions.energy_kwh[ended].sum(), on_arrival.left[3].sum()
        if recorded_kwh - got_kwh > max(_UNREACHED_SHARE * recorded_kwh, SHORT_KWH):
            yield (
                f"even charging on arrival delivers only {got_kwh / case.days:,.0f} of the recorded"
                f" {recorded_kwh / case.days:,.0f} kWh a day, and the rest is not counted as"
                " undelivered; check the sites' limits and the chargers' power"
            )
    score = summary["score"]
    if strategy.keeps_score_floor and score is not None and score < case.score_floor:
        yield f"the score ended under the floor of {case.score_floor:g}"
    if over_risk(case, summary):
        yield (
            f"{summary['undelivered_share']:.2%} of the drivers' energy went undelivered, which is"
            f" over the risk of {percent(case.driver_risk)}"
        )
    if market.mileage == "miles" and (pay := sum(b.regulation_money for b in blocks)):
        by_ratio = market.paying("ratio-to-history")
        extra = pay - sum(priced(b, inputs.prices, by_ratio).regulation_money for b in blocks)
        if extra > _FLATTERING_SHARE * pay:
            yield (
                f"market {market.name} pays the performance price for every mile, and PJM does not:"
                f" by its mileage ratio, {extra / case.days:,.0f} {symbol(market.currency)} a day"
                " of this pay would not exist (see --market pjm)"
            )
    if strategy.sells_capacity and not summary["offered_mwh_per_day"]:
        nothing = "no reserves were" if market.frequency else "no regulation was"
        yield f"{nothing} sold: {_why_unsold(case, inputs, blocks)}"


def _of_reserves(case: Case, inputs: Inputs, summary: dict[str, Any]) -> Iterator[str]:
    spread_hz = float(np.nanstd(inputs.signal_hours))
    if not strategy_named(case.strategy).sells_capacity:
        return
    if spread_hz < _CALM_HZ:
        yield (
            f"this frequency varies by {1000 * spread_hz:.0f} mHz, and the Nordic one by about 32:"
            " if it is another grid's, reserves are called less here than they would be"
        )
    if (share := summary["available_share"]) is not None and share < case.availability:
        yield f"the reserves were available less often than the {percent(case.availability)} stated"
    if inputs.premises.tariffs.at_wholesale and "energy_rt" not in inputs.prices.series:
        yield "with no imbalance prices, energy that was not bought ahead costs the day-ahead price"


def _other_market(inputs: Inputs, blocks: Sequence[Settled]) -> Iterator[str]:
    market, edges = inputs.market, np.array([blocks[0].start, *(block.end for block in blocks)])

    def given(*names: Name) -> Bools:
        means = [series.mean_over(edges) for name in names if (series := inputs.prices.get(name))]
        return np.asarray(np.isfinite(np.reshape(means, (-1, len(blocks)))).any(axis=0))

    separate = given(*parts_of("capability"))
    if market.symmetric and separate.any():
        yield (
            f"{separate.sum()} intervals have separate up and down prices, but market {market.name}"
            " sells both ways together, and was paid their sum (see --market)"
        )
    if not market.symmetric and (shared := (given("capability") & ~separate).sum()):
        yield (
            f"{shared} intervals have only a price for both ways, so up was paid"
            f" {market.up_price_share:.0%} of it and down the rest (up_price_share): separate"
            " prices may be far from that"
        )


def _why_unsold(case: Case, inputs: Inputs, blocks: Sequence[Settled]) -> str:
    minimum_kw, billed = inputs.market.minimum_kw, inputs.premises.tariffs.billed
    if (largest_kw := max(block.rated_kw for block in blocks)) < 2 * minimum_kw:
        return (
            f"the devices' ratings and any site limits allow {largest_kw:,.0f} kW at most, so the"
            f" fleet could never hold the market's minimum of {minimum_kw:g} kW each way"
        )
    if inputs.market.frequency:
        return f"in no hour were {minimum_kw:g} kW sure enough to last, and worth their price"
    if (case.batteries or (inputs.premises.places.battery_kw > 0).any()) and any(
        (t.export_per_kwh < t.per_kwh).any() or t.export_spot_share < t.spot_share for t in billed
    ):
        return (
            "most likely because the tariff pays less for exports than it takes for imports, and a"
            " battery loses that on every swing of the signal"
        )
    if minimum_kw:
        return f"no block could keep the market's minimum of {minimum_kw:g} kW and pay"
    on_bills = "what it adds to the bills, " if billed else ""
    return f"no block paid for {on_bills}its wear, its risk to drivers and the score floor"
