"""What a backtest comes to, in plain words."""

from collections.abc import Iterator, Sequence

from regfleet.backtest.amounts import digits_of, gain_parts
from regfleet.backtest.caveats import over_risk, percent
from regfleet.backtest.ranking import best_of, broken, controlled, label, promises
from regfleet.backtest.runner import Result
from regfleet.backtest.tables import driver_year_money, short_drivers, yardsticks
from regfleet.controllers.bidding.strategies import strategy_named
from regfleet.models.fleet.drivers.stays import SHORT_KWH
from regfleet.models.market.currency import amount

_TARIFFS = {"built-in": "a built-in tariff", "wholesale": "wholesale energy"}
_MOST_NAMED = 3  # tariffs
_MOST_WORSE_OFF = 5  # drivers or sites that are named


def answer(results: Sequence[Result]) -> str:
    """One sentence on the `best_of` them; and one more if a run that broke a promise paid more."""
    best = best_of(results)
    fleet = "this fleet" if best.case.sessions or best.site_batteries else "this simulated fleet"
    rivals = [result for result in results if controlled(result) == controlled(best)]
    promised = list(promises(best))
    if best.has_vehicles and not any(result.figures["offered_mwh_per_day"] for result in results):
        del promised[0]  # the one to the market
    kept, name, opening, among = " and ".join(promised), label(best, results), "", ""
    runs = "runs" if len(rivals) == len(results) else "controlled runs"
    if len(rivals) > 1 and broken(best):
        opening = f"None of the {len(rivals)} {runs} kept {kept}. "
        among = f"in the best paid ({name}), "
    elif len(rivals) > 1:
        among = f"in the best run that kept {kept} ({name}), "
    elif len(results) > 1:
        among = f"in the controlled run ({name}), "
    sentence = f"{opening}On {_listed(_inputs(best))}, {among}{fleet} would have {_outcome(best)}."
    richest = max(rivals, key=lambda result: result.figures["gain_money_per_day"])
    if (
        not broken(richest)
        or richest.figures["gain_money_per_day"] == best.figures["gain_money_per_day"]
    ):
        return sentence
    return (
        f"{sentence} The best paid ({label(richest, results)}) would have {_gain(richest)}, but"
        f" broke {' and '.join(broken(richest))}."
    )


def too_slow(results: Sequence[Result]) -> str:
    """The warning that goes with the `answer`. It may be empty."""
    best = best_of(results)
    others = [name for result in results for name in result.figures.get("too_slow_for", ())]
    if not (slow := best.figures.get("too_slow_for") or list(dict.fromkeys(others))):
        return ""
    pay = "that pay" if best.figures["too_slow_for"] else "the pay of the runs that sold it"
    return (
        f"These devices are too slow to pass the tests of {_listed(slow)}, so a real fleet like"
        f" this would not be allowed to earn {pay}."
    )


def details(result: Result) -> list[str]:
    """Sentences on what each gain is made of, and on who was the worse for it."""
    parts = (_parts(result, gain) for gain in _gains(result))
    return [*parts, *_short(result), *_timer(result), *_sites(result)]


def _inputs(result: Result) -> list[str]:
    """Those that are made up, and the tariffs."""
    signal = "frequency" if result.market.frequency else "signal"
    inputs = [] if result.case.signal else [f"a generated {signal}"]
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


def _outcome(result: Result) -> str:
    summary = result.figures
    if not controlled(result):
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
        money = f"sold no {_sold(result)}, and {how}{_gain(result)}"
    elif (share := summary["available_share"]) is not None:
        money = f"{_gain(result)}, with all that was sold available in {share:.1%} of its hours"
        if share < result.case.availability:
            money += f", which is under the stated {percent(result.case.availability)}"
    elif summary["score"] is None:
        money = f"{_gain(result)}, with no block scored"
    else:
        money = f"{_gain(result)}, at a score of {_score(result)}"
    if not result.has_vehicles:
        return money
    over = f", which is over the risk of {percent(result.case.driver_risk)}"
    return f"{money}; {_drivers(result)}{over * over_risk(result.case, summary)}"


def _gains(result: Result) -> list[str]:
    """All but one over itself."""
    gains = list(result.gains)
    if controlled(result):
        return gains
    return gains[1:] if strategy_named(result.case.strategy).on_timers else gains[:-1]


def _gain(result: Result) -> str:
    def over(gain: str) -> str:
        money = result.figures[f"{gain}_money_per_day"]
        if not round(money, 2):
            return f"gained nothing over {names[gain]}"
        verb, than = ("gained", "over") if money > 0 else ("lost", "against")
        return f"{verb} {_size(money, result)} a day {than} {names[gain]}"

    names, gains = yardsticks(result), _gains(result)
    if "gain_over_constant" in names and result.case.strategy != "constant":
        gains.insert(0, "gain_over_constant")
    return " and ".join(map(over, gains))


def _parts(result: Result, gain: str) -> str:
    part = gain_parts(result, gain, digits_of([result]))
    saved, spared, pay, wear = (part[name] for name in ("bills", "undelivered", "pay", "wear"))
    bills = f"{_size(saved, result)} a day {'lower' if saved > 0 else 'higher'}"
    owed = f"{_size(spared, result)} {'less' if spared > 0 else 'more'}"
    paid = f"{'cost' if pay < 0 else 'paid'} {_size(pay, result) if pay else 'nothing'}"
    parts = [
        f"bills were {bills if saved else 'the same'}",
        *[f"undelivered energy counted for {owed}"] * bool(spared),
        f"{_sold(result)} {paid}",
        *[f"wear cost {_size(wear, result)}{' less' * (wear > 0)}"] * bool(wear),
    ]
    sentence = f"Against {result.gains[gain]}, {_listed(parts)}"
    if not round(yearly := driver_year_money(result, gain) or 0, 2):
        return f"{sentence}."
    size = amount(abs(yearly), result.market.currency, 2 if abs(yearly) < 10 else 0)
    drivers = result.figures["drivers"]
    whom = f"each of {drivers:,} drivers" if drivers > 1 else "the driver"
    return f"{sentence}: a {'gain' if yearly > 0 else 'loss'} of {size} a year for {whom}."


def _sold(result: Result) -> str:
    return "reserves" if result.market.frequency else "regulation"


def _some(names: Sequence[str], count: int) -> str:
    more = count - len(names)
    return _listed([*names, *[f"{more:,} more"] * (more > 0)])


def _short(result: Result) -> Iterator[str]:
    if drivers := short_drivers(result):
        names = [
            f"{name} ({kwh:,.1f} kWh{f' in {stays} stays' * (stays > 1)})"
            for name, stays, kwh in drivers[:_MOST_WORSE_OFF]
        ]
        yield f"Left short: {_some(names, len(drivers))}."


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
        names = [
            f"{name} ({amount(own - due, result.market.currency)} more)"
            for name, own, due in result.paying_more[:_MOST_WORSE_OFF]
        ]
        yield (
            f"{more:,} site{'s' * (more > 1)} paid more for the same energy than with"
            f" {result.gains['gain']}: {_some(names, more)}."
        )
    if overloads := summary["site_overloads"]:
        longest_s = summary.get("longest_overload_s")
        yield (
            f"A site went over its limit {f'{overloads:,} times' if overloads > 1 else 'once'}"
            f"{f', for {longest_s:,.0f} s at the longest' if longest_s else ''}."
        )


def _size(money: float, result: Result) -> str:
    return amount(abs(money), result.market.currency, digits_of([result]))


def _score(result: Result) -> str:
    score, floor = result.figures["score"], result.case.score_floor
    if score >= floor:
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
