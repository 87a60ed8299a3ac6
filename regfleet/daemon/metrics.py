"""Prometheus metrics. Every label takes a few fixed values, never text from outside."""

import math
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from regfleet.daemon.status import Status
from regfleet.models.offer import Stage
from regfleet.protocol import Reason

TICK_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2)
SOLVE_BUCKETS_S = (0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120)

_GAUGES = {
    "performance_score": "Score of the running block, from measured power; NaN without one",
    "rolling_score": "Mean score of the recent settled blocks",
    "target_kw": "Power that the signal asks for, positive when consuming",
    "measured_kw": "Power that the devices report",
    "baseline_kw": "Power at a signal of zero",
    "shortfall_kw": "The part of the target that no device could take",
    "signal_age_seconds": "Time since the last signal that was followed",
    "broker_connected": "1 while connected to the broker",
    "healthy": "1 while /healthz passes",
    "gateways": "Gateways that list a device",
}


class Metrics:
    """Counts are made as things happen; gauges are set from a `Status` at each scrape."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(name, text, labels, "regfleet", registry=self.registry)

        def gauge(name: str, text: str, *labels: str) -> Gauge:
            return Gauge(name, text, labels, "regfleet", registry=self.registry)

        def histogram(name: str, text: str, buckets: tuple[float, ...], *labels: str) -> Histogram:
            return Histogram(
                name, text, labels, "regfleet", registry=self.registry, buckets=buckets
            )

        self.tick_seconds = histogram("tick_seconds", "Time to decide a tick", TICK_BUCKETS_S)
        self.solve_seconds = histogram("solve_seconds", "Time to solve", SOLVE_BUCKETS_S, "stage")
        self.fallbacks = counter("fallbacks", "Safe offers made in place of solved ones")
        self.missed_gates = counter("missed_gates", "Gates that closed without an offer", "stage")
        self.rejected = counter("rejected_messages", "Messages refused, whole or in part", "reason")
        self._gauges = {name: gauge(name, text) for name, text in _GAUGES.items()}
        self._offer_kw = gauge("offer_kw", "Capacity offered for now", "stage", "direction")
        self._award_kw = gauge("award_kw", "Capacity being followed", "direction")
        self._devices = gauge("devices", "Connected devices", "state")
        # A series that first appears at 1 shows no increase, and so raises no alert.
        for stage in get_args(Stage):
            self.solve_seconds.labels(stage)
            self.missed_gates.labels(stage)
        for reason in get_args(Reason):
            self.rejected.labels(reason)

    def show(self, status: Status) -> None:
        last = status.recent[-1] if status.recent else None
        values = {
            "performance_score": status.score,
            "rolling_score": status.rolling_score,
            "target_kw": last.target_kw if last else None,
            "measured_kw": last.measured_kw if last else None,
            "baseline_kw": last.baseline_kw if last else None,
            "shortfall_kw": status.shortfall_kw,
            "signal_age_seconds": status.signal_age_s,
            "broker_connected": status.connected,
            "healthy": not status.faults,
            "gateways": status.gateways,
        }
        for name, value in values.items():
            self._gauges[name].set(math.nan if value is None else value)
        self._award_kw.labels("up").set(last.up_kw if last else 0)
        self._award_kw.labels("down").set(last.down_kw if last else 0)
        for stage in get_args(Stage):
            offered = status.offered(stage)
            self._offer_kw.labels(stage, "up").set(offered.up_kw if offered else 0)
            self._offer_kw.labels(stage, "down").set(offered.down_kw if offered else 0)
        for state, count in status.devices.items():
            self._devices.labels(state).set(count)
