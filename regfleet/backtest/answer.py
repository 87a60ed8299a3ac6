"""What a backtest comes to, in plain words."""

from collections.abc import Sequence

from regfleet.backtest.runner import Result
from regfleet.backtest.tables import label
from regfleet.controllers.bidding.strategies import strategy_named
from regfleet.models.fleet.drivers.stays import SHORT_KWH
from regfleet.models.market.currency import amount


def best_of(results: Sequence[Result]) -> Result:
    return max(results, key=lambda result: result.figures["gain_money_per_day"])


def answer(results: Sequence[Result]) -> str:
    """One sentence on the run that gained most; and one more if others did better on score."""
    best = best_of(results)
    fleet = "this fleet" if best.case.sessions else "this simulated fleet"
    among = ""
    if len(results) > 1:
        among = f"in the best paid of {len(results)} runs ({label(best, results)})"
    opening = ", ".join(filter(None, (_made_up(best), among, fleet)))
    sentence = f"{opening[0].upper()}{opening[1:]} would have {_outcome(best)}."
    if len(results) == 1 or not _under_floor(best):
        return sentence
    kept = [r for r in results if r.figures["score"] is not None and not _under_floor(r)]
    if not kept:
        return f"{sentence} No run sold regulation and kept the floor."
    second = best_of(kept)
    return (
        f"{sentence} The best that sold regulation and kept the floor ({label(second, results)})"
        f" would have {_gain(second)}."
    )


def _made_up(result: Result) -> str:
    inputs = [] if result.case.signal else ["a generated signal"]
    if not result.case.prices:
        inputs.append("built-in prices")
    elif any(block.on_built_in_prices for block in result.blocks):
        inputs.append("partly built-in prices")
    return f"on {' and '.join(inputs)}" if inputs else ""


def _outcome(result: Result) -> str:
    summary = result.figures
    if not strategy_named(result.case.strategy).defers:
        net_money = summary["net_money_per_day"]
        return (
            f"{'earned' if net_money > 0 else 'paid'} {_size(net_money, result)} a day by"
            " charging on arrival, which is what other strategies are judged against"
        )
    if not summary["offered_mwh_per_day"]:
        money = f"sold no regulation, and by timing its charging alone {_gain(result)}"
    elif summary["score"] is None:
        money = f"{_gain(result)}, with no block scored"
    else:
        money = f"{_gain(result)}, at a score of {_score(result)}"
    return f"{money}; {_drivers(result)}"


def _gain(result: Result) -> str:
    gain_money = result.figures["gain_money_per_day"]
    if not round(gain_money, 2):
        return "gained nothing over charging on arrival"
    verb, than = ("gained", "over") if gain_money > 0 else ("lost", "against")
    return f"{verb} {_size(gain_money, result)} a day {than} charging on arrival"


def _size(money: float, result: Result) -> str:
    return amount(abs(money), result.market.currency, 2 if abs(money) < 10 else 0)


def _under_floor(result: Result) -> bool:
    score = result.figures["score"]
    return score is not None and score < result.case.score_floor


def _score(result: Result) -> str:
    score, floor = result.figures["score"], result.case.score_floor
    if not _under_floor(result):
        return f"{score:.3f}"
    digits = next((n for n in range(3, 9) if round(score, n) < floor), 9)  # or it reads as equal
    return f"{score:.{digits}f}, which is under the floor of {floor:g}"


def _drivers(result: Result) -> str:
    stays, short = result.figures["departures"], result.figures["left_short"]
    share = result.figures["undelivered_share"]
    if not stays:
        return "no driver's stay ended in the run"
    lost = "under 0.01%" if share < 1e-4 else f"{share:.2%}"
    return (
        f"{f'{short:,}' if short else 'none'} of {stays:,} stay{'s' * (stays > 1)} ended over"
        f" {SHORT_KWH:g} kWh short, and {lost if share else 'none'} of the drivers' energy went"
        " undelivered"
    )
