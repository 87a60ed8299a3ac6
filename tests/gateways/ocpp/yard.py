"""The whole OCPP gateway and a scripted station, on a virtual clock and with no network."""

import asyncio
import itertools
import json
import math
import re
import selectors
import time
from datetime import datetime
from decimal import Decimal

from ocpp.messages import get_validator
from websockets.exceptions import ConnectionClosed

from regfleet.gateways.ocpp.adapter import OcppAdapter
from regfleet.gateways.ocpp.wire.fields import stamp
from regfleet.gateways.running.runner import Runner
from regfleet.protocol import Topics
from regfleet.transport import Message
from tests.gateways.virtual import EVENING
from tests.support.bus import RecordingBus

CARD = "CARD-4417"
POWER, ENERGY = "Power.Active.Import", "Energy.Active.Import.Register"


class _Skipping(selectors.DefaultSelector):
    elapsed_s = 0.0

    def select(self, timeout=None):
        self.elapsed_s += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self._skipping = _Skipping()
        super().__init__(self._skipping)

    def time(self):
        return self._skipping.elapsed_s

    def wall_time(self):
        return EVENING + self.time()


def sample(measurand, value, **more):
    return {"measurand": measurand, "value": value} | more


class Point:
    """A station, and its end of the socket. `rules` map a pattern of our calls to its answer."""

    def __init__(self, yard, version):
        self.yard, self.version = yard, version
        self.config = {"MeterValueSampleInterval": "60", "TxUpdatedInterval": "60"}
        self.rules, self.profiles, self.calls, self.answers = {}, [], [], {}
        self.ahead_s, self.transaction, self.started, self.closed = 0, None, None, False
        self._ids = itertools.count()

    @property
    def now(self):
        return time.time() + self.ahead_s

    def plug_in(self):
        self._inbox = asyncio.Queue()
        return self

    async def recv(self):
        if (frame := await self._inbox.get()) is None:
            raise ConnectionClosed(None, None)
        return frame

    async def close(self):
        self.closed = True
        self.put(None)

    async def send(self, message):
        kind, id_, *rest = json.loads(message)
        if kind != 2:
            self.answers[id_] = rest[0]
            return
        self.calls.append(tuple(rest))
        # As floats, multiples of 0.1 would fail the check.
        schema = get_validator(2, rest[0], self.version, Decimal)
        self.yard.breaches += schema.iter_errors(json.loads(message, parse_float=Decimal)[3])
        text = rest[0] + message.replace('"', "")
        rule = next((r for key, r in self.rules.items() if re.search(key, text)), self._obey)
        answer = rule(*rest) if callable(rule) else rule
        if answer is not None:
            self.put(
                json.dumps([3, id_, {"status": answer} if isinstance(answer, str) else answer])
            )

    def put(self, frame):
        self._inbox.put_nowait(frame)

    def post(self, action, **payload):
        id_ = str(next(self._ids))
        self.put(json.dumps([2, id_, action, payload]))
        return id_

    def call(self, action, **payload):
        """Returns our answer, which must fit the schema, or the code of our error."""
        id_ = self.post(action, **payload)
        self.yard.wait(0.001)
        if isinstance(answer := self.answers[id_], dict):
            get_validator(3, action, self.version).validate(answer)
        return answer

    def boot(self, vendor="Test"):
        self.call("BootNotification", chargePointVendor=vendor, chargePointModel="T")

    def status(self, status, **more):
        fields = {"evseId": 1, "connectorStatus": status}
        fields = {"status": status} if self.version == "1.6" else fields
        self.call("StatusNotification", **{"connectorId": 1} | fields | more)

    def start(self, start_wh=50_000, card=CARD, age_s=0, state="Charging"):
        self.started, at = self.now, stamp(self.now - age_s)
        if self.version == "1.6":
            fields = {"connectorId": 1, "idTag": card, "meterStart": start_wh, "timestamp": at}
            self.transaction = self.call("StartTransaction", **fields)["transactionId"]
            self.status(state)
        else:
            self.transaction, token = f"t{self.now}", {"idToken": card, "type": "ISO14443"}
            more = {"evse": {"id": 1, "connectorId": 1}, "idToken": token}
            self.event("Started", state, sample(ENERGY, start_wh), age_s=age_s, **more)

    def stop(self, **more):
        self.profiles = [p for p in self.profiles if p["chargingProfilePurpose"] != "TxProfile"]
        if self.version == "1.6":
            self.call("StopTransaction", **{"transactionId": self.transaction} | more)
        else:
            info = {"transactionId": self.transaction, "stoppedReason": more.get("reason")}
            self.call("TransactionEvent", eventType="Ended", transactionInfo=info)

    def event(self, kind="Updated", state=None, *samples, age_s=0, **more):
        info = {"transactionId": self.transaction, "chargingState": state}
        at = stamp(self.now - age_s)
        values = [{"timestamp": at, "sampledValue": samples}]
        fields = {"eventType": kind, "transactionInfo": info, "meterValue": values, "timestamp": at}
        self.call("TransactionEvent", **fields | more)

    def values(self, *samples, age_s=0):
        samples = samples or (sample(POWER, "7000"), sample(ENERGY, "52000"))
        values = [{"timestamp": stamp(self.now - age_s), "sampledValue": samples}]
        return {"connectorId": 1, "transactionId": self.transaction, "meterValue": values}

    def meter(self, *samples, age_s=0, **more):
        fields = self.values(*samples, age_s=age_s)
        if self.version == "1.6":
            self.call("MeterValues", **fields | more)
        else:
            self.event("Updated", None, *fields["meterValue"][0]["sampledValue"], age_s=age_s)

    def asked(self, *actions):
        return [payload for action, payload in self.calls if action in actions]

    @property
    def limit(self):
        """The one in force by the station's own clock, such as "10 A"."""
        live = []
        for profile in self.profiles:
            schedule = profile["chargingSchedule"]
            schedule = schedule[0] if isinstance(schedule, list) else schedule
            since = self.started or self.now
            if "startSchedule" in schedule:
                since = datetime.fromisoformat(schedule["startSchedule"]).timestamp()
            age_s = 0 if profile["chargingProfileKind"] == "Dynamic" else self.now - since
            if 0 <= age_s < schedule.get("duration", math.inf):
                *_, now = (
                    p for p in schedule["chargingSchedulePeriod"] if p["startPeriod"] <= age_s
                )
                rank = profile["chargingProfilePurpose"] == "TxProfile", profile["stackLevel"]
                value = now.get("limit", now.get("setpoint"))
                live.append((rank, f"{value} {schedule['chargingRateUnit']}"))
        return max(live)[1] if live else None

    def _obey(self, action, payload):
        def id_of(profile):
            return profile.get("chargingProfileId", profile.get("id"))

        if action == "GetConfiguration":
            return {
                "configurationKey": [
                    {"key": k, "value": self.config.get(k)} for k in payload["key"]
                ]
            }
        if action == "GetVariables":
            name = payload["getVariableData"][0]["variable"]["name"]
            return {"getVariableResult": [{"attributeValue": self.config.get(name)}]}
        if action == "SetVariables":
            (data,) = payload["setVariableData"]
            self.config[data["variable"]["name"]] = data["attributeValue"]
            return {"setVariableResult": [{"attributeStatus": "Accepted"}]}
        if action == "ChangeConfiguration":
            self.config[payload["key"]] = payload["value"]
        elif action == "SetChargingProfile":
            new = payload.get("csChargingProfiles") or payload["chargingProfile"]
            if new.get("transactionId", self.transaction) != self.transaction:
                return "Rejected"
            self.profiles = [p for p in self.profiles if id_of(p) != id_of(new)] + [new]
        elif action == "UpdateDynamicSchedule":
            (old,) = (p for p in self.profiles if id_of(p) == id_of(payload))
            old["chargingSchedule"][0]["chargingSchedulePeriod"][0] |= payload["scheduleUpdate"]
        elif action == "ClearChargingProfile":
            purpose = payload.get("chargingProfileCriteria", payload).get("chargingProfilePurpose")
            self.profiles = [
                p
                for p in self.profiles
                if id_of(p) != id_of(payload) and p["chargingProfilePurpose"] != purpose
            ]
        return "Accepted"


