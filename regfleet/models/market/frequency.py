"""The rules of reserves that answer the grid's frequency.

In such a market the signal is the deviation: the nominal frequency less the measured one, in Hz.
Like any signal, it is positive to consume less.
"""

from typing import Annotated

import msgspec
from msgspec import Meta

Hertz = Annotated[float, Meta(ge=0, le=1)]
Minutes = Annotated[float, Meta(ge=0, le=1440)]
Seconds = Annotated[float, Meta(ge=0, le=3600)]


class Reserve(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """How one product answers, and what a battery keeps back for it."""

    from_hz: Hertz  # the deviation at which it begins
    full_hz: Hertz
    respond_s: Seconds  # the longest delay with which a fleet can still pass its tests
    endurance_minutes: Minutes  # of full activation, for which a battery keeps energy
    restore_share: Annotated[float, Meta(ge=0, le=1)]  # of it, kept free to restore that energy
    restore_minutes: tuple[Minutes, Minutes]  # of endurance, at which restoring begins and ends
    alert_minutes: tuple[Minutes, Minutes] = (5.0, 10.0)  # and at which the response fades out
    dynamic_s: Seconds | None = None  # a fleet with a longer delay holds its response

    def __post_init__(self) -> None:
        if self.from_hz >= self.full_hz:
            raise ValueError("full_hz must be above from_hz")
        if any(on > off for on, off in (self.restore_minutes, self.alert_minutes)):
            raise ValueError("restore_minutes and alert_minutes each give the lower figure first")

    def share(self, deviation_hz: float) -> float:
        """Of its capacity, for a deviation in its own direction."""
        return min(max((deviation_hz - self.from_hz) / (self.full_hz - self.from_hz), 0.0), 1.0)

    def static(self, delay_s: float | None) -> bool:
        """For a fleet whose delay was measured as that, or never was."""
        return self.dynamic_s is not None and (delay_s is None or delay_s > self.dynamic_s)


class Frequency(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """What holds for all of a market's reserves."""

    nominal_hz: Annotated[float, Meta(ge=10, le=100)] = 50.0
    area: Annotated[str, Meta(pattern=r"^[A-Z0-9]{1,8}\Z")] = "SE3"  # the bidding zone
    lasting_minutes: Annotated[float, Meta(ge=5, le=720)] = 120.0  # for which vehicles must hold it
    # Times its pay that capacity loses if it was not there. At 1 it is only unpaid.
    non_delivery_factor: Annotated[float, Meta(ge=1, le=100)] = 2.0
