"""The commands as real processes, on Mosquitto with the shipped ACL."""

import contextlib
import json
import time
from datetime import UTC, datetime, timedelta

import msgspec
import pytest

from tests.support.brokers import mosquitto_broker
from tests.support.mqtt_devices import OpenEvse, stand_in
from tests.support.peer import eventually, peer
from tests.support.processes import command, regfleet
from tests.support.shipped_broker import shipped_broker

# Some hour-ahead gate is always open, and for longer than the test takes.
MARKET = "offer_close_minutes = 5\nsolve_lead_minutes = 120\n"
QUICK = {
    "REGFLEET_WARM_UP_S": "1",
    "REGFLEET_SIGNAL_PERIOD_S": "0.5",
    "REGFLEET_BIDDING_SCENARIOS": "1",
    "REGFLEET_CONTROL_MIN_RUN_S": "0",
}


class Site:
    def __init__(self, stack, folder):
        self._stack, self.folder = stack, folder
        self.broker = stack.enter_context(shipped_broker(folder)).broker
        self.market = stack.enter_context(peer(self.broker("market"), "regfleet/#"))
        (folder / "market.toml").write_text(MARKET)

    def login(self, user):
        broker = self.broker(user)
        given = msgspec.structs.asdict(broker.credentials)
        options = [(f"--mqtt-{name.replace('_', '-')}", v) for name, v in given.items() if v]
        return "--broker", broker, *(word for option in options for word in option)

    def start(self, user, *arguments):
        log = self.folder / f"{user}.log"
        return self._stack.enter_context(regfleet(*arguments, *self.login(user), log=log, **QUICK))

    def daemon(self):
        places = "--state-dir", self.folder / "state", "--market", self.folder / "market.toml"
        return self.start("daemon", "run", *places, "--http-port", 0)

    def ask(self, user, *arguments):
        return command(arguments[0], "--timeout", 60, *arguments[1:], *self.login(user))

    def heard(self, topic):
        return [json.loads(payload) for payload in self.market.payloads(f"regfleet/{topic}")]

    def answers(self, value):
        """The response to a signal that is sent from now on."""
        since = time.time()

        def response():
            self.market.send("regfleet/signal", {"ts": time.time(), "value": value})
            time.sleep(0.2)
            return [tick for tick in self.heard("response") if tick["ts"] > since + 0.5]

        return eventually(response, "a tick")[-1]


def test_an_operator_steps_in(tmp_path):
    departure = datetime.now(UTC) + timedelta(hours=12)
    with contextlib.ExitStack() as stack:
        site, own = Site(stack, tmp_path), stack.enter_context(mosquitto_broker())
        charger = stack.enter_context(stand_in(OpenEvse, own))
        (tmp_path / "gateway.toml").write_text(f"""
            name = "depot"
            timezone = "UTC"
            defaults = {{ departure = {departure:%H:%M:%S}, need_kwh = 20 }}
            [[devices]]
            id = "bay-1"
            mapping = "openevse"
            params = {{ base = "openevse-55ad" }}
            broker = {{ url = "{own}" }}
            max_amps = 32
            volts = 240
            min_interval_s = 0.5
        """)
        daemon = site.daemon()
        site.start("depot", "gateway", "mqtt", "--config", tmp_path / "gateway.toml")
        span = {"start": time.time() - 60, "end": time.time() + 3600, "baseline_kw": 3.84}
        site.market.send("regfleet/award", span | {"up_kw": 1.92, "down_kw": 1.92}, 1, True)

        def draws(kw, value=1):
            eventually(lambda: site.answers(value) and charger.power_kw == pytest.approx(kw), kw)

        draws(1.92)

        # A rebid reaches the market under a new id, and 0 kW withdraws.
        eventually(lambda: site.heard("offer/hour-ahead"), "an offer")
        rebid = site.ask("operator", "rebid", "--stage", "hour-ahead", "--max-kw", 0)
        new_id = rebid.stdout.split(": ")[1].split(". ")[0].split(", ")[-1]
        assert (rebid.returncode, new_id[:11], new_id[-3:]) == (0, "hour-ahead-", "-r1")
        again = eventually(lambda: [o for o in site.heard("offer/hour-ahead") if o["id"] == new_id])
        assert again[0]["intervals"][0]["up_kw"] == 0

        # Neither a gateway's login nor a drivers' app can pause, on either topic.
        order = {"id": "theirs", "ts": time.time(), "command": "pause"}
        with peer(site.broker("operator"), "regfleet/control/result") as operator:
            for user in ("depot", "driver-app"):
                with peer(site.broker(user)) as client:
                    for topic in ("regfleet/control", "regfleet/control/device"):
                        client.send(topic, order | {"id": user}, qos=1).wait_for_publish()
            refusal = operator.last("regfleet/control/result")
            assert (refusal["id"], refusal["ok"]) == ("driver-app", False)
            unheard = site.ask("depot", "device", "depot/bay-1", "--charge-now", "--timeout", 2)
            assert (unheard.returncode, "No answer" in unheard.stderr) == (1, True)
            assert len(operator.payloads("regfleet/control/result")) == 1
        assert (site.answers(1)["up_kw"], charger.power_kw) == (1.92, pytest.approx(1.92))

        # A pause outlasts a kill.
        pause = site.ask("operator", "pause", "--reason", "smoke")
        assert (pause.returncode, "at built-in prices" in pause.stdout) == (0, True)
        daemon.kill()
        daemon.wait()
        site.daemon()
        draws(3.84)
        assert [site.answers(value)["target_kw"] for value in (1, -1)] == [3.84, 3.84]
        assert site.ask("operator", "resume").returncode == 0
        draws(1.92)

        # Charge-now reaches the charger, against the signal.
        assert site.ask("driver-app", "device", "depot/bay-1", "--charge-now").returncode == 0
        draws(7.68)
