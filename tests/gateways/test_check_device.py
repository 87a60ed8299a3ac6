import json
import subprocess

import pytest

from regfleet.gateways.probe import Sample, judge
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
    return judge("it", (2, 3), before, after, settle_s=12)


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
    finding = judged(lambda s: gain * (2 + (s >= delay_s)))
    assert (finding.sign, finding.delay_s) == (sign, delay_s)
    assert finding.scale == pytest.approx(abs(gain), rel=1e-4)
    assert [problem in text for text in finding.problems] == ([True] if problem else [])


@pytest.mark.parametrize("response", [lambda s: 2, lambda s: 2 + max(s - 20, 0) / 10])
def test_no_figures_are_given_for_a_power_that_stays_or_drifts(response):
    finding = judged(response)
    assert (finding.sign, finding.scale, finding.delay_s) == ("unknown", None, None)
    assert finding.problems


def check(folder, kind, device, *options):
    (folder / "g.toml").write_text(f'name = "g"\ndevices = [{{ id = "it", {device} }}]')
    command = [*COMMAND, "check-device", kind, "--config", folder / "g.toml", *map(str, options)]
    return subprocess.run(command, capture_output=True, text=True)


def test_a_reversed_battery_is_found_and_handed_back(tmp_path):
    with Battery(gain=-1).serving() as battery:
        battery["SoC"] = 950  # nearly full, so the step is a discharge
        where = f'host = "127.0.0.1", port = {battery.port}'
        device = f"{where}, max_charge_kw = 5, max_discharge_kw = 5"
        result = check(tmp_path, "sunspec", device, "--hold", 5, "--json")
    finding = json.loads(result.stdout)
    assert (result.returncode, finding["ok"], finding["sign"]) == (1, False, "reversed")
    assert (finding["commanded_kw"], finding["scale"]) == ([0, -1], 1)
    assert battery["WSetEna"] == 0


def test_a_charger_is_stepped_from_its_minimum(tmp_path):
    device = 'mapping = "openevse", params = { base = "openevse-55ad" }'
    device += ", max_amps = 32, volts = 240, min_interval_s = 0"
    with mosquitto_broker() as broker, stand_in(OpenEvse, broker) as charger:
        result = check(tmp_path, "mqtt", device, "--broker", broker, "--hold", 3)
        eventually(lambda: charger.commands[-1][1] == "release")
        assert "measured   1.44 kW, then 2.40 kW\nsign       right\nscale      1\n" in result.stdout
        assert result.returncode == 0

        charger.plugged, charger.commands = False, []
        result = check(tmp_path, "mqtt", device, "--broker", broker, "--wait", 1, "--json")
        assert (result.returncode, json.loads(result.stdout)["scale"]) == (1, None)
        assert charger.commands == []


def test_an_unknown_device_is_bad_input(tmp_path):
    result = check(tmp_path, "ocpp", "max_amps = 16, no_password = true", "--device", "that")
    assert result.returncode == 2
    assert "--device must be one of 'it'" in result.stderr
