"""A month under PJM's rules, in our store and as the operator works it out by itself."""

from datetime import UTC, datetime
from functools import cache
from types import SimpleNamespace

import numpy as np

from regfleet.daemon.startup.resuming import market_mark
from regfleet.daemon.store.interface import Account, Records
from regfleet.models.market.prices import Prices, Series
from regfleet.models.market.products import Position, Step
from regfleet.models.market.settlement import Period, Settled, priced
from regfleet.models.market.signal import aggregate
from regfleet.readers.market import read_market

PJM = read_market("pjm")
USUAL_MILES = 8.0


def settled(start, periods, up_kw, down_kw, positions=(), seconds=1800):
    return Settled(
        start=start, end=start + seconds, seconds=seconds, ticks=900, awarded_ticks=900,
        baseline_kw=0, up_kw=up_kw, down_kw=down_kw, capacity_kw=(up_kw + down_kw) / 2,
        rated_kw=5000, score=0.9, score_parts={}, violations={}, signal=aggregate(np.zeros(2)),
        signal_levels=[], signal_mileage=[], usual_mileage_per_hour=USUAL_MILES, periods=periods,
        prediction=None, wear_money=0, positions=positions,
    )  # fmt: skip


def keep(store, blocks, market=PJM):
    accounts = {str(n): Account(block, 0.0) for n, block in enumerate(blocks)}
    store.write(Records(accounts=accounts, state={"market": market_mark(market)}))


@cache
def sold(first, last):
    """Our blocks, and the true figures of each five minutes that were sold."""
    start, end = (datetime.fromisoformat(d).replace(tzinfo=PJM.zone) for d in (first, last))
    ts, rng = np.arange(start.timestamp(), end.timestamp(), 300), np.random.default_rng(1)
    count = len(ts)
    mw = rng.choice([0, 0.3, 0.8, 1.2, 2.5], count // 6, p=[0.1, 0.2, 0.2, 0.2, 0.3]).repeat(6)
    mw[:12] = mw[-12:] = 1.2
    score = np.where(rng.random(count) < 0.01, 0.2, rng.uniform(0.7, 1, count))
    ccp, pcp = rng.uniform(5, 150, count).round(2), rng.uniform(0, 4, count).round(2)
    miles = rng.uniform(4, 14, count)
    held_kwh = 1000 * mw * (300 + rng.uniform(-2, 2, count)) / 3600  # ticks straddle the edges
    series = {"capability": ccp, "performance": pcp}
    prices = Prices({name: Series(ts, ts + 300, value) for name, value in series.items()})
    blocks = []
    for at in range(0, count, 6):
        own = zip(
            *(column[at : at + 6].tolist() for column in (held_kwh, score, miles)), strict=True
        )
        periods = [Period(kwh, scored, moved, 0, 0, (kwh, kwh)) for kwh, scored, moved in own]
        kw = 1000 * float(mw[at])
        position = Position("regulation", (Step(2500, 4),), kw)
        blocks.append(priced(settled(float(ts[at]), periods, kw, kw, (position,)), prices, PJM))
    rows = zip(ts, mw, score, ccp, pcp, miles / USUAL_MILES, strict=True)
    return blocks, [
        dict(zip(("ts", "mw", "score", "ccp", "pcp", "ratio"), r, strict=True)) for r in rows
    ]


def credit(row):
    paid = row["mw"] * row["score"] * (row["ccp"] + row["ratio"] * row["pcp"]) / 12
    return round(paid, 2) if row["score"] >= 0.25 else 0.0


def operators_rows(truth, minutes=5):
    """A longer row has the plain means of its five minutes, and the sum of their credits."""
    groups = {}
    for row in truth:
        groups.setdefault(row["ts"] // (60 * minutes) * 60 * minutes, []).append(row)
    for ts, rows in groups.items():
        means = {name: sum(row[name] for row in rows) / len(rows) for name in rows[0]}
        if means["mw"]:
            times = {"start": ts, "end": ts + 60 * minutes}
            yield SimpleNamespace(**means, **times, credit=sum(map(credit, rows)))


def utc(ts):
    return datetime.fromtimestamp(ts, UTC).strftime("%Y-%m-%dT%H:%M:%S")


def local(ts):
    return datetime.fromtimestamp(ts, PJM.zone).strftime("%m/%d/%Y %H:%M")


TIMES = {
    "datetime_beginning_utc": lambda r: utc(r.start),
    "GMT Interval Ending": lambda r: utc(r.end),
    "datetime_beginning_ept": lambda r: local(r.start),
    "EPT Interval Ending": lambda r: local(r.end),
    "Interval Start,Interval End": lambda r: f"{local(r.start)},{local(r.end)}",
}


def operators_file(path, truth, minutes=5, time="datetime_beginning_utc"):
    header = (
        "Assigned Reg MW,Performance Score,RMCCP ($/MWh),RMPCP ($/MWh),Mileage Ratio,Credit ($)"
    )
    lines = (
        f"{TIMES[time](r)},{r.mw:.3f},{r.score:.3f},{r.ccp:.2f},{r.pcp:.2f},{r.ratio:.2f},"
        f"{r.credit:.2f}"
        for r in operators_rows(truth, minutes)
    )
    path.write_text("\n".join([f"{time},{header}", *lines, ""]))
    return path
