"""The tables of docs/explanation/results.md: `python -m benchmarks.earnings DATA_FOLDER`.

About 100 runs of a minute or so. Finished runs are kept in `--cache`, so it can be stopped and
taken up again; empty that folder when the code changes.
"""

import argparse
import hashlib
import json
import random
import statistics
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from itertools import product
from pathlib import Path
from typing import Any

from regfleet.backtest import Case, run

SEEDS = (0, 1, 2)
EPSILONS = (0.05, 0.2, 0.3, 0.35, 0.4, 0.5)
PAPER_STRATEGIES = ("chance", "robust", "deterministic", "ignore-efficiency")
Summary = dict[str, Any]
_PARTS = ("", "_on_bills", "_on_undelivered")
_ONE_PHASE = Path(__file__).parents[1] / "examples/one-phase-cars.toml"
_PAPERS_FLEET: Summary = {
    "devices": 5000,
    "market": "paper",
    "behaviour": "ideal",
    "knows": "all",
    "tariff": "wholesale",
    "self_schedule": True,
}


def cases(data: Path) -> dict[str, Case]:
    rega_signal = data / "signals/rega_2017-08_32h.csv"
    rega = Case(
        signal=rega_signal,
        history=rega_signal,
        prices=sorted(data.glob("prices/2016_*")),
        start=date(2016, 8, 1),
        **_PAPERS_FLEET,
    )
    regd = Case(
        signal=data / "signals/regd_2020-07-23_29.csv",
        history=data / "signals/regd_2020-07-16_22.csv",
        prices=sorted(data.glob("prices/2022-07_*")),
        start=date(2022, 7, 15),
        **_PAPERS_FLEET,
    )
    return {
        "RegD, wear 0.05": replace(regd, wear=0.05),
        "RegA, wear 0.02": replace(rega, wear=0.02),
        "RegA, wear 0.171": replace(rega, wear=0.171),
    }


class Runs:
    def __init__(self, cache: Path) -> None:
        self.cache = cache
        cache.mkdir(parents=True, exist_ok=True)

    def __call__(self, case: Case, **changes: Any) -> Summary:
        case = replace(case, **changes)
        path = self.cache / f"{hashlib.sha256(repr(case).encode()).hexdigest()[:16]}.json"
        if not path.exists():
            path.write_text(json.dumps(run(case).summary))
        return dict(json.loads(path.read_text()))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(title: str, *cells: str) -> None:
    print(f"\n{title}\n")
    row(*cells)
    row(*["---"] * len(cells))


def spread(values: list[float], spec: str) -> str:
    """The mean, and the range."""
    if len(values) == 1:
        return format(values[0], spec)
    return f"{statistics.fmean(values):{spec}} ({min(values):{spec}} to {max(values):{spec}})"


def brief(s: Summary) -> str:
    return f"{s['offered_mwh_per_day']:.0f} / {s['score']:.3f} / {s['net_usd_per_day']:,.0f}"


def best_epsilon(runs: Runs, case: Case) -> float:
    """The epsilon at which `chance` nets most on the first seed while keeping the floor."""
    found = {epsilon: runs(case, strategy="chance", epsilon=epsilon) for epsilon in EPSILONS}
    kept = [epsilon for epsilon, s in found.items() if s["score"] >= case.score_floor]
    return max(kept, key=lambda epsilon: found[epsilon]["net_usd_per_day"])


