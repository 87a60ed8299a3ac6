"""One metered site in its gateway: what its meter last said, and what that leaves its devices."""

import math
from collections.abc import Sequence

import structlog

from regfleet.gateways.meter import Meter, MeterReading
from regfleet.gateways.running.member import Member
from regfleet.gateways.running.room import Room
from regfleet.gateways.settings import SiteSettings

UNKNOWN_S = 20.0  # for which a meter may be unknown, as after a start, before that is a fault
JUMP_KW, JUMP_AMPS = 0.2, 1.0  # a change that does not wait for the next report

log = structlog.get_logger()


class MeteredSite:
    def __init__(self, settings: SiteSettings, meter: Meter) -> None:
        self.settings, self.meter = settings, meter
        self.reading = self._reported = MeterReading()
        self._unknown_since: float | None = None
        self._power, self._fuse = Room(settings.import_kw), Room(settings.fuse_a)

    @property
    def amps(self) -> list[float]:
        return directed_amps(self.reading, self.settings.volts)

    @property
    def jumped(self) -> bool:
        """Since it was last reported. To become known or unknown counts."""
        new, old = self.reading, self._reported
        if (math.isnan(new.power_kw), len(new.amps)) != (math.isnan(old.power_kw), len(old.amps)):
            return True
        moved = (abs(a - b) >= JUMP_AMPS for a, b in zip(new.amps, old.amps, strict=True))
        return abs(new.power_kw - old.power_kw) >= JUMP_KW or any(moved)

    def note_reported(self) -> None:
        self._reported = self.reading

    def observe(self, now: float) -> None:
        last, reading = self.reading, self.meter.read()
        self.reading = reading
        if reading.fault and reading.fault != last.fault:
            log.warning("meter_unknown", site=self.settings.id, cause=reading.fault)
        elif not reading.fault and math.isnan(last.power_kw):
            log.info("meter_heard", site=self.settings.id, kw=reading.power_kw, amps=self.amps)
        self._unknown_since = (self._unknown_since or now) if reading.fault else None

    def fault(self, now: float) -> str | None:
        """What the daemon's register should show for it."""
        if self._unknown_since is not None:
            return self.reading.fault if abs(now - self._unknown_since) >= UNKNOWN_S else None
        if self.settings.fuse_a and not self.reading.amps:
            return "it does not give the amps of every phase, which fuse_a needs"
        return None

    def safe_share(self, now: float, members: Sequence[Member], safe_kw: Sequence[float]) -> float:
        """The part of their safe powers that its devices can have. Call it at every step."""
        drawn_kw = [member.reading.power_kw for member in members]
        amps_per_kw = [1000 / (self.settings.volts * member.phase_count) for member in members]

        def in_amps(powers_kw: Sequence[float]) -> list[float]:
            return [kw * factor for kw, factor in zip(powers_kw, amps_per_kw, strict=True)]

        # Nobody knows which phase a device is on, so each counts on the fullest. Without the
        # meter's amps, so does all other load.
        metered_kw, drawn_amps = self.reading.power_kw, in_amps(drawn_kw)
        other_amps = (metered_kw - _known(drawn_kw)) * 1000 / self.settings.volts
        fullest_amps = max(self.amps, default=other_amps + _known(drawn_amps))
        sure = not any(map(math.isnan, drawn_kw))
        self._power.observe(now, metered_kw, _known(drawn_kw), sure)
        self._fuse.observe(now, fullest_amps, _known(drawn_amps), sure)
        return min(self._power.share(safe_kw), self._fuse.share(in_amps(safe_kw)))


def directed_amps(reading: MeterReading, volts: float) -> list[float]:
    """Few meters give a current's direction. A phase exports if the smaller ones cannot explain
    the site's export, so one that is in doubt imports.
    """
    amps, rest = list(reading.amps), 1000 * reading.power_kw / volts
    smaller = sum(amps)
    for phase in sorted(range(len(amps)), key=lambda phase: -amps[phase]):
        smaller -= amps[phase]
        if amps[phase] and rest < -smaller:
            amps[phase] *= -1
        rest -= amps[phase]
    return amps


def _known(values: Sequence[float]) -> float:
    """What a silent device draws counts as other load."""
    return sum(value for value in values if not math.isnan(value))
