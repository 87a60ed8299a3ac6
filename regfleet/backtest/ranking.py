"""Runs side by side: what tells them apart, what each broke, and which is the best."""

from collections.abc import Iterator, Sequence

from regfleet.backtest.case import Case
from regfleet.backtest.caveats import over_risk, percent
from regfleet.backtest.runner import Result
from regfleet.controllers.bidding.strategies import strategy_named

# The settings of a case that may do nothing, as a report calls them.
_SETTINGS = {
    "epsilon": "ε",
    "driver_risk": "The drivers' risk",
    "availability": "The stated availability",
    "score_floor": "The score floor",
}


def varies(results: Sequence[Result], setting: str) -> bool:
    return len({getattr(result.case, setting) for result in results}) > 1


def uses(result: Result, setting: str) -> bool:
    strategy, reserves = strategy_named(result.case.strategy), bool(result.market.frequency)
    return {
        "epsilon": strategy.uses_epsilon and strategy.sells_capacity and not reserves,
        "driver_risk": result.has_vehicles,
        "availability": reserves,
        "score_floor": not reserves,
    }[setting]


def label(result: Result, among: Sequence[Result] = ()) -> str:
    """The strategy, with the settings that tell it from the others."""
    case, parts = result.case, [result.case.strategy]
    swept = varies(among, "driver_risk")
    if varies(among, "epsilon") or (uses(result, "epsilon") and not swept):
        parts.append(f"ε {case.epsilon:g}")
    if swept:
        parts.append(f"risk {percent(case.driver_risk)}")
    if varies(among, "availability"):
        parts.append(f"stated {percent(case.availability)}")
    return ", ".join(parts)


def controlled(result: Result) -> bool:
    return strategy_named(result.case.strategy).defers


def promises(result: Result) -> dict[str, bool]:
    """Whether it kept each. One that sold nothing broke none to the market."""
    case, summary = result.case, result.figures
    if result.market.frequency:
        name, got, least = "the stated availability", summary["available_share"], case.availability
    else:
        name, got, least = "the score", summary["score"], case.score_floor
    kept = {name: got is None or got >= least}
    if result.has_vehicles:
        kept["the drivers' risk"] = not over_risk(case, summary)
    return kept


def broken(result: Result) -> list[str]:
    return [name for name, kept in promises(result).items() if not kept]


def best_of(results: Sequence[Result]) -> Result:
    """The best paid that kept its promises, if any did. A yardstick only if there is no other."""
    return max(
        results, key=lambda r: (controlled(r), not broken(r), r.figures["gain_money_per_day"])
    )


def without_effect(results: Sequence[Result]) -> Iterator[str]:
    """A sentence on each setting that changed nothing, and on runs that came to the same."""
    idle = [name for name in _SETTINGS if not any(uses(result, name) for result in results)]
    for name in idle:
        if any(getattr(result.case, name) != getattr(Case, name) for result in results):
            yield f"{_SETTINGS[name]} changed nothing: it has no part in this kind of run."
    if any(varies(results, name) for name in idle):
        return
    alike: dict[str, list[str]] = {}
    for result in results:
        figures = [
            f"{value:z.6f}"
            for key, value in result.figures.items()
            if key not in _SETTINGS and isinstance(value, int | float)
        ]
        alike.setdefault(" ".join(figures), []).append(label(result, results))
    varied = [words for name, words in _SETTINGS.items() if varies(results, name)]
    if len(alike) == 1 and varied:
        yield f"{varied[0]} changed nothing: all {len(results)} runs came to the same."
    else:
        same = (runs for runs in alike.values() if len(runs) > 1)
        yield from (f"These runs came to the same: {'; '.join(runs)}." for runs in same)
