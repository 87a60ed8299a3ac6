"""`regfleet demo`: the whole job on one machine, in a few minutes."""

import argparse
import contextlib
import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rich.console import Console

from regfleet.backtest.yardstick import has_timer
from regfleet.cli.behaviour import add_behaviour_options
from regfleet.cli.knows import add_knows_option
from regfleet.cli.options import add_read_options, read_options
from regfleet.cli.process import configure_logging, number, run_until_stopped
from regfleet.controllers.settings import Bidding, Control, Settings
from regfleet.daemon.host.config import Config, SignalConfig
from regfleet.daemon.monitoring import problems
from regfleet.daemon.startup.inputs import load_history, warned
from regfleet.demo.day import QUICK_STEP_S, Day, opening
from regfleet.demo.judge import Judge
from regfleet.demo.lockstep import Scenario, open_lockstep
from regfleet.demo.portal import open_portal
from regfleet.demo.summary import summary_view
from regfleet.demo.view import watch
from regfleet.errors import InputError
from regfleet.gateways.sim.behaviour import read_behaviour
from regfleet.gateways.sim.disclosure import Disclosure
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.gateways.sim.guesses import guessed
from regfleet.gateways.sim.past import past_sessions
from regfleet.gateways.sim.premises import Premises
from regfleet.gateways.sim.sessions import pattern_days
from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.fleet.drivers.stays import FinishedStays, driver_number
from regfleet.models.fleet.sessions import Pattern
from regfleet.models.fleet.tariffs import Tariffs
from regfleet.models.market.currency import public_json
from regfleet.models.market.generator import generate_for, kind_of
from regfleet.models.market.history import SignalHistory
from regfleet.models.market.prices import BUILT_IN
from regfleet.models.market.rules import Market
from regfleet.models.market.signal import Signal
from regfleet.readers.frequency import read_frequency
from regfleet.readers.market import read_market
from regfleet.readers.signal import read_signal
from regfleet.readers.tariffs import read_tariff

WATCHABLE_TICKS_PER_S = 200
NIGHT_TICK_S = 6  # a realistic charger takes a command only on every third 2 s tick anyway
_LEAST_BATTERIES = 60  # twice the smallest bid
_TOLD = {
    "all": "The daemon is told each planned departure and need.",
    "stated": "Drivers guess their departure and need, or say nothing.",
    "nothing": "Drivers say nothing of their departure or need.",
}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--devices",
        type=number(int, 1, 200_000),
        default=1000,
        metavar="N",
        help="vehicles (default: 1000)",
    )
    add(
        "--hours",
        type=number(float, 0.01, 1000),
        metavar="H",
        help="awarded hours to follow, from 19:00 (default: every award from noon to noon)",
    )
    add(
        "--tick",
        type=number(int, 1, 8),
        metavar="S",
        help=f"seconds between signals (default: {NIGHT_TICK_S}, or the signal's with --hours)",
    )
    add(
        "--speed",
        type=number(float, 0.01, 1e9),
        metavar="X",
        help=f"times real time, at most (default: {WATCHABLE_TICKS_PER_S} ticks a second, and no"
        " limit with --json)",
    )
    add(
        "--signal",
        type=Path,
        metavar="FILE",
        help="a recorded signal or frequency (default: generated)",
    )
    add("--history", metavar="FILE", help="a signal to learn from (default: built-in statistics)")
    add(
        "--market",
        default="hourly",
        metavar="M",
        help="a built-in market or a TOML profile (default: %(default)s)",
    )
    add(
        "--tariff",
        metavar="T",
        help="wholesale, a price for a kWh, or a TOML or URDB file (default: a built-in household"
        " one, and for reserves wholesale)",
    )
    add("--seed", type=number(int, 0, 2**32), default=0, metavar="K", help="the random seed")
    add(
        "--http-port",
        type=number(int, 0, 65_535),
        default=0,
        metavar="P",
        help="the status page's port (default: any)",
    )
    add("--json", action="store_true", help="print only the summary, as JSON")
    add("--verbose", action="store_true", help="show the daemon's whole log")
    add_behaviour_options(parser)
    add_knows_option(parser)
    add_read_options(parser)


def run(args: argparse.Namespace) -> int:
    console = Console(stderr=True)
    configure_logging("info" if args.verbose else "warning", "text")
    if not args.verbose:  # the view and the summary show the register itself
        logging.getLogger(problems.__name__).setLevel(logging.CRITICAL)
    market = read_market(args.market)
    signal_hours = _signal_hours(args, market)
    # On a household's tariff, a battery loses more on each swing than a reserve pays.
    args.tariff = args.tariff or ("wholesale" if market.frequency else "built-in")
    scenario, twin, timed = _scenario(args, market, signal_hours)
    speed = args.speed or (math.inf if args.json else WATCHABLE_TICKS_PER_S * scenario.tick_s)

    async def demo() -> dict[str, Any]:
        async with (
            open_lockstep(scenario, http_port=args.http_port) as lockstep,
            open_portal(lockstep.daemon) as link,
        ):
            console.print(
                f"Status page {lockstep.url}, metrics {lockstep.url}/metrics", soft_wrap=True
            )
            console.print(
                f"A driver's page {link} (--speed 60 leaves time to try it)", soft_wrap=True
            )
            judge = Judge(lockstep.daemon.aggregator, scenario.fleet, twin, scenario.start, timed)
            day = Day(lockstep, scenario, judge, signal_hours, args.hours, speed)
            live = console.is_terminal
            async with contextlib.nullcontext() if args.json else watch(day, console, live=live):
                return await day.play()

    summary = run_until_stopped(demo())
    if summary is None:
        return 130
    notes = list(_notes(args, scenario, signal_hours, summary))
    if args.json:
        print(public_json(summary | {"notes": notes}, market.currency).decode())
    else:
        Console().print("", summary_view(summary, notes))
    return 0


