import asyncio
import json
import math
import subprocess
from types import SimpleNamespace

import pytest

from regfleet.gateways.adapter import Reading
from regfleet.gateways.probing import probe
from regfleet.gateways.probing.verdict import Finding, Held, Sample, Step
from regfleet.gateways.settings import DeviceSettings
from tests.support.brokers import mosquitto_broker
from tests.support.mqtt_devices import OpenEvse, stand_in
from tests.support.peer import eventually
from tests.support.processes import COMMAND
from tests.support.sunspec_battery import Battery


def judged(response):
    """A step from 2 to 3 kW, with a meter that wavers by 10 W."""
    seconds = range(30)
    before = [Sample(s, response(-1) + 0.01 * (s % 2)) for s in seconds]
    after = [Sample(s, response(s) + 0.01 * (s % 2)) for s in seconds]
    finding = Finding("it")
    finding.judge_step(Step.between(Held(2, before), Held(3, after)), settle_s=12)
    return finding, finding.steps[0]


@pytest.mark.parametrize(
    ("gain", "delay_s", "sign", "problem"),
    [
        (1, 4, "right", None),
        (-1, 4, "reversed", "wrong way"),
        (1 / 3, 4, "right", "0.333 times"),
        (1000, 0, "right", "units"),
        (1, 15, "right", "settle_s"),
    ],
)
def test_sign_scale_and_delay_are_told_apart(gain, delay_s, sign, problem):
    finding, step = judged(lambda s: gain * (2 + (s >= delay_s)))
    verdicts = {None: "fit to regulate", "settle_s": "fit only for schedules"}
    assert finding.verdict == verdicts.get(problem, "unfit")
    assert (step.sign, step.delay_s) == (sign, delay_s)
    assert step.scale == pytest.approx(abs(gain), rel=1e-4)
    assert [problem in text for text in finding.problems] == ([True] if problem else [])


@pytest.mark.parametrize("response", [lambda s: 2, lambda s: 2 + max(s - 20, 0) / 10])
def test_no_figures_are_given_for_a_power_that_stays_or_drifts(response):
    finding, step = judged(response)
    assert (step.sign, step.scale, step.delay_s) == ("unknown", None, None)
    assert finding.problems


class Simulated:
    """A battery whose faults are its arguments."""

    settings = DeviceSettings(id="it", max_charge_kw=5, max_discharge_kw=5)
    vehicle, refresh_s = False, 0.05

    def __init__(self, most_kw=5, house_kw=0, acts=True, lapse_s=0.3, min_interval_s=0):
        self.most_kw, self.house_kw, self.acts = most_kw, house_kw, acts
        self.lapse_s, self.min_interval_s = lapse_s, min_interval_s
        self.power_kw, self.told_at, self.now = 0, 0, 0

    def read(self):
        lapsed = self.acts and self.now - self.told_at > self.lapse_s
        return Reading(self.house_kw + min(self.power_kw, self.most_kw) * (not lapsed), 0.93)

    async def command(self, power_kw):
        self.power_kw, self.told_at = power_kw, self.now

    async def release(self):
        self.power_kw = 0


@pytest.mark.parametrize(
    ("faults", "verdict", "why"),
    [
        ({}, "fit to regulate", None),
        ({"lapse_s": math.inf}, "fit to regulate", None),
        ({"min_interval_s": 30, "lapse_s": 90}, "fit only for schedules", "only every 30 s"),
        ({"most_kw": 0}, "unfit", "0.5 times the step"),
        ({"house_kw": 2.4}, "unfit", "it shows 2.40 kW"),
        ({"acts": False}, "unfit", "watchdog"),
    ],
    ids=str,
)
def test_the_verdict_rests_on_both_ways_the_offset_and_the_watchdog(
    monkeypatch, faults, verdict, why
):
    battery = Simulated(**faults)

    async def sleep(seconds):
        battery.now += seconds
        await asyncio.sleep(0)

    monkeypatch.setattr(probe, "time", SimpleNamespace(monotonic=lambda: battery.now))
    monkeypatch.setattr(probe, "asyncio", SimpleNamespace(sleep=sleep))
    finding = asyncio.run(probe.probe(battery, None, hold_s=5, wait_s=1, settle_s=12))
    assert (finding.verdict, battery.power_kw) == (verdict, 0)
    assert [why in problem for problem in finding.problems] == [True] * bool(why)
    assert [step.commanded_kw for step in finding.steps] == [(0, -1), (-1, 1)]
    timed = verdict != "unfit" and battery.lapse_s < math.inf
    assert (finding.lapsed_after_s is not None) == timed


def check(folder, kind, device, *options):
    (folder / "g.toml").write_text(f'name = "g"\ndevices = [{{ id = "it", {device} }}]')
    command = [*COMMAND, "check-device", kind, "--config", folder / "g.toml", *map(str, options)]
    return subprocess.run(command, capture_output=True, text=True)


def test_a_reversed_battery_is_found_and_handed_back(tmp_path):
    with Battery(gain=-1).serving() as battery:
        battery["SoC"] = 950  # nearly full, so the step is a discharge
        where = f'host = "127.0.0.1", port = {battery.port}'
        device = f"{where}, max_charge_kw = 5, max_discharge_kw = 5"
        result = check(tmp_path, "sunspec", device, "--hold", 4, "--json")
    finding = json.loads(result.stdout)
    assert (result.returncode, finding["ok"], finding["sign"]) == (1, False, "reversed")
    assert (finding["commanded_kw"], finding["scale"]) == ([0, -1], 1)
    assert battery["WSetEna"] == 0


def test_a_charger_is_stepped_from_its_minimum(tmp_path):
    device = 'mapping = "openevse", params = { base = "openevse-55ad" }'
    device += ", max_amps = 32, volts = 240, min_interval_s = 0"
    with mosquitto_broker() as broker, stand_in(OpenEvse, broker) as charger:
        result = check(tmp_path, "mqtt", device, "--broker", broker, "--hold", 2)
        eventually(lambda: charger.commands[-1][1] == "release")
        assert "measured   1.44 kW, then 2.40 kW\nsign       right\nscale      1\n" in result.stdout
        assert (result.returncode, result.stdout[-16:]) == (0, "fit to regulate\n")

        charger.plugged, charger.commands = False, []
        result = check(tmp_path, "mqtt", device, "--broker", broker, "--wait", 1, "--json")
        assert (result.returncode, json.loads(result.stdout)["scale"]) == (1, None)
        assert charger.commands == []


def test_an_unknown_device_is_bad_input(tmp_path):
    result = check(tmp_path, "ocpp", "max_amps = 16, no_password = true", "--device", "that")
    assert result.returncode == 2
    assert "--device must be one of 'it'" in result.stderr
