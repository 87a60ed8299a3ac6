"""The daemon as a real process on a real Mosquitto, killed at random moments."""

import contextlib
import itertools
import json
import math
import random
import sqlite3
import threading
import time
from datetime import UTC, datetime

from regfleet.daemon.accounting.statement import statement
from regfleet.daemon.store.sqlite import SqliteStore
from tests.support.bench import battery
from tests.support.brokers import mosquitto_broker
from tests.support.peer import eventually, peer
from tests.support.processes import command, regfleet

PERIOD_S = 0.2
AWARD = {"baseline_kw": 4, "up_kw": 12, "down_kw": 12}
LOWEST_KW, HIGHEST_KW = 4 - 0.95 * 12, 4  # the targets, from the strongest signal to none
SETTINGS = {
    "REGFLEET_BIDDING_SCENARIOS": "1",
    "REGFLEET_BIDDING_STRATEGY": "no-regulation",  # which solves within a short life
    "REGFLEET_CONTROL_SPLIT": "proportional",
    # So that a loaded machine's slow restart is not taken for an outage.
    "REGFLEET_CONTROL_SILENT_AFTER_S": "300",
    "REGFLEET_SIGNAL_MAX_SKEW_S": "300",
}


def paced(period_s=PERIOD_S):
    pace = {"REGFLEET_SIGNAL_PERIOD_S": period_s, "REGFLEET_WARM_UP_S": 1.5 * period_s}
    return SETTINGS | {name: str(value) for name, value in pace.items()}


class Depot:
    """Two gateways of a battery each, and the market's signal, on somebody else's client."""

    def __init__(self, client, period_s=PERIOD_S):
        self._period_s = period_s
        self.client, self.stopping = client, threading.Event()
        self.power_kw, self.seq = {"left": 0.0, "right": 0.0}, {"left": None, "right": None}
        self.log = []  # topic and payload of everything, in the broker's order
        client.on_message = self._hear
        for name in self.power_kw:
            client.send(f"regfleet/gw/{name}/devices", {"devices": [battery(1)]}, 1, retain=True)

    def heard(self, ending, since=0):
        return [json.loads(body) for topic, body in self.log[since:] if topic.endswith(ending)]

    @contextlib.contextmanager
    def running(self):
        thread = threading.Thread(target=self._run)
        thread.start()
        try:
            yield self
        finally:
            self.stopping.set()
            thread.join()

    def _run(self):
        while not self.stopping.wait(self._period_s / 2):
            for name in self.power_kw:
                self._report(name)
            time.sleep(self._period_s / 2)
            now = time.time()
            self.client.send("regfleet/signal", {"ts": now, "value": 0.75 + 0.2 * math.sin(now)})

    def _hear(self, message):
        self.log.append((message.topic, message.payload))
        if message.topic.endswith("setpoints"):
            name, order = message.topic.split("/")[2], json.loads(message.payload)
            self.seq[name] = order["seq"]
            for power_kw in order["power_kw"]:
                self.power_kw[name] = power_kw or 0.0
            self._report(name)

    def _report(self, name):
        readings = {"power_kw": [self.power_kw[name]], "energy_kwh": [50], "seq": self.seq[name]}
        self.client.send(f"regfleet/gw/{name}/telemetry", {"ids": [1], **readings})


