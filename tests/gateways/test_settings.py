"""The settings files, good and bad."""

import sys
from datetime import datetime, time
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from regfleet.cli import main
from regfleet.errors import InputError
from regfleet.gateways.mqtt.adapter import MqttAdapter
from regfleet.gateways.mqtt.brokers import OwnBroker
from regfleet.gateways.ocpp.adapter import OcppAdapter
from regfleet.gateways.settings import DeviceSettings
from regfleet.gateways.sunspec.adapter import SunSpecAdapter
from regfleet.transport import Broker

EXAMPLES = Path(__file__).parents[2] / "examples"
DRIVERS = {
    "mqtt": lambda path: MqttAdapter(path, Broker("127.0.0.1", 1)),  # never opened
    "ocpp": OcppAdapter,
    "sunspec": SunSpecAdapter,
}
EVSE = 'id = "a", mapping = "openevse", params = { base = "b" }, max_amps = 16'
POINT = 'id = "a", max_amps = 16, no_password = true'
OWN = """
    read = {{ power_kw = {{ topic = "p" }} }}
    command = {{ unit = "W", set = [{{ {} }}], release = [{{ topic = "r", memory = "flash" }}] }}
"""


def devices(*entries):
    return f"devices = [{', '.join(f'{{ {entry} }}' for entry in entries)}]"


def load(kind, folder, text):
    (folder / "g.toml").write_text(f'name = "g"\n{text}')
    return DRIVERS[kind](folder / "g.toml")


@pytest.mark.parametrize("kind", DRIVERS)
def test_the_examples_load(kind, monkeypatch):
    for name in ("STATION_1_PASSWORD", "STATION_2_PASSWORD", "GX_PASSWORD"):
        monkeypatch.setenv(name, "secret")
    assert DRIVERS[kind](EXAMPLES / f"gateway-{kind}.toml").endpoints


def test_a_device_overrides_the_defaults(tmp_path):
    text = "defaults = { departure = 06:30:00, need_kwh = 8 }\n"
    text += devices(POINT, POINT.replace('"a"', '"b", need_kwh = 30'))
    settings = load("ocpp", tmp_path, text).settings
    assert [(d.departure, d.need_kwh) for d in settings.devices] == [
        (time(6, 30), 8),
        (time(6, 30), 30),
    ]


@pytest.mark.parametrize(
    ("arrival", "hours"),
    [("2026-03-07 19:00", 11), ("2026-10-31 19:00", 13), ("2026-06-01 02:00", 5)],
)
def test_departure_is_the_next_such_local_time(arrival, hours):
    zone = ZoneInfo("America/New_York")
    start = datetime.fromisoformat(arrival).replace(tzinfo=zone).timestamp()
    settings = DeviceSettings(id="a", max_amps=16, departure=time(7))
    assert settings.departure_after(start, zone) == start + hours * 3600


