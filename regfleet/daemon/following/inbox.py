"""Readings on their way to the aggregator. Those of many small gateways are checked as one."""

from collections.abc import Callable
from itertools import chain

import numpy as np

from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.following.gateway import Gateway, Report
from regfleet.daemon.following.readings.check import ReadingCheck, Readings
from regfleet.models.arrays import Floats, Ints
from regfleet.protocol import MessageError

BATCH_READINGS = 1000  # more costs less for each, and leaves more to do when a signal comes

Reject = Callable[[MessageError, str], None]


class Inbox:
    def __init__(self, aggregator: Aggregator, reject: Reject) -> None:
        self.check = ReadingCheck(aggregator.fleet)
        self._aggregator, self._reject = aggregator, reject
        self._waiting: dict[Gateway, tuple[Report, Ints]] = {}
        self._count = 0

    def add(self, gateway: Gateway, first_row: int, report: Report) -> None:
        """Flush before the aggregator's table changes."""
        rows = gateway.index.rows(report.telemetry.ids)
        if gateway in self._waiting:
            self.flush()
        self._waiting[gateway] = report, np.where(rows < 0, -1, rows + first_row)
        self._count += len(rows)
        if self._count >= BATCH_READINGS:
            self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        waiting, self._waiting, self._count = self._waiting, {}, 0
        reports, parts = zip(*waiting.values(), strict=True)
        counts = list(map(len, parts))

        def numbers(name: str) -> Floats:
            columns = [getattr(report.telemetry, name) for report in reports]
            if not any(columns):
                return np.full(sum(counts), np.nan)
            cells = (column or [None] * n for column, n in zip(columns, counts, strict=True))
            return np.array(list(chain.from_iterable(cells)), dtype=float)

        readings = Readings(
            np.concatenate(parts),
            np.repeat([report.received for report in reports], counts),
            np.repeat([gateway.stamps.offset_s for gateway in waiting], counts),
            *map(numbers, ("power_kw", "energy_kwh", "delivered_kwh")),
        )
        if readings.rows.min() < 0:
            for gateway, (_, rows) in waiting.items():
                if unknown := np.count_nonzero(rows < 0):
                    cause = f"{unknown} of its ids are not in the gateway's list"
                    self._reject(MessageError("unknown_device", cause), gateway.name)
            readings = readings.take(readings.rows >= 0)
        believed, impossible = self.check.believed(readings, reports[-1].received)
        if len(impossible):
            for gateway, (_, rows) in waiting.items():
                if count := np.isin(rows, impossible).sum():
                    cause = f"{count} of its devices gave an impossible reading"
                    self._reject(MessageError("bad_reading", cause), gateway.name)
        self._aggregator.observe(
            believed.received,
            believed.rows,
            believed.power_kw,
            believed.energy_kwh,
            believed.delivered_kwh,
        )
