"""The world outside a simulated daemon: a broker's links, gateways and devices."""

import json
from collections import deque

import numpy as np

from regfleet.gateways.link import Link
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.models.devices import DeviceDefaults
from regfleet.models.sessions import Sessions
from regfleet.protocol import DeviceList, Topics
from regfleet.transport import Message


class Wire:
    """One client's way to the broker, which keeps the promises of `Bus` and no others."""

    def __init__(self):
        self.connected, self.failure, self.refused, self.hears_itself = True, None, (), False
        self.state = {}
        self._waiting = {}

    def publish(self, topic, payload, *, retain=False):
        if retain:
            self.state[topic] = payload
        if self.connected:
            self._waiting[topic] = payload

    def forget(self, topic):
        self.state.pop(topic, None)
        self._waiting.pop(topic, None)

    def fetch(self, topic):
        pass

    def set_connected(self, connected):
        if connected != self.connected:
            self.connected, self._waiting = connected, dict(self.state) if connected else {}

    def drain(self):
        waiting, self._waiting = self._waiting, {}
        return [Message(topic, payload) for topic, payload in waiting.items()]


class Gateway:
    """The real `Link` in front of two batteries, and four cars that come and go within minutes."""

    def __init__(self, name, start, rng, *, echoes):
        self.name, self.echoes = name, echoes
        self.inbox, self.outbox = deque(), deque()  # messages, each with the time it is due
        arrival = start + rng.uniform(-60, 120, 4)
        cars = Sessions(
            arrival=arrival,
            departure=arrival + rng.uniform(200, 500, 4),
            energy_kwh=rng.uniform(0.1, 1.5, 4),
            max_charge_kw=rng.choice([22.0, 50.0], 4),
            max_discharge_kw=rng.choice([0.0, 22.0], 4),
            capacity_kwh=np.full(4, 40.0),
        )
        self.fleet = SimFleet(iter([cars]), DeviceDefaults(), start, batteries=2)
        self.fleet.advance(start)
        self.fleet.energy_kwh[0] = 0.1 * self.fleet.devices.capacity_kwh[0] + 0.1  # nearly empty
        self.wire = Wire()
        self.restart()

    def restart(self):
        self.link = Link(self.wire, Topics(), self.name)
        self._announce()

    def advance(self, now):
        if self.fleet.advance(now):
            self._announce()

    def drive(self, now):
        fleet = self.fleet
        fleet.command(now, self.link.setpoint_kw(now))
        self.link.report(now, fleet.power_kw, fleet.energy_kwh)

    def sent(self):
        for message in self.wire.drain():
            if not self.echoes and message.topic.endswith("telemetry"):
                body = json.loads(message.payload) | {"seq": None}
                message = message._replace(payload=json.dumps(body).encode())
            yield message

    def _announce(self):
        # With a write interval, so that the rules for slow devices are in play too.
        listing = DeviceList.of(self.fleet.devices.key.tolist(), self.fleet.devices)
        listing.devices[1].min_interval_s = 4
        self.labels = [f"{self.name}/{device.id}" for device in listing.devices]
        self.link.announce(listing)
