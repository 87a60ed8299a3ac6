"""The rows of docs/explanation/performance.md: `make bench`, or `python -m benchmarks`."""

import argparse
import importlib

from benchmarks.row import HEADING

GROUPS = (
    "dispatch", "solves", "startup", "files", "backtest", "failover", "live", "gateways", "ocpp",
    "bridge",
)  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    groups = parser.parse_args().groups or GROUPS
    if unknown := set(groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(unknown)}")
    print(HEADING)
    for group in groups:
        for row in importlib.import_module(f"benchmarks.{group}").rows():
            print(row, flush=True)


if __name__ == "__main__":
    main()
