"""Two daemons on one database, with simulated batteries and a signal: all real processes."""

import contextlib
import json
import time
from subprocess import Popen
from typing import NamedTuple

from regfleet.demo.broker import free_port, nats_broker
from tests.support.peer import eventually, peer
from tests.support.postgres import PASSWORD
from tests.support.processes import get, regfleet

AWARD_KW = 20
SIGNAL = (0.5, -0.25)


class Member(NamedTuple):
    process: Popen
    port: int

    def stands_by(self):
        return get(self.port, "/readyz") == (200, "ok\nstanding by\n")

    def overview(self):
        return json.loads(eventually(lambda: get(self.port, "/api/status")[1]))


class Site:
    def __init__(self, stack, folder, broker, client, settings):
        self.folder, self.broker, self.client = folder, broker, client
        self._stack, self._settings = stack, settings

    def start(self, name, *arguments, **settings):
        log, environment = self.folder / f"{name}.log", self._settings | settings
        return self._stack.enter_context(
            regfleet(*arguments, "--broker", self.broker, log=log, **environment)
        )

    def daemon(self, name, database):
        port = free_port()
        run = ("run", "--store-url", database.url, "--http-port", port)
        return Member(self.start(name, *run, REGFLEET_STORE_PASSWORD=PASSWORD), port)

    def fleet(self, period_s):
        recording = self.folder / "signal.csv"
        rows = (f"2020-01-01 00:00:{2 * n:02},{SIGNAL[n % 2]}" for n in range(30))
        recording.write_text("\n".join(["time,signal", *rows]))
        self.start("replay", "replay", recording, "--speed", 2 / period_s, "--loop")
        self.start("sim", "gateway", "sim", "--devices", 0, "--batteries", 20)

    def award(self, kw=AWARD_KW):
        """Not retained, so that a successor has to find it in the store."""
        span = {"start": time.time() // 3600 * 3600, "end": time.time() + 7200, "baseline_kw": 0}
        self.client.send("regfleet/award", span | {"up_kw": kw, "down_kw": kw})

    def heard(self, topic):
        return [json.loads(payload) for payload in self.client.payloads(f"regfleet/{topic}")]

    def setpoints_sent(self):
        return self.heard("gw/sim-1/setpoints")

    def status(self):
        return self.client.payloads("regfleet/status")

    def commanded(self, above=0):
        """Wait for setpoints of a later epoch, and return that."""
        return eventually(
            lambda: next((o["epoch"] for o in self.setpoints_sent() if o["epoch"] > above), None),
            f"an epoch above {above}",
        )

    def follows(self, kw=AWARD_KW):
        """Wait until the fleet has been measured, from now on, at each target of the signal."""
        before = len(self.heard("response"))

        def measured():
            return {round(tick["measured_kw"]) for tick in self.heard("response")[before:]}

        eventually(lambda: measured() >= {-kw * value for value in SIGNAL}, "the fleet to follow")


@contextlib.contextmanager
def open_site(folder, broker=None, **settings):
    """`settings` are environment variables for every process. It listens at the last node."""
    with contextlib.ExitStack() as stack:
        broker = broker or stack.enter_context(nats_broker())
        client = stack.enter_context(peer(broker.nodes[-1], "regfleet/#", qos=0))
        yield Site(stack, folder, broker, client, {"REGFLEET_BIDDING_SCENARIOS": "3"} | settings)