class Yard:
    """A gateway whose device `cp` is connector 1 of `point`."""

    def __init__(self, runner, config, state, version, shadow):
        self._loop, self._config, self._state = runner.get_loop(), config, state
        self.breaches = []  # of the schemas, by our calls; the gateway would swallow an error
        self.point, self._shadow = Point(self, version), shadow
        self._tasks, self._seq, self.setpoint_kw = [], itertools.count(1), None
        self.restart()

    def wait(self, seconds):
        self._loop.run_until_complete(asyncio.sleep(seconds))
        assert not self.breaches

    def finish(self, work):
        self._loop.run_until_complete(work)
        assert not self.breaches

    def kill(self):
        for task in self._tasks:
            task.cancel()
        self.wait(0.001)

    def restart(self, after_s=0):
        self.kill()
        self.wait(after_s)
        self.driver = OcppAdapter(self._config, shadow=self._shadow, state=self._state)
        self.bus = RecordingBus()
        self.runner = Runner(
            self.driver, self.bus, Topics(), time.time, state=self._state, shadow=self._shadow
        )
        self._tasks = [self._loop.create_task(self._step())]
        self.reconnect()

    def reconnect(self):
        talk = self.driver.converse("cp", self.point.version, self.point.plug_in())
        self._tasks.append(self._loop.create_task(talk))
        self.wait(0.001)

    def release(self):
        self._tasks[0].cancel()
        self.finish(self.driver.endpoints[0].release())

    def order(self, power_kw, wait_s=7):
        self.setpoint_kw = power_kw
        self.wait(wait_s)

    def metering(self, seconds, *samples, **more):
        for _ in range(seconds // 2):
            self.point.meter(*samples, **more)
            self.wait(2)

    @property
    def entry(self):
        self.wait(1)
        return next(iter(self.bus.retained["regfleet/gw/g/devices"]["devices"]), None)

    @property
    def fault(self):
        self.wait(6)
        faults = self.bus.retained["regfleet/gw/g/devices"].get("faults", [])
        return next((fault["cause"] for fault in faults if fault["id"] == "cp"), "")

    def reported(self, column):
        self.wait(2.5)
        return self.bus.sent["regfleet/gw/g/telemetry"][-1][column][0]

    async def _step(self):
        while True:
            self.runner.step()
            if self.setpoint_kw is not None:
                order = {"epoch": 1, "seq": next(self._seq), "ts": 0, "expires": 30, "ids": ["cp"]}
                payload = json.dumps(order | {"power_kw": [self.setpoint_kw]}).encode()
                self.runner.receive(Message("regfleet/gw/g/setpoints", payload))
            await asyncio.sleep(0.5)
