"""One dispatch decision: bounds, feedback, site limits and the split."""

from math import inf, isnan
from typing import NamedTuple

import numpy as np

from regfleet.controllers.dispatch import tick
from regfleet.controllers.dispatch.feedback import SPANS, correction_kw
from regfleet.controllers.dispatch.fleet import Fleet
from regfleet.controllers.dispatch.progress import StayTracker
from regfleet.controllers.dispatch.ranking import Ranking, rank
from regfleet.controllers.dispatch.sites.levelling import level
from regfleet.controllers.dispatch.sites.limits import hold_to_limits
from regfleet.controllers.dispatch.sites.meters import read_meters
from regfleet.controllers.dispatch.split import split
from regfleet.controllers.dispatch.stops import WATCH_EVERY_S
from regfleet.models.arrays import Floats
from regfleet.models.market.settlement import CONSTRAINTS
from regfleet.models.records import row_of

RANK_EVERY_S = 60.0
_GUARD_S = 10.0  # a setpoint must stay safe through a few lost or late messages
_GUARD_TICKS = 4  # readings are a tick old, and any faster approach to a limit would overshoot


class Decision(NamedTuple):
    measured_kw: float
    assumed_kw: float  # of the devices that are silent, or whose meters are not believed
    wear_per_h: float
    rated_kw: float
    setpoint_kw: Floats  # for each slot; NaN releases its device
    shortfall_kw: float  # the target less what the fleet is expected to draw
    violation: int  # 0, or 1 + the index in CONSTRAINTS of the limit that the target broke


