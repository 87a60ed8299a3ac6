"""Power, energy and state of charge at one connector, from whatever its meter gives."""

import math
from collections import deque
from statistics import fmean

from regfleet.gateways.ocpp.settings import ChargerSettings
from regfleet.gateways.ocpp.wire.samples import (
    CHARGE,
    CURRENT,
    ENERGY,
    ENERGY_OUT,
    OPENING,
    POWER,
    POWER_OUT,
    VOLTAGE,
    Samples,
    lines,
    total,
)

LONGEST_INTERVAL_S = 60.0  # a slower meter does not make its values last longer
_STALE_SAMPLES = 3
_STALE_S = 10.0
_DRAWING_KW = 0.1
_MOVED_KWH = 0.02  # more than a charger's own use adds between two readings
_SAME_CHARGE_KWH = 0.5  # a state of charge holds until this much has flowed
_SLOPE_S = 10.0  # over less, stamps in whole seconds would blur the slope
_STILL_S = 60.0


class Slope:
    """Power from the energy register. It is taken between steps, since a register may be coarse."""

    def __init__(self) -> None:
        self._steps: deque[tuple[float, float]] = deque(maxlen=16)

    def power_kw(self, at: float, energy_kwh: float) -> float:
        steps = self._steps
        if not steps or (energy_kwh != steps[-1][1] and at > steps[-1][0]):
            steps.append((at, energy_kwh))
        *earlier, (last_at, last_kwh) = steps
        if at - last_at > (2 * (last_at - earlier[-1][0]) if earlier else _STILL_S):
            return 0.0
        if not earlier:
            return math.nan
        far = (step for step in reversed(earlier) if last_at - step[0] >= _SLOPE_S)
        first_at, first_kwh = next(far, earlier[0])
        return 3600 * (last_kwh - first_kwh) / (last_at - first_at)


class Register:
    """The energy of one stay, less what was discharged."""

    def __init__(self) -> None:
        self.resumed = False  # the stay began before this process did
        self._start_kwh = self._in_kwh = self._out_start_kwh = self._out_kwh = math.nan
        self._base_kwh: float | None = None  # what the samples leave out of the register

    @property
    def meter_kwh(self) -> float:
        """The export register may first appear after the start, and must then make no step."""
        if not self.resumed:
            return self._in_kwh - self._discharged_kwh
        return self._in_kwh - (0.0 if math.isnan(self._out_kwh) else self._out_kwh)

    @property
    def delivered_kwh(self) -> float:
        return self._in_kwh - self._start_kwh - self._discharged_kwh

    @property
    def _discharged_kwh(self) -> float:
        return 0.0 if math.isnan(self._out_kwh) else self._out_kwh - self._out_start_kwh

    def open(self, start_kwh: float) -> None:
        if math.isnan(self._start_kwh):
            self._start_kwh = self._in_kwh = start_kwh

    def count(self, in_kwh: float, out_kwh: float) -> None:
        self.open(in_kwh)
        if in_kwh > 0:  # some stations send 0 when they cannot read their meter
            if self._base_kwh is None:  # some start with the register, and then count from 0
                self._base_kwh = self._start_kwh if in_kwh < self._start_kwh / 2 else 0.0
            self._in_kwh = self._base_kwh + in_kwh
        if not math.isnan(out_kwh):
            self._out_kwh = out_kwh
            if math.isnan(self._out_start_kwh):
                self._out_start_kwh = out_kwh