def strategies(runs: Runs, named: dict[str, Case]) -> None:
    columns = ("Net, $ a day", "Lowest score", "MWh a day", "Worst constraint", "Short")
    for name, case in named.items():
        heading(name, "Strategy", *columns)
        variants: dict[str, dict[str, Any]] = {
            "`empirical`": {"strategy": "empirical", "hindsight": True},
            "`empirical`, proportional split": {"strategy": "empirical", "split": "proportional"},
            **{
                f"`chance`, ε {epsilon}": {"strategy": "chance", "epsilon": epsilon}
                for epsilon in (0.2, best_epsilon(runs, case))
            },
        }
        for label, changes in variants.items():
            found = [runs(case, seed=seed, **changes) for seed in SEEDS]
            scores = [s["score"] for s in found if s["score"] is not None]
            row(
                label,
                spread([s["net_usd_per_day"] for s in found], ",.0f"),
                f"{min(scores):.3f}" if scores else "",
                f"{statistics.fmean(s['offered_mwh_per_day'] for s in found):.0f}",
                f"{max(max(s['violation_ratios'].values()) for s in found):.3f}",
                sum(s["left_short"] for s in found),
            )
        ours = [runs(case, seed=seed, **variants["`empirical`"]) for seed in SEEDS]
        bounds = [s["hindsight_usd_per_day"] for s in ours]
        shares = [s["net_usd_per_day"] / s["hindsight_usd_per_day"] for s in ours]
        row("Hindsight", spread(bounds, ",.0f"), "", "", "", "")
        row("`empirical` / hindsight", spread(shares, ".1%"), "", "", "", "")


def risk(runs: Runs, named: dict[str, Case]) -> None:
    heading("`chance`, capped: MWh a day / score / net $ a day", "ε", *named)
    for epsilon in EPSILONS:
        row(epsilon, *(brief(runs(c, strategy="chance", epsilon=epsilon)) for c in named.values()))


def paper(runs: Runs, named: dict[str, Case]) -> None:
    heading("Uncapped: MWh a day / score / net $ a day", "Strategy", *named)
    for strategy in PAPER_STRATEGIES:
        found = (runs(case, strategy=strategy, uncapped=True) for case in named.values())
        row(f"`{strategy}`", *map(brief, found))


def driver_cases(data: Path) -> dict[str, tuple[Case, Sequence[int]]]:
    """Each with the seeds that it is run on."""
    regd = replace(cases(data)["RegD, wear 0.05"], market="pjm", devices=1000, self_schedule=False)
    homes = replace(
        regd, sessions=data / "sessions/norway_fleet.csv", behaviour=data / "home_chargers.toml"
    )
    caltech = replace(homes, sessions=data / "sessions/acndata_sessions_caltech.json", knows=None)
    return {
        "Homes, told nothing": (replace(homes, knows="nothing"), SEEDS),
        "Homes, self-scheduled": (replace(homes, knows="nothing", self_schedule=True), SEEDS),
        "Homes, `pjm-up-down`": (replace(homes, knows="nothing", market="pjm-up-down"), SEEDS),
        "Homes, told all": (replace(homes, knows="all"), SEEDS),
        "Homes, half on one phase": (replace(homes, knows="nothing", behaviour=_ONE_PHASE), SEEDS),
        "Two-way, told all": (regd, SEEDS),
        "Two-way, told nothing": (replace(regd, knows="nothing"), SEEDS),
        "Two-way, `--realistic`": (replace(regd, behaviour="realistic"), SEEDS),
        "Homes on RegA": (replace(homes, knows="nothing", signal=None, history=None), SEEDS[:1]),
        "Caltech, as stated": (caltech, SEEDS[:1]),
    }


def drivers(runs: Runs, named: dict[str, tuple[Case, Sequence[int]]]) -> None:
    columns = ("Gain, $ a day", "Net, $ a day", "Undelivered", "Stays short", "MWh a day")
    heading("Drivers", "Case", *columns, "Score", "Plain mean", "At 10 s")
    for name, (case, seeds) in named.items():
        found = [runs(case, seed=seed) for seed in seeds]
        scores = (
            [s[key] for s in found if s[key] is not None]
            for key in ("score", "mean_score", "fixed_latency_score")
        )
        row(
            name,
            spread([s["gain_usd_per_day"] for s in found], "z,.0f"),
            f"{statistics.fmean(s['net_usd_per_day'] for s in found):,.0f}",
            f"{max(s['undelivered_share'] for s in found):.2%}",
            f"{max(s['left_short'] / s['departures'] for s in found):.1%}",
            f"{statistics.fmean(s['offered_mwh_per_day'] for s in found):.1f}",
            *(f"{min(values):.3f}" if values else "" for values in scores),
        )


