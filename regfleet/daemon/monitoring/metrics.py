"""Prometheus metrics. Every label takes a few fixed values, never text from outside.

`make docs` copies their help texts to the manual.
"""

import math
from collections.abc import Iterator
from typing import Any, get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from regfleet.daemon.monitoring.kinds import KINDS
from regfleet.daemon.monitoring.status import Status
from regfleet.models.market.currency import public
from regfleet.models.market.prices import Name
from regfleet.models.market.rules import Market
from regfleet.models.market.settlement import CONSTRAINTS
from regfleet.protocol import Reason

TICK_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2)
SOLVE_BUCKETS_S = (0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120)
MAX_TARIFFS = 20  # the first in the settings

_GAUGES = {
    "performance_score": "Score of the running block",
    "rolling_score": "Mean score of recent blocks",
    "target_kw": "Power that the signal asks for, positive when consuming",
    "measured_kw": "Power that the devices report",
    "assumed_kw": "Power guessed for silent or doubted devices",
    "baseline_kw": "Power at a signal of zero",
    "shortfall_kw": "The part of the target that no device could take",
    "signal_age_seconds": "Time since the last signal, or the start",
    "broker_connected": "1 while connected",
    "healthy": "1 while /healthz passes",
    "gateways": "Gateways that list a device",
    "shadow": "1 in shadow mode",
    "practice": "1 in practice",
    "standby": "1 while standing by",
    "epsilon": "Allowed chance of breaking each constraint",
    "departure_short_kwh": "Energy from the grid that the departures at risk will lack",
    "drivers_risk": "Share of drivers' energy that may go undelivered",
    "frequency_hz": "The last believed frequency",
    "available_ratio": "Share of the week's sold blocks with all reserves available",
    "estimated_blocks": "The week's blocks that wait for final prices",
}
_LABELLED_GAUGES = {
    "problems": ("Open problems", "kind", "severity"),
    "offer_kw": ("Capacity offered for now", "stage", "direction"),
    "award_kw": ("Capacity being followed", "direction"),
    "reserve_kw": ("Reserves `sold`, `maintained` and `activated` now", "product", "state"),
    "position_kw": ("Capacity `bid` and `awarded` for now", "product", "state"),
    "award_money_per_mw_hour": ("Price of the present award", "product"),
    "sites": ("Sites `over_limit`, `meter_silent`, `metered` or `unmetered`", "state"),
    "tariff_devices": (f"Devices on each of the first {MAX_TARIFFS} tariffs", "tariff"),
    "tariff_money_per_kwh": (
        "The `import` and `export` price; NaN at wholesale",
        "tariff",
        "direction",
    ),
    "devices": (
        "Devices `charging`, `discharging`, `idle`, `waiting` to report, `silent`, `benched`"
        " or `full`",
        "state",
    ),
    "devices_troubled": (
        "Devices `asleep`, `departure_at_risk`, `doubted`, `benched` or `silent`",
        "reason",
    ),
    "stays_finished": ("Stays that ended in the last `day` or `week`", "period"),
    "stays_left_short": ("Stays estimated to have lacked over 1 kWh", "period"),
    "undelivered_ratio": ("Estimated share of drivers' energy undelivered", "period"),
    "score_threshold": ("The `floor`, `qualify`, `disqualify` and `forfeit` scores", "kind"),
    "earnings_money": (
        "Settled `regulation`, `energy`, `wear` and `net`, for `today` or the `week`",
        "period",
        "part",
    ),
    "violation_ratio": (
        "Share of the week's awarded ticks beyond a limit, `predicted` and `actual`",
        "kind",
    ),
    "regulation_money": ("The week's pay, `predicted` and `actual`", "kind"),
    "price_age_seconds": ("Time since the newest final price ended", "series"),
}


