"""How simulated devices fall short of ideal ones."""

from dataclasses import dataclass
from typing import Annotated, Self

import msgspec
import numpy as np
from msgspec import Meta

from regfleet.models.arrays import HOUR_S, Bools, Columns, Floats

Share = Annotated[float, Meta(ge=0, le=1)]
Amount = Annotated[float, Meta(ge=0, le=1e6)]


class DeviceClass(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The defaults are an ideal device. A pair is a range, drawn from for each device."""

    share: Annotated[float, Meta(gt=0, le=1)] = 1.0  # of the vehicles
    discharges: bool = True
    reports_energy: bool = True
    min_charge_kw: Amount = 0.0
    step_kw: Amount = 0.0
    min_interval_s: Amount = 0.0
    delay_s: tuple[Amount, Amount] = (0.0, 0.0)
    ramp_kw_per_s: Amount = 1e6
    draw: tuple[Share, Share] = (1.0, 1.0)  # of the charging power that it accepted
    taper_from: Share = 1.0  # state of charge
    noise_kw: Amount = 0.0  # the meter's standard deviation
    sleeps: Share = 0.0  # of vehicles, which do not wake from a long pause
    sleeps_after_s: Amount = 1800.0


class Behaviour(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    vehicles: Annotated[tuple[DeviceClass, ...], Meta(min_length=1)] = (DeviceClass(),)
    batteries: DeviceClass = DeviceClass()
    message_loss: Annotated[float, Meta(ge=0, lt=1)] = 0.0
    deaf: Share = 0.0  # of devices, which ignore commands and stay at their safe power
    leaves_early: Share = 0.0
    early_by_s: Amount = HOUR_S  # at most
    site_size: Annotated[int, Meta(ge=0)] = 0  # vehicles behind each fuse; 0 for none
    site_kw_per_vehicle: Amount = 0.0

    def idealised(self) -> "Behaviour":
        """The same ratings and sites, with every device doing at once what it is told."""
        classes = tuple(DeviceClass(c.share, c.discharges) for c in self.vehicles)
        return Behaviour(
            classes, site_size=self.site_size, site_kw_per_vehicle=self.site_kw_per_vehicle
        )


IDEAL = Behaviour()

_VOLTS = 0.240
_INVERTER = DeviceClass(delay_s=(2, 6), ramp_kw_per_s=1.0, taper_from=0.9, noise_kw=0.02)
REALISTIC = Behaviour(
    vehicles=(
        DeviceClass(
            share=0.85,
            discharges=False,
            reports_energy=False,
            min_charge_kw=6 * _VOLTS,
            step_kw=_VOLTS,
            min_interval_s=5,
            delay_s=(2, 6),
            ramp_kw_per_s=1.5,
            draw=(0.9, 1.0),
            taper_from=0.85,
            noise_kw=0.02,
            sleeps=0.01,
        ),
        msgspec.structs.replace(_INVERTER, share=0.15),
    ),
    batteries=_INVERTER,
    message_loss=0.02,
    deaf=0.05,
    leaves_early=0.02,
    site_size=20,
    site_kw_per_vehicle=3.5,
)


@dataclass(eq=False)
class Quirks(Columns):
    """Each device's own draw from its class, and the command that it is working on."""

    delay_s: Floats
    ramp_kw_per_s: Floats
    draw: Floats
    taper_from: Floats
    noise_kw: Floats
    sleeps_after_s: Floats
    hidden: Bools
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
            hidden=trait("reports_energy") == 0,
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
