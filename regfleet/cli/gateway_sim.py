"""`regfleet gateway sim`: vehicles that come and go by the wall clock, and batteries that stay."""

import argparse
import time
from zoneinfo import ZoneInfo

import structlog

from regfleet.cli.behaviour import add_behaviour_options
from regfleet.cli.knows import add_knows_option
from regfleet.cli.process import (
    add_broker_options,
    broker_from,
    configure_logging,
    number,
    run_until_stopped,
)
from regfleet.errors import InputError
from regfleet.gateways.sim.behaviour import read_behaviour
from regfleet.gateways.sim.disclosure import Disclosure
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.gateways.sim.gateway import SimGateway
from regfleet.gateways.sim.sessions import pattern_days
from regfleet.models.compiled import load_kernels
from regfleet.models.fleet.devices import DeviceDefaults
from regfleet.models.fleet.sessions import Pattern
from regfleet.models.market.rules import Market
from regfleet.protocol import Topics
from regfleet.transport import MqttBus

log = structlog.get_logger()


def configure(parser: argparse.ArgumentParser) -> None:
    count = number(int, 0, 1_000_000)
    add_broker_options(parser)
    parser.add_argument("--name", default="sim", help="gateways are NAME-1, NAME-2, ...")
    parser.add_argument(
        "--devices",
        type=count,
        default=1000,
        metavar="N",
        help="vehicles, plugged in from evening to morning (default: %(default)s)",
    )
    parser.add_argument(
        "--batteries",
        type=count,
        metavar="N",
        help="stationary batteries (default: one for ten vehicles)",
    )
    parser.add_argument(
        "--timezone",
        default=Market().timezone,
        metavar="ZONE",
        help="where the drivers live (default: %(default)s)",
    )
    parser.add_argument(
        "--seed", type=number(int, 0, 2**32), default=0, metavar="K", help="the random seed"
    )
    add_behaviour_options(parser)
    add_knows_option(parser)


def run(args: argparse.Namespace) -> int:
    configure_logging()
    try:
        zone = ZoneInfo(args.timezone)
    except (KeyError, ValueError, OSError):
        raise InputError(f"--timezone {args.timezone!r} is not an IANA time zone") from None
    load_kernels()
    bus, now = MqttBus(broker_from(args)), time.time()
    batteries = -(-args.devices // 10) if args.batteries is None else args.batteries
    behaviour = read_behaviour(args.behaviour)
    days = pattern_days(Pattern(vehicles=args.devices), now, zone, args.seed)
    fleet = SimFleet(
        days,
        DeviceDefaults(),
        now,
        batteries=batteries,
        behaviour=behaviour,
        seed=args.seed,
        disclosure=Disclosure(args.knows),
    )
    gateway = SimGateway(fleet, bus, Topics(args.prefix), args.name, time.time)
    gateway.advance()
    log.info("simulating", vehicles=args.devices, batteries=batteries, present=len(fleet))

    async def serve() -> None:
        async with bus.open(gateway.subscriptions, gateway.receive):
            await gateway.run()

    run_until_stopped(serve())
    return 0
