"""The gateways outside a simulated daemon, and a client's way to the broker."""

import json
from collections import deque

import numpy as np

from regfleet.gateways.link import Link
from regfleet.protocol import DeviceList, Site, Topics
from regfleet.transport import Message
from tests.faults.devices import draw_units
from tests.faults.lies import IN_THE_LIST, Lie, reading
from tests.faults.plan import DEATHS, DEVICE_LIES, PERIOD_S

_SITE_SHARE = 0.7  # of its cars' ratings, that a site can import
# Apart, since each car draws unseen for a tick, and a crowd of them is more than an offer can bear.
_ARRIVALS_S = {"a": (-16, 40, 88), "b": (16, 64, 112)}


class Wire:
    """One client's way to the broker, which keeps the promises of `DaemonBus` and no others."""

    def __init__(self):
        self.connected, self.failure, self.refused = True, None, ()
        self.state, self.fetches = {}, set()
        self._waiting = {}  # by topic, and whether it is retained

    def publish(self, topic, payload, *, retain=False):
        if retain:
            self.state[topic] = payload
        if self.connected:
            self._waiting[topic, retain] = payload

    post = publish

    def forget(self, topic):
        self.state.pop(topic, None)
        self._waiting.pop((topic, True), None)

    def fetch(self, topic):
        self.fetches.add(topic)

    def set_connected(self, connected):
        if connected != self.connected:
            self.connected = connected
            self._waiting = {(t, True): p for t, p in self.state.items()} if connected else {}

    def drain(self):
        waiting, self._waiting = self._waiting, {}
        return [Message(topic, payload) for (topic, _), payload in waiting.items()]


class Gateway:
    """The real `Link` in front of some devices. `faults` holds those that it has now, by kind."""

    def __init__(self, name, start, rng, *, echoes, sited):
        self.name, self.echoes, self._rng = name, echoes, rng
        self.inbox, self.outbox = deque(), deque()  # messages, each with the time it is due
        self.units = draw_units(start, _ARRIVALS_S[name], rng, sited=sited)
        cars_kw = sum(unit.charge_kw for unit in self.units if unit.is_car)
        self.limit_kw = _SITE_SHARE * cars_kw if sited else None
        self.offset_s = rng.choice([0, 0, 0, 0, -3600, -40, 40, 3600]).item()  # of its clock
        # A departure that is listed too early is believed, and may rightly be shown as at risk.
        self.departure_offset_s = max(self.offset_s, 0)
        self.present, self.left, self.faults, self.lies = [], [], {}, {}
        self.dead, self._reports = False, []
        self.wire = Wire()
        self.restart()

    def restart(self):
        self.link = Link(self.wire, Topics(), self.name)
        self._announce()

    def advance(self, now, faults):
        """`left` then holds the cars that have just gone."""
        self.faults = {fault.kind: fault for fault in faults}
        self.dead = any(kind in self.faults for kind in DEATHS)
        for unit in self.present:
            unit.run(PERIOD_S)
        before, lied = self.present, self._lies_in_the_list()
        self.present = [unit for unit in self.units if unit.arrival <= now < unit.departure]
        self.left = [unit for unit in before if unit not in self.present]
        for fault in faults:
            if fault.kind in DEATHS:
                for unit in self.present:
                    unit.suffered.add(fault.kind)
        self.lies = {
            fault: lie
            for fault in faults
            if fault.kind in DEVICE_LIES
            and (lie := self.lies.get(fault) or Lie.strike(fault, self.present, now, self._rng))
        }
        if before != self.present or lied != self._lies_in_the_list():
            self._announce()

    def drive(self, now):
        if self.dead:
            for unit in self.present:
                unit.draw(0.0 if "power_cut" in self.faults else unit.power_kw)
            return
        for unit, power_kw in zip(self.present, self.link.power_kw(now).tolist(), strict=True):
            for lie in self.lies.values():
                power_kw = lie.drawn_kw(power_kw) if lie.unit is unit else power_kw
            unit.draw(power_kw)
        stamp = now + self.offset_s
        if fault := self.faults.get("old_stamps"):
            stamp -= fault.between(25, 2000)
        readings = [reading(unit, self.lies.values()) for unit in self.present]
        self.link.report(stamp, *np.array(readings).T)

    def sent(self):
        for message in self.wire.drain():
            body = json.loads(message.payload)
            if message.topic.endswith("devices"):
                for lie in self._lies_in_the_list():
                    for entry in body["devices"]:
                        if entry["id"] == lie.unit.id:
                            lie.entry(entry)
            else:
                self._reports.append(body if self.echoes else body | {"seq": None})
                fault = self.faults.get("replay")
                late = round(fault.between(14, 120) / PERIOD_S) if fault else 0
                body = self._reports[max(len(self._reports) - 1 - late, 0)]
            yield message._replace(payload=json.dumps(body).encode())

    def _lies_in_the_list(self):
        return [lie for lie in self.lies.values() if lie.fault.kind in IN_THE_LIST]

    def _announce(self):
        sites = [Site("yard", self.limit_kw)] if self.limit_kw else []
        self.labels = [f"{self.name}/{unit.id}" for unit in self.present]
        entries = [unit.entry(self.offset_s, self.departure_offset_s) for unit in self.present]
        self.link.announce(DeviceList(entries, sites))
