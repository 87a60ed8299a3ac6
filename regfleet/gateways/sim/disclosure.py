"""What the controller is told of a simulated vehicle, which need not be the truth."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from regfleet.models.arrays import Bools, Floats
from regfleet.models.fleet.devices import Devices
from regfleet.models.fleet.sessions import Sessions

Knows = Literal["all", "stated", "hurry", "nothing"]


@dataclass(frozen=True)
class Disclosure:
    knows: Knows = "all"
    recorded: bool = False  # the sessions are real, so any battery in them was made to fit
    guessed: bool = False  # the sessions are simulated, and hold their drivers' guesses

    def hides_energy(self, devices: Devices) -> Bools:
        """A made-up state of charge would give the need away. A two-way charger must know it."""
        return (devices.max_discharge_kw <= 0) & (self.recorded and self.knows != "all")

    def tell(self, devices: Devices, sessions: Sessions, need_kwh: Floats, hidden: Bools) -> None:
        """Leave in `devices` only what is known at plug-in."""
        unknown = np.full(len(devices), np.nan)
        departure, stated_kwh = devices.departure.copy(), need_kwh
        if self.knows in ("nothing", "hurry"):
            departure = stated_kwh = unknown
        elif self.knows == "stated" and (self.recorded or self.guessed):
            departure = np.where(
                sessions.stated_departure > devices.arrival, sessions.stated_departure, np.nan
            )
            stated_kwh = sessions.stated_kwh
        if self.knows == "hurry":
            devices.charge_now[np.isnan(devices.timer)] = 1
        devices.departure = departure
        devices.need_kwh = np.where(hidden, stated_kwh, np.nan)
        devices.target_kwh[hidden] = devices.capacity_kwh[hidden] = np.nan
        devices.vehicle[np.isnan(departure)] = 1
        devices.stated[:] = 1 if self.knows == "stated" else np.nan


EVERYTHING = Disclosure()
