"""What has been learned of the signal, kept as statistics of five-minute slots."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from regfleet.models.arrays import DAY_S, HOUR_S, Columns, Floats
from regfleet.models.market.rules import Market
from regfleet.models.market.signal import Signal

SLOT_S = 300.0
SLOTS_PER_HOUR = round(HOUR_S / SLOT_S)
MEMORY_SLOTS = round(90 * DAY_S / SLOT_S)
LEVELS = 10
# Shorter trusts the followed signal sooner, while there is still little of it.
_PRIOR_HALF_LIFE_SLOTS = 8 * SLOTS_PER_HOUR
RECENT_SLOTS = (1, 6, 12)  # the spans whose means say something about what comes next


@dataclass(eq=False)
class Slots(Columns):
    levels: Floats  # [slot, LEVELS]: the mean of each tenth of its samples, lowest first
    mileage: Floats

    @classmethod
    def of(cls, samples: Floats) -> Self:
        """From evenly spaced samples, a row per slot. Slots under half recorded are left out."""
        counts = (~np.isnan(samples)).sum(axis=1)
        enough = 2 * counts >= samples.shape[1]
        in_order = samples.ravel()
        steps = np.abs(np.diff(in_order, prepend=np.nan)).reshape(samples.shape)[enough]
        samples, counts = samples[enough], counts[enough]
        ranks = (np.arange(15 * LEVELS) + 0.5) / (15 * LEVELS) * counts[:, None]
        ordered = np.take_along_axis(np.sort(samples, axis=1), ranks.astype(np.int64), axis=1)
        known_steps = np.maximum((~np.isnan(steps)).sum(axis=1), 1)
        return cls(
            levels=ordered.reshape(len(samples), LEVELS, 15).mean(axis=2),
            mileage=np.nansum(steps, axis=1) / known_steps * samples.shape[1],
        )


@dataclass(frozen=True, eq=False)
class SignalHistory:
    slots: Slots
    prior_slots: int = 0  # leading slots that were generated, not observed

    @classmethod
    def of(cls, signal: Signal, market: Market | None = None, *, prior: bool = False) -> Self:
        """In a `market` that follows the frequency, the signal is given in Hz."""
        hours = signal.hours()[-MEMORY_SLOTS // SLOTS_PER_HOUR :]
        every_2_s = hours[:, np.arange(1800) * hours.shape[1] // 1800]
        if market and market.frequency:
            every_2_s = np.clip(market.frequency.nominal_hz - every_2_s, -1, 1)
        slots = Slots.of(every_2_s.reshape(-1, 1800 // SLOTS_PER_HOUR))
        return cls(slots, len(slots) if prior else 0)

    def extended(self, newer: Slots) -> "SignalHistory":
        """With newly followed slots, which also wear away the generated ones."""
        excess = len(self.slots) + len(newer) - MEMORY_SLOTS
        lasting = int(self.prior_slots * 0.5 ** (len(newer) / _PRIOR_HALF_LIFE_SLOTS))
        dropped = max(excess, self.prior_slots - lasting)
        kept = self.slots.take(slice(dropped, None))
        return SignalHistory(Slots.join([kept, newer]), max(self.prior_slots - dropped, 0))

    def mileage_per_hour(self, days: float = np.inf) -> float:
        count = int(min(days * DAY_S / SLOT_S, len(self.slots)))
        return float(self.slots.mileage[-count:].mean()) * SLOTS_PER_HOUR

    def hourly_means(self) -> Floats:
        means = self.slots.levels.mean(axis=1)
        hours = max(len(means) // SLOTS_PER_HOUR, 1)
        return np.asarray(np.resize(means, (hours, SLOTS_PER_HOUR)).mean(axis=1))

    def windows(self, first: np.ndarray, length: int) -> Slots:
        """Runs of `length` slots from each of `first`, as [run, slot]. The history wraps around."""
        return self.slots.take((first[:, None] + np.arange(length)) % len(self.slots))

    def paths(
        self, count: int, length: int, rng: np.random.Generator, recent: Floats | None = None
    ) -> Slots:
        """Futures of the signal: runs from all over the history.

        `recent` is the signal's mean over each of the last RECENT_SLOTS. Each run is then moved by
        what a regression on those means predicts for now, less what it predicted for that run.
        """
        total = len(self.slots)
        first = ((np.arange(count) + rng.random(count)) * total / count).astype(np.int64)
        runs = self.windows(first, length)
        if recent is None:
            return runs
        means, before, solver = self._regression
        after = sliding_window_view(np.resize(means, total + length - 1), length)
        shift = (recent - before[first]) @ (solver @ after)
        return Slots(np.clip(runs.levels + shift[:, :, None], -1, 1), runs.mileage)

    @cached_property
    def _regression(self) -> tuple[Floats, Floats, Floats]:
        """Each slot's mean, the RECENT_SLOTS means before it, and what turns outcomes to slopes."""
        means, longest = self.slots.levels.mean(axis=1), max(RECENT_SLOTS)
        wrapped = means[np.arange(-longest, len(means) - 1) % len(means)]
        earlier = sliding_window_view(wrapped, longest)
        before = np.stack([earlier[:, -span:].mean(axis=1) for span in RECENT_SLOTS], axis=1)
        centred = before - before.mean(axis=0)
        # The ridge keeps a short history from teaching more than it knows.
        ridge = 2 * SLOTS_PER_HOUR * (means.var() + 1e-9) * np.eye(len(RECENT_SLOTS))
        return means, before, np.linalg.solve(centred.T @ centred + ridge, centred.T)


def slot_edges(start: float, end: float) -> Floats:
    """`start`, then every slot boundary up to `end`."""
    return np.append(start, np.arange((start // SLOT_S + 1) * SLOT_S, end + 1, SLOT_S))


def sides(levels: Floats) -> tuple[Floats, Floats]:
    """The signal's up and down parts, both at least 0."""
    return np.maximum(levels, 0), np.maximum(-levels, 0)
