"""One device in its gateway: what it last said, how it is listed, and what it may be told."""

import math
from typing import NamedTuple
from zoneinfo import ZoneInfo

import structlog

from regfleet.gateways.adapter import Endpoint, Reading, Resumable, Talkative
from regfleet.gateways.running.phases import Phases
from regfleet.gateways.running.plug_ins import PlugIn, PlugIns
from regfleet.gateways.running.writer import Writer
from regfleet.protocol import Device

UNKNOWN_S = 45.0  # for which a power may be unknown, as after a start, before that is a fault
HOLD_FAULT_S = 60.0  # after a failed command, which a safe power soon follows
_SHARE_STEP = 0.05  # coarse, since each change makes a new list

log = structlog.get_logger()


class _Limits(NamedTuple):
    """From outside."""

    charge_kw: float = math.inf
    discharge_kw: float = math.inf
    amps: float = math.inf


class Member:
    def __init__(
        self,
        endpoint: Endpoint,
        resting_kw: float,
        zone: ZoneInfo | None,
        remembered: PlugIn | None,
    ) -> None:
        settings, stay = endpoint.settings, remembered if endpoint.vehicle else None
        if stay and stay.transaction is not None and isinstance(endpoint, Resumable):
            endpoint.expect(stay.transaction)
        self.endpoint, self.resting_kw = endpoint, resting_kw
        self.writer, self.tracker = Writer(endpoint), PlugIns(settings, zone, stay)
        self.reading = Reading()
        self.left_unseen = False  # the last reading ended a stay that was over before it
        self._capacity_kwh = settings.capacity_kwh
        self._phases = Phases(settings, stay.phases if stay else None)
        self._limits = _Limits()
        self._full_share = self._usable_share = 1.0
        self._unknown_since: float | None = None
        self._failed: tuple[float, str] | None = None
        self._listed_as: tuple[object, ...] = ()
        self._talker = endpoint if isinstance(endpoint, Talkative) else None
        self._news = -1
        self._read_at = self._due_at = -math.inf

    @property
    def driver(self) -> str | None:
        return self.tracker.stay.driver if self.tracker.stay else None

    @property
    def delivered_kwh(self) -> float:
        return self.tracker.delivered_kwh if self.endpoint.vehicle else self.reading.delivered_kwh

    @property
    def energy_kwh(self) -> float:
        return self.reading.charge_share * (self._capacity_kwh or math.nan)

    @property
    def phase_count(self) -> int:
        return self._phases.count

    @property
    def bounded(self) -> bool:
        """Something outside allows it less than its rating."""
        rating_kw = self.endpoint.settings.rating_kw * self._phases.factor
        return self._most_kw < rating_kw and not self.reading.fault

    @property
    def _usable_kwh(self) -> float | None:
        return self._capacity_kwh and self._capacity_kwh * self._usable_share

    @property
    def _most_kw(self) -> float:
        settings, amps = self.endpoint.settings, min(self._limits.amps, self._phases.most_amps)
        as_set_kw = min(settings.rating_kw, amps * settings.kw_per_amp)
        return min(as_set_kw * self._phases.factor, self._limits.charge_kw)

    def due(self, now: float) -> bool:
        """Whether to read it. With thousands of chargers, reading all at each step fills a core."""
        if self._talker is None or self._talker.news != self._news:
            return True
        return not self._read_at <= now < self._due_at

    def observe(self, now: float) -> bool:
        """Take a reading, and say whether the device's entry in the list has changed."""
        if talker := self._talker:
            self._read_at, self._due_at, self._news = now, now + talker.quiet_s, talker.news
        settings, stay, witnessed = (
            self.endpoint.settings,
            self.tracker.stay,
            self.tracker.witnessed,
        )
        last, reading = self.reading, self.endpoint.read()
        self.reading = reading
        if reading.fault != last.fault:
            if reading.fault:
                log.warning("device_unknown", device=settings.id, cause=reading.fault)
            else:
                log.info("device_heard", device=settings.id)
                self.writer.forget()
                self._failed = None
        if reading.trouble and reading.trouble != last.trouble:
            log.warning("device_trouble", device=settings.id, cause=reading.trouble)
        self._unknown_since = (self._unknown_since or now) if reading.fault else None
        if self.writer.fault:
            self._failed = now, self.writer.fault
        if self.endpoint.vehicle:
            self.tracker.follow(now, reading)
        swapped = self.tracker.stay is not stay
        if swapped:
            self._capacity_kwh, self._limits = settings.capacity_kwh, _Limits()
            self._phases.change_vehicle()
            self.writer.forget()  # some chargers drop a command when the vehicle leaves
        self.left_unseen = swapped and stay is not None and not witnessed
        self._learn(now, reading)

        stay = self.tracker.stay
        said = (stay.driver, stay.departure, stay.need_kwh) if stay else ()
        facts = (self._usable_kwh, self._limits, self._phases.count, self._phases.most_amps)
        before, self._listed_as = self._listed_as, (*said, *facts, self.endpoint.min_interval_s)
        return swapped or before != self._listed_as

    def fault(self, now: float) -> str | None:
        """What the daemon's register should show for it."""
        if self._unknown_since is not None and abs(now - self._unknown_since) >= UNKNOWN_S:
            return self.reading.fault
        if self._failed and abs(now - self._failed[0]) < HOLD_FAULT_S and not self.reading.fault:
            return f"a command failed: {self._failed[1]}"
        return self.reading.trouble

    def entry(self) -> Device:
        settings, factor = self.endpoint.settings, self._phases.factor
        entry = settings.listed(
            capacity_kwh=self._usable_kwh,
            min_interval_s=self.endpoint.min_interval_s or None,
            max_charge_kw=self._most_kw,
            max_discharge_kw=min(settings.max_discharge_kw, self._limits.discharge_kw),
        )
        if entry.min_charge_kw and entry.step_kw:
            entry.min_charge_kw, entry.step_kw = (
                entry.min_charge_kw * factor,
                entry.step_kw * factor,
            )
        entry.safe_kw = entry.safe_kw and entry.safe_kw * min(factor, 1)  # never more amps
        entry.phases = entry.phases and self._phases.count
        entry.wired_phases = settings.phase_count if factor < 1 else None
        if stay := self.tracker.stay:
            entry.arrival, entry.driver = stay.arrival, stay.driver
            entry.departure = stay.departure or self.tracker.departure(stay)
            entry.vehicle = True if entry.departure is None else None
            entry.need_kwh = settings.need_kwh if stay.need_kwh is None else stay.need_kwh
            entry.target_kwh = settings.target_kwh
            entry.stated = True if (stay.departure, stay.need_kwh) != (None, None) else None
        return entry

    def drive(self, now: float, power_kw: float, safe_kw: float) -> None:
        shown = self.reading.command_shown
        self.writer.want(now, self._as_command(power_kw), shown, self._as_command(safe_kw))
        self._due_at = min(self._due_at, now + self.writer.calm_s)

    def _as_command(self, power_kw: float) -> float:
        floor_kwh = self.endpoint.settings.min_energy_kwh
        empty = floor_kwh is not None and self.energy_kwh <= floor_kwh
        least_kw = 0.0 if empty else -self._limits.discharge_kw
        full = self._full_share < 1 and not self.reading.charge_share < self._full_share
        return min(max(power_kw, least_kw), 0.0 if full else self._most_kw) / self._phases.factor

    def _learn(self, now: float, reading: Reading) -> None:
        if self._capacity_kwh is None and 0 < reading.capacity_kwh <= 1e6:
            self._capacity_kwh = reading.capacity_kwh
        # A device that is out of touch has not thereby lost its limits.
        if not reading.fault:
            self._full_share = self._usable_share = reading.full_share
            if reading.charge_share > reading.full_share:  # the daemon would refuse its energy
                steps = math.ceil(reading.charge_share / _SHARE_STEP)
                self._usable_share = min(steps * _SHARE_STEP, 1.0)
        limits = reading.charge_limit_kw, reading.discharge_limit_kw, reading.limit_amps
        self._limits = _Limits._make(
            (known if reading.fault else math.inf) if math.isnan(limit) else max(limit, 0.0)
            for limit, known in zip(limits, self._limits, strict=True)
        )
        if not (stay := self.tracker.stay):
            return
        before = self._phases.count
        obeyed_kw = None if reading.command_shown is False else self.writer.written_kw
        self._phases.observe(now, obeyed_kw, reading)
        stay.phases = None if self._phases.factor == 1 else self._phases.count
        if self._phases.count != before:
            log.info("phases_differ", device=self.endpoint.settings.id, drawn=self._phases.count)
