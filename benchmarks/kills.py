"""Kill the daemon at random moments. From the top folder: python -m benchmarks.kills"""

import argparse
import contextlib
import json
import sys
import tempfile
from pathlib import Path

from tests.faults.kills import kill_often


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        figures = kill_often(Path(folder), args.kills, args.seed, period_s=2.0, block_minutes=5)
    print(json.dumps(figures, indent=1))
    sound = (
        figures["most_signals_until_followed"] <= 2
        and figures["most_last_ticks_unrecorded"] <= 2
        and figures["most_kw_beyond_any_target"] < 0.1
    )
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
