"""What makes each simulated device late, weak or deaf."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from regfleet.gateways.sim.behaviour import DeviceClass
from regfleet.models.arrays import Bools, Columns, Floats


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
    queue_kw: Floats  # [device, place]: commands on their way, oldest first
    queue_due: Floats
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
            obeying_kw=np.zeros(count),
            drew_at=np.full(count, np.inf),
        )

    def accept(self, now: float, rows: np.ndarray, setpoint_kw: Floats) -> None:
        self.accepted_kw[rows], self.accepted_at[rows] = setpoint_kw, now
        # In a full queue the newest command replaces the last.
        place = np.minimum(
            np.isfinite(self.queue_due[rows]).sum(axis=1), self.queue_due.shape[1] - 1
        )
        self.queue_kw[rows, place] = setpoint_kw
        self.queue_due[rows, place] = now + self.delay_s[rows]

    def obey(self, now: float) -> None:
        while len(rows := np.flatnonzero(self.queue_due[:, 0] <= now)):
            self.obeying_kw[rows] = self.queue_kw[rows, 0]
            for queue in (self.queue_kw, self.queue_due):
                queue[rows, :-1] = queue[rows, 1:]
            self.queue_due[rows, -1] = np.inf
