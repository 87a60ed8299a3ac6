"""What makes each simulated device late, weak or deaf."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from regfleet.gateways.sim.behaviour import DeviceClass
from regfleet.models.arrays import Bools, Columns, Floats, Ints, rows_of


@dataclass(eq=False)
class Quirks(Columns):
    """Each device's own draw from its class, and the command that it is working on."""

    delay_s: Floats
    ramp_kw_per_s: Floats
    draw: Floats
    taper_from: Floats
    noise_kw: Floats
    sleeps_after_s: Floats
    deaf: Bools
    asleep: Bools
    accepted_kw: Floats
    accepted_at: Floats
    queue_kw: Floats  # [device, place]: a ring of the commands on their way
    queue_due: Floats
    queued: Ints  # commands so far
    obeyed: Ints
    next_due: Floats
    obeying_kw: Floats
    drew_at: Floats

    @classmethod
    def of(
        cls, classes: list[DeviceClass], which: np.ndarray, deaf: float, rng: np.random.Generator
    ) -> Self:
        count = len(which)

        def trait(name: str) -> Floats:
            values: Floats = np.array([getattr(c, name) for c in classes], dtype=float)[which]
            return rng.uniform(values[:, 0], values[:, 1]) if values.ndim == 2 else values

        places = 2 + int(max(max(c.delay_s) for c in classes) // 2)
        return cls(
            delay_s=trait("delay_s"),
            ramp_kw_per_s=trait("ramp_kw_per_s"),
            draw=trait("draw"),
            taper_from=trait("taper_from"),
            noise_kw=trait("noise_kw"),
            sleeps_after_s=np.where(
                rng.random(count) < trait("sleeps"), trait("sleeps_after_s"), np.inf
            ),
            deaf=rng.random(count) < deaf,
            asleep=np.zeros(count, dtype=bool),
            accepted_kw=np.full(count, np.nan),
            accepted_at=np.full(count, -np.inf),
            queue_kw=np.zeros((count, places)),
            queue_due=np.full((count, places), np.inf),
            queued=np.zeros(count, dtype=np.int64),
            obeyed=np.zeros(count, dtype=np.int64),
            next_due=np.full(count, np.inf),
            obeying_kw=np.zeros(count),
            drew_at=np.full(count, np.inf),
        )

    def accept(self, now: float, rows: Ints, setpoint_kw: Floats) -> None:
        self.accepted_kw[rows], self.accepted_at[rows] = setpoint_kw, now
        places = self.queue_kw.shape[1]
        # In a full queue the newest command replaces the last.
        self.queued[rows] = queued = np.minimum(self.queued[rows] + 1, self.obeyed[rows] + places)
        place, due = (queued - 1) % places, now + self.delay_s[rows]
        self.queue_kw[rows, place], self.queue_due[rows, place] = setpoint_kw, due
        self.next_due[rows] = np.minimum(self.next_due[rows], due)

    def obey(self, now: float) -> bool:
        """Whether any command took effect."""
        places, any_due = self.queue_kw.shape[1], False
        while len(rows := rows_of(self.next_due <= now)):
            oldest, any_due = self.obeyed[rows], True
            place = oldest % places
            self.obeying_kw[rows], self.queue_due[rows, place] = self.queue_kw[rows, place], np.inf
            self.obeyed[rows] = oldest = oldest + 1
            self.next_due[rows] = self.queue_due[rows, oldest % places]
        return any_due