def tariffs(runs: Runs, data: Path) -> None:
    homes = driver_cases(data)["Homes, told nothing"][0]
    columns = ("Over the timer", "On bills", "On lack", "Pay", "Over arrival", "Undelivered")
    heading("Homes, $ a driver-year", "Tariff", "Told", *columns, "Stays short", "Score", "At 10 s")
    for tariff, knows in product(("ev", "peco"), ("hurry", "nothing")):
        case = replace(homes, tariff=data / f"tariffs/{tariff}.toml", knows=knows)
        found = [runs(case, seed=seed) for seed in SEEDS]
        timer, *others = (
            [365 * s[f"{key}_usd_per_day"] / s["drivers"] for s in found]
            for key in (*(f"gain_over_timer{part}" for part in _PARTS), "regulation", "gain")
        )
        row(
            f"`{tariff}.toml`",
            knows,
            spread(timer, "z,.0f"),
            *(f"{statistics.fmean(values):z,.0f}" for values in others),
            f"{max(s['undelivered_share'] for s in found):.2%}",
            f"{max(s['left_short'] / s['departures'] for s in found):.1%}",
            *(f"{min(s[key] for s in found):.3f}" for key in ("score", "fixed_latency_score")),
        )


def depot(runs: Runs, data: Path) -> None:
    case = replace(
        driver_cases(data)["Homes, told all"][0],
        sessions=data / "sessions/depot_made_up.csv",
        tariff=data / "tariffs/depot.toml",
        start=date(2022, 7, 18),
        days=3,
    )
    heading("Depot", "Strategy", "Peak, kW", "Net, $ a day", "MWh sold a day", "Stays short")
    for strategy in ("on-arrival", "no-regulation", "empirical"):
        s = runs(case, strategy=strategy)
        sold = f"{s['offered_mwh_per_day']:.1f}"
        row(strategy, f"{s['peak_kw']:.0f}", f"{s['net_usd_per_day']:,.2f}", sold, s["left_short"])


def battery(runs: Runs, data: Path) -> None:
    case = replace(
        cases(data)["RegD, wear 0.05"],
        devices=None,
        sites=data / "sites/battery_1mw.csv",
        market="pjm",
    )
    rng, first = random.Random(1), datetime(2022, 6, 20, tzinfo=UTC)
    hours = (f"{first + timedelta(hours=n)},30,{rng.choice((0.5, 60))},0\n" for n in range(24 * 40))
    (coin := runs.cache / "coin.csv").write_text(
        "time,energy_rt,capability,performance\n" + "".join(hours)
    )
    named = {"July 2022": case, "0.5 or 60 $/MW": replace(case, prices=[coin], wear=0.08)}
    heading(
        "A 1 MW battery, net $ a day",
        "Prices",
        "Priced",
        "Self-scheduled",
        "Hindsight",
        "MWh bid",
        "MWh sold",
    )
    for name, taking_any in named.items():
        s, bid = runs(taking_any, self_schedule=False, hindsight=True), ("bid", "offered")
        nets = s["net_usd_per_day"], runs(taking_any)["net_usd_per_day"], s["hindsight_usd_per_day"]
        row(name, *(f"{net:,.0f}" for net in nets), *(f"{s[f'{k}_mwh_per_day']:.1f}" for k in bid))


BILLED = {"tariffs": tariffs, "depot": depot, "battery": battery}
TABLES = {"strategies": strategies, "risk": risk, "paper": paper}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with signals/ and prices/")
    tables = (*BILLED, "drivers", *TABLES)
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.add_argument("--case", default="", help="only the cases whose name holds this")
    parser.add_argument("--cache", type=Path, default=Path("build/earnings"))
    args = parser.parse_args()
    named = {name: case for name, case in cases(args.data).items() if args.case in name}
    for table in args.tables:
        if table in BILLED:
            BILLED[table](Runs(args.cache), args.data)
        elif table == "drivers":
            chosen = {k: v for k, v in driver_cases(args.data).items() if args.case in k}
            drivers(Runs(args.cache), chosen)
        else:
            TABLES[table](Runs(args.cache), named)


if __name__ == "__main__":
    main()
