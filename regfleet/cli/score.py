"""`regfleet score`: score your own log under a market's rules."""

import argparse
import sys
from datetime import UTC, datetime
from pathlib import Path

import msgspec
import numpy as np

from regfleet.cli.options import add_read_options, read_options
from regfleet.models.market.score import Track, assigned_kwh, score_blocks
from regfleet.readers.market import read_market
from regfleet.readers.response_log import read_response_log


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="columns time, signal_mw, response_mw, assigned_mw"
    )
    parser.add_argument(
        "--market",
        default="pjm",
        metavar="M",
        help="pjm (the default), pjm-legacy, hourly, paper or a TOML profile",
    )
    parser.add_argument("--json", action="store_true", help="print only JSON")
    add_read_options(parser)


def run(args: argparse.Namespace) -> int:
    market = read_market(args.market)
    read = read_response_log(args.file, read_options(args).assuming(market.timezone))
    log = read.data
    track = Track(log.ts, 1000 * log.signal_mw, 1000 * log.response_mw, 1000 * log.assigned_mw)
    track = track.take(~np.isnan(track.assigned_kw))
    blocks = list(score_blocks(market, track))
    intervals = [
        {
            "start": start,
            "end": market.block_end(start),
            "time": datetime.fromtimestamp(start, UTC).isoformat(),
            "score": score.over(),
            **score.parts,
            "assigned_mwh": kwh / 1000,
            "forfeited": (score.over() or 0) < market.score.forfeit_below,
        }
        for start, score, kwh in blocks
    ]
    weight = sum(kwh for _, _, kwh in blocks)
    overall = sum((s.over() or 0) * kwh for _, s, kwh in blocks) / weight if weight else None
    coverage = weight / float(assigned_kwh(track).sum()) if weight else 0.0
    if 0 < coverage < 0.99:
        read.warnings.append(f"the score covers only {coverage:.0%} of the assignment in the log")
    for warning in read.warnings:
        print(f"note: {warning}", file=sys.stderr)
    if args.json:
        result = {
            "market": market.name,
            "score": overall,
            "coverage": coverage,
            "intervals": intervals,
            "warnings": read.warnings,
        }
        print(msgspec.json.encode(result).decode())
    elif overall is None:
        print("Nothing to score: no interval has both an assignment and a signal past its lead-in.")
    else:
        for start, score, _ in blocks:
            parts = "".join(f"  {name} {value:.3f}" for name, value in score.parts.items())
            when = datetime.fromtimestamp(start, market.zone).isoformat(" ", "minutes")
            print(f"{when}  {score.over():.3f}{parts}")
        print(f"Score under {market.name}, weighted by the assignment: {overall:.3f}")
    return 0
