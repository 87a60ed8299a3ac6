"""Stand-ins for MQTT devices, written from their makers' topics and not from our presets."""

import contextlib
import json
import threading
import time

from tests.support.peer import peer

BEAT_S = 0.3


class StandIn:
    """Like its model, it publishes a value when that changes."""

    filters = ()
    retain = False

    def __init__(self, client):
        self.client, self.commands = client, []
        self._shown, self._lock = {}, threading.Lock()

    def on_message(self, message):
        with self._lock:
            self.commands.append((message.topic, message.payload.decode()))
            self.obey(*self.commands[-1])
        self.show()

    def show(self):
        with self._lock:
            for topic, value in self.values().items():
                if self._shown.get(topic) != (text := json.dumps(value)):
                    self._shown[topic] = text
                    self.client.send(topic, text, retain=self.retain)


class Victron(StandIn):
    """Three phases. It says nothing until a keep-alive, and all it knows after an empty one."""

    filters = ("R/c0ffee/keepalive", "W/c0ffee/#")

    def __init__(self, client):
        super().__init__(client)
        self.watts, self.awake = {}, False

    @property
    def power_kw(self):
        return sum(self.watts.values()) / 1000

    def obey(self, topic, text):
        if topic.startswith("R/"):
            self.awake = True
            if "suppress-republish" not in text:
                self._shown.clear()
        for phase in ("L1", "L2", "L3"):
            if topic == f"W/c0ffee/vebus/276/Hub4/{phase}/AcPowerSetpoint":
                self.watts[phase] = json.loads(text)["value"]

    def values(self):
        paths = {
            "heartbeat": int(time.time()),
            "settings/0/Settings/CGwacs/Hub4Mode": 3,
            "system/0/Dc/Battery/Soc": 55.0,
            "vebus/276/Ac/ActiveIn/P": sum(self.watts.values()),
        }
        return {f"N/c0ffee/{path}": {"value": v} for path, v in paths.items() if self.awake}


class OpenEvse(StandIn):
    """One phase at 240 V. It repeats all its values on a timer."""

    filters = ("openevse-55ad/claim/set", "openevse-55ad/override/set", "openevse-55ad/config/set")

    def __init__(self, client):
        super().__init__(client)
        self.claim, self.plugged, self.session_wh = {}, True, 250

    @property
    def power_kw(self):
        charging = self.plugged and self.claim.get("state") != "disabled"
        return charging * 0.24 * max(self.claim.get("charge_current", 32), 6)

    def obey(self, topic, text):
        if topic.endswith("/claim/set"):
            self.claim = {} if text == "release" else self.claim | json.loads(text)

    def values(self):
        self._shown.clear()
        values = {
            "amp": 1000 * self.power_kw / 0.24,
            "power": 1000 * self.power_kw,
            "session_energy": self.session_wh,
            "vehicle": int(self.plugged),
            "evse_connected": 1,
        }
        return {f"openevse-55ad/{name}": value for name, value in values.items()}


class GoE(StandIn):
    """Three phases at 230 V. Every key is retained."""

    filters = ("go-eCharger/012345/+/set",)
    retain = True

    def __init__(self, client):
        super().__init__(client)
        self.keys, self.plugged = {"amp": 16, "frc": 0}, True

    @property
    def power_kw(self):
        return (self.plugged and self.keys["frc"] != 1) * 0.69 * self.keys["amp"]

    def obey(self, topic, text):
        key, value = topic.split("/")[2], json.loads(text)
        if type(value) is int and value in {"amp": range(6, 17), "frc": range(3)}[key]:
            self.keys[key] = value

    def values(self):
        watts, volts = 1000 * self.power_kw, 230 + time.time() % 1
        keys = self.keys | {
            "nrg": [volts] * 3 + [0] + [watts / 690] * 3 + [watts / 3] * 3 + [0, watts] + [99] * 4,
            "car": 1 if not self.plugged else 2 if watts else 4,
            "wh": 250.0,
            "mcc": True,
            "rbt": int(1000 * time.monotonic()),
        }
        return {f"go-eCharger/012345/{key}": value for key, value in keys.items()}


@contextlib.contextmanager
def stand_in(kind, broker):
    with peer(broker, *kind.filters) as client:
        device, stop = kind(client), threading.Event()
        client.on_message = device.on_message

        def beat():
            while not stop.wait(BEAT_S):
                device.show()

        device.show()
        thread = threading.Thread(target=beat)
        thread.start()
        try:
            yield device
        finally:
            stop.set()
            thread.join()