class Metrics:
    """Counts are made as things happen; gauges are set from a `Status` at each scrape."""

    def __init__(self, market: Market) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(name, text, labels, "regfleet", registry=self.registry)

        def gauge(name: str, text: str, *labels: str) -> Gauge:
            return Gauge(
                public(name, market.currency), text, labels, "regfleet", registry=self.registry
            )

        def histogram(name: str, text: str, buckets: tuple[float, ...], *labels: str) -> Histogram:
            return Histogram(
                name, text, labels, "regfleet", registry=self.registry, buckets=buckets
            )

        self.tick_seconds = histogram("tick_seconds", "Time to decide a tick", TICK_BUCKETS_S)
        self.solve_seconds = histogram(
            "solve_seconds", "Time to solve a bid", SOLVE_BUCKETS_S, "stage"
        )
        self.fallbacks = counter("fallbacks", "Safe offers made in place of solved ones")
        self.missed_gates = counter("missed_gates", "Gates that closed without an offer", "stage")
        self.rejected = counter("rejected_messages", "Messages refused, whole or in part", "reason")
        self.awarded_ticks = counter("awarded_ticks", "Ticks with an award and a signal")
        self.violations = counter("violations", "Awarded ticks beyond a limit", "constraint")
        self.dropped_records = counter("dropped_records", "Records lost while the store failed")
        self._gauges = {name: gauge(name, text) for name, text in _GAUGES.items()}
        self._gauges |= {name: gauge(name, *rest) for name, rest in _LABELLED_GAUGES.items()}
        # A series that first appears at 1 shows no increase, and so raises no alert.
        for stage in market.stages:
            self.solve_seconds.labels(stage.name)
            self.missed_gates.labels(stage.name)
        for reason in get_args(Reason):
            self.rejected.labels(reason)
        for constraint in CONSTRAINTS:
            self.violations.labels(constraint)

    def show(self, status: Status) -> None:
        for name, value in _values(status).items():
            self._gauges[name].set(math.nan if value is None else value)
        for name, *labels, value in _labelled_values(status):
            self._gauges[name].labels(*labels).set(math.nan if value is None else value)


def _values(status: Status) -> dict[str, float | None]:
    last, age_s = status.recent[-1] if status.recent else None, status.signal_age_s
    return {
        "performance_score": status.score,
        "rolling_score": status.rolling_score,
        "target_kw": last.target_kw if last else None,
        "measured_kw": last.measured_kw if last else None,
        "assumed_kw": last.assumed_kw if last else None,
        "baseline_kw": last.baseline_kw if last else None,
        "shortfall_kw": status.shortfall_kw,
        "signal_age_seconds": status.now - status.started if age_s is None else age_s,
        "broker_connected": status.connected,
        "healthy": not status.faults,
        "gateways": status.gateways,
        "shadow": status.shadow,
        "practice": status.practice,
        "standby": status.standby,
        "epsilon": status.epsilon,
        "departure_short_kwh": status.attention.short_kwh,
        "drivers_risk": status.drivers.risk,
        "frequency_hz": status.reserves.hz if status.reserves else None,
        "available_ratio": status.reserves.available_share if status.reserves else None,
        "estimated_blocks": status.week.estimated_blocks,
    }


def _labelled_values(status: Status) -> Iterator[tuple[Any, ...]]:
    """A gauge's name, its labels and its value."""
    last = status.recent[-1] if status.recent else None
    kinds = [problem.kind for problem in status.problems]
    yield from (("problems", name, k.severity, kinds.count(name)) for name, k in KINDS.items())
    yield "award_kw", "up", last.up_kw if last else 0
    yield "award_kw", "down", last.down_kw if last else 0
    for stage, offered in status.offered.items():
        yield "offer_kw", stage, "up", offered.up_kw if offered else 0
        yield "offer_kw", stage, "down", offered.down_kw if offered else 0
    for held in status.reserves.products if status.reserves else ():
        for state in ("sold", "maintained", "activated"):
            yield "reserve_kw", held.product, state, getattr(held, f"{state}_kw")
    for position in status.positions:
        yield "position_kw", position.product, "bid", sum(step.kw for step in position.bids)
        yield "position_kw", position.product, "awarded", position.awarded_kw or 0
        yield "award_money_per_mw_hour", position.product, position.price
    yield from (("sites", *item) for item in status.sites.items())
    for tariff in status.tariffs[:MAX_TARIFFS]:
        yield "tariff_devices", tariff.name, tariff.devices
        yield "tariff_money_per_kwh", tariff.name, "import", tariff.import_money_per_kwh
        yield "tariff_money_per_kwh", tariff.name, "export", tariff.export_money_per_kwh
    yield from (("devices", *item) for item in status.devices.items())
    yield from (("devices_troubled", *item) for item in status.attention.counts.items())
    if not status.reserves:
        yield from (("score_threshold", *item) for item in status.thresholds.items())
    for period, served in (("day", status.drivers.day), ("week", status.drivers.week)):
        yield "stays_finished", period, served.stays
        yield "stays_left_short", period, served.left_short
        yield "undelivered_ratio", period, served.estimated_undelivered_share or 0.0
    for period, earnings in (("today", status.today), ("week", status.week)):
        for part in ("regulation", "energy", "wear", "net"):
            yield "earnings_money", period, part, getattr(earnings, f"{part}_money")
    for name in ("violation_ratio", "regulation_money"):
        for kind in ("predicted", "actual"):
            yield name, kind, status.foreseen[f"{kind}_{name}"]
    for series in get_args(Name):
        yield "price_age_seconds", series, status.price_age_s.get(series, math.nan)
