"""`regfleet demo`: the whole job on one machine, in about a minute."""

import argparse
import contextlib
import math
from pathlib import Path
from typing import Any

import msgspec
from rich.console import Console

from regfleet.cli.behaviour import add_behaviour_options, behaviour_name
from regfleet.cli.knows import add_knows_option
from regfleet.cli.options import add_read_options, read_options
from regfleet.cli.process import configure_logging, number, run_until_stopped
from regfleet.controllers.settings import Settings
from regfleet.daemon.config import Config, SignalConfig
from regfleet.daemon.inputs import load_history, warned
from regfleet.demo.day import Day, opening
from regfleet.demo.lockstep import Scenario, open_lockstep
from regfleet.demo.view import summary_view, watch
from regfleet.gateways.sim.behaviour import read_behaviour
from regfleet.gateways.sim.disclosure import Disclosure
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.gateways.sim.past import past_sessions
from regfleet.gateways.sim.sessions import pattern_days
from regfleet.models.arrays import Floats
from regfleet.models.drivers.stays import FinishedStays, driver_number
from regfleet.models.generator import generate_signal, kind_of
from regfleet.models.prices import Prices
from regfleet.models.sessions import Pattern
from regfleet.readers.market import read_market
from regfleet.readers.signal import read_signal

WATCHABLE_SPEED = 300.0


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--devices", type=number(int, 1, 200_000), default=1000, metavar="N", help="default: 1000")
    add(
        "--hours",
        type=number(float, 0.01, 1000),
        default=3.0,
        metavar="H",
        help="awarded hours to follow (default: 3)",
    )
    add(
        "--speed",
        type=number(float, 0.01, 1e9),
        metavar="X",
        help=f"times real time, at most (default: {WATCHABLE_SPEED:.0f}, and no limit with --json)",
    )
    add("--signal", type=Path, metavar="FILE", help="a recorded signal (default: generated RegA)")
    add("--history", metavar="FILE", help="a signal to learn from (default: built-in statistics)")
    add("--market", default="paper", metavar="M", help="a built-in market or a TOML profile")
    add("--seed", type=number(int, 0, 2**32), default=0, metavar="K")
    add("--http-port", type=number(int, 0, 65_535), default=0, metavar="P", help="default: any")
    add("--json", action="store_true", help="print only the summary, as JSON")
    add_behaviour_options(parser)
    add_knows_option(parser)
    add_read_options(parser)


def run(args: argparse.Namespace) -> int:
    console = Console(stderr=True)
    watching = console.is_terminal and not args.json
    configure_logging("warning" if watching else "info", "text")
    scenario, signal_hours = _scenario(args)
    speed = args.speed or (math.inf if args.json else WATCHABLE_SPEED)

    async def demo() -> dict[str, Any]:
        async with open_lockstep(scenario, http_port=args.http_port) as lockstep:
            console.print(
                f"While it runs: the status page is {lockstep.url}, metrics {lockstep.url}/metrics",
                soft_wrap=True,
            )
            day = Day(lockstep, scenario, signal_hours, args.hours, speed)
            async with watch(day, console) if watching else contextlib.nullcontext():
                return await day.play()

    summary = run_until_stopped(demo())
    if summary is None:
        return 130
    if args.json:
        print(msgspec.json.encode(summary).decode())
    else:
        Console().print(summary_view(summary))
    return 0


def _scenario(args: argparse.Namespace) -> tuple[Scenario, Floats]:
    market, options = read_market(args.market), read_options(args)
    if args.signal:
        signal_hours = warned(read_signal(args.signal, options)).hours()
    else:  # not the seed of the built-in statistics, which would be knowing the future
        signal_hours = generate_signal("rega", math.ceil(args.hours), args.seed + 1).hours()
    kind, behaviour = kind_of(signal_hours), read_behaviour(behaviour_name(args))
    history = load_history(Config(signal=SignalConfig(kind, args.history), read=options))
    settings, start = Settings(prior=behaviour.prior(args.devices)), opening(market)
    # The prior knows how these drivers behave, but not what each will do today.
    pattern, seed = Pattern(args.devices), args.seed + 1
    fleet = SimFleet(
        pattern_days(pattern, start, market.zone, seed),
        settings.devices,
        start,
        behaviour=behaviour,
        seed=args.seed,
        disclosure=Disclosure(args.knows),
    )
    # With no past, a vehicle that tells nothing charges at once, and there is nothing to sell.
    past = None
    if args.knows != "all":
        stated = args.knows == "stated"
        earlier = past_sessions(pattern, start, market.zone, seed, stated=stated)
        past = FinishedStays.recorded(earlier.take(earlier.departure <= start))
        past.driver[:] = [
            driver_number(f"{n:.0f}") for n in past.driver
        ]  # as the daemon hears them
    return Scenario(settings, market, Prices({}), history, fleet, start, past), signal_hours
