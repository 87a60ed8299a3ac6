"""One mapped device: its messages into readings, and powers into its commands."""

import math
from collections import deque
from collections.abc import Callable
from string import Template
from typing import Any, NamedTuple

import msgspec

from regfleet.errors import InputError
from regfleet.gateways.adapter import DeviceError, Memory, Reading
from regfleet.gateways.mqtt.echoes import Echoes, holds
from regfleet.gateways.mqtt.mapping import AMPS, Mapping, Source, Write, fill_topic, refuse_flash
from regfleet.gateways.mqtt.wills import Wills
from regfleet.gateways.settings import DeviceSettings
from regfleet.models.fleet.devices import DeviceDefaults
from regfleet.transport import Bus, Message

WAKE_S = 5.0
_FLOOR_SHARE = DeviceDefaults().floor_share
# A paced power is stale once it has missed this many beats, going by the longest recent gap.
_MISSED_BEATS, _PACE_STALE_S = 4, 10.0
_PACE_SHOWN, _PACE_GAPS = 3, 20
_LIVE = ("power_kw", *AMPS)


class _Value(NamedTuple):
    value: Any
    received: float


class MappedDevice:
    def __init__(
        self,
        settings: DeviceSettings,
        mapping: Mapping,
        params: dict[str, str],
        bus: Bus,
        clock: Callable[[], float],
    ) -> None:
        self.settings, self._mapping, self._bus, self._clock = settings, mapping, bus, clock
        self.vehicle = mapping.read.plugged is not None
        self.refresh_s, self.lapse_s = mapping.refresh_s, mapping.lapse_s or math.inf
        interval_s = settings.min_interval_s
        self.min_interval_s = mapping.min_interval_s if interval_s is None else interval_s
        command, params = mapping.command, mapping.params | params
        if command.unit == "A" and not settings.max_amps:
            raise InputError("its mapping commands amps, so it needs max_amps")
        self._sources: dict[str, Source] = {
            name: msgspec.structs.replace(source, topic=fill_topic(source.topic, params))
            for name, source in mapping.read.sources().items()
        }
        self._set, self._pause, self._release = (
            [filled for write in writes for filled in _fill(write, params, settings.phase_count)]
            for writes in (command.set, command.pause, command.release)
        )
        for write, _ in self._set + self._pause:
            refuse_flash(write.topic, write.memory)
        self._keep_alive_topic = ""
        if mapping.keep_alive:
            self._keep_alive_topic = fill_topic(mapping.keep_alive.topic, params)
            refuse_flash(self._keep_alive_topic, "volatile")
        self._values: dict[str, _Value] = {}
        self._heard_at = self._kept_alive_at = -math.inf
        self._sent: dict[str, bytes] = {}
        self._echoes = Echoes(
            {w.echo for w, _ in self._set + self._pause + self._release if w.echo}
        )
        self._power_gaps_s: deque[float] = deque(maxlen=_PACE_GAPS)
        self._left_to_lapse = False
        self.memory = Memory()
        self._unlimited = False  # its site can bear its rating at any time
        self._wills: Wills | None = None
        self._bequest: list[Message] = []
        self._holding = False  # a vehicle is under our command
        self.topics = {source.topic for source in self._sources.values()} | set(self._echoes.shown)
        self.command_topics = {write.topic for write, _ in self._set}

    def bequeath(self, power_kw: float, wills: Wills | None) -> None:
        """Have the broker set this power if the gateway dies, unless it is 0 or commands lapse."""
        self._unlimited = power_kw >= self.settings.rating_kw - 1e-6
        writes = self._set
        if self._unlimited:  # each write costs a connection, so just end a pause if that can be
            pausing = {write.topic for write, _ in self._pause}
            writes = [pair for pair in self._release if pair[0].topic in pausing] or writes
        wills = wills if power_kw and math.isinf(self.lapse_s) else None
        bequest = [Message(w.topic, self._payload(w, power_kw, n)) for w, n in writes]
        if (wills, bequest) != (self._wills, self._bequest):
            if self._wills:
                self._wills.revoke(self.settings.id)
            self._wills, self._bequest = wills, bequest
            self._hold(self._holding)  # now, since a pause may bring no further command

    def receive(self, message: Message) -> None:
        now = self._clock()
        if message.topic in self._echoes.shown:
            self._echoes.shown[message.topic] = message.payload
        if not message.retained:
            if now - self._heard_at > self._mapping.stale_s:  # these may have changed meanwhile
                for name, source in self._sources.items():
                    if name in _LIVE or source.required:
                        self._values.pop(name, None)
            self._heard_at = now
        for name, source in self._sources.items():
            # A retained message has no age. It can tell a lasting state, but never the power.
            lasting = source.on_change and name not in _LIVE
            if source.topic == message.topic and (lasting or not message.retained):
                last = self._values.get(name) if name == "power_kw" else None
                if last and source.number(last.value):  # at rest it is sent less often
                    self._power_gaps_s.append(now - last.received)
                self._values[name] = _Value(source.pick(message.payload), now)
        if self._truth("plugged") is False:  # some chargers go on showing the last vehicle's
            self._values |= {name: _Value(0, now) for name in _LIVE if name in self._values}

    def read(self) -> Reading:
        if math.isinf(self._heard_at):
            return Reading(fault="no live message yet")
        if self._clock() - self._heard_at > self._mapping.stale_s:
            return Reading(fault=f"no live message in {self._mapping.stale_s:g} s")
        if fault := self._unready():
            return Reading(fault=fault)
        power_kw, topic = self._number("power_kw"), self._sources["power_kw"].topic
        if math.isnan(power_kw) and self._truth("idle"):
            power_kw = 0.0
        return Reading(
            power_kw,
            charge_share=self._number("charge_share"),
            delivered_kwh=self._number("delivered_kwh"),
            plugged=self._truth("plugged"),
            fault=f"no fresh number on {topic}" if math.isnan(power_kw) else None,
            command_shown=self._echoes.command_shown(self._clock()),
            discharge_limit_kw=0.0 if self._truth("no_discharge") else math.nan,
            trouble=self._wills.trouble(self.settings.id) if self._wills else None,
            amps=tuple(self._number(name) for name in AMPS if name in self._sources),
        )

    def keep_alive(self) -> None:
        """Ask the device to go on publishing, if that is due."""
        if (rule := self._mapping.keep_alive) and self._bus.connected:
            payload, every_s = rule.payload, rule.every_s
            if rule.wake_payload is not None and self.read().fault:
                payload, every_s = rule.wake_payload, min(WAKE_S, every_s)
            if self._clock() - self._kept_alive_at >= every_s:
                self._kept_alive_at = self._clock()
                self._bus.publish(self._keep_alive_topic, payload.encode())

    async def command(self, power_kw: float) -> None:
        draining = self._mapping.command.zero_drains and power_kw <= 0 and self._at_floor()
        if not (draining and self._left_to_lapse):  # once it has, the grid feeds those loads
            power_kw = 0.0 if draining else power_kw
            self._send(self._pause if power_kw == 0 and self._pause else self._set, power_kw)
        self._left_to_lapse = draining
        self._hold(self._truth("plugged") is not False)  # an empty one is at its resting power

    async def release(self) -> None:
        self._send(self._release, self.settings.rating_kw)
        self._echoes.forget()
        self._hold(False)

    def _hold(self, holding: bool) -> None:
        self._holding = holding
        if self._wills and holding:
            self._wills.make(self.settings.id, self._bequest, self._doubt_writes)
        elif self._wills:
            self._wills.revoke(self.settings.id)

    def _doubt_writes(self) -> None:
        """A setting without an echo is taken to be what we sent, but a will may have changed it."""
        self._sent.clear()

    def _payload(self, write: Write, power_kw: float, parts: int) -> bytes:
        names = {"value": self._text(power_kw, parts), "unlimited": str(self._unlimited).lower()}
        return Template(write.payload).substitute(names).encode()

    def _send(self, writes: list[tuple[Write, int]], power_kw: float) -> None:
        if not self._bus.connected:
            raise DeviceError("its broker is unreachable")
        if fault := self._unready():  # another controller may be in charge
            raise DeviceError(fault)
        if self._truth("writable") is False:
            raise DeviceError(f"it takes no writes, according to {self._sources['writable'].topic}")
        expected = {}
        for write, parts in writes:
            payload = self._payload(write, power_kw, parts)
            sent = self._sent.get(write.topic)
            held = holds(self._echoes.shown[write.echo] if write.echo else sent, payload)
            if write.memory == "volatile" or not held or sent not in (None, payload):
                self._sent[write.topic] = payload
                self._bus.publish(write.topic, payload)
            if write.echo:
                expected[write.echo] = payload
        self._echoes.expect(self._clock(), expected)

    def _at_floor(self) -> bool:
        capacity_kwh, floor_kwh = self.settings.capacity_kwh, self.settings.min_energy_kwh
        floor_share = _FLOOR_SHARE
        if capacity_kwh and floor_kwh is not None:
            floor_share = floor_kwh / capacity_kwh
        return not self._number("charge_share") > floor_share

    def _text(self, power_kw: float, parts: int) -> str:
        command = self._mapping.command
        value = {
            "A": self.settings.amps(power_kw),
            "W": round(1000 * power_kw / parts),
            "kW": power_kw / parts,
        }[command.unit]
        return f"{round(value * command.scale, 3) + 0.0:.12g}"  # adding 0 makes -0 plain 0

    def _value(self, name: str) -> Any:
        if name not in self._values:
            return None
        (value, received), source = self._values[name], self._sources[name]
        age_s, gaps_s = self._clock() - received, self._power_gaps_s
        if (
            name == "power_kw"
            and source.paced
            and len(gaps_s) >= _PACE_SHOWN
            and source.number(value)
        ):
            return value if age_s <= max(_PACE_STALE_S, _MISSED_BEATS * max(gaps_s)) else None
        return value if age_s <= self._mapping.stale_s or source.on_change else None

    def _number(self, name: str) -> float:
        return self._sources[name].number(self._value(name)) if name in self._sources else math.nan

    def _truth(self, name: str) -> bool | None:
        return self._sources[name].truth(self._value(name)) if name in self._sources else None

    def _unready(self) -> str | None:
        ready, source = self._truth("ready"), self._sources.get("ready")
        if source and ready is False:
            return f"not ready, according to {source.topic}"
        if source and ready is None and source.required:
            return f"not ready, with no word on {source.topic}"
        return None


def _fill(write: Write, params: dict[str, str], phases: int) -> list[tuple[Write, int]]:
    """A write for each phase if its topic has `$phase`, each with how many share the power."""
    parts = phases if "phase" in Template(write.topic).get_identifiers() else 1
    filled = []
    for phase in range(1, parts + 1):
        names = params | {"phase": str(phase)}
        topic, echo = fill_topic(write.topic, names), write.echo and fill_topic(write.echo, names)
        filled.append((msgspec.structs.replace(write, topic=topic, echo=echo), parts))
    return filled