class Dispatcher:
    def __init__(self, fleet: Fleet, tracker: StayTracker, *, regulates: bool) -> None:
        self.stored_per_kwh = 0.0
        self.batteries_rest = False  # the stationary ones, as in a pause
        self.on_timers = False
        self.binding = False  # as the last tick was
        self._fleet, self._tracker, self._regulates = fleet, tracker, regulates
        self._control, self._need_kwh = fleet.settings.control, fleet.settings.devices.need_kwh
        self._past = np.zeros((0, SPANS, 3))
        self._correction_kw = 0.0
        self._watched_at = self._ranked_until = -inf
        self._guard_s = self._charge_kw = self._discharge_kw = self._rated_kw = 0.0
        self._slow = False  # any device has steps, a minimum or a write interval

    def defer(self, defers: bool) -> None:
        """Whether vehicles may be held back. Otherwise they charge at once."""
        if defers != self._tracker.defers:
            self._tracker.defers, self._fleet.changed = defers, True

    def read_meters(self, now: float, elapsed_s: float) -> None:
        """Before each decision."""
        fleet, sites = self._fleet, self._fleet.sites
        if len(sites.table):
            if fleet.changed:
                sites.line_up()
            read_meters(
                fleet.slots.rows, sites.table.rows, sites.limits.rows, sites.queue, sites.usual,
                now, elapsed_s, fleet.silent_before(now), self._control.settle_s,
            )  # fmt: skip

    def decide(self, now: float, elapsed_s: float, target_kw: float, binding: bool) -> Decision:
        """A target that is not `binding` is not worth discharging one device to charge another."""
        fleet, guard_s = self._fleet, max(_GUARD_S, _GUARD_TICKS * elapsed_s)
        fleet.changed |= binding != self.binding
        self.binding = binding
        if fleet.changed or now >= self._ranked_until or not 1 <= self._guard_s / guard_s <= 2:
            self._rank(now, guard_s)
        slots, control, sites, slow = fleet.slots.rows, fleet.control, fleet.sites, self._slow
        silent_before, need_kwh = fleet.silent_before(now), self._need_kwh
        if watches := now - self._watched_at >= WATCH_EVERY_S:
            self._watched_at = now
        measured_kw, assumed_kw, wear, error_kw, uncontrolled_kw, rest_kw, unmetered, weak = (
            tick.measure_and_bound(
                slots, self._past, control, now, fleet.ticked_at, elapsed_s, silent_before,
                need_kwh, watches, slow, binding, self.batteries_rest,
            )
        )  # fmt: skip
        self._correction_kw = (
            0.0
            if isnan(error_kw)
            else correction_kw(self._correction_kw, error_kw, self._rated_kw, elapsed_s)
        )
        share_kw = target_kw - uncontrolled_kw - self._correction_kw
        if sited := len(sites.queue):
            thrifty = self._tracker.defers and not (binding or self.batteries_rest)
            hold_to_limits(
                slots, sites.table.rows, sites.limits.rows, sites.queue, fleet.rates.rows, now,
                elapsed_s, silent_before, self._control.settle_s, binding, thrifty,
            )  # fmt: skip
        if sited or unmetered:
            rest_kw, load_kw = tick.rest(slots, control, now, silent_before, need_kwh)
            # Chargers may ease off for load that is only assumed, but nothing discharges for it.
            share_kw = max(share_kw, min(share_kw + load_kw, rest_kw))

        beyond_kw = share_kw - rest_kw
        if binding or (self._tracker.defers and (beyond_kw >= 0 or target_kw < 0)):
            last_resort = binding and bool(fleet.tariffs.billed)
            beyond_kw = split(slots, beyond_kw, slow, last_resort)
        setpoint_kw = np.empty(len(slots))
        planned_kw = tick.commit(slots, self._past, control, now, slow, setpoint_kw)
        fleet.ticked_at = now
        if weak:
            self._tracker.rate_again()
        shortfall_kw = share_kw - planned_kw if slow else beyond_kw
        violation = self._violation(share_kw, beyond_kw)
        return Decision(
            measured_kw, assumed_kw, wear, self._rated_kw, setpoint_kw, shortfall_kw, violation
        )

    def range_kw(self, now: float, slowest_s: float) -> tuple[float, float]:
        """The least and the most that the whole fleet could draw. Ask right after `decide`."""
        fleet, sites = self._fleet, self._fleet.sites
        if not self._regulates:
            return 0.0, 0.0
        if fleet.changed:
            self._rank(now, max(self._guard_s, _GUARD_S))
        return tick.range_kw(
            fleet.slots.rows, sites.limits.rows, sites.queue, fleet.control, now,
            fleet.silent_before(now), self._need_kwh, self._tracker.draw, self._slow, slowest_s,
            np.empty((len(fleet.slots), 2)),
        )  # fmt: skip

    def _rank(self, now: float, guard_s: float) -> None:
        fleet, terms = self._fleet, Ranking()
        self._tracker.update(now)
        self._guard_s, self._ranked_until = guard_s, (now // RANK_EVERY_S + 1) * RANK_EVERY_S
        terms.now, terms.until, terms.guard_s = now, self._ranked_until, guard_s
        terms.margin_s, terms.stored_per_kwh = self._control.ready_before_s, self.stored_per_kwh
        terms.by_merit, terms.on_timers = self._control.split == "merit", self.on_timers
        terms.binding = self.binding
        terms.defers, terms.regulates = self._tracker.defers, self._regulates
        sites, rates = fleet.sites, fleet.rates.rows
        tables = fleet.slots.rows, fleet.listed.rows, sites.limits.rows, sites.table.rows, rates
        self._charge_kw, self._discharge_kw, self._slow = rank(
            *tables, row_of(terms), fleet.control
        )
        self._rated_kw = max(self._charge_kw, self._discharge_kw)
        sites.line_up()
        if len(sites.queue):
            level(
                fleet.slots.rows, sites.table.rows, sites.limits.rows, sites.queue, rates,
                sites.usual_kw(), now, terms.margin_s, self._control.departure_power_share,
                terms.defers,
            )  # fmt: skip
        if (more := len(fleet.slots) - len(self._past)) > 0:
            self._past = np.pad(self._past, ((0, more + len(self._past) // 4), (0, 0), (0, 0)))
        fleet.changed = False

    def _violation(self, share_kw: float, beyond_kw: float) -> int:
        if abs(beyond_kw) <= 1e-6 * (1 + self._charge_kw):
            return 0
        if beyond_kw > 0:
            name = "charge_power" if share_kw > self._charge_kw else "energy_high"
        else:
            name = "discharge_power" if share_kw < -self._discharge_kw else "energy_low"
        return 1 + CONSTRAINTS.index(name)
