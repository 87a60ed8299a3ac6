"""The rows of docs/explanation/performance.md: `make bench`, or `python -m benchmarks`."""

import argparse
import subprocess
import sys

from benchmarks.row import HEADING

GROUPS = (
    "dispatch", "solves", "startup", "files", "backtest", "failover", "live", "gateways",
    "clients", "ocpp", "bridge", "disturbance",
)  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    groups = parser.parse_args().groups or GROUPS
    if unknown := set(groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(unknown)}")
    print(HEADING, flush=True)
    failed = []
    for group in groups:
        # Each in a process of its own, since a child's peak memory starts at its parent's.
        script = f"from benchmarks.{group} import rows\nfor row in rows(): print(row, flush=True)"
        if subprocess.run([sys.executable, "-c", script]).returncode:
            failed.append(group)
    if failed:
        sys.exit(f"these groups failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
