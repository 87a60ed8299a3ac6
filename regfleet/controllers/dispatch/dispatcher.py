"""One dispatch decision: bounds, feedback, site limits and the split."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from regfleet.controllers.dispatch import pacing
from regfleet.controllers.dispatch.dot import dot
from regfleet.controllers.dispatch.explain import Decided, Explanation, explain
from regfleet.controllers.dispatch.feedback import Feedback
from regfleet.controllers.dispatch.limits import Limits
from regfleet.controllers.dispatch.merit import Merit
from regfleet.controllers.dispatch.progress import Departures, StayTracker
from regfleet.controllers.dispatch.sites import Overload, PeakOccupancy, Sites
from regfleet.controllers.dispatch.split import Bounds, split
from regfleet.controllers.dispatch.state import FleetState
from regfleet.controllers.dispatch.times import Times
from regfleet.models.arrays import Bools, Floats, Ints, rows_of
from regfleet.models.fleet.devices import Devices
from regfleet.models.market.settlement import CONSTRAINTS

RANK_EVERY_S = 60.0
_GUARD_S = 10.0  # a setpoint must stay safe through a few lost or late messages
_GUARD_TICKS = 4  # readings are a tick old, and any faster approach to a limit would overshoot
_SAME_DEPARTURE_S = 60.0  # it moves a little whenever a gateway's clock is allowed for anew


class Decision(NamedTuple):
    setpoint_kw: Floats  # NaN releases a device
    shortfall_kw: float  # the target less what the fleet is expected to draw
    violation: int  # 0, or 1 + the index in CONSTRAINTS of the limit that the target broke


class Measurement(NamedTuple):
    measured_kw: float
    assumed_kw: float  # of the devices that are silent, or whose meters are not believed
    wear_usd_per_h: float
    rated_kw: float


class _Ranking:
    """What changes slowly, worked out once a minute and when the fleet changes."""

    def __init__(
        self,
        of: FleetState,
        tracker: StayTracker,
        occupancy: PeakOccupancy,
        now: float,
        guard_s: float,
        usd_per_kwh: float,
    ) -> None:
        control, state, schedule = of.settings.control, of.state, tracker.update(now)
        self.fleet = fleet = of.resolved
        self.devices, self.guard_s = of.devices, guard_s
        self.since, self.until = now, (now // RANK_EVERY_S + 1) * RANK_EVERY_S
        firm_kw = control.departure_power_share * occupancy.firm_kw(of.devices, fleet)
        self.limits = Limits.of(fleet, firm_kw, self.until, guard_s, control.ready_before_s)
        self.limits.keep_to(schedule, fleet, self.until)
        times = Times.of(fleet, state.energy_kwh, schedule, now, control.ready_before_s)
        asked = of.devices.charge_now == 1
        times.slack_s[asked] = np.minimum(times.slack_s[asked], 0)
        if asked.any() or not tracker.defers:
            self.limits.charge_at_once(fleet, asked if tracker.defers else fleet.vehicle)
        self.wear_usd_per_kwh = wear_usd = fleet.wear_usd_per_kwh / fleet.discharge_efficiency
        dearer_usd = wear_usd - wear_usd.min(where=fleet.discharge_kw > 0, initial=1e9)
        self.merit = (
            Merit.of(fleet, state, times, dearer_usd, usd_per_kwh, control, now)
            if control.split == "merit"
            else Merit.equal(len(fleet))
        )
        self.sites: Sites | None = None
        if (of.devices.site >= 0).any():
            self.sites = Sites(of.devices, fleet, self.merit, times.slack_s)
        self.any_full = bool(state.full.any())
        self.slow = bool((fleet.min_charge_kw + fleet.step_kw + fleet.min_interval_s).any())
        self.benched_until = float(state.benched_until.max(initial=-np.inf))
        self.charge_kw = float(fleet.shared_charge_kw.sum())
        self.discharge_kw = float(fleet.shared_discharge_kw.sum())
        self.rated_kw = max(self.charge_kw, self.discharge_kw)


class Dispatcher:
    def __init__(self, fleet: FleetState, tracker: StayTracker, *, regulates: bool) -> None:
        self._fleet, self._tracker, self._regulates = fleet, tracker, regulates
        self._control = fleet.settings.control
        self._feedback = Feedback(self._control)
        self._occupancy = PeakOccupancy()
        self._ranking: _Ranking | None = None
        self._sites: Sites | None = None  # of the last ranking, with what their meters showed
        self._last: Decided | None = None
        self.stored_usd_per_kwh = 0.0
        self.batteries_rest = False  # the stationary ones, as in a pause

    def set_devices(self, now: float, devices: Devices, unseen: Sequence[int]) -> Departures:
        self._ranking = None  # now, so that a large fleet's is not held beside the next
        old_rows = self._fleet.old_rows(devices)
        gone = np.ones(len(self._fleet.devices) + 1, dtype=bool)
        gone[old_rows] = False
        rows = rows_of(gone[:-1])
        departures = self._tracker.finish(
            rows[~np.isin(self._fleet.devices.key[rows], unseen)], now
        )
        restated = _restated(self._fleet.devices, devices, old_rows)
        self._fleet.set_devices(devices, old_rows)
        self._feedback.reorder(old_rows)
        self._tracker.reorder(old_rows)
        self._tracker.reconsider(restated)
        return departures

    def defer(self, defers: bool) -> None:
        """Whether vehicles may be held back. Otherwise they charge at once."""
        if defers != self._tracker.defers:
            self._tracker.defers, self._ranking = defers, None

    def prepare(self, now: float, period_s: float) -> None:
        self._ranked(now, period_s)

    def measure(self, now: float, elapsed_s: float) -> Measurement:
        ranking, fleet, state = self._ranked(now, elapsed_s), self._fleet, self._fleet.state
        power_kw, assumed_kw = state.power_kw, 0.0
        if len(rows := rows_of(~fleet.metered(now))):
            assumed_kw = float(self._assumed_kw(now, rows).sum())
            power_kw = power_kw.copy()
            power_kw[rows] = 0
        if ranking.sites:
            ranking.sites.measure(power_kw, elapsed_s, self._control.settle_s)
        wear_usd_per_h = -dot(np.minimum(power_kw, 0), ranking.wear_usd_per_kwh)
        return Measurement(float(power_kw.sum()), assumed_kw, wear_usd_per_h, ranking.rated_kw)

    def overloads(self) -> list[Overload]:
        """The sites that are still over a limit when their devices have had time to answer."""
        sites = self._ranking.sites if self._ranking else None
        return sites.overloads(self._control.settle_s) if sites else []

    def explain(self, row: int, now: float) -> Explanation:
        return explain(self._fleet, self._tracker, self._last, row, now)

    def decide(
        self, now: float, elapsed_s: float, target_kw: float, *, binding: bool = True
    ) -> Decision:
        """A target that is not `binding` is not worth discharging one device to charge another."""
        ranking, state = self._ranked(now, elapsed_s), self._fleet.state
        fleet = ranking.fleet
        self._fleet.follow_clock(now)
        if self._tracker.stops.watch(now):
            ranking.any_full = bool(state.full.any())
        silent = rows_of(state.heard_at < self._fleet.silent_before(now))
        any_benched = max(ranking.benched_until, self._fleet.doubted_until) > now
        all_follow = not (len(silent) or any_benched or ranking.any_full)
        following = None if all_follow else self._fleet.following(now)
        if self._feedback.update(fleet, state, following, ranking.rated_kw, now, elapsed_s):
            ranking.benched_until = float(state.benched_until.max())
            following = self._fleet.following(now)

        bounds, held, uncontrolled_kw, released = self._bounds(
            ranking, following, silent, now, binding
        )
        terms = bounds, held, binding, self.batteries_rest
        self._last = Decided(ranking.devices, ranking.limits, ranking.sites, *terms)
        share_kw = target_kw - uncontrolled_kw - self._feedback.error_kw
        if following is not None and (len(silent) or np.count_nonzero(state.unmetered)):
            share_kw = self._without_discharge(share_kw, bounds, now)
        if not binding and not self._tracker.defers:
            bounds = Bounds(bounds.resting_kw(), bounds.resting_kw())
        elif not binding and target_kw >= 0:
            bounds = bounds._replace(low_kw=bounds.resting_kw())
        setpoint_kw, beyond_kw = split(
            share_kw, bounds, ranking.merit, fleet if ranking.slow else None
        )
        shortfall_kw = share_kw - float(setpoint_kw.sum()) if ranking.slow else beyond_kw

        if released is not None:
            setpoint_kw[released] = np.nan
        if ranking.slow:
            pacing.record(state, setpoint_kw, now)
        state.setpoint_kw = setpoint_kw
        self._feedback.sent(now, setpoint_kw)
        self._fleet.ticked_at = now
        return Decision(setpoint_kw, shortfall_kw, _violation(ranking, share_kw, beyond_kw))

    def range_kw(self, now: float) -> tuple[float, float]:
        """The least and the most that the whole fleet could draw. Ask right after `decide`."""
        of, state, ranking = self._fleet, self._fleet.state, self._ranking
        if not ranking or not self._regulates:
            return 0.0, 0.0
        limits, fleet = ranking.limits, ranking.fleet
        low_kw, high_kw, _ = (
            pacing.paced(limits, fleet, state, self._control, now, binding=True, at_once=False)[0]
            if ranking.slow
            else limits.bounds(state.energy_kwh)
        )
        high_kw *= 1 - (1 - self._tracker.draw) * fleet.vehicle
        rows = rows_of(of.lagging(now))
        high_kw[rows] = np.minimum(high_kw[rows], state.power_kw[rows])
        np.minimum(low_kw, high_kw, out=low_kw)
        rows = rows_of(~of.following(now))
        low_kw[rows] = high_kw[rows] = self._assumed_kw(now, rows)
        if ranking.sites:
            return ranking.sites.totals_kw(low_kw, high_kw)
        return float(low_kw.sum()), float(high_kw.sum())

    def _assumed_kw(self, now: float, rows: Ints) -> Floats:
        """A silent device holds its power until its setpoint lapses."""
        unheard_kw = self._fleet.unheard_kw(now, rows)
        return np.where(self._lapsed(now, rows), unheard_kw, self._fleet.state.power_kw[rows])

    def _lapsed(self, now: float, rows: Ints) -> Bools:
        heard_at, ttl_s = self._fleet.state.heard_at[rows], self._control.setpoint_ttl_s
        return (heard_at < self._fleet.silent_before(now)) & (now >= heard_at + ttl_s)

    def _without_discharge(self, share_kw: float, bounds: Bounds, now: float) -> float:
        """Chargers may ease off for load that is only assumed, but nothing discharges for it."""
        rows = rows_of(~self._fleet.metered(now))
        held_kw = bounds.low_kw[rows]
        assumed_kw = np.where(held_kw != 0, held_kw, self._assumed_kw(now, rows))
        resting_kw = float(bounds.resting_kw().sum())
        return max(share_kw, min(share_kw + float(np.maximum(assumed_kw, 0).sum()), resting_kw))

    def _ranked(self, now: float, elapsed_s: float) -> _Ranking:
        ranking, guard_s = self._ranking, max(_GUARD_S, _GUARD_TICKS * elapsed_s)
        if (
            ranking is None
            or ranking.fleet is not self._fleet.resolved
            or not ranking.since <= now < ranking.until
            or not guard_s <= ranking.guard_s <= 2 * guard_s
        ):
            ranking = self._ranking = _Ranking(
                self._fleet, self._tracker, self._occupancy, now, guard_s, self.stored_usd_per_kwh
            )
            if self._sites and ranking.sites:
                ranking.sites.follow(self._sites)
            self._sites = ranking.sites
            if not self._regulates:
                ranking.limits.buy_no_surplus(ranking.fleet)
        return ranking

    def _bounds(
        self, ranking: _Ranking, following: Bools | None, silent: Ints, now: float, binding: bool
    ) -> tuple[Bounds, Bools, float, Bools | None]:
        """Bounds, whose setpoints are held, and the power and rows of those out of our hands."""
        state = self._fleet.state
        if ranking.slow:
            bounds, needed_kw, held = pacing.paced(
                ranking.limits,
                ranking.fleet,
                state,
                self._control,
                now,
                binding=binding,
            )
        else:
            bounds = ranking.limits.bounds(state.energy_kwh, binding=binding)
            needed_kw, held = bounds.low_kw, np.zeros(len(state), dtype=bool)
        if self.batteries_rest:
            np.copyto(bounds.high_kw, bounds.resting_kw(), where=ranking.fleet.stationary)
        if following is None and not ranking.sites:
            return bounds, held, 0.0, None

        released = np.zeros(len(state), dtype=bool) if following is None else ~following
        rows = rows_of(released)
        bounds.low_kw[rows] = bounds.high_kw[rows] = held[rows] = 0
        uncontrolled_kw = state.power_kw * released
        if len(silent):
            # A silent device keeps its last setpoint until that expires, so its share is not
            # given to another while it may still be drawing it.
            lapsed = self._lapsed(now, silent)
            rows = silent[~lapsed & ~np.isnan(state.setpoint_kw[silent])]
            held[rows], released[rows], uncontrolled_kw[rows] = True, False, 0
            bounds.low_kw[rows] = bounds.high_kw[rows] = state.setpoint_kw[rows]
            uncontrolled_kw[silent[lapsed]] = self._fleet.unheard_kw(now, silent[lapsed])
        if ranking.sites:
            # A device just released, or never heard, must be taken to be at its safe power.
            soon = released & (np.isinf(state.heard_at) | ~np.isnan(state.setpoint_kw))
            reserved_kw = np.where(soon, self._fleet.safe_kw, uncontrolled_kw)
            ranking.sites.limit(
                bounds, reserved_kw, np.where(held, state.setpoint_kw, 0), needed_kw
            )
        return bounds, held, float(uncontrolled_kw.sum()), released


def _restated(before: Devices, after: Devices, old_rows: Ints) -> Ints:
    """The rows whose departure or need is no longer the same."""
    rows = rows_of(old_rows < len(before))
    changed = np.zeros(len(rows), dtype=bool)
    for name, same in (("departure", _SAME_DEPARTURE_S), ("need_kwh", 0.0)):
        old, new = getattr(before, name)[old_rows[rows]], getattr(after, name)[rows]
        changed |= (np.abs(new - old) > same) | (np.isnan(new) != np.isnan(old))
    return rows[changed]


def _violation(ranking: _Ranking, share_kw: float, beyond_kw: float) -> int:
    if abs(beyond_kw) <= 1e-6 * (1 + ranking.charge_kw):
        return 0
    if beyond_kw > 0:
        name = "charge_power" if share_kw > ranking.charge_kw else "energy_high"
    else:
        name = "discharge_power" if share_kw < -ranking.discharge_kw else "energy_low"
    return 1 + CONSTRAINTS.index(name)
