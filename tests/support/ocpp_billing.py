"""The billing system in `charger/billing.js`."""

import contextlib
import json

from tests.support.node import Script, node
from tests.support.peer import eventually


class Billing(Script):
    def call(self, action, payload):
        before = len(self.events("answer"))
        self.do(json.dumps([action, payload]))
        return eventually(lambda: self.events("answer")[before:], action)[0]["answer"]


@contextlib.contextmanager
def ocpp_billing(version, port, password, next_id):
    options = {"port": port, "protocol": version, "password": password, "nextId": next_id}
    with node("billing.js", options, Billing) as billing:
        eventually(lambda: billing.events("listening"), "the billing system")
        yield billing
        billing.process.stdin.close()  # it then answers what it has taken, and stops
        billing.process.wait(30)
