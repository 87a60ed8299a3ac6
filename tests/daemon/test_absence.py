"""A real daemon that comes and goes on a real broker."""

import json
import os
import shutil
import subprocess
import time

import pytest

from regfleet.daemon.store.sqlite import SqliteStore
from regfleet.demo.broker import free_port
from tests.support.brokers import BROKERS
from tests.support.peer import eventually, peer
from tests.support.processes import COMMAND, command, get, regfleet


def test_awards_wait_for_it_a_second_is_refused_and_a_lost_store_is_said(tmp_path):
    port, log, state, now = free_port(), tmp_path / "log", tmp_path / "state", time.time()

    def stored_kw():
        with SqliteStore.read(state) as store:
            return [award.up_kw for award in store.resume(0).awards]

    with BROKERS["mosquitto"]() as broker, peer(broker, "regfleet/status") as client:
        run = ("run", "--broker", broker, "--http-port")
        with regfleet(*run, port, "--state-dir", state, log=log):
            eventually(lambda: get(port, "/readyz")[0] == 200)
        for hour, kw, retain in [(0, 7, True), (1, 8, True), (2, 9, False), (1, 0, False)]:
            span = {"start": now + 3600 * hour, "end": now + 3600 * (hour + 1), "baseline_kw": 0}
            award = span | {"up_kw": kw, "down_kw": kw}
            client.send("regfleet/award", award, qos=1, retain=retain).wait_for_publish()

        with regfleet(*run, port, "--state-dir", state, log=log) as daemon:
            eventually(lambda: get(port, "/readyz")[0] == 200)
            said = len(client.payloads("regfleet/status"))
            second = command(*run, 0, "--state-dir", tmp_path / "other")
            assert (second.returncode, "another daemon" in second.stderr) == (2, True)
            assert b"offline" not in client.payloads("regfleet/status")[said:]
            assert stored_kw() == [7, 9, 0]

            shutil.rmtree(state)
            client.send("regfleet/award", award, qos=1)
            eventually(lambda: get(port, "/healthz")[0] == 503)
            register = json.loads(get(port, "/api/status")[1])["register"]
            assert register[0]["kind"] == "store_failing"
            daemon.terminate()
            assert daemon.wait(60) == 2
    assert "were lost at the stop" in log.read_text()


def test_an_online_left_by_a_dead_daemon_stops_no_other(tmp_path):
    port = free_port()
    with BROKERS["mosquitto"]() as broker, peer(broker) as client:
        client.send("regfleet/status", b"online", qos=1, retain=True).wait_for_publish()
        run = ("run", "--broker", broker, "--http-port", port, "--state-dir", tmp_path)
        with regfleet(*run, log=tmp_path / "log"):
            eventually(lambda: get(port, "/readyz")[0] == 200)


@pytest.mark.skipif(os.getuid() == 0 and not shutil.which("setpriv"), reason="root writes anywhere")
def test_a_store_in_a_read_only_folder_can_be_read(tmp_path):
    with SqliteStore.open(tmp_path):
        pass
    tmp_path.chmod(0o555)
    unprivileged = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    offers = [*COMMAND, "offers", "--state-dir", tmp_path]
    result = subprocess.run(unprivileged * (os.getuid() == 0) + offers, capture_output=True)
    tmp_path.chmod(0o755)
    assert (result.returncode, result.stdout[:8]) == (0, b"offer_id"), result.stderr
