"""Seeded fault runs of the real daemon. From the top folder: python -m benchmarks.faults"""

import argparse
import json
import sys
import time
import traceback
from collections import Counter

from tests.faults.simulation import simulate


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    args = parser.parse_args()
    counts, failed = Counter(), []
    for seed in range(args.seed, args.seed + args.runs):
        try:
            counts += simulate(seed)
        except Exception:
            failed.append(seed)
            traceback.print_exc()
            print(f"Replay it with --runs 1 --seed {seed}", file=sys.stderr)
    figures = {"runs": args.runs, "failed_seeds": failed, "cpu_s": round(time.process_time())}
    print(json.dumps(figures | dict(sorted(counts.items())), indent=1))
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
