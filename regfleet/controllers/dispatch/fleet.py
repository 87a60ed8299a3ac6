"""The connected devices: who has which slot, and what can be said of them as a whole."""

from math import inf, isfinite, isinf, isnan, nan

import numpy as np

from regfleet.controllers.dispatch.readings.intake import take_in
from regfleet.controllers.dispatch.sites.site import Rates
from regfleet.controllers.dispatch.sites.table import Sites
from regfleet.controllers.dispatch.slot import (
    REFUSED,
    Slot,
    Slots,
    assumed_kw,
    room_kwh,
)
from regfleet.controllers.dispatch.weak import take_listing
from regfleet.controllers.settings import Control, Settings
from regfleet.models.arrays import Bools, Floats, Ints
from regfleet.models.compiled import Floats2, clip, given, helper, kernel
from regfleet.models.fleet.devices import DeviceDefaults, Devices, Listed
from regfleet.models.fleet.envelope import BOUNDLESS_KWH, Flexibility
from regfleet.models.fleet.ratings import flexibility, rate, whole_kw
from regfleet.models.fleet.readings import Readings
from regfleet.models.fleet.tariffs import AT_WHOLESALE, Tariffs
from regfleet.models.records import Rows, Vacancies, row_of

STATES = ("charging", "discharging", "idle", "waiting", "silent", "benched", "full")
CHARGING, DISCHARGING, IDLE, WAITING, SILENT, BENCHED, FULL = range(len(STATES))
_THREE_PHASE_KW = 10.0  # a device that does not say has one phase under this, and three from it
_SAME_DEPARTURE_S = 60.0  # it moves a little whenever a gateway's clock is allowed for anew


class Fleet:
    """Both tables, and every array that it gives, have a row for each slot. A free one is blank."""

    def __init__(self, settings: Settings, tariffs: Tariffs = AT_WHOLESALE) -> None:
        self.settings, self.tariffs = settings, tariffs
        self.rates = Rates.blank(len(tariffs.all))
        self.slots, self.listed = Slots.blank(0), Devices.blank(0)
        self.sites = Sites(self.slots, self.listed, tariffs)
        self.control, self._defaults = row_of(settings.control), row_of(settings.devices)
        self.compares_readings = True  # with earlier ones, which needs the devices' own pace
        self.changed = True  # since it was last ranked
        self.ticked_at = -inf
        self._vacancies = Vacancies(self.slots, self.listed)

    def __len__(self) -> int:
        return self._vacancies.taken

    def join(self, devices: Devices) -> Ints:
        """Returns their slots."""
        slots = self._vacancies.take(len(devices))
        self.listed.put(slots, devices)
        self.rate(slots, self.sites.enter(slots))
        return slots

    def relist(self, now: float, slots: Ints, devices: Devices) -> None:
        before, sites = self.listed.take(slots), self.sites.leave(now, slots)
        self.listed.put(slots, devices)
        self.rate(slots, sites | self.sites.enter(slots))
        for name in ("departure", "need_kwh", "firm_departure", "firm_need"):
            same = _SAME_DEPARTURE_S if name == "departure" else 0.0
            old, new = getattr(before, name), getattr(devices, name)
            restated = (np.abs(new - old) > same) | (np.isnan(new) != np.isnan(old))
            self.slots.estimated_at[slots[restated]] = nan

    def leave(self, now: float, slots: Ints) -> None:
        sites = self.sites.leave(now, slots)
        self._vacancies.free(slots)
        self.sites.share(sites)
        self.changed = True

    def rate(self, slots: Ints, sites: set[int] | None = None) -> None:
        """After a change to how they are listed, or to what they held on arrival."""
        _rate(self.slots.rows, self.listed.rows, slots, self._defaults)
        if sites is None:
            sites = set(self.listed.site[slots].tolist()) - {-1}
        self.sites.share(sites)
        self.changed = True

    def refuse(self, slots: Ints, refused: Bools) -> None:
        """Those that are listed wrongly stay released until that is mended."""
        benched_until = self.slots.benched_until
        benched_until[slots[benched_until[slots] == inf]] = -inf
        benched_until[slots[refused]], self.slots.doubt[slots[refused]] = inf, REFUSED

    def observe(self, readings: Readings) -> bool:
        """True if any device was heard for the first time, or gave its first state of charge."""
        of = self.slots.rows, self.listed.rows
        if news := take_in(*of, readings.rows, self.control, self.compares_readings):
            self.rate(readings.slot[readings.rerates])
        return news

    def silent_before(self, now: float) -> float:
        """A device last heard before this is silent. A slow tick is no fault of the device's."""
        before = now - self.settings.control.silent_after_s
        return min(before, self.ticked_at) if isfinite(self.ticked_at) else before

    def heard(self, now: float) -> Bools:
        return self.slots.heard_at >= self.silent_before(now)

    def following(self, now: float) -> Bools:
        return np.asarray(self.heard(now) & (self.slots.benched_until <= now) & ~self.slots.full)

    def steerable(self, now: float) -> Bools:
        return np.asarray(
            self.following(now) & (self.listed.charge_now != 1) & (self.slots.tariff >= 0)
        )

    def flexible(self, now: float) -> Bools:
        """The devices that a plan can move."""
        bounded = self.slots.vehicle | (self.slots.ceiling_kwh < BOUNDLESS_KWH)
        return np.asarray(self.steerable(now) & bounded & (self.slots.departure > now))

    def metered(self, now: float) -> Bools:
        """The devices whose power is measured, and not assumed."""
        return np.asarray(self.heard(now) & ~self.slots.unmetered)

    def classes(self, now: float) -> Ints:
        """Each device's index into STATES, and -1 for a free slot."""
        found = np.empty(len(self.slots), np.int64)
        _classes(self.slots.rows, now, self.silent_before(now), found)
        return found

    def states(self, now: float) -> dict[str, int]:
        counts = np.bincount(self.classes(now) + 1, minlength=1 + len(STATES))[1:]
        return dict(zip(STATES, counts.tolist(), strict=True))

    def unsteered(self, now: float, rows: Ints) -> Floats:
        """[power or room, row]: what each draws if left alone, and how much it can still take."""
        found, need_kwh = np.empty((2, len(rows))), self.settings.devices.need_kwh
        _unsteered(
            self.slots.rows, rows, now, self.silent_before(now), self.control, need_kwh, found
        )
        return found

    def uncontrolled(self, now: float) -> Flexibility:
        """The charging that goes on whatever a plan says."""
        rows = np.flatnonzero(self.slots.used & ~self.steerable(now))
        slots, (drawn_kw, room_kwh) = self.slots.take(rows), self.unsteered(now, rows)
        margin_s = self.settings.control.ready_before_s
        stays = flexibility(slots, now, slots.energy_kwh, margin_s)
        stays.charge_kw, stays.discharge_kw = np.maximum(drawn_kw, 0), np.zeros(len(rows))
        to_target = slots.hurried & ~slots.open_ended
        stays.to_ceiling_kwh = np.where(to_target, np.maximum(stays.to_target_kwh, 0), room_kwh)
        return stays