@pytest.mark.parametrize(
    ("kind", "text", "cause"),
    [
        ("mqtt", "", "expected a [[devices]] table"),
        ("mqtt", devices(EVSE + ", max_amp = 6"), "unknown field `max_amp`"),
        ("mqtt", "defaults = { volts = 2 }\n" + devices(EVSE), "defaults: Expected `float`"),
        ("mqtt", 'timezone = "Mars"\n' + devices(EVSE), "'Mars' is not an IANA time zone"),
        ("mqtt", devices(EVSE, EVSE), "2 devices have the id 'a'"),
        ("mqtt", devices(EVSE, EVSE.replace('"a"', '"c"')), "commanded on 'b/claim/set' too"),
        ("mqtt", devices(EVSE + ', site = "x"'), "no [[sites]] has the id 'x'"),
        ("mqtt", devices(EVSE + ", max_charge_kw = 3"), "max_charge_kw - at `$.devices[0]`"),
        ("mqtt", devices(EVSE.replace("max_amps", "max_charge_kw")), "so it needs max_amps"),
        ("mqtt", devices(EVSE.replace("openevse", "goe")), "one of go-e, openevse, victron"),
        ("mqtt", devices(EVSE.replace("base", "bass")), "needs params.base"),
        ("mqtt", devices(EVSE.replace('"b"', '"#"')), "without + or #"),
        ("ocpp", devices('id = "a", max_amps = 16'), "give one of password_file"),
        ("ocpp", devices('id = "a", max_amps = 16, password = "hunter2"'), "unknown field"),
        ("ocpp", devices('id = "a", max_amps = 16, password_env = "hunter2"'), "is not set"),
        ("ocpp", devices('id = "a", max_amps = 16, password_file = "nil"'), "nil: No such file"),
        ("ocpp", devices(POINT, POINT.replace('"a"', '"b", station = "a"')), "1 of 'a' is taken"),
        ("ocpp", 'listen = { cert_file = "g.toml" }\n' + devices(POINT), "a PEM certificate"),
        ("sunspec", devices('id = "a", max_charge_kw = 5'), "`host` - at `$.devices[0]`"),
    ],
)
def test_bad_settings_name_the_file_and_the_cause(tmp_path, kind, text, cause):
    with pytest.raises(InputError, match=r"g\.toml") as error:
        load(kind, tmp_path, text)
    assert cause in str(error.value)
    assert "hunter2" not in str(error.value)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        ('topic = "s", memory = "flash"', "stored in flash"),
        ('topic = "W/p/settings/0/Settings/CGwacs/AcPowerSetPoint"', "stored in flash"),
        ('topic = "s", payload = "$watts"', r"only \$value"),
        ('topic = "s", retain = true', "unknown field"),
    ],
)
def test_a_harmful_mapping_is_refused(tmp_path, write, cause):
    (tmp_path / "own.toml").write_text(OWN.format(write))
    with pytest.raises(InputError, match=cause):
        load("mqtt", tmp_path, devices('id = "a", mapping = "own.toml", max_charge_kw = 5'))


@pytest.mark.parametrize(
    ("kind", "text", "key"),
    [
        ("ocpp", 'listen = { host = "0.0.0.0" ALLOW }\n' + devices(POINT), "allow_unencrypted"),
        ("ocpp", 'listen = { host = "::" ALLOW }\n' + devices(POINT), "allow_unencrypted"),
        (
            "ocpp",
            devices(POINT + ', upstream = "ws://billing.invalid/hunter2" ALLOW'),
            "upstream_allow_unencrypted",
        ),
        (
            "mqtt",
            devices(
                EVSE + ', broker = { url = "mqtt://gx.invalid", username = "u",'
                ' password_env = "GX" ALLOW }'
            ),
            "allow_unencrypted",
        ),
    ],
)
def test_secrets_leave_the_machine_in_clear_only_if_that_is_allowed(
    tmp_path, monkeypatch, kind, text, key
):
    monkeypatch.setenv("GX", "hunter2")
    with pytest.raises(InputError, match=rf"g\.toml.*TLS.* {key}") as error:
        load(kind, tmp_path, text.replace("ALLOW", ""))
    assert "hunter2" not in str(error.value)
    assert load(kind, tmp_path, text.replace("ALLOW", f", {key} = true")).endpoints


def test_a_devices_broker_never_gets_the_password_of_the_daemons(tmp_path, monkeypatch):
    monkeypatch.setenv("REGFLEET_MQTT_PASSWORD", "fleet")
    (tmp_path / "secret").write_text("own\n")
    logins = [
        OwnBroker(url="mqtt://127.0.0.1", username="u", password_file=file)
        .resolve(tmp_path)
        .login()
        for file in (None, "secret")
    ]
    assert [login["password"] for login in logins] == [None, "own"]


@pytest.mark.parametrize(("kind", "module"), [("ocpp", "websockets"), ("sunspec", "sunspec2")])
def test_a_missing_extra_says_how_to_install_it(kind, module, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setattr("regfleet.cli.gateway.configure_logging", lambda: None)
    assert main(["gateway", kind, "--config", "unread.toml"]) == 2
    assert f"pip install 'regfleet[{kind}]'" in capsys.readouterr().err
