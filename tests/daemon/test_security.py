"""The shipped Mosquitto configuration, set up by the lines in docs/how-to/security.md."""

import argparse
import asyncio
import contextlib
import shutil

import pytest
from structlog.testing import capture_logs

from regfleet.cli.configured import read_config
from regfleet.cli.process import add_broker_options, broker_from
from regfleet.credentials import PASSWORD_VARIABLE, Credentials
from regfleet.demo.broker import free_port
from regfleet.errors import InputError
from regfleet.transport import Broker, MqttBus
from tests.support.peer import eventually, peer
from tests.support.processes import get, regfleet
from tests.support.shipped_broker import add_gateway, make_files, shipped_broker

USERS = ("daemon", "market", "shadow", "observer", "operator", "driver-app", "portal", "depot")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with shipped_broker(tmp_path_factory.mktemp("broker")) as it:
        yield it


def test_each_user_writes_and_reads_only_its_own_topics(site):
    lists = {"gw/depot/devices", "gw/depot/telemetry"}
    gateways = (*USERS, "sim-1", "x")  # each login also tries to be the gateway of its own name
    setpoints, sales = {f"gw/{name}/setpoints" for name in gateways}, {"offer/day-ahead", "status"}
    reports = {f"gw/{name}/{kind}" for name in gateways for kind in ("devices", "telemetry")}
    writes = {
        "daemon": setpoints | sales | {"response", "control/result", "control/driver/result"},
        "portal": {"control/driver"},
        "operator": {"control", "control/device"},
        "driver-app": {"control/device"},
        "market": {"signal", "award"},
        "shadow": {"shadow/status"},
        "observer": set(),
        "depot": lists,
    }
    topics = set().union(*writes.values(), reports)
    reads = {
        "daemon": lists
        | sales
        | {"signal", "award", "control", "control/device", "control/driver"},
        "portal": {"control/driver/result"},
        "operator": {"control/result"},
        "driver-app": {"control/result"},
        "market": sales | {"response", "award"},
        "shadow": lists | {"signal", "award", "shadow/status"},
        "observer": topics,
        "depot": {"gw/depot/setpoints"},
    }
    with contextlib.ExitStack() as stack:
        clients = {u: stack.enter_context(peer(site.broker(u), "regfleet/#")) for u in USERS}
        for user, client in clients.items():
            sent = [client.send(f"regfleet/{topic}", user, qos=1) for topic in topics]
            eventually(lambda sent=sent: all(message.is_published() for message in sent))
        # Each reads one of these, and has by then been given everything from before.
        for topic in ("status", "gw/depot/setpoints", "control/result", "control/driver/result"):
            clients["daemon"].send(f"regfleet/{topic}", "end", qos=1)
        clients["market"].send("regfleet/award", "end", qos=1)
        for user, client in clients.items():

            def heard(client=client):
                pairs = (
                    (t, m.payload.decode()) for t in topics for m in client.heard[f"regfleet/{t}"]
                )
                return set(pairs)

            eventually(lambda: any(text == "end" for _, text in heard()))
            allowed = {(t, writer) for writer in USERS for t in writes[writer] & reads[user]}
            assert {pair for pair in heard() if pair[1] != "end"} == allowed, user


def test_a_login_that_the_acl_does_not_name_is_no_gateway(site):
    stranger = site.broker("stranger")
    with peer(site.broker("observer"), "regfleet/gw/#") as observer:
        for broker, name in ((stranger, "stranger"), (site.broker("depot"), "depot")):
            with peer(broker) as client:
                client.send(f"regfleet/gw/{name}/telemetry", "{}", qos=1).wait_for_publish()
        eventually(lambda: observer.heard["regfleet/gw/depot/telemetry"])
    assert observer.heard["regfleet/gw/stranger/telemetry"] == []


def test_a_gateway_is_added_once_under_the_acls_prefix_and_never_over_another_login(tmp_path):
    acl = make_files(tmp_path) / "acl"
    acl.write_text(before := acl.read_text().replace("regfleet/", "site/a/"))
    for name in ("observer", "+", "a/b", "", "a\ntopic readwrite #"):
        assert add_gateway(tmp_path, name).returncode
    assert add_gateway(tmp_path, "depot", "yard", "yard").returncode == 0
    assert acl.read_text().removeprefix(before).splitlines() == [
        "",
        "user yard",
        "topic write site/a/gw/yard/devices",
        "topic write site/a/gw/yard/telemetry",
        "topic read site/a/gw/yard/setpoints",
    ]


def attempt(broker):
    """Why the connection fails, or None."""

    async def scenario():
        async with MqttBus(broker).open() as bus:
            await asyncio.to_thread(eventually, lambda: bus.connected or bus.failure)
            return bus.failure

    return asyncio.run(scenario())


def test_a_wrong_login_or_certificate_on_either_side_is_refused(site, tmp_path):
    daemon, depot, other = site.broker("daemon"), site.broker("depot"), make_files(tmp_path)
    ca_file, password_file = daemon.credentials.ca_file, daemon.credentials.password_file
    assert attempt(daemon) is attempt(depot) is None
    for credentials, cause in [
        (Credentials(ca_file=ca_file), "Not authorized"),
        (Credentials("market", password_file, ca_file), "Not authorized"),
        (Credentials("daemon", password_file, f"{other}/ca.crt"), "CERTIFICATE_VERIFY_FAILED"),
    ]:
        assert cause in attempt(daemon.using(credentials))
    assert "mismatch" in attempt(daemon._replace(host="127.0.0.1"))
    stranger = Credentials(None, None, ca_file, f"{other}/depot.crt", f"{other}/depot.key")
    assert attempt(depot.using(stranger))


