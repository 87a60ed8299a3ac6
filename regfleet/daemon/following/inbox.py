"""Readings on their way to the aggregator. Those of many small gateways are checked as one."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import repeat

import numpy as np

from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.following.gateway import Gateway
from regfleet.models.arrays import Ints
from regfleet.models.fleet.readings import Readings
from regfleet.protocol import Column, MessageError, Telemetry

BATCH_READINGS = 1000  # more costs less for each, and leaves more to do when a signal comes

Reject = Callable[[MessageError, str], None]


@dataclass(slots=True)
class _Batch:
    """Flat lists, since an object for each message would keep the cycle collector busy."""

    gateways: list[Gateway] = field(default_factory=list)  # one for each message, as the next two
    slots: list[Ints] = field(default_factory=list)
    received: list[float] = field(default_factory=list)
    power_kw: Column = field(default_factory=list)
    energy_kwh: Column = field(default_factory=list)  # it ends at the last that was given
    delivered_kwh: Column = field(default_factory=list)  # and so does this


class Inbox:
    def __init__(self, aggregator: Aggregator, reject: Reject) -> None:
        self._aggregator, self._reject = aggregator, reject
        self._batch = _Batch()

    def add(self, gateway: Gateway, slots: Ints, received: float, telemetry: Telemetry) -> None:
        """A slot of -1 is passed over. Flush before any slot is freed."""
        batch = self._batch
        batch.gateways.append(gateway)
        batch.slots.append(slots)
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
        if not self._batch.gateways:
            return
        batch, self._batch = self._batch, _Batch()
        sender = np.repeat(np.arange(len(batch.slots)), list(map(len, batch.slots)))
        readings = Readings.blank(
            len(sender),
            slot=np.concatenate(batch.slots),
            received=np.array(batch.received)[sender],
            clock_offset_s=np.array([g.stamps.offset_s for g in batch.gateways])[sender],
        )
        for name in ("power_kw", "energy_kwh", "delivered_kwh"):
            column = getattr(batch, name)
            readings.rows[name][: len(column)] = np.array(column, dtype=float)
        self._aggregator.observe(readings)
        for place, count in Counter(sender[readings.impossible].tolist()).items():
            cause = f"{count} of its devices gave an impossible reading"
            self._reject(MessageError("bad_reading", cause), batch.gateways[place].name)


def _extend(column: Column, length: int, cells: Column) -> None:
    if len(column) < length:
        column += repeat(None, length - len(column))
    column += cells
