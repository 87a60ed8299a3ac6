"""`regfleet inspect`: say what a file holds, as the other commands would read it."""

import argparse
import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from msgspec.structs import asdict

from regfleet.cli.options import add_read_options, read_options
from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.fleet.sessions import Sessions
from regfleet.models.fleet.tariffs import Tariff
from regfleet.models.market.prices import Prices
from regfleet.models.market.signal import Signal
from regfleet.readers.detect import read_any
from regfleet.readers.meters import MeterData
from regfleet.readers.periods import schedule
from regfleet.readers.response_log import ResponseLog
from regfleet.readers.sites import FIGURES, SiteTable
from regfleet.readers.tables.text import listed
from regfleet.readers.tariffs import is_tariff_file, read_tariff_file

_MARKETS = "the market's"
_WITHOUT = {
    "driver": "nobody's own habits can be learned",
    "max_charge_kw": "chargers' power is assumed",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="CSV, workbook, JSON, XML or TOML")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add_read_options(parser)


def run(args: argparse.Namespace) -> int:
    options = read_options(args)
    read = (
        read_tariff_file(args.file, ZoneInfo(options.timezone), None)
        if is_tariff_file(args.file)
        else read_any(args.file, options)
    )
    fields = {field: taken._asdict() for field, taken in read.taken.items()}
    summary: dict[str, Any] = _summary(read.data) | {"fields": fields, "warnings": read.warnings}
    if "frequency" in fields:
        summary |= {"kind": "frequency", "series": {"hz": summary["series"]["signal"]}}
    if isinstance(read.data, Tariff):
        summary |= read.said
    print(json.dumps(summary) if args.json else _text(summary))
    return 0


def _summary(
    data: Signal | Prices | Sessions | MeterData | ResponseLog | SiteTable | Tariff,
) -> dict[str, Any]:
    if isinstance(data, SiteTable):
        figures = _known({name: getattr(data, name) for name in FIGURES})
        return {"kind": "sites", "sites": len(data), "series": _statistics(figures)}
    if isinstance(data, Tariff):
        return {
            "kind": "tariff",
            "series": _statistics(_amounts(data)),
            "schedule": _schedule(data),
        }
    series: dict[str, Floats]
    extra: dict[str, float] = {}
    if isinstance(data, Signal):
        kind, series = "signal", {"signal": data.value}
        start, end = data.ts[0], data.ts[-1] + data.period_s
        extra = {"period_s": data.period_s}
    elif isinstance(data, Prices):
        kind, series = "prices", {name: rows.value for name, rows in data.series.items()}
        start = min(rows.start[0] for rows in data.series.values())
        end = max(rows.end[-1] for rows in data.series.values())
    elif isinstance(data, MeterData):
        powers = {"load_kw": data.load_kw, "solar_kw": data.solar_kw}
        series = _known(powers)
        kind, start, end = "meter data", data.start.min(), data.end.max()
        hours = (data.end - data.start) / HOUR_S
        extra = {f"{name}h": np.nansum(powers[name] * hours) for name in series}
        extra["sites"] = len(set(data.site))
    elif isinstance(data, ResponseLog):
        kind = "response log"
        series = _known({name: values for name, values in vars(data).items() if name != "ts"})
        start, end = data.ts[0], data.ts[-1]
    else:
        stay_hours = (data.departure - data.arrival) / HOUR_S
        kind, series = "sessions", {"energy_kwh": data.energy_kwh, "stay_hours": stay_hours}
        optional = {
            "max_charge_kw": data.max_charge_kw,
            "stated_kwh": data.stated_kwh,
            "stated_hours": (data.stated_departure - data.arrival) / HOUR_S,
            "stays_a_driver": np.unique(data.driver[~np.isnan(data.driver)], return_counts=True)[
                1
            ].astype(float),
        }
        series |= _known(optional)
        start, end = data.arrival.min(), data.departure.max()
    return {
        "kind": kind,
        "start": datetime.fromtimestamp(start, UTC).isoformat(timespec="seconds"),
        "end": datetime.fromtimestamp(end, UTC).isoformat(timespec="seconds"),
        **extra,
        "series": _statistics(series),
    }


