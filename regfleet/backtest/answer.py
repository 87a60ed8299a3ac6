"""What a backtest comes to, in plain words."""

from collections.abc import Iterator, Sequence

from regfleet.backtest.runner import Result
from regfleet.backtest.tables import driver_year_money, label
from regfleet.controllers.bidding.strategies import strategy_named
from regfleet.models.fleet.drivers.stays import SHORT_KWH
from regfleet.models.market.currency import amount

_TARIFFS = {"built-in": "a built-in tariff", "wholesale": "wholesale energy"}
_MOST_NAMED = 3  # tariffs


def best_of(results: Sequence[Result]) -> Result:
    """A yardstick is chosen only where there is nothing else."""
    return max(results, key=lambda r: (_controlled(r), r.figures["gain_money_per_day"]))


def answer(results: Sequence[Result]) -> str:
    """One sentence on the run that gained most; and one more if others did better on score."""
    best = best_of(results)
    fleet = "this fleet" if best.case.sessions else "this simulated fleet"
    rivals, among = sum(_controlled(r) == _controlled(best) for r in results), ""
    if rivals > 1:
        runs = "runs" if rivals == len(results) else "controlled runs"
        among = f"in the best paid of {rivals} {runs} ({label(best, results)}), "
    elif len(results) > 1:
        among = f"in the controlled run ({label(best, results)}), "
    sentence = f"On {_listed(_inputs(best))}, {among}{fleet} would have {_outcome(best)}."
    if slow := best.figures.get("too_slow_for"):
        sentence += (
            f" But its devices are too slow to pass the tests of {_listed(slow)}, so a real one"
            " like it would not be allowed to earn that pay."
        )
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


def details(result: Result) -> str:
    """What each gain is made of, and how the sites fared. It may be empty."""
    parts = (_parts(result, gain) for gain in _gains(result))
    return " ".join([*parts, *_timer(result), *_sites(result)])


def _inputs(result: Result) -> list[str]:
    """Those that are made up, and the tariffs."""
    inputs = [] if result.case.signal else ["a generated signal"]
    if not result.case.prices:
        inputs.append("built-in prices")
    elif any(block.on_built_in_prices for block in result.blocks):
        inputs.append("partly built-in prices")
    names = result.figures["tariffs"]
    own = [f"the tariff {name}" for name in names if name not in _TARIFFS]
    inputs += [words for name, words in _TARIFFS.items() if name in names]
    return inputs + (own if len(own) <= _MOST_NAMED else [f"{len(own):,} tariffs"])


def _listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))


def _controlled(result: Result) -> bool:
    return strategy_named(result.case.strategy).defers


def _outcome(result: Result) -> str:
    summary = result.figures
    if not _controlled(result):
        net_money, timed = summary["net_money_per_day"], "gain" in _gains(result)
        how = "by charging on off-peak timers" if timed else "by charging on arrival"
        money = (
            f"{'earned' if net_money > 0 else 'paid'} {_size(net_money, result)} a day"
            f" {how if result.has_vehicles else 'with its batteries at rest'}, which is what other"
            " strategies are judged against"
        )
        if _gains(result):
            money += f", and {_gain(result)}"
        if not timed:
            return money
    elif not summary["offered_mwh_per_day"]:
        how = "by timing its charging alone " * result.has_vehicles
        money = f"sold no regulation, and {how}{_gain(result)}"
    elif (share := summary["available_share"]) is not None:
        money = f"{_gain(result)}, with all that was sold available in {share:.1%} of its hours"
    elif summary["score"] is None:
        money = f"{_gain(result)}, with no block scored"
    else:
        money = f"{_gain(result)}, at a score of {_score(result)}"
    return f"{money}; {_drivers(result)}" if result.has_vehicles else money


def _gains(result: Result) -> list[str]:
    """All but one over itself."""
    gains = list(result.gains)
    if _controlled(result):
        return gains
    return gains[1:] if strategy_named(result.case.strategy).on_timers else gains[:-1]


def _gain(result: Result) -> str:
    def over(gain: str) -> str:
        money = result.figures[f"{gain}_money_per_day"]
        if not round(money, 2):
            return f"gained nothing over {yardsticks[gain]}"
        verb, than = ("gained", "over") if money > 0 else ("lost", "against")
        return f"{verb} {_size(money, result)} a day {than} {yardsticks[gain]}"

    yardsticks = {gain: result.gains[gain] for gain in _gains(result)}
    if "constant_net_money_per_day" in result.figures and result.case.strategy != "constant":
        name = result.market.products[0].name.upper()
        yardsticks = {"gain_over_constant": f"a constant {name} bid"} | yardsticks
    return " and ".join(map(over, yardsticks))


def _parts(result: Result, gain: str) -> str:
    saved, spared, pay, wear = (
        round(result.figures[f"{name}_money_per_day"], 2)
        for name in (f"{gain}_on_bills", f"{gain}_on_undelivered", "regulation", "wear")
    )
    bills = f"{_size(saved, result)} a day {'lower' if saved > 0 else 'higher'}"
    owed = f"{_size(spared, result)} {'less' if spared > 0 else 'more'}"
    parts = [
        f"bills were {bills if saved else 'the same'}",
        *[f"undelivered energy counted for {owed}"] * bool(spared),
        f"regulation {'cost' if pay < 0 else 'paid'} {_size(pay, result) if pay else 'nothing'}",
        *[f"wear cost {_size(wear, result)}"] * bool(wear),
    ]
    sentence = f"Against {result.gains[gain]}, {_listed(parts)}"
    if not round(yearly := driver_year_money(result, gain) or 0, 2):
        return f"{sentence}."
    kind = "gain" if yearly > 0 else "loss"
    return f"{sentence}: a {kind} of {_size(yearly, result)} a year for each driver."


def _timer(result: Result) -> Iterator[str]:
    if "gain_over_timer" in _gains(result) and result.figures["timer_left_short"]:
        yield f"On timers, {_drivers(result, 'timer_')}."


def _sites(result: Result) -> Iterator[str]:
    summary = result.figures
    if "peak_kw" in summary:
        yield (
            f"The highest peak at a site was {summary['peak_kw']:,.1f} kW, against"
            f" {summary['on_arrival_peak_kw']:,.1f} kW with {result.gains['gain']}, and demand"
            f" charges came to {_size(summary['demand_money_per_day'], result)} a day."
        )
    if more := summary["sites_paying_more"]:
        yield (
            f"{more:,} site{'s' * (more > 1)} paid more for the same energy than with"
            f" {result.gains['gain']}."
        )
    if overloads := summary["site_overloads"]:
        longest_s = summary.get("longest_overload_s")
        yield (
            f"A site went over its limit {f'{overloads:,} times' if overloads > 1 else 'once'}"
            f"{f', for {longest_s:,.0f} s at the longest' if longest_s else ''}."
        )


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


def _drivers(result: Result, whose: str = "") -> str:
    stays, short = result.figures["departures"], result.figures[f"{whose}left_short"]
    share = result.figures[f"{whose}undelivered_share"]
    if not stays:
        return "no driver's stay ended in the run"
    lost = "under 0.01%" if share < 1e-4 else f"{share:.2%}"
    return (
        f"{f'{short:,}' if short else 'none'} of {stays:,} stay{'s' * (stays > 1)} ended over"
        f" {SHORT_KWH:g} kWh short, and {lost if share else 'none'} of the drivers' energy went"
        " undelivered"
    )
