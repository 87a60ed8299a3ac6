"""Seeded fault runs of the real daemon. From the top folder: python -m benchmarks.faults"""

import argparse
import json
import sys
import time
import traceback
from collections import Counter

from tests.faults.harm import HARMS
from tests.faults.simulation import simulate


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    args = parser.parse_args()
    counts, delay_s, failed = Counter(), Counter(), []
    for seed in range(args.seed, args.seed + args.runs):
        try:
            result = simulate(seed)
        except Exception:
            failed.append(seed)
            traceback.print_exc()
            print(f"Replay it with --runs 1 --seed {seed}", file=sys.stderr)
        else:
            counts += result.counts
            delay_s |= Counter(result.delay_s)
    figures = {"runs": args.runs, "failed_seeds": failed, "cpu_s": round(time.process_time())}
    figures["longest_until_not_green_s"] = {kind: delay_s[kind] for kind in HARMS}
    print(json.dumps(figures | dict(sorted(counts.items())), indent=1))
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