def kill_often(folder, kills, seed, period_s=PERIOD_S, block_minutes=60):
    """Asserts what must hold on any machine, and returns the figures that depend on its speed."""
    rng, state, lives = random.Random(seed), folder / "state", []
    # A gate is always open, so that kills fall in solves too.
    noon_zone = f"Etc/GMT{datetime.now(UTC).hour - 12:+d}"
    profile = folder / "quick.toml"
    profile.write_text(
        f'timezone = "{noon_zone}"\nblock_minutes = {block_minutes}\nsettlement_minutes = 5\n'
        f"offer_close_minutes = 0\nsolve_lead_minutes = {max(block_minutes, 20)}\n"
    )
    with (
        mosquitto_broker() as broker,
        peer(broker, "regfleet/#") as client,
        Depot(client, period_s).running() as depot,
    ):
        run = ("run", "--broker", broker, "--state-dir", state, "--market", profile)
        for life in range(kills + 1):
            first = len(depot.log)
            with regfleet(
                *run, "--http-port", 0, log=folder / f"{life}.log", **paced(period_s)
            ) as daemon:
                if life == 0:
                    _award_once(depot, state)
                    first = len(depot.log)
                if life == kills:
                    eventually(lambda: depot.heard("offer/day-ahead"), "an offer")
                    eventually(lambda first=first: len(depot.heard("response", first)) > 5)
                    backup = command("store", "backup", folder / "copy", "--state-dir", state)
                    assert backup.returncode == 0, backup.stderr
                    daemon.terminate()
                    assert daemon.wait(60) == 0
                else:
                    if life == 0 or rng.random() < 0.8:  # or else somewhere in its start
                        eventually(lambda first=first: depot.heard("response", first), "a tick")
                        time.sleep(rng.expovariate(1 / (1 + 2 * period_s)))
                    time.sleep(1.5 * rng.random())
                    daemon.kill()
            eventually(lambda: client.payloads("regfleet/status")[-1] == b"offline")
            lives.append(depot.log[first:])
    return _check(state, lives, depot)


def _award_once(depot, state):
    """Not retained, so that every later life has to find it in the store."""
    eventually(lambda: depot.heard("setpoints") and depot.heard("response"), "the first tick")
    span = {"start": time.time() - 600, "end": time.time() + 7200}
    depot.client.send("regfleet/award", span | AWARD, qos=1)
    eventually(lambda: depot.heard("response")[-1]["baseline_kw"] == AWARD["baseline_kw"])
    with SqliteStore.read(state) as store:
        eventually(lambda: store.resume(0).awards)


def _check(state, lives, depot):
    with contextlib.closing(sqlite3.connect(state / "regfleet.sqlite")) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        rows = database.execute("SELECT ts, seconds, measured_kw FROM samples").fetchall()
    recorded = [ts for ts, _, measured_kw in rows if measured_kw is not None]
    gaps_s = [after[0] - ts - seconds for (ts, seconds, _), after in itertools.pairwise(rows)]
    assert max(map(abs, gaps_s), default=0) < 1e-3, "time under the award is in no record"
    with SqliteStore.read(state) as store:
        offers = {stored.offer.id: stored for stored in store.offers(0)}
        records, accounts = store.resume(0), statement(store, 0, math.inf, shadow=False)
    settled = sum(account.block.ticks for account in records.accounts.values())
    unsettled = sum(not math.isnan(sample.measured_kw) for sample in records.samples)
    assert settled + unsettled == len(recorded) == len(set(recorded))

    sent = depot.heard("offer/day-ahead") + depot.heard("offer/hour-ahead")
    assert len({json.dumps(offer) for offer in sent}) == len({offer["id"] for offer in sent})
    assert {offer["id"] for offer in sent} <= offers.keys()
    numbers = [(order["epoch"], order["seq"]) for order in depot.heard("left/setpoints")]
    assert all(a < b for a, b in itertools.pairwise(numbers))

    unrecorded, skipped, spike_kw, kept = [], [], 0.0, set(recorded)
    for life in lives:
        ticks = [json.loads(body) for topic, body in life if topic.endswith("response")]
        assert all(tick.items() >= AWARD.items() for tick in ticks), "the award was lost"
        stored = [tick["ts"] in kept for tick in ticks]
        assert stored == sorted(stored, reverse=True), "a hole in the record"
        unrecorded.append(stored.count(False))
        for tick in ticks:
            spike_kw = max(
                spike_kw, LOWEST_KW - tick["measured_kw"], tick["measured_kw"] - HIGHEST_KW
            )
        events = [body if topic.endswith("status") else topic for topic, body in life]
        if b"online" in events and "regfleet/response" in events[events.index(b"online") :]:
            after = events[events.index(b"online") :]
            skipped.append(after[: after.index("regfleet/response")].count("regfleet/signal"))
    return {
        "kills": len(lives) - 1,
        "ticks_recorded": len(recorded),
        "offers": len(offers),
        "blocks_settled": len(accounts.blocks),
        "most_signals_until_followed": max(skipped),
        "most_last_ticks_unrecorded": max(unrecorded),
        "most_kw_beyond_any_target": spike_kw,
    }
