"""The central system against ocpp-rpc in strict mode, over real sockets."""

import asyncio
import base64
import hmac
import subprocess
import time
from datetime import datetime

import pytest
from structlog.testing import capture_logs
from websockets.asyncio.client import connect
from websockets.exceptions import InvalidStatus

from regfleet.demo.broker import free_port
from regfleet.errors import InputError
from regfleet.gateways.ocpp.adapter import OcppAdapter
from tests.support.ocpp_charger import CARD, VERSIONS, ocpp_charger
from tests.support.peer import eventually

each_version = pytest.mark.parametrize("version", VERSIONS)


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def central(tmp_path, port):
    """Runs a scenario, which gets the one charger, against a fresh central system."""

    def run(scenario, listen="", more="", device="", password="secret"):
        (tmp_path / "password").write_text(f"{password}\n")
        (tmp_path / "g.toml").write_text(f"""
            name = "g"
            listen = {{ host = "127.0.0.1", port = {port} {listen} }}
            {more}
            [[devices]]
            id = "cp"
            password_file = "password"
            max_amps = 16
            phases = 3
            safe_kw = 7
            meter_interval_s = 1
            {device}
        """)
        adapter = OcppAdapter(tmp_path / "g.toml")

        async def inside():
            async with adapter.open():
                await scenario(adapter.endpoints[0])

        asyncio.run(inside())

    return run


async def until(check):
    return await asyncio.to_thread(eventually, check)


@each_version
def test_a_stay_outlasts_a_stray_status_and_a_restart(central, port, version):
    async def first(endpoint):
        await until(lambda: endpoint.read().plugged is False)
        await endpoint.command(6.9)
        charger.do("plug")
        await until(lambda: endpoint.read().power_kw == pytest.approx(6.9))  # the safe default
        charger.do("waver")
        await until(lambda: charger.events("wavered") and endpoint.read().plugged)
        await endpoint.command(4.14)

    async def second(endpoint):
        await until(lambda: endpoint.read().power_kw == pytest.approx(4.14))
        await endpoint.command(11.04)
        await until(lambda: charger.amps == 16)
        charger.do("unplug")
        await until(lambda: endpoint.read().plugged is False)

    with ocpp_charger(version, port, "cp", "secret") as charger:
        started = time.time()
        central(first)
        central(second)
    assert len(charger.events("ChangeConfiguration", "SetVariables")) == 2  # none the second time
    assert len(charger.profiles("TxProfile")) == 2
    for profile in charger.profiles("TxProfile"):
        schedule = profile["chargingSchedule"]
        schedule = schedule if version == "ocpp1.6" else schedule[0]
        ends = datetime.fromisoformat(schedule["startSchedule"]).timestamp() + schedule["duration"]
        assert started + 59 <= ends <= time.time() + 60


@pytest.mark.parametrize(("identity", "password"), [("cp", "wrong"), ("cp", None), ("x", "secret")])
def test_a_station_without_its_password_is_refused(central, port, identity, password):
    async def scenario(endpoint):
        assert (await until(lambda: charger.events("refused")))[0]["code"] == 401
        assert endpoint.read().fault == "the station is not connected"

    with ocpp_charger("ocpp1.6", port, identity, password) as charger:
        central(scenario)


@pytest.mark.parametrize(
    ("version", "listed", "status"),
    [("ocpp1.6", CARD.lower(), "Accepted"), *((v, "other", "Invalid") for v in VERSIONS)],
)
def test_only_listed_cards_charge_and_tls_carries_it(
    central, tmp_path, port, version, listed, status
):
    command = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
        " -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    )
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    (tmp_path / "cards").write_text(f"first\n{listed}\n")

    async def scenario(_endpoint):
        charger.do("plug")
        assert (await until(lambda: charger.events("card")))[0]["status"] == status

    with ocpp_charger(
        version, port, "cp", "secret", (tmp_path / "cert.pem").read_text()
    ) as charger:
        central(
            scenario, ', cert_file = "cert.pem", key_file = "key.pem"', 'id_tags_file = "cards"'
        )


@pytest.mark.parametrize(("version", "keyed"), [*((v, True) for v in VERSIONS), ("ocpp1.6", False)])
def test_a_card_is_passed_on_only_as_a_keyed_hash(central, tmp_path, port, capfd, version, keyed):
    key = b"sixteen or more characters"
    (tmp_path / "key").write_bytes(key)
    hashed = hmac.digest(key, CARD.lower().encode(), "sha256")[:12].hex()

    async def scenario(endpoint):
        charger.do("plug")
        await until(lambda: endpoint.read().plugged)
        assert endpoint.read().driver == (hashed if keyed else None)

    with ocpp_charger(version, port, "cp", "secret") as charger, capture_logs() as logs:
        central(scenario, more='driver_key_file = "key"' * keyed)
    assert CARD.lower() not in f"{logs}{capfd.readouterr()}".lower()
    assert str(logs).count("driver_key_file") == (not keyed)


def test_a_key_that_would_not_hide_a_card_is_refused(central, monkeypatch):
    with pytest.raises(InputError, match="driver_key_env names is not set"):
        central(None, more='driver_key_env = "TEST_DRIVER_KEY"')
    monkeypatch.setenv("TEST_DRIVER_KEY", "1234")
    with pytest.raises(InputError, match="16 characters"):
        central(None, more='driver_key_env = "TEST_DRIVER_KEY"')


async def negotiated(port, offered, password=b"secret"):
    login = {"Authorization": "Basic " + base64.b64encode(b"cp:" + password).decode()}
    url = f"ws://127.0.0.1:{port}/cp"
    try:
        async with connect(url, subprotocols=offered, additional_headers=login) as socket:
            return socket.subprotocol
    except InvalidStatus as error:
        return error.response.status_code


@pytest.mark.parametrize(
    ("offered", "device", "outcome"),
    [
        (["ocpp1.6", "ocpp2.0.1", "ocpp2.1"], "", "ocpp2.0.1"),
        (["ocpp1.6", "ocpp2.0.1"], 'protocol = "1.6"', "ocpp1.6"),
        (["ocpp2.1"], "", "ocpp2.1"),
        (None, "", None),
        (["ocpp1.6"], 'protocol = "2.1"', 400),
        (["ocpp1.5"], "", 400),
    ],
)
def test_the_version_is_agreed_at_the_handshake(central, port, offered, device, outcome):
    async def scenario(_endpoint):
        assert await negotiated(port, offered) == outcome

    central(scenario, device=device)


def test_a_key_in_hex_is_expected_as_bytes(central, port):
    async def scenario(_endpoint):
        assert await negotiated(port, ["ocpp1.6"], b"\x00\xa1\xff") == "ocpp1.6"
        assert await negotiated(port, ["ocpp1.6"], b"00a1ff") == 401

    central(scenario, device='password_encoding = "hex"', password="00a1ff")
    with pytest.raises(InputError, match="not in hex") as error:
        central(None, device='password_encoding = "hex"', password="hunter2")
    assert "hunter2" not in str(error.value)
