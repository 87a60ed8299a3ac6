"""`regfleet qualify`, on a faster clock over a real broker."""

import asyncio
import json
import time

import numpy as np
import pytest

from regfleet.daemon.host.config import Config, SignalConfig
from regfleet.daemon.qualification.runner import run_qualification
from regfleet.daemon.qualification.terms import Terms, built_in_wave, recorded_wave, score_test
from regfleet.daemon.store.interface import Records
from regfleet.errors import InputError
from regfleet.models.market.offer import Interval
from regfleet.models.market.signal import Signal
from regfleet.protocol import Response
from regfleet.readers.market import read_market
from tests.support.bench import battery
from tests.support.brokers import mosquitto_broker
from tests.support.peer import peer
from tests.support.processes import command, regfleet


@pytest.fixture
def broker():
    with mosquitto_broker() as running:
        yield running


def trial(broker, tmp_path, on_order=None, **terms):
    """Against one 10 kW battery behind somebody else's gateway."""
    config = Config(
        broker=str(broker),
        state_dir=str(tmp_path / "state"),
        warm_up_s=0.1,
        signal=SignalConfig(period_s=10),
    )

    async def scenario(client):
        def report(power_kw=0.0, seq=None):
            body = {"ids": ["b"], "power_kw": [power_kw], "energy_kwh": [50], "seq": seq}
            client.send("regfleet/gw/g/telemetry", body)

        def obey(message):
            order = json.loads(message.payload)
            held_kw.update(zip(order["ids"], order["power_kw"], strict=True))
            if on_order:
                on_order(client)
            report(held_kw["b"] or 0, order["seq"])

        held_kw, client.on_message = {}, obey
        client.send("regfleet/gw/g/devices", {"devices": [battery("b")]}, qos=1, retain=True)
        task = asyncio.create_task(
            run_qualification(config, Terms(built_in_wave(10), speed=1e6, **terms))
        )
        while not (task.done() or held_kw):
            report()
            await asyncio.sleep(0.05)
        return await task

    with peer(broker, "regfleet/gw/g/setpoints") as client:
        return asyncio.run(scenario(client))


def test_a_simulated_fleet_passes_with_a_recorded_wave(broker, tmp_path):
    rows = (f"{1.7e9 + 10 * n:.0f},{np.sin(n / 10):.3f}" for n in range(240))
    (tmp_path / "wave.csv").write_text("\n".join(["time,signal", *rows]))
    fleet = ("gateway", "sim", "--broker", broker, "--devices", 0, "--batteries", 50)
    with peer(broker, "regfleet/offer/#", "regfleet/status") as market:
        with regfleet(*fleet, log=tmp_path / "log"):
            result = command(
                *("qualify", "--broker", broker, "--market", "pjm", "--speed", 1e6, "--json"),
                *("--signal", tmp_path / "wave.csv", "--state-dir", tmp_path / "state"),
                REGFLEET_WARM_UP_S="0.1",
                REGFLEET_SIGNAL_PERIOD_S="10",
            )
        assert not market.heard
    assert result.returncode == 0, result.stderr
    verdict = json.loads(result.stdout)
    assert (verdict["passed"], verdict["devices"], verdict["rehearsal"]) == (True, 50, True)
    assert verdict["score"] > 0.95
    assert verdict["capacity_kw"] >= verdict["minimum_kw"] == 100
    assert not (tmp_path / "state").exists()


def test_a_fleet_that_cannot_deliver_fails(broker, tmp_path):
    verdict = trial(broker, tmp_path, capacity_kw=20)
    wave = np.abs(built_in_wave(10))
    assert verdict.score == pytest.approx(np.minimum(wave, 0.5).sum() / wave.sum(), abs=0.02)
    assert not verdict.passed


def test_it_gives_way_to_a_daemon_that_runs_or_starts(broker, tmp_path):
    def start_daemon(client):
        client.send("regfleet/status", "online", qos=1, retain=True)

    with pytest.raises(InputError, match="the test is void"):
        trial(broker, tmp_path, on_order=start_daemon)
    with pytest.raises(InputError, match="a daemon is commanding"):
        trial(broker, tmp_path)


def test_it_leaves_a_stored_award_alone_unless_told(broker, tmp_path, store):
    store.write(Records([Interval(time.time() + 1200, time.time() + 4800, 0, 7, 7)]))
    with pytest.raises(InputError, match=r"7 kW stands until .*--abandon-award"):
        trial(broker, tmp_path)
    verdict = trial(broker, tmp_path, abandon_award=True)
    assert (verdict.passed, verdict.capacity_kw, verdict.baseline_kw) == (True, 8, 0)


def test_it_leaves_an_offer_on_the_broker_alone(broker, tmp_path):
    interval = {"start": 0, "end": time.time() + 3600, "baseline_kw": 0, "up_kw": 9, "down_kw": 9}
    with peer(broker) as daemon:
        offer = {"id": "x", "epoch": 1, "intervals": [interval]}
        daemon.send("regfleet/offer/hour-ahead", offer, qos=1, retain=True).wait_for_publish()
    with pytest.raises(InputError, match="9 kW stands"):
        trial(broker, tmp_path)


def test_the_first_ten_minutes_are_scored_too():
    ticks = [Response(ts, -10, -10 * (ts > 600), 0, 10, 10) for ts in range(0, 2420, 2)]
    assert score_test(read_market("pjm"), ticks, 0).over() == pytest.approx(0.75, abs=0.005)


def test_our_wave_is_energy_neutral_and_a_short_or_flat_recording_is_refused():
    wave = built_in_wave(2)
    assert (len(wave), wave.min(), wave.max(), wave.mean()) == pytest.approx((1200, -1, 1, 0))
    ts = np.arange(0, 2400, 2.0)
    with pytest.raises(InputError, match=r"a.csv: .* stops after 20.0"):
        recorded_wave(Signal(ts[:600], wave[:600], 2), 2, "a.csv")
    with pytest.raises(InputError, match="near zero"):
        recorded_wave(Signal(ts, 0 * wave, 2), 2, "a.csv")
