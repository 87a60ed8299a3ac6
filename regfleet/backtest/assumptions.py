"""What a report is, what its runs assumed, and what its words mean."""

from collections.abc import Sequence
from pathlib import Path

from regfleet.backtest.case import File
from regfleet.backtest.caveats import percent
from regfleet.backtest.ranking import uses, varies
from regfleet.backtest.runner import Result
from regfleet.gateways.sim.behaviour import DeviceClass
from regfleet.gateways.sim.population import BATTERY_KW, BATTERY_KWH
from regfleet.models.market.currency import symbol
from regfleet.readers.tables.text import printable

_TOLD = {
    "all": "every departure and need",
    "stated": "only what drivers stated, if anything",
    "hurry": "only to charge at once where a timer would not finish",
    "nothing": "no departure and no need",
}
_TARIFFS = {"built-in": "a made-up household one", "wholesale": "none, so wholesale prices"}
_MOST_TARIFFS = 5
STRATEGY_MEANINGS = {
    "empirical": "bids for the most expected profit, from what it has seen of fleet and market",
    "chance": "the published method: bids so that each limit holds but for a chance of ε",
    "robust": "bids as if the worst will happen",
    "deterministic": "bids as if all that is uncertain will be average",
    "ignore-efficiency": "as chance, but bids as if charging lost nothing",
    "no-regulation": "sells nothing, and only times the charging",
    "on-arrival": "no control: vehicles charge at once, and batteries rest",
    "timer": "a vehicle waits for its tariff's cheapest period, unless it would then not finish",
    "constant": "always sells as much of the first reserve as the batteries can hold, at any price",
}


def purpose(results: Sequence[Result]) -> str:
    result = results[0]
    days = "one day" if result.case.days == 1 else f"{result.case.days:,} days"
    sold = "frequency reserves" if result.market.frequency else "frequency regulation"
    runs = f", in {len(results)} runs that differ in one setting" * (len(results) > 1)
    return (
        f"This is a simulation of what a fleet would have earned by timing its charging and selling"
        f" {sold}, over {days} from {result.figures['start']}{runs}."
    )


def assumed(results: Sequence[Result]) -> dict[str, str]:
    result = results[0]
    case, market, kinds = result.case, result.market, result.behaviour
    found = {"Fleet": _fleet(result)}
    if result.has_vehicles:
        found["Chargers"] = _devices(result, kinds.vehicles)
        found["Knowledge"] = f"the controller is told {_TOLD[result.figures['knows']]}"
        found["Drivers' risk"] = f"{_shares(results, 'driver_risk')} of their energy may be missing"
    if case.batteries or result.site_batteries:
        found["Batteries"] = _devices(result, [kinds.batteries])
    if "Batteries" in found or any(kind.discharges for kind in kinds.vehicles):
        found["Wear"] = f"{case.wear:g} {symbol(market.currency)} for a kWh discharged"
    said = _TARIFFS | {name: f"{name}, at {rate}" for name, rate in result.exchange_rates.items()}
    tariffs = [said.get(name, name) for name in result.figures["tariffs"]]
    more = len(tariffs) - _MOST_TARIFFS
    found["Tariff"] = "; ".join(tariffs[:_MOST_TARIFFS]) + f" and {more:,} more" * (more > 0)
    aim = (
        f"{', '.join(case.products or result.figures['products'])} at a stated availability of"
        f" {_shares(results, 'availability')}"
        if market.frequency
        else f"a score floor of {case.score_floor:g}"
    )
    found["Market"] = (
        f"{result.figures['market']}, in {market.currency}, with {aim}; bids"
        f" {'take any price' if case.self_schedule else 'do not move the price'}"
        + ", and may exceed the rated power"
        * case.uncapped
    )
    if not varies(results, "strategy"):
        found["Strategy"] = case.strategy
    return found | _inputs(result)


