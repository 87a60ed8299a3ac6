"""The command line.

Each command is a module with `configure(parser)` and `run(args) -> int`. It is imported only when
it runs, which keeps `regfleet --help` instant.
"""

import argparse
import codecs
import importlib
import io
import os
import sys

from regfleet.errors import InputError

COMMANDS = {
    "demo": "run a broker, a simulated fleet and the daemon on a faster clock",
    "sample": "write made-up sessions, a signal and settings to practise on, or the examples",
    "run": "run the daemon",
    "gateway": "connect simulated or real devices to the daemon",
    "bridge": "take the signal from the grid operator by DNP3, or from a frequency meter",
    "replay": "publish a recorded signal",
    "check-device": "step one device each way, and say whether it is fit to regulate",
    "qualify": "run the market's qualification tests against the connected fleet",
    "status": "print what a running daemon is doing",
    "pause": "stop regulating and selling, while vehicles go on charging",
    "resume": "end a pause",
    "acknowledge": "clear the problems that are over, once you have seen them",
    "rebid": "solve an open gate again, or withdraw its offer",
    "device": "charge one vehicle now, or say when it leaves or what it needs",
    "portal": "serve the drivers' page, and make, list or withdraw their links",
    "statement": "export a period's accounts, by device, block or driver",
    "reconcile": "set the operator's settlement beside ours, and say what differs",
    "offers": "export stored offers as CSV, or as a bid document",
    "logs": "export the running logs of reserves, in the Nordic operators' format",
    "award": "read the market's awards from a file, and send them to the daemon",
    "store": "back up the daemon's records, or move them to another store",
    "backtest": "bid, dispatch and settle on history",
    "compare": "backtest every strategy",
    "sweep": "backtest a range of epsilon, of availability or of the drivers' risk",
    "score": "score a log of signal and response",
    "inspect": "say what an input file holds, such as a signal, prices, sessions or a tariff",
}


def main(argv: list[str] | None = None) -> int:
    codecs.register_error("regfleet-escape", _escape)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="regfleet-escape")
    try:
        try:
            return _run(sys.argv[1:] if argv is None else argv)
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as after `| head`
        for stream in (1, 2):  # or the interpreter complains as it flushes them at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        return 141


def _escape(error: UnicodeError) -> tuple[str, int]:
    """What the locale cannot show is written as JSON writes it, so that `--json` stays valid."""
    import json

    if not isinstance(error, UnicodeEncodeError):
        raise error
    return json.dumps(error.object[error.start : error.end])[1:-1], error.end


def _version(argv: list[str]) -> str:
    """Looked up only when asked for, since that takes longer than all of `--help`."""
    if "--version" not in argv:
        return ""
    return f"regfleet {importlib.import_module('importlib.metadata').version('regfleet')}"


def _run(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="regfleet", description="Frequency regulation from electric vehicles and batteries."
    )
    parser.add_argument("--version", action="version", version=_version(argv))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if argv[:1] == [name]:
            module = importlib.import_module(f"regfleet.cli.{name.replace('-', '_')}")
            module.configure(command)
            command.set_defaults(run=module.run)
    args = parser.parse_args(argv)
    try:
        return int(args.run(args))
    except InputError as error:
        print(f"regfleet {args.command}: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        remedy = "free some, or use a shorter file or a smaller fleet"
        print(f"regfleet {args.command}: out of memory; {remedy}", file=sys.stderr)
        return 1
