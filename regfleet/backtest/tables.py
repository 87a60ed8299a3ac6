"""Results as rows: for the terminal, the report and CSV."""

import csv
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from regfleet.backtest.runner import Result
from regfleet.backtest.time_axis import moment
from regfleet.controllers.bidding.strategies import strategy_named
from regfleet.models.fleet.drivers.stays import SHORT_KWH
from regfleet.models.market.credits import combined
from regfleet.models.market.currency import public, symbol
from regfleet.models.market.settlement import CONSTRAINTS, Settled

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
    "regulation_money_per_day": ("Regulation pay, {} a day", ",.0f"),
    "energy_money_per_day": ("Energy cost, {} a day", ",.0f"),
    "demand_money_per_day": ("  of which demand charges", ",.0f"),
    "wear_money_per_day": ("Wear, {} a day", ",.0f"),
    "net_money_per_day": ("Net, {} a day", ",.0f"),
    "timer_net_money_per_day": ("Net on timers, {} a day", ",.0f"),
    "constant_net_money_per_day": ("Net of a constant bid, {} a day", ",.0f"),
    "on_arrival_net_money_per_day": ("Net {idle}, {} a day", ",.0f"),
    "hindsight_money_per_day": ("Hindsight, {} a day", ",.0f"),
    "charged_mwh_per_day": ("Charged, MWh a day", ",.1f"),
    "drivers": ("Drivers", ",d"),
    "departures": ("Departures", ",d"),
    "commands_per_device_hour": ("Commands a device-hour", ".1f"),
    "fallbacks": ("Fallback offers", ",d"),
}
_MEANS = ("baseline_kw", "up_kw", "down_kw", "rated_kw", "score", "ticks", "awarded_ticks")
_BY_PRODUCT = ("offered_mwh_per_day", "available_share", "score")
_RESERVE_COLUMNS = ("bid_kw", "sold_kw", "price", "available")
_WORST_STAYS = 10
_CENTS_BELOW = 100  # a day, as for a few homes
_MONEY = ("regulation_money", "energy_money", "wear_money", "net_money")


def label(result: Result, among: Sequence[Result] = ()) -> str:
    """The strategy, with the settings that tell it from the others."""
    case = result.case
    uses_epsilon = strategy_named(case.strategy).uses_epsilon and not result.market.frequency
    epsilon = f", ε {case.epsilon:g}" if uses_epsilon else ""
    varied = any(other.case.driver_risk != case.driver_risk for other in among)
    return case.strategy + epsilon + (f", risk {100 * case.driver_risk:g}%" if varied else "")


def notes(results: Sequence[Result]) -> list[str]:
    """Each warning once, with the runs that it is about unless that is all of them."""
    about: dict[str, list[str]] = {}
    for result in results:
        for warning in dict.fromkeys(result.figures["warnings"]):
            about.setdefault(warning, []).append(label(result, results))
    return [
        warning if len(runs) == len(results) else f"{'; '.join(runs)}: {warning}"
        for warning, runs in about.items()
    ]


def driver_year_money(result: Result, gain: str) -> float | None:
    """One of its `gains`, for a driver and a year."""
    money, drivers = result.figures[f"{gain}_money_per_day"], result.figures["drivers"]
    return money * 365 / drivers if drivers and money is not None else None


def summary_rows(results: Sequence[Result]) -> list[list[str]]:
    """A heading with a column for each run, then a row for each figure that any of them has."""
    rows = [["Strategy", *(label(result, results) for result in results)]]
    idle = "if charged on arrival" if results[0].has_vehicles else "at rest"
    for heading, spec, values in _figures(results):
        if any(value is not None for value in values):
            cells = (
                "-" if v is None else format(v, spec if "d" in spec else f"z{spec}") for v in values
            )
            rows.append([heading.format(symbol(results[0].market.currency), idle=idle), *cells])
    return rows


