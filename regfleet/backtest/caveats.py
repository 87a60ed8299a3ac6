"""Where a result flatters, or is empty."""

from collections.abc import Iterator, Sequence
from typing import Any

from regfleet.backtest.case import Case, Inputs
from regfleet.controllers.bidding.strategies import strategy_named
from regfleet.models.market.currency import symbol
from regfleet.models.market.settlement import Settled, priced

_FLATTERING_SHARE = 0.05  # of the pay


def caveats(
    case: Case, inputs: Inputs, blocks: Sequence[Settled], summary: dict[str, Any]
) -> Iterator[str]:
    market, strategy = inputs.market, strategy_named(case.strategy)
    if inputs.prices.series and (guessed := sum(block.estimated for block in blocks)):
        yield f"{guessed} intervals lacked a price and were settled on its forecast"
    if case.sessions and strategy.defers and inputs.behaviour.obedient:
        yield "the chargers obey exactly and at once, which real ones do not (see --behaviour)"
    score = summary["score"]
    if strategy.keeps_score_floor and score is not None and score < case.score_floor:
        yield f"the score ended under the floor of {case.score_floor:g}"
    if summary["undelivered_share"] > case.driver_risk and summary["left_short"]:
        yield (
            f"{summary['undelivered_share']:.1%} of the drivers' energy went undelivered, which is"
            f" over the risk of {case.driver_risk:.1%}"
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
        largest_kw = max(block.rated_kw for block in blocks)
        cause = "no block paid for its wear, its risk to drivers and the score floor"
        if market.minimum_kw:
            cause = (
                f"the fleet, rated {largest_kw:,.0f} kW at its largest, could never hold the"
                f" market's minimum of {market.minimum_kw:g} kW each way"
                if largest_kw < 2 * market.minimum_kw
                else f"no block could keep the market's minimum of {market.minimum_kw:g} kW and pay"
            )
        yield f"no regulation was sold: {cause}"