def test_a_renewed_password_is_used_without_a_restart(site, tmp_path):
    daemon, file = site.broker("daemon"), tmp_path / "password"
    file.write_text("outdated\n")
    bus = MqttBus(daemon.using(Credentials("daemon", str(file), daemon.credentials.ca_file)))

    async def scenario():
        async with bus.open():
            await asyncio.to_thread(eventually, lambda: bus.failure)
            shutil.copy(daemon.credentials.password_file, file)
            await asyncio.to_thread(eventually, lambda: bus.connected)

    with capture_logs() as lines:
        asyncio.run(scenario())
    assert (lines[0]["event"], lines[-1]["event"]) == ("broker_unreachable", "broker_connected")
    assert "outdated" not in str(lines)


def test_the_commands_work_together_over_tls_and_show_no_secret(site, tmp_path):
    folder, log, port = site.folder, tmp_path / "log", free_port()
    (tmp_path / "signal.csv").write_text(
        "time,signal\n2020-01-01 00:00,0.5\n2020-01-01 00:00:02,0.5"
    )
    config = folder / "regfleet.toml"
    config.write_text('[mqtt]\nusername = "daemon"\npassword_file = "daemon.password"\n')
    secrets = [(folder / f"{user}.password").read_text().strip() for user in ("daemon", "market")]
    where = ("--broker", site.broker("daemon"), "--mqtt-ca-file", folder / "ca.crt")
    run = ("run", *where, "--config", config, "--state-dir", tmp_path, "--http-port", port)
    replay = ("replay", tmp_path / "signal.csv", *where, "--loop", "--speed", 10)
    market = {"REGFLEET_MQTT_USERNAME": "market", PASSWORD_VARIABLE: secrets[1]}
    with (
        peer(site.broker("depot"), "regfleet/gw/depot/setpoints") as depot,
        regfleet(*run, log=log, REGFLEET_LOG_LEVEL="debug", REGFLEET_WARM_UP_S="600"),
        regfleet(*replay, log=log, **market),
    ):
        devices = [{"id": n, "max_charge_kw": 7, "max_discharge_kw": 0} for n in range(2000)]
        depot.send("regfleet/gw/depot/devices", {"devices": devices}, qos=1, retain=True)

        def commanded():
            readings = {"ids": list(range(2000)), "power_kw": [0] * 2000}
            depot.send("regfleet/gw/depot/telemetry", readings).wait_for_publish()
            return depot.heard["regfleet/gw/depot/setpoints"]

        eventually(commanded)
        assert len(depot.last("regfleet/gw/depot/setpoints")["ids"]) == 2000
        pages = [get(port, path)[1] for path in ("/api/status", "/metrics", "/healthz")]
        depot.send("regfleet/gw/depot/devices", b"", qos=1, retain=True).wait_for_publish()
    assert all(pages)
    assert not [text for text in (*pages, log.read_text()) for s in secrets if s in text]


@pytest.mark.parametrize(
    ("url", "files", "message"),
    [
        ("mqtt://localhost", {"ca_file": "ca.crt"}, "use mqtts://"),
        ("mqtts://localhost", {"ca_file": "absent"}, "absent: No such file"),
        ("mqtts://localhost", {"ca_file": "acl"}, "acl: holds no PEM"),
        ("mqtts://localhost", {"key_file": "depot.key"}, "needs its certificate"),
        ("mqtts://localhost", {"cert_file": "depot.crt", "key_file": "ca.key"}, "its own unenc"),
        ("mqtts://localhost", {"password_file": "passwords"}, "passwords: expected one line"),
        ("mqtts://localhost", {"password_file": "daemon.password"}, "needs a user name"),
    ],
)
def test_bad_credentials_are_bad_input(site, url, files, message):
    credentials = Credentials(**{key: str(site.folder / name) for key, name in files.items()})
    with pytest.raises(InputError, match=message):
        Broker.parse(url).using(credentials)


def login(*flags):
    """As a gateway and as the daemon read their options. Nothing connects."""
    for defaults in (True, False):
        add_broker_options(parser := argparse.ArgumentParser(), defaults=defaults)
        args = parser.parse_args([*flags, "--mqtt-username", "u"], argparse.Namespace(config=None))
        config = None if defaults else read_config(args)
        try:
            broker = Broker.parse(config.broker).using(config.mqtt) if config else broker_from(args)
        except InputError as error:
            yield str(error)
        else:
            yield broker.login()["password"]


@pytest.mark.parametrize("url", ["mqtt://broker.invalid", "mqtt://localhost,mqtt://192.0.2.1"])
def test_a_password_goes_in_clear_beyond_loopback_only_if_that_is_allowed(monkeypatch, url):
    monkeypatch.setenv(PASSWORD_VARIABLE, "secret")
    assert ["needs TLS" in text for text in login("--broker", url)] == [True, True]
    assert set(login("--broker", url.replace("mqtt:", "mqtts:"))) == {"secret"}
    assert set(login("--broker", "mqtt://[::1]")) == {"secret"}
    assert set(login("--broker", url, "--mqtt-allow-unencrypted")) == {"secret"}
    for value, sent in (("true", True), ("false", False)):
        monkeypatch.setenv("REGFLEET_MQTT_ALLOW_UNENCRYPTED", value)
        assert [text == "secret" for text in login("--broker", url)] == [sent, sent]
