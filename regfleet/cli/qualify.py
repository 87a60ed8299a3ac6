"""`regfleet qualify`: a 40-minute test wave against the connected fleet."""

import argparse
from pathlib import Path

import msgspec

from regfleet.cli.configured import add_config_options, config_from
from regfleet.cli.options import add_read_options, read_options
from regfleet.cli.process import add_broker_options, number, run_until_stopped
from regfleet.daemon.qualification.runner import run_qualification
from regfleet.daemon.qualification.terms import Terms, Verdict, built_in_wave, recorded_wave
from regfleet.daemon.startup.inputs import warned
from regfleet.readers.signal import read_signal


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_options(parser)
    add = parser.add_argument
    add("--signal", type=Path, metavar="FILE", help="its first 40 minutes (default: our own wave)")
    add(
        "--kw",
        type=number(float, 0.001, 1e9),
        help="capacity to test, up and down (default: most of what the fleet can hold)",
    )
    add(
        "--baseline-kw",
        type=number(float, -1e9, 1e9),
        metavar="KW",
        help="default: the middle of the fleet's range",
    )
    add("--abandon-award", action="store_true", help="test even while an award or offer stands")
    add(
        "--speed",
        type=number(float, 1, 1e6),
        default=1.0,
        metavar="X",
        help="rehearse up to X times faster, against a simulated fleet only",
    )
    add("--json", action="store_true", help="print one JSON object")
    add_broker_options(parser, defaults=False)
    add_read_options(parser)


def run(args: argparse.Namespace) -> int:
    config = config_from(args)
    if args.signal:
        signal = warned(read_signal(args.signal, read_options(args)))
        wave = recorded_wave(signal, config.signal.period_s, str(args.signal))
    else:
        wave = built_in_wave(config.signal.period_s)
    terms = Terms(wave, args.kw, args.baseline_kw, args.abandon_award, args.speed)
    verdict = run_until_stopped(run_qualification(config, terms))
    if verdict is None:
        return 130
    print(msgspec.json.encode(verdict).decode() if args.json else _text(verdict))
    return 0 if verdict.passed else 1


def _text(verdict: Verdict) -> str:
    parts = ", ".join(f"{name} {score:.3f}" for name, score in verdict.score_parts.items())
    lines = [
        f"The fleet would {'pass' if verdict.passed else 'fail'} under {verdict.market}:"
        f" it scored {verdict.score:.3f}{f' ({parts})' if parts else ''},"
        f" and {verdict.qualify_from:.2f} is needed.",
        f"{verdict.devices:,} devices followed {verdict.capacity_kw:,.1f} kW up and down"
        f" around {verdict.baseline_kw:,.1f} kW.",
    ]
    if verdict.capacity_kw < verdict.minimum_kw:
        lines.append(f"That is under the market's smallest offer, {verdict.minimum_kw:,.0f} kW.")
    if verdict.rehearsal:
        lines.append("This ran on a faster clock, and says nothing about real devices.")
    return "\n".join(lines)