def _read(path: Path, args: argparse.Namespace, market: Market) -> Signal:
    return warned((read_frequency if market.frequency else read_signal)(path, read_options(args)))


def _batteries(args: argparse.Namespace, market: Market) -> int:
    """Vehicles sell reserves only after days of being watched, so these stand beside them."""
    return max(args.devices // 5, _LEAST_BATTERIES) if market.frequency else 0


def _signal_hours(args: argparse.Namespace, market: Market) -> Floats:
    if args.signal:
        return _read(args.signal, args, market).hours()
    # Not the seed of the built-in statistics, which would be knowing the future.
    return generate_for(market, "rega", math.ceil(args.hours or 24), args.seed + 1).hours()


def _scenario(
    args: argparse.Namespace, market: Market, signal_hours: Floats
) -> tuple[Scenario, SimFleet, SimFleet | None]:
    """With the same vehicles again, uncontrolled; and once more if there is a timer to set."""
    tariff = warned(read_tariff(args.tariff, market))
    if tariff.demand:
        raise InputError(
            f"{tariff.name} has a demand charge, which the demo does not bill; run a backtest"
        )
    tariffs = Tariffs(tariff)
    history = (
        SignalHistory.of(_read(args.history, args, market), market)
        if args.history
        else load_history(Config(signal=SignalConfig(kind_of(signal_hours))), market)
    )
    behaviour = read_behaviour(args.behaviour)
    # The prior knows how these drivers behave, but not what each will do today.
    delay_s = behaviour.delay_s(vehicles=True, batteries=True)
    control, prior = Control(delay_s=delay_s), behaviour.prior(args.devices)
    settings = Settings(Bidding(require_award=False), control, prior=prior)
    start = opening(market)
    pattern, seed = Pattern(args.devices), args.seed + 1
    fleet, twin, timed = (
        SimFleet(
            (guessed(day, seed) for day in pattern_days(pattern, start, market.zone, seed)),
            settings.devices,
            start,
            batteries=_batteries(args, market),
            behaviour=behaviour,
            seed=args.seed,
            disclosure=Disclosure(args.knows, guessed=True),
            uncontrolled=uncontrolled,
            premises=Premises(tariffs),
        )
        for uncontrolled in (False, True, True)
    )
    # With no past, a vehicle that tells nothing charges at once, and there is nothing to sell.
    past = None
    if args.knows != "all":
        earlier = past_sessions(pattern, start, market.zone, seed, stated=False)
        if args.knows == "stated":
            earlier = guessed(earlier, seed)
        past = FinishedStays.recorded(earlier.take(earlier.departure <= start))
        past.driver[:] = [driver_number(f"{n:.0f}") for n in past.driver]  # as the daemon hears
    tick_s = _tick_s(args, signal_hours)
    scenario = Scenario(settings, market, BUILT_IN, history, fleet, start, past, tick_s, tariffs)
    return scenario, twin, timed if has_timer(tariffs) else None


def _tick_s(args: argparse.Namespace, signal_hours: Floats) -> float:
    """No longer than a quick step, or a whole stay could pass unseen."""
    asked_s = float(args.tick or (0 if args.hours else NIGHT_TICK_S))
    return min(max(asked_s, _period_s(signal_hours)), QUICK_STEP_S)


def _period_s(signal_hours: Floats) -> float:
    return HOUR_S / len(signal_hours[0])


def _notes(
    args: argparse.Namespace, scenario: Scenario, signal_hours: Floats, summary: dict[str, Any]
) -> Iterator[str]:
    """What the figures rest on."""
    if args.signal:
        yield "Prices are built in, and vehicles and drivers are synthetic."
        yield f"The signal is from {args.signal.name}."
        if summary["awarded_hours"] > len(signal_hours):
            yield f"It has only {len(signal_hours)} h, and was repeated."
    else:
        yield "Prices are built in, and the signal, vehicles and drivers are synthetic."
    yield "This is no forecast of income."
    if count := _batteries(args, scenario.market):
        yield (
            f"The reserves are those of {count:,} home batteries beside the vehicles, which sell"
            " only once they have been watched for days."
        )
        if scenario.market.too_quick(scenario.settings.control.delay_s or 0.0):
            yield "The vehicles help to answer, and are too slow to pass the operators' tests."
    yield f"Tariff: {args.tariff}."
    yield f"Device behaviour: {args.behaviour}."
    yield _TOLD[args.knows]
    if summary["tick_s"] > (period_s := _period_s(signal_hours)):
        yield (
            f"To save time the daemon ticked every {summary['tick_s']:g} s, not every"
            f" {period_s:g} s (see --tick)."
        )
    if args.hours:
        yield "With --hours, no signal is sent and nothing is earned before the evening."