def _amounts(tariff: Tariff) -> dict[str, Floats]:
    """Those that it has. A price counts once for each five minutes of a week in each month."""
    amounts = {name: v for name, v in vars(tariff).items() if isinstance(v, float | np.ndarray)}
    amounts |= {f"demand_{n}_per_kw": charge.per_kw for n, charge in enumerate(tariff.demand, 1)}
    return {name: np.ravel(v) for name, v in amounts.items() if np.any(v)}


def _schedule(tariff: Tariff) -> list[dict[str, Any]]:
    def spot(share: float) -> str:
        return f" + {share:g} x spot" if share else ""

    charges = [
        ("import", tariff.per_kwh, f"a kWh{spot(tariff.spot_share)}"),
        ("export", tariff.export_per_kwh, f"a kWh{spot(tariff.export_spot_share)}"),
    ]
    for d in tariff.demand:
        peaks = f", the mean of {d.peaks} days' peaks" * (d.peaks > 1)
        per = f"a kW a month, over {d.minutes} minutes{peaks}"
        charges.append(("demand", d.counts * d.per_kw[:, None, None], per))
    return [
        {"charge": charge, **asdict(period), "price": price, "per": per}
        for charge, prices, per in charges
        for period, price in schedule(prices)
        if price or charge != "demand"
    ]


def _statistics(series: dict[str, Floats]) -> dict[str, dict[str, float]]:
    return {
        name: {"count": len(v), "mean": v.mean(), "min": v.min(), "max": v.max()}
        for name, v in series.items()
    }


def _known(series: dict[str, Floats]) -> dict[str, Floats]:
    """Without blanks, or series that have nothing else."""
    return {name: v[~np.isnan(v)] for name, v in series.items() if not np.isnan(v).all()}


def _text(summary: dict[str, Any]) -> str:
    lines = _tariff_lines(summary) if summary["kind"] == "tariff" else _lines(summary)
    return "\n".join(lines + [f"warning: {warning}" for warning in summary["warnings"]])


def _tariff_lines(summary: dict[str, Any]) -> list[str]:
    money = summary["currency"] or _MARKETS
    if rate := summary["exchange_rate"]:
        money += f", at {rate:g} for one of the market's"
    lines = ["tariff", f"currency: {money}", f"zone: {summary['timezone'] or _MARKETS}"]
    if vat := summary["vat"]:
        lines.append(f"charges include VAT of {100 * vat:g}%")
    keys = ("charge", "months", "days", "hours")
    rows = [[*keys, "price"]]
    rows += [[*map(r.get, keys), f"{r['price']:.5g} {r['per']}"] for r in summary["schedule"]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return lines + [
        f"{name.removesuffix('_per_month')} charge: {row['mean']:.5g} a month"
        for name, row in summary["series"].items()
        if name.endswith("_per_month")
    ]


def _lines(summary: dict[str, Any]) -> list[str]:
    period = f", every {summary['period_s']:g} s" if "period_s" in summary else ""
    width = max([12, *map(len, summary["series"])])
    span = f" from {summary['start']} to {summary['end']}" if "start" in summary else ""
    count = f": {summary['sites']:,}" if summary["kind"] == "sites" else ""
    lines = [
        f"{summary['kind']}{count}{span}{period}",
        f"{'series':<{width}}{'count':>12}{'mean':>12}{'min':>12}{'max':>12}",
    ]
    for name, row in summary["series"].items():
        figures = "".join(f"{row[key]:>12.3f}" for key in ("mean", "min", "max"))
        lines.append(f"{name:<{width}}{row['count']:>12,}{figures}")
    if summary["kind"] == "meter data":
        totals = (f"{summary[f'{name}h']:,.1f} kWh of {name[:-3]}" for name in summary["series"])
        lines.append(f"sites: {summary['sites']:,}, with {' and '.join(totals)}")
    for field, taken in summary["fields"].items():
        notes = filter(None, (listed(taken["columns"], 3), taken["unit"], taken["zone"]))
        lines.append(f"{field} is read from {', '.join(notes)}")
    if summary["kind"] == "sessions":
        lines += [
            f"{field} is not read, so {effect}; if the file has it, add --column {field}=HEADER"
            for field, effect in _WITHOUT.items()
            if field not in summary["fields"]
        ]
    return lines
