"""`regfleet gateway KIND`. Each kind is a module `gateway_<kind>`, imported only when it runs."""

import argparse
import importlib
import time
from pathlib import Path
from types import ModuleType
from typing import Any

import structlog

from regfleet.cli.gateway_meters import SiteMeters
from regfleet.cli.process import (
    add_broker_options,
    broker_from,
    configure_logging,
    hold_hang_ups,
    run_until_stopped,
)
from regfleet.gateways.adapter import in_background
from regfleet.gateways.enrolment import Enrolling
from regfleet.gateways.running.reloader import Reloader
from regfleet.gateways.running.runner import Runner
from regfleet.gateways.running.state import State, state_folder
from regfleet.protocol import Topics
from regfleet.transport import MqttBus

REAL_KINDS = {
    "mqtt": "devices that speak MQTT: Victron, OpenEVSE, go-e, or a mapping of your own",
    "ocpp": "chargers that speak OCPP 1.6J, 2.0.1 or 2.1",
    "sunspec": "batteries that speak SunSpec over Modbus TCP",
    "modbus": "batteries on Modbus TCP: Fox ESS, Marstek, SMA, or a register map of your own",
}
KINDS = {"sim": "a simulated fleet of vehicles and batteries"} | REAL_KINDS

log = structlog.get_logger()


def configure(parser: argparse.ArgumentParser) -> None:
    kinds = "; ".join(f"{kind}: {summary}" for kind, summary in KINDS.items())
    parser.add_argument("kind", choices=KINDS, help=kinds)
    parser.add_argument("options", nargs=argparse.REMAINDER, help="see regfleet gateway KIND -h")


def run(args: argparse.Namespace) -> int:
    module, options = module_of(args.kind), parser_of(args.kind).parse_args(args.options)
    if args.kind not in REAL_KINDS:
        return int(module.run(options))
    hold_hang_ups()
    configure_logging()
    _serve(module.load(options), options)
    return 0


def parser_of(kind: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"regfleet gateway {kind}", description=KINDS[kind])
    if kind in REAL_KINDS:
        add_device_options(parser)
        parser.add_argument("--shadow", action="store_true", help="report, but command no device")
    else:
        module_of(kind).configure(parser)
    return parser


def module_of(kind: str) -> ModuleType:
    """That of a real kind has `load(args) -> Enrolling`."""
    return importlib.import_module(f"regfleet.cli.gateway_{kind}")


def add_device_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        type=Path,
        required=True,
        metavar="FILE",
        help="the gateway's TOML settings",
    )
    add_broker_options(parser)


def _serve(adapter: Enrolling[Any, Any], args: argparse.Namespace) -> None:
    bus = MqttBus(broker_from(args))
    folder = state_folder(adapter.settings, args.config)
    state = State(folder, adapter.settings.name, shadow=args.shadow)
    meters, topics = SiteMeters(adapter, args), Topics(args.prefix)
    reloader = Reloader(adapter, meters.plan, args.config)
    runner = Runner(
        adapter,
        bus,
        topics,
        time.time,
        shadow=args.shadow,
        state=state,
        meters=meters.by_site,
        faults=reloader.faults,
    )

    async def serve() -> None:
        async with adapter.open(), meters.open(), bus.open(runner.subscriptions, runner.receive):
            log.info(
                "started", devices=len(adapter.endpoints), shadow=args.shadow, state_dir=str(folder)
            )
            async with in_background([reloader.run(runner)]):
                await runner.run()

    run_until_stopped(serve(), reloader.ask)
    log.info("stopped")