def terms(results: Sequence[Result]) -> dict[str, str]:
    result = results[0]
    over = "the same vehicles with no control" if result.has_vehicles else "batteries at rest"
    found = {
        "Gain": f"what is saved on bills, plus the market's pay, less wear, against {over}."
        + " Undelivered energy counts against it." * result.has_vehicles
        + " Below zero it is a loss"
    }
    if result.market.frequency:
        found["Availability"] = (
            "the share of sold hours in which all that was sold was there throughout. Bids aim for"
            " the stated availability, and a run kept it if it did at least as well"
        )
    else:
        found["Score"] = (
            "from 0 to 1, how closely the fleet followed the signal. A run kept the score if it was"
            " at least the floor"
        )
        found["Violation ratio"] = "the share of the sold time in which the target was out of reach"
    if any(uses(run, "epsilon") for run in results):
        found["ε"] = "the allowed chance that the fleet cannot do what it offered"
    if result.has_vehicles:
        found["Drivers"] = (
            "those with a stay that ended in the run. A short run misses some, which makes the"
            " figure for each look larger"
        )
        found["Drivers' risk"] = (
            "the share of the energy that charging on arrival would give, which may go undelivered."
            " A run broke it if more did, and a stay was left short"
        )
    names = [run.case.strategy for run in results]
    names += ["timer"] * ("gain_over_timer" in result.gains)
    names += ["constant"] * ("constant_net_money_per_day" in result.figures)
    return found | {name: STRATEGY_MEANINGS[name] for name in names if name in STRATEGY_MEANINGS}


def _shares(results: Sequence[Result], setting: str) -> str:
    shares = sorted({getattr(result.case, setting) for result in results})
    return " to ".join(map(percent, dict.fromkeys((shares[0], shares[-1]))))


def _fleet(result: Result) -> str:
    case, size = result.case, f" of {BATTERY_KW:g} kW and {BATTERY_KWH:g} kWh"
    fleet = [f"the recorded sessions of {_file(result, 'sessions')}"] if case.sessions else []
    for count, one, many in (
        (case.devices, "simulated vehicle", "simulated vehicles"),
        (case.batteries, f"battery{size}", f"batteries{size}"),
        (result.site_batteries, "site battery", "site batteries"),
    ):
        fleet += [f"{count:,} {many if count > 1 else one}"] if count else []
    return " and ".join(fleet) + (f" at the sites of {_name(case.sites)}" if case.sites else "")


def _devices(result: Result, kinds: Sequence[DeviceClass]) -> str:
    whole = result.behaviour
    ways = {"two-way" if kind.discharges else "one-way" for kind in kinds}
    parts = [" and ".join(sorted(ways))] * (kinds is whole.vehicles)
    if delay_s := max(kind.delay_s[1] for kind in kinds):
        parts.append(f"up to {delay_s:g} s late")
    parts += ["in steps"] * any(kind.step_kw for kind in kinds)
    if (least := min(kind.draw[0] for kind in kinds)) < 1:
        parts.append(f"drawing as little as {percent(least)} of what they may")
    parts += ["exact and instant"] * all(k == DeviceClass(k.share, k.discharges) for k in kinds)
    parts += [f"{percent(whole.deaf)} ignore commands"] * bool(whole.deaf)
    parts += [f"{percent(whole.message_loss)} of messages are lost"] * bool(whole.message_loss)
    return f"{', '.join(parts) or 'simulated'} ({_name(result.case.behaviour)})"


def _inputs(result: Result) -> dict[str, str]:
    case, signal, history = result.case, "made up", "made up"
    if case.signal:
        signal = _file(result, "signal")
        signal += ", repeated to fill the run" * any("wraps around" in n for n in result.file_notes)
    if case.history:
        history = _file(result, "history")
        history += ", the very one followed" * any("in-sample" in n for n in result.file_notes)
    prices = _file(result, "prices") if case.prices else "made up"
    if case.prices and any(block.on_built_in_prices for block in result.blocks):
        prices += ", and partly made up"
    name = "frequency" if result.market.frequency else "signal"
    found = {name.title(): signal, f"Past {name}": history, "Prices": prices}
    found |= {"Other load": _file(result, "load")} if case.load else {}
    return found | {"Random seed": str(case.seed)}


def _file(result: Result, field: str) -> str:
    paths = result.case.prices if field == "prices" else [getattr(result.case, field)]
    dates = " to ".join(map(str, dict.fromkeys(result.dates.get(field, ()))))
    return ", ".join(map(_name, paths)) + f" ({dates})" * bool(dates)


def _name(path: File) -> str:
    return printable(Path(Path(path).name))