def _figures(results: Sequence[Result]) -> Iterator[tuple[str, str, list[float | None]]]:
    def each(key: str) -> list[Any]:
        return [result.figures.get(key) for result in results]

    sizes = each("energy_money_per_day") + each("regulation_money_per_day")
    money = ",.2f" if max(map(abs, sizes)) < _CENTS_BELOW else ",.0f"
    yield "Gain over a constant bid, {} a day", money, each("gain_over_constant_money_per_day")
    for gain, over in results[0].gains.items():
        yield f"Gain over {over}, {{}} a day", money, each(f"{gain}_money_per_day")
        yield "  on bills", money, each(f"{gain}_on_bills_money_per_day")
        if any(round(spared, 2) for spared in each(f"{gain}_on_undelivered_money_per_day")):
            yield "  on undelivered energy", money, each(f"{gain}_on_undelivered_money_per_day")
        yield "  from regulation pay", money, each("regulation_money_per_day")
        if round(max(each("wear_money_per_day")), 2):
            yield "  from wear", money, [-wear for wear in each("wear_money_per_day")]
        yield (
            "  in all, {} a year for each driver",
            ",.0f",
            [driver_year_money(r, gain) for r in results],
        )
    for key, (heading, spec) in _SUMMARY.items():
        if key.startswith("timer_") and "gain_over_timer" not in results[0].gains:
            continue
        if key == "violation_ratio" and results[0].market.frequency:
            continue
        if key != "site_overloads" or any(each(key)) or None not in each("longest_overload_s"):
            yield heading, money if "_money" in key else spec, each(key)
        if key in _BY_PRODUCT and not results[0].market.symmetric:
            for name in results[0].figures["products"]:
                yield f"  {name}", spec, [of.get(name, {}).get(key) for of in each("products")]


def daily_rows(result: Result) -> list[list[str]]:
    """A heading, then the accounts of each local day, and of the energy that was left."""
    days: dict[str, list[float]] = {}
    for block in result.blocks:
        sums = days.setdefault(result.market.day_of(block.start).isoformat(), [0.0] * len(_MONEY))
        sums[:] = [total + getattr(block, name) for total, name in zip(sums, _MONEY, strict=True)]
    drained_money = result.figures["drained_money"]
    days["Charging still to do"] = [0, drained_money, 0, -drained_money]
    days["Total"] = [sum(column) for column in zip(*days.values(), strict=True)]
    sign = symbol(result.market.currency)
    heading = [
        "Day",
        *(f"{name}, {sign}" for name in ("Regulation pay", "Energy cost", "Wear", "Net")),
    ]
    return [heading, *([day, *(f"{sum_:,.2f}" for sum_ in sums)] for day, sums in days.items())]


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
    worst = np.argsort(-stays["lack_kwh"], kind="stable")[:_WORST_STAYS]
    return [
        ["Plugged in", "Left", "Due, kWh", "Got, kWh", "Short, kWh"],
        *(
            [
                *(moment(stays[name][row], result.market) for name in ("arrival", "departure")),
                *(_kwh(stays[n][row]) for n in ("on_arrival_kwh", "delivered_kwh", "lack_kwh")),
            ]
            for row in worst[stays["lack_kwh"][worst] > SHORT_KWH]
        ),
    ]


def _kwh(energy_kwh: float) -> str:
    return f"{energy_kwh:z,.1f}"


def _reserve_cells(block: Settled, name: str) -> tuple[float | None, ...]:
    bid_kw = sum(step.kw for p in block.positions if p.product == name for step in p.bids)
    if not (own := [credit for credit in block.credits if credit.product == name]):
        return bid_kw, 0.0, None, None
    sold = combined(own, block.start, block.end)
    return bid_kw, sold.kw, sold.price, sold.score


def write_csv(results: Result | Sequence[Result], path: str | Path) -> None:
    """A row for each market interval of each run."""
    results = [results] if isinstance(results, Result) else results
    currency = results[0].market.currency if results else "USD"
    reserves = [p.name for result in results[:1] for p in result.market.products if p.reserve]
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        out = csv.writer(file)
        violations = (f"{name}_violations" for name in CONSTRAINTS)
        out.writerow(
            [
                "strategy",
                "epsilon",
                "start",
                "end",
                *_MEANS,
                *violations,
                "mileage",
                "energy_kwh",
                *(public(name, currency) for name in _MONEY),
                "estimated",
                "driver_risk",
                *(f"{n.replace('-', '_')}_{part}" for n in reserves for part in _RESERVE_COLUMNS),
            ]
        )
        for result in results:
            for block in result.blocks:
                values = [
                    result.case.strategy,
                    result.case.epsilon,
                    *(
                        datetime.fromtimestamp(ts, UTC).isoformat()
                        for ts in (block.start, block.end)
                    ),
                    *(getattr(block, name) for name in _MEANS),
                    *(block.violations[name] for name in CONSTRAINTS),
                    block.signal.mileage,
                    sum(period.energy_kwh for period in block.periods),
                    *(getattr(block, name) for name in _MONEY),
                    block.estimated,
                    result.case.driver_risk,
                    *(cell for name in reserves for cell in _reserve_cells(block, name)),
                ]
                out.writerow([round(v, 6) if isinstance(v, float) else v for v in values])