@helper
def state_of(d: Slot, now: float, silent_before: float) -> int:
    if not d.used:
        return -1
    if d.heard_at < silent_before:
        return WAITING if isinf(d.heard_at) else SILENT
    if d.full or d.benched_until > now:
        return FULL if d.full else BENCHED
    return CHARGING if d.power_kw > 0.1 else DISCHARGING if d.power_kw < -0.1 else IDLE


@kernel
def _classes(slots: Rows[Slot], now: float, silent_before: float, found: Ints) -> None:
    for row in range(len(slots)):
        found[row] = state_of(slots[row], now, silent_before)


@kernel
def _rate(
    slots: Rows[Slot], devices: Rows[Listed], rows: Ints, defaults_row: Rows[DeviceDefaults]
) -> None:
    defaults = defaults_row[0]
    for row in rows:
        d, listed = slots[row], devices[row]
        rate(d, listed, defaults, d.reports_energy, d.arrival_kwh)
        d.used, d.capacity_kwh, d.tariff = True, listed.capacity_kwh, listed.tariff
        d.hurried = listed.charge_now == 1 or (d.vehicle and d.tariff < 0)
        phases = int(given(listed.phases, 1 if listed.max_charge_kw < _THREE_PHASE_KW else 3))
        d.wired_phases = max(int(given(listed.wired_phases, 1)), phases)
        take_listing(d, phases, not isnan(listed.phases))
        # Generous, since a true reading outside the limits matters. It catches watts.
        d.possible_kw = 3 * max(listed.max_charge_kw, listed.max_discharge_kw) + 10
        safe_kw = given(listed.safe_kw, listed.max_charge_kw if d.vehicle else 0.0)
        safe_kw = clip(safe_kw, -listed.max_discharge_kw, listed.max_charge_kw)
        d.safe_kw = whole_kw(safe_kw, given(listed.min_charge_kw, 0.0), given(listed.step_kw, 0.0))


@kernel
def _unsteered(
    slots: Rows[Slot],
    rows: Ints,
    now: float,
    silent_before: float,
    control_row: Rows[Control],
    usual_need_kwh: float,
    found: Floats2,
) -> None:
    control = control_row[0]
    for place in range(len(rows)):
        d = slots[rows[place]]
        lapsed_at = max(now, d.heard_at + control.setpoint_ttl_s)
        found[0, place] = assumed_kw(d, lapsed_at, silent_before, control, usual_need_kwh)
        found[1, place] = room_kwh(d, usual_need_kwh)
