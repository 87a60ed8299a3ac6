"""Results as rows: for the terminal and the report."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from regfleet.backtest.amounts import digits_of, energy_cost, gain_parts
from regfleet.backtest.ranking import best_of, broken, controlled, label, promises
from regfleet.backtest.runner import Result
from regfleet.backtest.time_axis import moment
from regfleet.models.fleet.drivers.stays import SHORT_KWH
from regfleet.models.market.currency import symbol

_SUMMARY = {
    "left_short": ("Stays left short", ",d"),
    "timer_left_short": ("  on timers", ",d"),
    "undelivered_share": ("Energy undelivered", ".2%"),
    "timer_undelivered_share": ("  on timers", ".2%"),
    "sites_paying_more": ("Sites paying more than {idle}", ",d"),
    "peak_kw": ("Highest peak at a site, kW", ",.1f"),
    "on_arrival_peak_kw": ("  {idle}", ",.1f"),
    "site_overloads": ("Site overloads", ",d"),
    "longest_overload_s": ("Longest overload, s", ",.0f"),
    "bid_mwh_per_day": ("Capacity bid, MWh a day", ",.1f"),
    "offered_mwh_per_day": ("Capacity sold, MWh a day", ",.1f"),
    "available_share": ("Sold hours fully available", ".1%"),
    "score": ("Score", ".3f"),
    "mean_score": ("Plain mean score", ".3f"),
    "fixed_latency_score": ("Score at a fixed 10 s latency", ".3f"),
    "violation_ratio": ("Violation ratio", ".3f"),
    "regulation_money_per_day": ("{Sold} pay, {} a day", ",.0f"),
    "energy_money_per_day": ("Energy cost, {} a day", ",.0f"),
    "demand_money_per_day": ("  of which demand charges", ",.0f"),
    "wear_money_per_day": ("Wear, {} a day", ",.0f"),
    "net_money_per_day": ("Net, {} a day", ",.0f"),
    "timer_net_money_per_day": ("Net on timers, {} a day", ",.0f"),
    "on_arrival_net_money_per_day": ("Net {idle}, {} a day", ",.0f"),
    "hindsight_money_per_day": ("Hindsight, {} a day", ",.0f"),
    "charged_mwh_per_day": ("Charged, MWh a day", ",.1f"),
    "drivers": ("Drivers", ",d"),
    "departures": ("Departures", ",d"),
    "commands_per_device_hour": ("Commands a device-hour", ".1f"),
    "fallbacks": ("Fallback offers", ",d"),
}
_BY_PRODUCT = ("offered_mwh_per_day", "available_share", "score")
_OF_DRIVERS = ("left_short", "undelivered_share", "drivers", "departures")
_PARTS = {
    "bills": "  on bills",
    "undelivered": "  on undelivered energy",
    "pay": "  from {sold} pay",
    "wear": "  from wear",
}
_UNNAMED = "(no name)"
_MOST_ROWS = 10  # of stays, drivers or sites
_MONEY = ("regulation_money", "energy_money", "wear_money", "net_money")


def notes(results: Sequence[Result], *, on_files: bool) -> list[str]:
    """Each warning of a kind once, with the runs that it is about unless that is all of them."""
    about: dict[str, list[str]] = {}
    for result in results:
        for warning in dict.fromkeys(result.figures["warnings"]):
            if (warning in result.file_notes) == on_files:
                about.setdefault(warning, []).append(label(result, results))
    return [
        warning if len(runs) == len(results) else f"{'; '.join(runs)}: {warning}"
        for warning, runs in about.items()
    ]


def sold_word(result: Result) -> str:
    return "reserve" if result.market.frequency else "regulation"


def driver_year_money(result: Result, gain: str) -> float | None:
    """One of its `gains`, for a driver and a year."""
    money, drivers = result.figures[f"{gain}_money_per_day"], result.figures["drivers"]
    return money * 365 / drivers if drivers and money is not None else None


def verdict_rows(results: Sequence[Result]) -> list[list[str]]:
    """A heading, then each run with its gains and what it broke, the best first."""
    best, digits, sign = best_of(results), digits_of(results), symbol(results[0].market.currency)
    gains = yardsticks(best)
    rows = [["Run", "Verdict", *(f"Gain over {over}, {sign} a day" for over in gains.values())]]
    for result in sorted(results, key=lambda r: (r is not best, -r.figures["gain_money_per_day"])):
        marks = ["best"] * (result is best and not broken(best))
        marks += ["a yardstick"] * (not controlled(result))
        marks += [f"broke {' and '.join(broken(result))}"] * bool(broken(result))
        if slow := result.figures.get("too_slow_for"):
            marks.append(f"too slow for {', '.join(slow)}")
        if controlled(result) and not result.figures["offered_mwh_per_day"]:
            marks.append("sold nothing")
        money = (f"{result.figures[f'{gain}_money_per_day']:z,.{digits}f}" for gain in gains)
        rows.append([label(result, results), "; ".join(marks) or "broke nothing", *money])
    return rows


def yardsticks(result: Result) -> dict[str, str]:
    """Its `gains`, after any over a constant bid."""
    if "constant_net_money_per_day" not in result.figures:
        return result.gains
    name = result.market.products[0].name.upper()
    return {"gain_over_constant": f"a constant {name} bid"} | result.gains


def summary_rows(results: Sequence[Result]) -> list[list[str]]:
    """A heading with a column for each run, then a row for each figure that any of them has."""
    first = results[0]
    rows = [["Strategy", *(label(result, results) for result in results)]]
    if len(results) > 1:
        for name in promises(first):
            rows.append([f"Kept {name}", *("yes" if promises(r)[name] else "NO" for r in results)])
    for name in first.figures["products"]:
        if any(slow := [name in result.figures.get("too_slow_for", ()) for result in results]):
            rows.append([f"Too slow for the {name} sold", *("YES" if s else "-" for s in slow)])
    idle = "if charged on arrival" if first.has_vehicles else "at rest"
    words = {"idle": idle, "sold": sold_word(first), "Sold": sold_word(first).title()}
    for heading, spec, values in _figures(results):
        if any(value is not None for value in values):
            cells = (
                "-" if v is None else format(v, spec if "d" in spec else f"z{spec}") for v in values
            )
            rows.append([heading.format(symbol(first.market.currency), **words), *cells])
    return rows


def _figures(results: Sequence[Result]) -> Iterator[tuple[str, str, Sequence[float | None]]]:
    def each(key: str) -> list[Any]:
        return [summary.get(key) for summary in summaries]

    first, digits = results[0], digits_of(results)
    summaries = [r.figures | {"energy_money_per_day": energy_cost(r, digits)} for r in results]
    money = f",.{digits}f"
    for gain, over in yardsticks(first).items():
        yield f"Gain over {over}, {{}} a day", money, each(f"{gain}_money_per_day")
        if gain not in first.gains:
            nets = np.round([each("net_money_per_day"), each(f"{gain}_money_per_day")], digits)
            yield "  the net", money, nets[0].tolist()
            yield "  less that bid's net", money, (nets[1] - nets[0]).tolist()
            continue
        parts = [gain_parts(result, gain, digits) for result in results]
        for part, heading in _PARTS.items():
            if any(values := [own[part] for own in parts]) or part in ("bills", "pay"):
                yield heading, money, values
        yearly = [driver_year_money(result, gain) for result in results]
        yield "  in all, {} a year for each driver", ",.0f", yearly
    for key, (heading, spec) in _SUMMARY.items():
        if (
            (key.startswith("timer_") and "gain_over_timer" not in first.gains)
            or (key == "violation_ratio" and first.market.frequency)
            or (key in _OF_DRIVERS and not first.has_vehicles)
        ):
            continue
        if "_mwh_" in key and any(0 < (mwh or 0) < 1 for mwh in each(key)):
            spec = ",.3f"  # a few homes move some kWh
        if key != "site_overloads" or any(each(key)) or None not in each("longest_overload_s"):
            yield heading, money if "_money" in key else spec, each(key)
        if key in _BY_PRODUCT and not first.market.symmetric:
            for name in first.figures["products"]:
                yield f"  {name}", spec, [of.get(name, {}).get(key) for of in each("products")]


def daily_rows(result: Result) -> list[list[str]]:
    """A heading, then the accounts of each local day, and of the energy that was left."""
    days: dict[str, list[float]] = {}
    for block in result.blocks:
        sums = days.setdefault(result.market.day_of(block.start).isoformat(), [0.0] * len(_MONEY))
        sums[:] = [total + getattr(block, name) for total, name in zip(sums, _MONEY, strict=True)]
    drained_money = result.figures["drained_money"]
    days["Charging still to do"] = [0, drained_money, 0, -drained_money]
    # The running totals are what is rounded, so that the cents add up, down and across.
    running = np.cumsum([[0.0] * len(_MONEY), *days.values()], axis=0).round(2)
    running[:, 1] = running[:, 0] - running[:, 2] - running[:, 3]
    days = dict(zip(days, np.diff(running, axis=0).tolist(), strict=True))
    days["Total"] = running[-1].tolist()
    sign, pay = symbol(result.market.currency), f"{sold_word(result).title()} pay"
    heading = ["Day", *(f"{name}, {sign}" for name in (pay, "Energy cost", "Wear", "Net"))]
    return [heading, *([day, *(f"{sum_:z,.2f}" for sum_ in sums)] for day, sums in days.items())]


def drivers_daily_rows(result: Result) -> list[list[str]]:
    """A heading, then the stays that ended on each local day."""
    days = sorted({result.market.day_of(block.start) for block in result.blocks})
    starts = [result.market.instant(day) for day in days]
    # One that ends on the stroke of the last midnight belongs to the last day.
    ended_on = np.searchsorted(starts, result.stays["departure"], side="right") - 1
    rows = [["Day", "Stays ended", "Left short", "Undelivered, kWh", "Worst, kWh"]]
    for number, day in enumerate(days):
        lack_kwh = result.stays["lack_kwh"][ended_on == number]
        counts = len(lack_kwh), (lack_kwh > SHORT_KWH).sum()
        energies = lack_kwh.sum(), lack_kwh.max(initial=0)
        rows.append([day.isoformat(), *map("{:,}".format, counts), *map(_kwh, energies)])
    return rows


def worst_stay_rows(result: Result) -> list[list[str]]:
    """A heading, then the short stays that lacked most."""
    stays = result.stays
    worst = np.argsort(-stays["lack_kwh"], kind="stable")[:_MOST_ROWS]
    sited = ["site"] * any(stays["site"][worst])
    energies = "lack_kwh", "on_arrival_kwh", "delivered_kwh"
    heading = ["Short, kWh", "Due, kWh", "Got, kWh", "Plugged in", "Left"]
    return [
        ["Driver", *heading, *map(str.title, sited)],
        *(
            [
                stays["driver"][row] or _UNNAMED,
                *(_kwh(stays[name][row]) for name in energies),
                *(moment(stays[name][row], result.market) for name in ("arrival", "departure")),
                *(stays[name][row] for name in sited),
            ]
            for row in worst[stays["lack_kwh"][worst] > SHORT_KWH]
        ),
    ]


def short_drivers(result: Result) -> list[tuple[str, int, float]]:
    """Each with the number of short stays and all that those lacked, from the worst off."""
    short, found = result.stays["lack_kwh"] > SHORT_KWH, dict[str, list[float]]()
    for name, kwh in zip(
        result.stays["driver"][short], result.stays["lack_kwh"][short], strict=True
    ):
        found.setdefault(name or _UNNAMED, []).append(float(kwh))
    return sorted(((name, len(own), sum(own)) for name, own in found.items()), key=lambda d: -d[2])


def paying_more_rows(result: Result) -> list[list[str]]:
    """A heading, then the sites that paid most over charging on arrival, in the whole run."""
    sign, rows = symbol(result.market.currency), []
    for name, own, due in result.paying_more[:_MOST_ROWS]:
        rows.append([name, *(f"{money:z,.2f}" for money in (own - due, own, due))])
    idle = "On arrival" if result.has_vehicles else "At rest"
    return [["Site or driver", *(f"{name}, {sign}" for name in ("More", "Bill", idle))], *rows]


def _kwh(energy_kwh: float) -> str:
    return f"{energy_kwh:z,.1f}"
