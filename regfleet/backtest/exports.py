"""Results as CSV. The rows of a run add up to its summary's figures, times its days."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, tzinfo
from itertools import chain
from pathlib import Path
from typing import Any

from regfleet.backtest.runner import Result
from regfleet.backtest.shares import AMOUNTS
from regfleet.errors import InputError
from regfleet.models.arrays import HOUR_S
from regfleet.models.market.credits import combined
from regfleet.models.market.currency import public
from regfleet.models.market.products import Product
from regfleet.models.market.settlement import CONSTRAINTS, Settled, bid_kwh

Row = dict[str, Any]

_MEANS = ("baseline_kw", "up_kw", "down_kw", "rated_kw", "score", "ticks", "awarded_ticks")
_VIOLATIONS = {f"{name}_violations": name for name in CONSTRAINTS}
_NOT_OF_RESERVES = ("epsilon", "score", "mileage", *_VIOLATIONS)
_NAMES = ("driver", "site", "tariff")
_ENERGIES = ("on_arrival_kwh", "delivered_kwh", "lack_kwh")


def write_csv(results: Result | Sequence[Result], path: str | Path) -> None:
    """A row for each market interval of each run."""
    runs = [results] if isinstance(results, Result) else results
    _write(path, runs, (row for run in runs for row in _intervals(run)), csv.QUOTE_MINIMAL)


def write_stays(results: Result | Sequence[Result], path: str | Path) -> None:
    """A row for each stay that ended in each run, and one for the rest of that run's totals."""
    runs = [results] if isinstance(results, Result) else results
    if not all(run.case.share_out for run in runs):
        raise InputError("the stays' costs and pay need a Case with share_out=True")
    # Quoted, so that a spreadsheet set to another separator cannot split a name.
    _write(path, runs, (row for run in runs for row in _stays(run)), csv.QUOTE_NONNUMERIC)


def _write(path: str | Path, runs: Sequence[Result], rows: Iterator[Row], quoting: Any) -> None:
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        if (first := next(rows, None)) is None:
            return
        market = runs[0].market
        keys = [key for key in first if not (market.frequency and key in _NOT_OF_RESERVES)]
        csv.writer(file).writerow(public(key, market.currency) for key in keys)
        csv.writer(file, quoting=quoting).writerows(
            _rounded(row[key] for key in keys) for row in chain([first], rows)
        )


def _rounded(values: Iterable[object]) -> list[object]:
    return [round(float(v), 6) + 0.0 if isinstance(v, float) else v for v in values]


def _iso(ts: float, zone: tzinfo = UTC) -> str:
    return datetime.fromtimestamp(ts, zone).isoformat()


def _settings(result: Result) -> Row:
    stated = {"availability": result.case.availability} if result.market.frequency else {}
    return {"driver_risk": result.case.driver_risk} | stated


def _intervals(result: Result) -> Iterator[Row]:
    """The charging that is still to do at the end is a cost of the last."""
    market = result.market
    for block in result.blocks:
        drained_money = result.figures["drained_money"] * (block is result.blocks[-1])
        row = {
            "strategy": result.case.strategy,
            "epsilon": result.case.epsilon,
            "start": _iso(block.start),
            "end": _iso(block.end),
            **{name: getattr(block, name) for name in _MEANS},
            **{key: block.violations[name] for key, name in _VIOLATIONS.items()},
            "mileage": block.signal.mileage,
            "energy_kwh": sum(period.energy_kwh for period in block.periods),
            "regulation_money": block.regulation_money,
            "energy_money": block.energy_money + drained_money,
            "wear_money": block.wear_money,
            "net_money": block.net_money - drained_money,
            "estimated": block.estimated,
            **_settings(result),
            "drained_money": drained_money,
            "demand_money": sum(period.demand_money for period in block.periods),
            "bid_kw": bid_kwh(block, market) * HOUR_S / (block.seconds or 1),
            "sold_kw": block.capacity_kw,
            **({"available": block.available} if market.frequency else {}),
        }
        for product in market.products:
            name = product.name.replace("-", "_")
            row |= {f"{name}_{key}": cell for key, cell in _position(block, product).items()}
        yield row


def _position(block: Settled, product: Product) -> Row:
    steps = [step for p in block.positions if p.product == product.name for step in p.bids]
    own = [credit for credit in block.credits if credit.product == product.name]
    sold = combined(own, block.start, block.end) if own else None
    prices = ("any price" if step.price is None else f"{step.price:.2f}" for step in steps)
    return {
        "bid_kw": sum(step.kw for step in steps),
        "bids": " + ".join(f"{s.kw:.10g} kW at {at}" for s, at in zip(steps, prices, strict=True)),
        "sold_kw": sold.kw if sold else 0.0,
        "price": sold.price if sold else None,
        "available" if product.reserve else "score": sold.score if sold and sold.kw else None,
    }


def _stays(result: Result) -> Iterator[Row]:
    stays, zone, blocks = result.stays, result.market.zone, result.blocks
    run = {"strategy": result.case.strategy, "epsilon": result.case.epsilon} | _settings(result)
    for n in range(len(stays["arrival"])):
        yield {
            "row": "stay",
            # A spreadsheet takes nothing that starts so for a formula, date or number.
            **{key: stays[key][n] and f"{key}/{stays[key][n]}" for key in _NAMES},
            **{key: _iso(stays[key][n], zone) for key in ("arrival", "departure")},
            **{key: stays[key][n] for key in (*_ENERGIES, *AMOUNTS)},
            **run,
        }
    totals = {key: sum(getattr(block, key) for block in blocks) for key in AMOUNTS[1:]}
    totals["energy_kwh"] = sum(period.energy_kwh for block in blocks for period in block.periods)
    totals["energy_money"] += result.figures["drained_money"]
    yield {
        "row": "rest",
        **dict.fromkeys((*_NAMES, "arrival", "departure", *_ENERGIES)),
        **{key: totals[key] - stays[key].sum() for key in AMOUNTS},
        **run,
    }
