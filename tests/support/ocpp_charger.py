"""The charger in `charger/`, as a Node.js process."""

import contextlib
import json
import os
import shutil
import subprocess
import threading
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent / "charger"
VERSIONS = ["ocpp1.6", "ocpp2.0.1"]
CARD = "CARD-7731"


class Charger:
    def __init__(self, process):
        self._process, self._events = process, []

    def listen(self):
        for line in self._process.stdout:
            self._events.append(json.loads(line))

    def do(self, word):
        print(word, file=self._process.stdin, flush=True)

    def events(self, *names):
        return [event for event in list(self._events) if event["event"] in names]

    def profiles(self, purpose):
        bodies = [event["params"] for event in self.events("SetChargingProfile")]
        profiles = [body.get("csChargingProfiles") or body["chargingProfile"] for body in bodies]
        return [profile for profile in profiles if profile["chargingProfilePurpose"] == purpose]

    @property
    def amps(self):
        drawn = self.events("drawing")
        return drawn[-1]["amps"] if drawn else None


@contextlib.contextmanager
def ocpp_charger(version, port, identity, password, ca=None):
    if not (shutil.which("node") and (FOLDER / "node_modules").exists()):
        cause = "ocpp-rpc is not installed: install Node.js and run `make test`"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(cause)
    options = {
        "endpoint": f"{'wss' if ca else 'ws'}://127.0.0.1:{port}/ocpp",
        "identity": identity,
        "protocols": [version],
        "password": password,
    } | ({"ca": ca} if ca else {})
    command = ["node", FOLDER / "charger.js", json.dumps(options)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as node:
        charger = Charger(node)
        reader = threading.Thread(target=charger.listen)
        reader.start()
        try:
            yield charger
        finally:
            node.kill()
            reader.join()
    assert charger.events("invalid") == []
