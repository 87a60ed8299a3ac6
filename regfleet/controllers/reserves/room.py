"""The power that the fleet could hold for as long as the market asks, and its batteries' energy."""

from math import inf
from typing import NamedTuple

import numpy as np

from regfleet.controllers.bidding.fleet import sampled
from regfleet.controllers.dispatch.dispatcher import Dispatcher
from regfleet.controllers.dispatch.fleet import Fleet
from regfleet.controllers.dispatch.progress import StayTracker
from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.fleet.envelope import Flexibility

_MOMENT_S = 300.0
_VEHICLES_EVERY_S = (300.0, 120.0)  # with nothing sold, and with something
_RESIZED = 0.2  # the change in their ratings at which they are looked at again at once
_ROWS = 600  # more is steadier, and holds up a tick for longer


class Room(NamedTuple):
    least_kw: float = 0.0
    most_kw: float = 0.0
    vehicles_kw: float = 0.0  # the part of that range which needs no battery
    shed_kw: float = 0.0  # and of that, the part below what they draw
    up_kwh: float = 0.0  # that the batteries could give
    down_kwh: float = 0.0  # and take


class Survey:
    def __init__(
        self,
        fleet: Fleet,
        tracker: StayTracker,
        dispatcher: Dispatcher,
        lasting_s: float,
        slowest_s: float,
    ) -> None:
        self._fleet, self._tracker, self._dispatcher = fleet, tracker, dispatcher
        self._lasting_s, self._slowest_s = lasting_s, slowest_s
        self._seen = -inf, 0.0  # when, and their ratings then
        self._vehicles_kw = 0.0, 0.0  # their least, and how much more they could take

    def room(self, now: float, *, sold: bool, disturbed: bool) -> Room:
        """Vehicles that are answering a disturbance need not have the whole time left."""
        least_kw, most_kw = self._dispatcher.range_kw(now, self._slowest_s)
        if most_kw <= least_kw:
            return Room(least_kw, least_kw)
        slots = self._fleet.slots
        quick = np.where(slots.vehicle, self._fleet.steerable(now), self._fleet.following(now))
        quick &= slots.min_interval_s <= self._slowest_s
        batteries = quick & ~slots.vehicle
        up_kwh = (slots.energy_kwh - slots.floor_kwh) * slots.discharge_efficiency
        down_kwh = (slots.ceiling_kwh - slots.energy_kwh) / slots.charge_efficiency
        energies_kwh = (
            float(up_kwh.sum(where=batteries & (up_kwh > 0) & (slots.discharge_kw > 0))),
            float(down_kwh.sum(where=batteries & (down_kwh > 0))),
        )
        if not (rated_kw := float(slots.charge_kw @ (quick & slots.vehicle))):
            return Room(least_kw, most_kw, 0.0, 0.0, *energies_kwh)
        at, then_kw = self._seen
        resized = abs(rated_kw - then_kw) > _RESIZED * then_kw
        if resized or (now - at >= _VEHICLES_EVERY_S[sold] and not disturbed):
            self._seen, self._vehicles_kw = (now, rated_kw), self._vehicles(now)
        low_kw, more_kw = self._vehicles_kw
        others_kw = float(slots.power_kw @ (slots.used & ~quick))
        charge_kw, discharge_kw = slots.charge_kw @ batteries, slots.discharge_kw @ batteries
        least_kw = min(max(least_kw, low_kw + others_kw - float(discharge_kw)), most_kw)
        most_kw = min(most_kw, least_kw + more_kw + float(charge_kw + discharge_kw))
        more_kw = min(more_kw, most_kw - least_kw)
        shed_kw = float(slots.power_kw @ (slots.used & ~batteries) - least_kw - discharge_kw)
        return Room(least_kw, most_kw, more_kw, min(max(shed_kw, 0.0), more_kw), *energies_kwh)

    def _vehicles(self, now: float) -> tuple[float, float]:
        stays = sampled(self._fleet, self._tracker, now, _ROWS, thrifty=False)
        here = np.isfinite(stays.departure) & (np.fmin(stays.plugged, stays.arrival) <= now)
        quick = stays.min_interval_s <= self._slowest_s
        return lasting_kw(stays.take(here & quick), now, self._lasting_s)


def lasting_kw(stays: Flexibility, now: float, lasting_s: float) -> tuple[float, float]:
    """The least that some vehicles must draw, and how much more they could take for so long.

    Those that plug in meanwhile are not counted on.
    """

    def least_kw(seconds: float) -> Floats:
        """The steady power after which each can still reach its target."""
        left_h = np.clip(stays.ready - now - seconds, 0, 1e9) / HOUR_S
        rise_kw = stays.charge_kw * stays.charge_efficiency * stays.firm_share
        kw = (
            np.maximum(stays.to_target_kwh - rise_kw * left_h, stays.to_floor_kwh)
            * HOUR_S
            / seconds
        )
        kw = np.maximum(kw / stays.charge_efficiency, kw * stays.discharge_efficiency)
        return np.asarray(np.clip(kw, -stays.discharge_kw, stays.charge_kw))

    there = np.where(stays.later_kwh > 0, 1, np.clip((stays.departure - now) / lasting_s, 0, 1))
    room_kwh = (stays.to_ceiling_kwh + stays.later_kwh) / stays.charge_efficiency
    high_kw = np.clip(room_kwh * HOUR_S / lasting_s, 0, there * stays.charge_kw)
    low_kw = np.maximum(least_kw(lasting_s), -there * stays.discharge_kw)
    now_kw = np.maximum(low_kw, least_kw(_MOMENT_S))
    return float(now_kw.sum()), float(np.clip(high_kw - low_kw, 0, stays.charge_kw - now_kw).sum())
