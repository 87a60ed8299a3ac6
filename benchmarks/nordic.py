"""The reserves' tables in docs/explanation/results.md: `python -m benchmarks.nordic DATA_FOLDER`.

No long record of the Nordic frequency could be had. A continental week stands in, widened to the
Nordic spread, with one real Nordic trip added to each day.
"""

import argparse
import tempfile
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.earnings import row
from regfleet.backtest import Case, Result, run
from regfleet.backtest.inputs import load
from regfleet.backtest.runner import TICK_S, _simulate
from regfleet.models.market.prices import Prices
from regfleet.models.market.settlement import priced

WEEKS = [date(2025, 2, 10), date(2025, 5, 12), date(2025, 8, 11), date(2025, 11, 10)]
# The bids were changed after those were first run. These were run only once, at the end.
WEEKS += [date(2025, 3, 24), date(2025, 5, 26), date(2025, 8, 25), date(2025, 10, 27)]
YEAR = [date(2025, 1, 13) + timedelta(weeks=n) for n in range(50)]
_YEAR_TICK_S = 60.0
_WIDER = 1.7
_FADE_S = 300
_RADIUS = Path(__file__).parents[1] / "examples/tariff-radius.toml"


def trips_hz(folder: Path) -> list[np.ndarray]:
    """How far the frequency lay below where it began, for each second after a trip."""
    after_s, found = np.arange(_FADE_S), []
    for _, before, nadir, fall_s, left in pl.read_csv(next(folder.glob("nordic_trips_*"))).rows():
        shape = np.interp(after_s, [0, fall_s, 30, _FADE_S], [0, 1, left, 0])
        found.append((before - nadir) * shape)
    seconds, hz = pl.read_csv(next(folder.glob("nordic_trip_*"))).to_numpy().T
    fallen_hz = np.interp(0, seconds, hz) - hz
    return [*found, np.interp(after_s, [*seconds, _FADE_S], [*fallen_hz, 0])]


def write_frequency(folder: Path, path: Path) -> None:
    week = pl.read_csv(next(folder.glob("frequency_continental_*")))
    hz = 50 + _WIDER * (week["frequency_hz"].to_numpy() - 50)
    for day, trip_hz in enumerate(trips_hz(folder)):
        first = 86_400 * day + 3600 * (22 - 3 * day) + 1200
        hz[first : first + _FADE_S] -= trip_hz
    week.with_columns(frequency_hz=hz.round(4)).write_csv(path)


def battery(data: Path, frequency: Path, weeks: list[date], tick_s: float) -> None:
    """No bid looks at the imbalance price, so each week is run once and priced twice."""
    files = [data / f"nordic/{name}_2025.csv.gz" for name in ("fcr", "dayahead_se3")]
    case = Case(
        market="sweden", sites=data / "sites/battery_10mw.csv", tariff="wholesale", wear=0.01,
        signal=frequency, prices=files, start=weeks[0],
    )  # fmt: skip
    inputs, nets = load(case), []
    imbalance = load(replace(case, prices=[*files, data / "nordic/imbalance_se3_2025.csv.gz"]))

    def show(name: object, net: np.ndarray, *more: str) -> None:
        cells = (f"{a:,.0f} | {b:,.0f} | {a / b - 1:.1%}" for a, b in net)
        row(name, *cells, *more)

    row("Week from", *["regfleet", "Constant", "Gain"] * 2, "Available")
    for start in weeks:
        week = replace(inputs, start=start)
        runs = [
            _simulate(replace(case, strategy=name), week, None, tick_s, stages=stages)[0]
            for name, stages in (("empirical", None), ("constant", inputs.market.auctions))
        ]
        nets.append([[_net(r, of.prices) for r in runs] for of in (inputs, imbalance)])
        show(start, np.array(nets[-1]), f"{runs[0].figures['available_share']:.1%}")
    show("All", np.sum(nets, axis=0))


def _net(result: Result, prices: Prices) -> float:
    blocks = (priced(block, prices, result.market) for block in result.blocks)
    return sum(block.net_money for block in blocks) - result.figures["drained_money"]


def homes(data: Path, frequency: Path, start: date, knows: list[str], products: list[str]) -> None:
    case = Case(
        market="dk2", sessions=data / "sessions/norway_fleet.csv", tariff=_RADIUS, start=start,
        behaviour=data / "home_chargers.toml", signal=frequency, products=products or None,
        prices=[data / f"nordic/{name}_2025.csv.gz" for name in ("fcr", "dayahead_dk2")],
    )  # fmt: skip
    row("Told", "Sold hours", "Available", "Pay", "Over timer", "Over arrival", "Lack", "Short")
    for told in knows:
        result = run(replace(case, knows=told))
        got = result.figures
        yearly = (
            f"{got[f'{name}_money_per_day'] * 365 / got['drivers']:,.1f}"
            for name in ("regulation", "gain_over_timer", "gain")
        )
        sold = sum(block.available is not None for block in result.blocks)
        lack, short = got["undelivered_share"], got["left_short"] / got["departures"]
        row(told, sold, got["available_share"], *yearly, f"{lack:.2%}", f"{short:.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("table", choices=("battery", "year", "homes"))
    parser.add_argument("--weeks", nargs="+", type=date.fromisoformat)
    parser.add_argument("--knows", nargs="+", default=["nothing", "hurry"])
    parser.add_argument("--products", nargs="+", default=[])
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        write_frequency(args.data / "nordic", frequency := Path(folder) / "frequency.csv")
        if args.table == "battery":
            battery(args.data, frequency, args.weeks or WEEKS, TICK_S)
        elif args.table == "year":
            battery(args.data, frequency, args.weeks or YEAR, _YEAR_TICK_S)
        else:
            homes(args.data, frequency, (args.weeks or WEEKS)[0], args.knows, args.products)


if __name__ == "__main__":
    main()
