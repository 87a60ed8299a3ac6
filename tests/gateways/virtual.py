"""A gateway on a virtual clock, and devices that only remember what they are told."""

import asyncio
import json
from datetime import UTC, datetime
from itertools import pairwise
from types import SimpleNamespace

from regfleet.gateways.adapter import DeviceError, Reading
from regfleet.gateways.running.runner import Runner
from regfleet.gateways.settings import DeviceSettings, GatewaySettings
from regfleet.protocol import Topics
from regfleet.transport import Message
from tests.support.bus import RecordingBus

EVENING = datetime(2026, 6, 1, 18, tzinfo=UTC).timestamp()


class Remembering:
    refresh_s, lapse_s = 20.0, 60.0

    def __init__(self, settings):
        self.settings, self.vehicle = settings, settings.max_amps is not None
        self.min_interval_s = 5.0 if self.vehicle else 0.0
        self.reading = Reading(0.0, plugged=True)
        self.told, self.refuses, self.hangs = [], False, False

    def read(self):
        return self.reading

    async def command(self, power_kw):
        self.told.append(power_kw)
        if self.refuses(power_kw) if callable(self.refuses) else self.refuses:
            raise DeviceError("no")
        if self.hangs:
            await asyncio.Event().wait()

    async def release(self):
        self.told.append("release")


def car(id_="car", **more):
    return Remembering(DeviceSettings(id=id_, max_amps=32, volts=250, **more))


def battery(**more):
    return Remembering(DeviceSettings(id="battery", max_charge_kw=5, max_discharge_kw=5, **more))


class Gateway:
    def __init__(
        self, loop, *endpoints, shadow=False, sites=(), state=None, now=EVENING, meters=None
    ):
        self._loop = loop
        devices = tuple(endpoint.settings for endpoint in endpoints)
        settings = GatewaySettings(name="g", timezone="UTC", sites=sites, devices=devices)
        adapter = SimpleNamespace(settings=settings, endpoints=endpoints)
        self.now, self.seq, self.bus = now, 0, RecordingBus()
        self.runner = Runner(
            adapter, self.bus, Topics(), lambda: self.now, shadow=shadow, state=state, meters=meters
        )
        self._do(self.runner.step)

    def _do(self, work):
        async def inside():
            work()
            await asyncio.sleep(0)

        self._loop.run(inside())

    def wait(self, seconds, step_s=1):
        for _ in range(int(seconds / step_s)):
            self.now += step_s
            self._do(self.runner.step)

    def order(self, revision=None, **power_kw):
        self.seq += 1
        body = {"epoch": 1, "seq": self.seq, "ts": 0, "expires": 30, "ids": list(power_kw)}
        body |= {} if revision is None else {"revision": revision}
        payload = json.dumps(body | {"power_kw": list(power_kw.values())}).encode()
        self.receive(Message("regfleet/gw/g/setpoints", payload))

    def receive(self, message):
        self._do(lambda: self.runner.receive(message))

    def stop(self):
        async def inside():
            task = asyncio.create_task(self.runner.run())
            await asyncio.sleep(0)
            task.cancel()
            await asyncio.wait([task])

        self._loop.run(inside())

    @property
    def listed(self):
        return self.bus.retained["regfleet/gw/g/devices"]["devices"]

    @property
    def faults(self):
        listing = self.bus.retained["regfleet/gw/g/devices"]
        return {fault["id"]: fault["cause"] for fault in listing.get("faults", [])}

    @property
    def departures(self):
        """The stays that a daemon would take to have ended, by the protocol's rule."""
        gone = []
        for before, after in pairwise(self.bus.sent["regfleet/gw/g/devices"]):
            if before.get("started") == after.get("started"):
                stays = [{(d["id"], d["arrival"]) for d in x["devices"]} for x in (before, after)]
                gone += stays[0] - stays[1]
        return gone

    @property
    def delivered_kwh(self):
        self.wait(2)  # for a report
        return self.reports[-1]["delivered_kwh"][0]

    @property
    def reports(self):
        return self.bus.sent["regfleet/gw/g/telemetry"]
