"""What the Nordic operators ask a provider to log, taken once a second."""

from math import inf, nan

import numpy as np

from regfleet.controllers.aggregator import Aggregator, Tick
from regfleet.daemon.store.interface import LogMinute, Records
from regfleet.daemon.store.write_queue import WriteQueue

_SAVE_S = 10.0
_STALE_S = 10.0  # the operators take the slower columns at 0.1 Hz


def log_row(ts: float, hz: float, power_kw: float, tick: Tick) -> list[float]:
    """As `LogMinute` has them. It has no tick's own power or frequency, which may be older."""
    assert tick.reserves
    _, least_kw, most_kw, products = tick.reserves
    held = (cell for product in products for cell in product[1:])
    return [ts, hz, power_kw, tick.baseline_kw, least_kw, most_kw, *held]


def measured_kw(aggregator: Aggregator, now: float) -> float:
    """By the gateways' last reports. NaN if there is none."""
    metered = aggregator.fleet.metered(now)
    return float(aggregator.fleet.slots.power_kw.sum(where=metered)) if metered.any() else nan


class RunningLog:
    def __init__(self, aggregator: Aggregator, write_queue: WriteQueue, epoch: int) -> None:
        self.tick: Tick | None = None
        self._aggregator, self._write_queue, self._epoch = aggregator, write_queue, epoch
        self._rows: list[list[float]] = []  # of the running minute
        self._ticked = self._saved_at = -inf

    def keep(self, now: float, tick: Tick) -> None:
        if tick.reserves:
            self.tick, self._ticked = tick, now

    def due(self, now: float) -> bool:
        """Whether this second has no row yet."""
        return now - self._ticked <= _STALE_S and not (self._rows and self._rows[-1][0] >= now // 1)

    def add(self, now: float) -> None:
        assert self.tick
        if self._rows and now // 60 != self._rows[0][0] // 60:
            self.save()
            self._rows = []
        elif now - self._saved_at >= _SAVE_S:
            self._saved_at = now
            self.save()
        self._rows.append(log_row(now // 1, nan, measured_kw(self._aggregator, now), self.tick))

    def hear(self, now: float, hz: float) -> None:
        """A second has its first reading that was believed, or none."""
        row = self._rows[-1] if self._rows else [nan]
        if row[0] == now // 1 and np.isnan(row[1]) and self._aggregator.heard_at == now:
            row[1] = hz

    def save(self) -> None:
        if self._rows:
            start, products = self._rows[0][0] // 60 * 60, self._aggregator.market.products
            minute = LogMinute(start, tuple(p.name for p in products), np.array(self._rows))
            self._write_queue.add(Records(logs={f"{self._epoch}-{start:.0f}": minute}))
