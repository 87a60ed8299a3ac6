"""`regfleet run`: the daemon."""

import argparse
from collections import Counter
from functools import partial
from pathlib import Path

import structlog

from regfleet.cli.configured import add_config_options, config_from, read_config
from regfleet.cli.process import (
    add_broker_options,
    configure_logging,
    hold_hang_ups,
    run_until_stopped,
)
from regfleet.daemon.service import run_service
from regfleet.daemon.standby.failover import run_with_failover
from regfleet.daemon.startup.preflight import check
from regfleet.daemon.startup.reloading import Reloader
from regfleet.daemon.store.sqlite import KERNELS
from regfleet.errors import InputError
from regfleet.models.compiled import load_kernels
from regfleet.processes import return_freed_blocks

log = structlog.get_logger()


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_options(parser)
    parser.add_argument("--tariff", metavar="T", help="wholesale, a price for a kWh, or a file")
    parser.add_argument(
        "--http-port", type=int, metavar="P", help="port of the status page and metrics"
    )
    parser.add_argument(
        "--check",
        action="store_true",
        help="only check the settings, files, store and broker login; safe beside a live daemon",
    )
    add_broker_options(parser, defaults=False)


def run(args: argparse.Namespace) -> int:
    if args.check:
        return _check(args)
    hold_hang_ups()
    return_freed_blocks(2**20)
    reloader = Reloader(config_from(args, starting=True), partial(read_config, args))
    log.info("loading_kernels", note="the first start after an install compiles them")
    load_kernels(Path(reloader.config.state_dir, KERNELS))
    serve = run_with_failover if reloader.config.shares_store else run_service
    run_until_stopped(serve(reloader), reloader.ask)
    log.info("stopped")
    return 0


def _check(args: argparse.Namespace) -> int:
    configure_logging("warning")
    bad_keys: list[tuple[str, str]] = []
    verdicts: Counter[str] = Counter()
    for verdict, subject, detail in check(read_config(args, bad_keys), bad_keys):
        verdicts[verdict] += 1
        shown = "".join(c if c.isprintable() else " " for c in detail)
        print(f"{verdict:<10} {subject + ':':<15}{shown}", flush=True)
    if faults := verdicts["fault"]:
        raise InputError(f"the check found {faults} fault{'s' * (faults > 1)}")
    unchecked = " What is marked `unchecked` may still be wrong." * bool(verdicts["unchecked"])
    print(f"No fault was found.{unchecked}")
    return 0
