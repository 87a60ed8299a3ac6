"""`regfleet qualify`: the market's tests against the connected fleet, or a simulated one."""

import argparse
import json
from pathlib import Path

import msgspec

from regfleet.cli.behaviour import add_behaviour_options
from regfleet.cli.configured import add_config_options, config_from
from regfleet.cli.options import add_read_options, read_options
from regfleet.cli.process import add_broker_options, number, run_until_stopped
from regfleet.daemon.accounting.log_files import reserves_named
from regfleet.daemon.host.config import Config
from regfleet.daemon.qualification.procedures import METER_LAG_S, Check
from regfleet.daemon.qualification.reserves import (
    ProductVerdict,
    ReserveTerms,
    delay_to_set_s,
    run_prequalification,
)
from regfleet.daemon.qualification.runner import run_qualification
from regfleet.daemon.qualification.terms import Terms, Verdict, built_in_wave, recorded_wave
from regfleet.daemon.startup.inputs import warned
from regfleet.daemon.startup.resuming import market_of
from regfleet.demo.prequalification import simulate_prequalification
from regfleet.errors import InputError
from regfleet.gateways.sim.behaviour import read_behaviour
from regfleet.models.market.products import Product
from regfleet.models.market.rules import Market
from regfleet.readers.signal import read_signal


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_options(parser)
    add = parser.add_argument
    add(
        "--signal",
        type=Path,
        metavar="FILE",
        help="follow its first 40 minutes (default: our own wave)",
    )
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
    add, count = (
        parser.add_argument_group("frequency reserves").add_argument,
        number(int, 0, 100_000),
    )
    add("--product", action="append", metavar="NAME", help="a reserve; repeatable (default: all)")
    add(
        "--folder",
        type=Path,
        default=Path("prequalification"),
        metavar="DIR",
        help="for the logs (default: %(default)s)",
    )
    add(
        "--meter-lag-s",
        type=number(float, 0, 60),
        default=METER_LAG_S,
        metavar="T",
        help="of the frequency meter, which the tests bypass (default: %(default)s)",
    )
    add("--simulate", action="store_true", help="test a simulated fleet, on a virtual clock")
    add("--devices", type=count, metavar="N", help="its vehicles (default: 1000)")
    add(
        "--batteries", type=count, metavar="N", help="its batteries (default: one for ten vehicles)"
    )
    add_behaviour_options(parser)


def run(args: argparse.Namespace) -> int:
    config = config_from(args)
    market = market_of(config)
    if not args.simulate and (args.devices, args.batteries, args.behaviour) != (None, None, "home"):
        raise InputError("to test a simulated fleet, and not the connected one, add --simulate")
    conditions = {
        "capacity_kw": args.kw,
        "baseline_kw": args.baseline_kw,
        "abandon_award": args.abandon_award,
        "speed": args.speed,
    }
    if market.frequency or args.simulate or args.product:
        products = reserves_named(market, args.product)
        terms = ReserveTerms(
            products=products, folder=args.folder, meter_lag_s=args.meter_lag_s, **conditions
        )
        return _prequalify(args, config, market, terms)
    if args.signal:
        signal = warned(read_signal(args.signal, read_options(args)))
        wave = recorded_wave(signal, config.signal.period_s, str(args.signal))
    else:
        wave = built_in_wave(config.signal.period_s)
    verdict = run_until_stopped(run_qualification(config, Terms(wave, **conditions)))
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


def _prequalify(
    args: argparse.Namespace, config: Config, market: Market, terms: ReserveTerms
) -> int:
    if args.signal:
        raise InputError(f"--signal: the tests of {market.name} have their own sequences")
    if args.simulate:
        vehicles = 1000 if args.devices is None else args.devices
        batteries = -(-vehicles // 10) if args.batteries is None else args.batteries
        fleet = read_behaviour(args.behaviour), vehicles, batteries
        verdicts = run_until_stopped(simulate_prequalification(config, market, terms, *fleet))
    else:
        verdicts = run_until_stopped(run_prequalification(config, terms))
    if verdicts is None:
        return 130
    passed, delay_s = all(v.passed for v in verdicts), delay_to_set_s(verdicts, terms.products)
    simulated = any(v.simulated for v in verdicts)
    if args.json:
        summary = {"passed": passed, "market": market.name, "simulated": simulated}
        print(msgspec.json.encode(summary | {"delay_s": delay_s, "products": verdicts}).decode())
        return int(not passed)
    print(*map(_product_text, verdicts, terms.products), sep="\n\n", end="\n\n")
    print(f"The logs are in {terms.folder}.")
    if simulated:
        print("This fleet was simulated, which says nothing about real devices.")
    else:
        print("Their power is only as fresh as the gateways' reports.")
    if delay_s is not None:
        print(f"{'Such a fleet would' if simulated else 'Now'} set:\ncontrol.delay_s = {delay_s}")
        print("bidding.products =", json.dumps([v.product for v in verdicts if v.passed]))
    return int(not passed)


def _product_text(verdict: ProductVerdict, product: Product) -> str:
    assert product.reserve
    kind = " as static" if verdict.static else " as dynamic" * product.reserve.static(None)
    delay = (
        "too little response to time"
        if verdict.delay_s is None
        else f"a delay of {verdict.delay_s} s"
    )
    lines = [
        f"{verdict.product} would {'pass' if verdict.passed else 'fail'}{kind}:"
        f" {verdict.capacity_kw:,.1f} kW around {verdict.baseline_kw:,.1f} kW"
        f" from {verdict.devices:,} devices, with {delay}."
    ]
    if verdict.capacity_kw < product.minimum_kw:
        lines.append(f"That is under the market's smallest offer, {product.minimum_kw:,.0f} kW.")
    for test in verdict.tests:
        lines.append(f"  {test.name}: {'pass' if test.passed else 'FAIL'}")
        lines += map(_check_text, test.checks)
    return "\n".join(lines)


def _check_text(check: Check) -> str:
    limits = {"at least": check.least, "at most": check.most}
    limit = ", ".join(f"{words} {value:g}" for words, value in limits.items() if value is not None)
    figure = f"{check.name:<26}{check.value:>8.2f} {check.unit:<2}"
    return f"    {figure} {limit}{'' if check.passed else '  FAIL'}"
