"""The table of docs/explanation/control.md#capability: `python -m benchmarks.capability DATA`."""

import argparse
from pathlib import Path

from benchmarks.earnings import driver_cases, heading, row
from tests.support.capability import summary, trials

CASES = ("Homes, told nothing", "Two-way, `--realistic`", "Homes on RegA")
HOURS, EVERY_S = range(24), 2400  # so that trials begin at each third of a half-hour block


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    cases = driver_cases(parser.parse_args().data)
    columns = "Ticks followed", "Trials followed on 95% of ticks", "Trials at 0 kW"
    heading("Capability", "Case", *columns, "Mean capability, kW", "Mean offer, kW")
    for name in CASES:
        found = summary(list(trials(cases[name][0], HOURS, EVERY_S)))
        row(
            name,
            f"{found['ticks_followed']:.1%}",
            f"{found['trials_followed_95']:.0%}",
            f"{found['with_no_capability']} of {found['trials']}",
            f"{found['capability_kw']:,.0f}",
            f"{found['offered_kw']:,.0f}",
        )


if __name__ == "__main__":
    main()
