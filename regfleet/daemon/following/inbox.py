"""Readings on their way to the aggregator. Those of many small gateways are checked as one."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import repeat

import numpy as np

from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.following.gateway import Gateway
from regfleet.daemon.following.readings.check import ReadingCheck, Readings
from regfleet.models.arrays import Floats, Ints
from regfleet.protocol import Column, MessageError, Telemetry

BATCH_READINGS = 1000  # more costs less for each, and leaves more to do when a signal comes

Reject = Callable[[MessageError, str], None]


@dataclass(slots=True)
class _Batch:
    """Flat lists, since an object for each message would keep the cycle collector busy."""

    rows: dict[Gateway, Ints] = field(default_factory=dict)  # within each gateway
    received: list[float] = field(default_factory=list)  # one for each gateway
    power_kw: Column = field(default_factory=list)
    energy_kwh: Column = field(default_factory=list)  # it ends at the last that was given
    delivered_kwh: Column = field(default_factory=list)  # and so does this


class Inbox:
    def __init__(self, aggregator: Aggregator, reject: Reject) -> None:
        self.check = ReadingCheck(aggregator.fleet)
        self._aggregator, self._reject = aggregator, reject
        self._batch = _Batch()

    def add(self, gateway: Gateway, rows: Ints, received: float, telemetry: Telemetry) -> None:
        """A row of -1 is passed over. Flush before the aggregator's table changes."""
        if gateway in self._batch.rows:
            self.flush()
        batch = self._batch
        batch.rows[gateway] = rows
        batch.received.append(received)
        before = len(batch.power_kw)
        batch.power_kw += telemetry.power_kw
        if telemetry.energy_kwh:
            _extend(batch.energy_kwh, before, telemetry.energy_kwh)
        if telemetry.delivered_kwh:
            _extend(batch.delivered_kwh, before, telemetry.delivered_kwh)
        if len(batch.power_kw) >= BATCH_READINGS:
            self.flush()

    def flush(self) -> None:
        if not self._batch.rows:
            return
        batch, self._batch = self._batch, _Batch()
        gateways, parts = list(batch.rows), list(batch.rows.values())
        sender = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        own_rows = np.concatenate(parts)
        rows = own_rows + np.array([gateway.first_row for gateway in gateways])[sender]
        readings = Readings(
            rows,
            np.array(batch.received)[sender],
            np.array([gateway.stamps.offset_s for gateway in gateways])[sender],
            *(
                _numbers(c, len(rows))
                for c in (batch.power_kw, batch.energy_kwh, batch.delivered_kwh)
            ),
        )
        if not (listed := own_rows >= 0).all():
            readings, rows, sender = readings.take(listed), rows[listed], sender[listed]
        believed, impossible = self.check.believed(readings, batch.received[-1])
        if len(impossible):
            for place, count in Counter(sender[np.isin(rows, impossible)].tolist()).items():
                cause = f"{count} of its devices gave an impossible reading"
                self._reject(MessageError("bad_reading", cause), gateways[place].name)
        self._aggregator.observe(
            believed.received,
            believed.rows,
            believed.power_kw,
            believed.energy_kwh,
            believed.delivered_kwh,
        )


def _extend(column: Column, length: int, cells: Column) -> None:
    if len(column) < length:
        column += repeat(None, length - len(column))
    column += cells


def _numbers(column: Column, length: int) -> Floats:
    numbers = np.full(length, np.nan)
    numbers[: len(column)] = np.array(column, dtype=float)
    return numbers
