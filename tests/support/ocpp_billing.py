"""The billing system in `charger/billing.js`, as a Node.js process."""

import contextlib
import json
import subprocess
import threading

from tests.support.ocpp_charger import FOLDER
from tests.support.peer import eventually


class Billing:
    def __init__(self, process):
        self._process, self.heard = process, []

    def listen(self):
        for line in self._process.stdout:
            self.heard.append(json.loads(line))

    def events(self, *names):
        return [event for event in list(self.heard) if event["event"] in names]

    def call(self, action, payload):
        before = len(self.events("answer"))
        print(json.dumps([action, payload]), file=self._process.stdin, flush=True)
        return eventually(lambda: self.events("answer")[before:], action)[0]["answer"]


@contextlib.contextmanager
def ocpp_billing(version, port, password, next_id):
    """Start it inside `ocpp_charger`, which skips the test where Node.js is missing."""
    options = {"port": port, "protocol": version, "password": password, "nextId": next_id}
    command = ["node", FOLDER / "billing.js", json.dumps(options)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as node:
        billing = Billing(node)
        reader = threading.Thread(target=billing.listen)
        reader.start()
        try:
            eventually(lambda: billing.events("listening"), "the billing system")
            yield billing
            node.stdin.close()  # it then answers what it has taken, and stops
            node.wait(30)
        finally:
            node.kill()
            reader.join()
    assert billing.events("invalid") == []
