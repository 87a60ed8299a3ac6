"""Two masters drive the real daemon and a simulated fleet through the bridge, all over TLS.

The bridge dials the first master, which is the quicker, and listens for the second. A stranger
with the wrong certificate keeps calling there too.
"""

import contextlib
import itertools
import json
import math
import time
from statistics import fmean
from typing import NamedTuple

from regfleet.demo.broker import free_port
from tests.support.dnp3_master import (
    ONLINE,
    POINTS,
    TLS_FILES,
    certify,
    make_certificates,
    master,
)
from tests.support.peer import eventually, peer
from tests.support.processes import get, regfleet
from tests.support.shipped_broker import shipped_broker

SIGNAL, ASSIGNMENT = 0, 1
STRANGERS_KW = 31_111


class Step(NamedTuple):
    """What the second master wrote, and then read."""

    ts: float
    signal_kw: int
    assigned_kw: int
    capability_kw: float
    regulation_kw: float
    power_kw: float
    baseline_kw: float


def wave(number):
    """From -1 to 1, with jumps that a real fleet misses."""
    return 0.6 * math.sin(number / 7) + 0.25 * math.sin(number * 1.1) + 0.15 * (number // 9 % 2)


def changes(values):
    return [value for value, _ in itertools.groupby(values)]


def error_score(steps, scored, most_late):
    """PJM's score of the steps with those numbers, at the best delay of up to `most_late` steps.

    A reading answers the signal before it. Nothing here is the daemon's code.
    """
    errors_kw = [
        fmean(
            abs(steps[n + late + 1].power_kw - steps[n + late].baseline_kw - steps[n].signal_kw)
            for n in scored
        )
        for late in range(most_late + 1)
    ]
    scale_kw = fmean(abs(steps[n].signal_kw) + steps[n].assigned_kw for n in scored) / 2
    return 1 - min(errors_kw) / scale_kw


class GridOperator:
    def __init__(self, first, second, stranger, observer, http_port):
        self.first, self.second, self.stranger = first, second, stranger
        self.observer, self._http_port = observer, http_port
        self.steps, self.strangers_answers = [], set()
        self.bridge = self.bridge_log = None

    def status(self):
        code, text = get(self._http_port, "/api/status")
        return json.loads(text) if code == 200 else None

    def lost_links(self):
        return [p["cause"] for p in self.status()["register"] if p["kind"] == "link_lost"]

    def heard(self, topic):
        return [json.loads(payload) for payload in self.observer.payloads(f"regfleet/{topic}")]

    def assign(self, kw):
        for it in (self.first, self.second):
            if it.connected:
                assert it.write(ASSIGNMENT, kw) == "SUCCESS"
        self.strangers_answers.add(self.stranger.write(ASSIGNMENT, STRANGERS_KW))

    def step(self, signal_kw, assigned_kw, lag_s):
        """The second master is `lag_s` behind, and writes the last value again before the new."""
        ts = time.time()
        if self.first.connected:
            assert self.first.write(SIGNAL, signal_kw) == "SUCCESS"
            if self.steps:
                assert self.second.write(SIGNAL, self.steps[-1].signal_kw) == "SUCCESS"
        time.sleep(lag_s)
        assert self.second.write(SIGNAL, signal_kw) == "SUCCESS"
        self.strangers_answers.add(self.stranger.write(SIGNAL, STRANGERS_KW))
        eventually(lambda: self.observer.last("regfleet/response")["ts"] > ts, "a tick")
        time.sleep(lag_s)
        values, flags = zip(*self.second.read().values(), strict=True)
        assert set(flags) == {ONLINE}
        self.steps.append(Step(ts, signal_kw, assigned_kw, *values))


@contextlib.contextmanager
def grid_operator(folder, market, period_s, fleet):
    """`market` is the text of a profile, and `fleet` the options of `gateway sim`."""
    ports, http_port = (free_port(), free_port()), free_port()
    make_certificates(folder)
    (folder / "market.toml").write_text(market)
    (folder / "daemon.toml").write_text(
        f'market = "market.toml"\nstate_dir = "state"\nhttp.port = {http_port}\n'
        f"signal.period_s = {period_s}\nbidding.require_award = true\n"
    )
    (folder / "bridge.toml").write_text(
        f"address = 1024\ntiming.signal_period_s = {period_s}\n"
        f'[[links]]\ndial = "127.0.0.1:{ports[0]}"\nmaster_address = 1\n{TLS_FILES}'
        f'[[links]]\nlisten = "127.0.0.1:{ports[1]}"\nmaster_address = 2\n{TLS_FILES}{POINTS}'
    )
    with contextlib.ExitStack() as stack:
        site = stack.enter_context(shipped_broker(folder))
        certify(folder, "sim-1", "ca")

        def start(user, *words, **environment):
            login = ["--mqtt-username", user, "--mqtt-password-file", folder / f"{user}.password"]
            broker = site.broker(user)
            if user == "sim-1":
                files = "--mqtt-cert-file", folder / "sim-1.crt", "--mqtt-key-file"
                login, broker = [*files, folder / "sim-1.key"], site.broker("depot")
            login += ["--broker", broker, "--mqtt-ca-file", folder / "ca.crt"]
            return stack.enter_context(
                regfleet(*words, *login, log=folder / f"{user}.log", **environment)
            )

        def a_master(name, port, **options):
            return stack.enter_context(master(port, certificate=folder / name, **options))

        topics = (f"regfleet/{topic}" for topic in ("signal", "award", "response", "bridge/#"))
        it = GridOperator(
            a_master("master", ports[0], listens=True),
            a_master("master", ports[1], address=2),
            a_master("stranger", ports[1], address=2),
            stack.enter_context(peer(site.broker("observer"), *topics)),
            http_port,
        )
        # With prices, the plan would be at the batteries' rating at some times of day.
        start("daemon", "run", "--config", folder / "daemon.toml", REGFLEET_PRICES_BUILT_IN="false")
        start("sim-1", "gateway", "sim", *fleet)
        it.bridge = start("market", "bridge", "dnp3", "--config", folder / "bridge.toml")
        it.bridge_log = folder / "market.log"
        eventually(lambda: it.first.connected and it.second.connected, "both links")
        eventually(lambda: time.sleep(0.1) or it.second.read()[0][0] > 0, "some capability")
        yield it