class Meter:
    def __init__(self, settings: ChargerSettings) -> None:
        self._settings = settings
        self.interval_s: float = settings.meter_interval_s  # at which values can be had
        self.heard = -math.inf
        self.start_stay()

    def start_stay(self) -> None:
        self.register = Register()
        self._charge = math.nan, -math.inf, math.nan  # a share, when, and the energy by then
        self.forget_power()

    def forget_power(self) -> None:
        self._slope = Slope()
        self.moving = False  # its readings are no mere repeats
        self._first = math.nan, math.nan  # of those readings, in kW and kWh
        self._amps: tuple[tuple[float, ...], float] = (), -math.inf  # and when they came
        # Each with when it came, best first: measured, from the current, from the energy.
        self._powers = [(math.nan, -math.inf)] * 3

    def take(self, now: float, at: float, samples: Samples, live: bool) -> None:
        two_way = self._settings.max_discharge_kw > 0
        self.register.open(total(samples, OPENING))
        out_kwh = total(samples, ENERGY_OUT) if two_way else math.nan
        self.register.count(total(samples, ENERGY), out_kwh)
        if not live:
            return
        self.heard = now
        self.note_charge(now, total(samples, CHARGE))
        powers_kw = _net_kw(samples), self._current_kw(samples), self._slope_kw(at, samples)
        for rank, power_kw in enumerate(powers_kw):
            if not math.isnan(power_kw):
                self._powers[rank] = power_kw, now
        if amps := self._line_amps(samples):
            self._amps = amps, now
        self._note_movement(self.power(now)[0], total(samples, ENERGY), powers_kw[-1])

    def note_charge(self, now: float, percent: float) -> None:
        if 0 < percent <= 100:  # a station that cannot ask the vehicle sends 0
            self._charge = percent / 100, now, self.register.meter_kwh

    def power(self, now: float) -> tuple[float, float]:
        """In kW, and when it came."""
        for power in self._powers:
            if self._fresh(now, power[1]):
                return power
        return math.nan, -math.inf

    def amps(self, now: float) -> tuple[float, ...]:
        """On each phase that is measured."""
        amps, at = self._amps
        return amps if self._fresh(now, at) else ()

    def load(self, now: float) -> tuple[float, float]:
        """As `power`, but as if the fullest phase's current were on all, which is how we limit."""
        amps, settings = self.amps(now), self._settings
        if settings.max_amps and len(amps) >= max(settings.phase_count, 2):
            return max(amps) * settings.kw_per_amp, self._amps[1]
        return self.power(now)

    def drawing(self, now: float) -> bool:
        return abs(self.power(now)[0]) > _DRAWING_KW

    def charge_share(self, now: float) -> float:
        share, at, then_kwh = self._charge
        unmoved = abs(self.register.meter_kwh - then_kwh) < _SAME_CHARGE_KWH
        lasts = self._fresh(now, at) or (unmoved and self._fresh(now, self.heard))
        return share if lasts else math.nan

    def _note_movement(self, power_kw: float, energy_kwh: float, slope_kw: float) -> None:
        first_kw, first_kwh = self._first
        if energy_kwh > 0:
            self.moving = energy_kwh - first_kwh >= _MOVED_KWH and slope_kw > _DRAWING_KW
        else:
            self.moving = not first_kwh > 0 and abs(power_kw - first_kw) > 0
        self._first = (
            power_kw if math.isnan(first_kw) else first_kw,
            first_kwh if first_kwh > 0 else energy_kwh,
        )

    def _fresh(self, now: float, at: float) -> bool:
        return abs(now - at) <= max(_STALE_S, _STALE_SAMPLES * self.interval_s)

    def _line_amps(self, samples: Samples) -> tuple[float, ...]:
        amps, powers_kw = lines(samples.get(CURRENT, {})), lines(samples.get(POWER, {}))
        if len(powers_kw) > len(amps):
            return tuple(1000 * power_kw / self._settings.volts for power_kw in powers_kw)
        return tuple(amps)

    def _current_kw(self, samples: Samples) -> float:
        settings, currents = self._settings, samples.get(CURRENT)
        if not currents:
            return math.nan
        voltages = samples.get(VOLTAGE, {})
        if not settings.max_amps:  # perhaps direct current, whose voltage no setting gives
            return total(samples, CURRENT) * voltages.get("", math.nan) / 1000
        neutral = currents.get("N", math.nan) if settings.phase_count == 1 else math.nan
        amps = lines(currents) or [currents.get("", neutral)]
        # A lone current stands for each phase, unless it is too large to be anything but a sum.
        lone = len(amps) == 1 and amps[0] <= 1.1 * settings.max_amps
        volts = [v for v in voltages.values() if abs(v / settings.volts - 1) < 0.2]
        return (
            sum(amps)
            * (settings.phase_count if lone else 1)
            * fmean(volts or [settings.volts])
            / 1000
        )

    def _slope_kw(self, at: float, samples: Samples) -> float:
        if not total(samples, ENERGY) > 0:
            return math.nan
        power_kw = self._slope.power_kw(at, self.register.meter_kwh)
        settings = self._settings
        if not -1.5 * settings.max_discharge_kw <= power_kw <= 1.5 * settings.rating_kw:
            if not math.isnan(power_kw):  # the register jumped, so start again from here
                self._slope = Slope()
                self._slope.power_kw(at, self.register.meter_kwh)
            return math.nan
        return power_kw


def _net_kw(samples: Samples) -> float:
    flows_kw = total(samples, POWER), -abs(total(samples, POWER_OUT))
    if math.isnan(flows_kw[0]):
        return flows_kw[1] or math.nan  # exporting nothing says nothing of the import
    return sum(flow_kw for flow_kw in flows_kw if not math.isnan(flow_kw))
