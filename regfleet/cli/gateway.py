"""`regfleet gateway KIND`. Each kind is a module `gateway_<kind>`, imported only when it runs."""

import argparse
import importlib

KINDS = {
    "sim": "a simulated fleet of vehicles and batteries",
}


def configure(parser: argparse.ArgumentParser) -> None:
    kinds = "; ".join(f"{kind}: {summary}" for kind, summary in KINDS.items())
    parser.add_argument("kind", choices=KINDS, help=kinds)
    parser.add_argument("options", nargs=argparse.REMAINDER, help="see regfleet gateway KIND -h")


def run(args: argparse.Namespace) -> int:
    module = importlib.import_module(f"regfleet.cli.gateway_{args.kind}")
    parser = argparse.ArgumentParser(f"regfleet gateway {args.kind}", description=KINDS[args.kind])
    module.configure(parser)
    return int(module.run(parser.parse_args(args.options)))
