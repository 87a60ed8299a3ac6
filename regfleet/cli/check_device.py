"""`regfleet check-device`: try one device with small steps. It needs no daemon."""

import argparse
import json

import msgspec

from regfleet.cli.gateway import REAL_KINDS, add_device_options, module_of
from regfleet.cli.gateway_meters import SiteMeters
from regfleet.cli.process import configure_logging, number, run_until_stopped
from regfleet.controllers.settings import Control
from regfleet.errors import InputError
from regfleet.gateways.adapter import Adapter, Endpoint, in_background
from regfleet.gateways.probing.meter_check import MeterCheck
from regfleet.gateways.probing.probe import probe
from regfleet.gateways.probing.verdict import Finding, Step
from regfleet.readers.tables.text import listed

INTERRUPTED = 130


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", choices=REAL_KINDS, help="the kind of gateway that the file is for")
    add_device_options(parser)
    parser.add_argument("--device", metavar="ID", help="needed if the file lists several")
    parser.add_argument(
        "--step",
        type=number(float, -1000, 1000),
        metavar="KW",
        help="positive to consume more (default: 1 kW, and at least 2 A)",
    )
    for name, default, text in (
        ("--hold", 30, "seconds at each power"),
        ("--wait", 90, "seconds to wait for the first reading"),
    ):
        seconds = number(float, 1, 3600)
        text += " (default: %(default)s)"
        parser.add_argument(name, type=seconds, default=default, metavar="S", help=text)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.epilog = "Stop the device's gateway first. Exits 1 if it finds a problem."


def run(args: argparse.Namespace) -> int:
    configure_logging()
    adapter: Adapter = module_of(args.kind).load(args)
    endpoint, meters = _chosen(adapter, args), SiteMeters(adapter, args)

    async def stepped() -> Finding:
        return await probe(endpoint, args.step, args.hold, args.wait, Control().settle_s)

    async def check() -> Finding:
        async with adapter.open():
            if (site := endpoint.settings.site) not in meters.by_site:
                return await stepped()
            beside = MeterCheck(site, meters.by_site[site], endpoint)
            async with meters.open(), in_background([beside.watch()]):
                await beside.first_reading(args.wait)
                beside.judge(finding := await stepped())
                return finding

    finding = run_until_stopped(check())
    if finding is None:
        return INTERRUPTED
    print(json.dumps(_summary(finding)) if args.json else _text(finding))
    return 1 if finding.problems else 0


def _chosen(adapter: Adapter, args: argparse.Namespace) -> Endpoint:
    endpoints = {endpoint.settings.id: endpoint for endpoint in adapter.endpoints}
    if args.device is None and len(endpoints) == 1:
        return adapter.endpoints[0]
    if args.device not in endpoints:
        raise InputError(f"{args.config}: --device must be one of {listed(list(endpoints))}")
    return endpoints[args.device]


def _summary(finding: Finding) -> dict[str, object]:
    """The first step also stands by itself."""
    first = dict.fromkeys(Step.__struct_fields__) | {"sign": "unknown"}
    for step in finding.steps[:1]:
        first = msgspec.structs.asdict(step)
    return {**msgspec.to_builtins(finding), **first, "ok": not finding.problems}


def _text(finding: Finding) -> str:
    def figure(value: float | None, layout: str) -> str | None:
        return None if value is None else layout.format(value)

    rows: list[tuple[str, str | None]] = [("device", finding.device)]
    for step in finding.steps:
        rows += [
            ("commanded", "{:.2f} kW, then {:.2f} kW".format(*step.commanded_kw)),
            ("measured", "{:.2f} kW, then {:.2f} kW".format(*step.measured_kw)),
            ("sign", step.sign),
            ("scale", figure(step.scale, "{:.3g}")),
            ("delay", figure(step.delay_s, "{:.1f} s")),
        ]
    if (meter := finding.meter) and meter.power_kw is not None:
        way = "exports" if meter.power_kw < 0 else "imports"
        amps = "".join(f", {amps:.1f} A" for amps in meter.amps)
        rows += [
            ("meter", f"{meter.site} {way} {abs(meter.power_kw):.2f} kW{amps}"),
            ("meter step", figure(meter.scale, "{:.3g} times the device's")),
        ]
    rows += [
        ("at zero", figure(finding.offset_kw, "{:.2f} kW")),
        ("watchdog", figure(finding.lapsed_after_s, "acted after {:.0f} s")),
        *(("note", note) for note in finding.notes),
        *(("problem", problem) for problem in finding.problems or ["none"]),
        ("verdict", finding.verdict),
    ]
    return "\n".join(f"{label:<10} {text}" for label, text in rows if text)
