"""Cipher suites, failed handshakes and chargers' certificates, over real sockets."""

import asyncio
import ssl
import subprocess

import pytest
from structlog.testing import capture_logs
from websockets.exceptions import InvalidStatus, WebSocketException
from websockets.sync.client import connect

from regfleet.demo.broker import free_port
from regfleet.errors import InputError
from regfleet.gateways.ocpp.adapter import OcppAdapter
from tests.support.peer import eventually

ELLIPTIC = "ec -pkeyopt ec_paramgen_curve:P-256"
SETTINGS = """
    name = "g"
    defaults = {{ max_amps = 16 }}
    devices = [
        {{ id = "one", certificate_name = "SN-1" }},
        {{ id = "two", certificate_name = "SN-12" }},
        {{ id = "open", no_password = true }},
    ]
    [listen]
    host = "127.0.0.1"
    port = {port}
    cert_file = "rsa.crt"
    key_file = "rsa.key"
    second_cert_file = "ec.crt"
    second_key_file = "ec.key"
    client_ca_file = "ca.crt"
    client_organization = "Fleet"
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE"
    server = f"{signed} -addext subjectAltName=IP:127.0.0.1"
    for name, key, subject, more in (
        ("ca", ELLIPTIC, "/CN=ca", "-addext keyUsage=keyCertSign"),
        ("rsa", "rsa:2048", "/CN=gateway", server),
        ("ec", ELLIPTIC, "/CN=gateway", server),
        ("two", ELLIPTIC, "/O=Fleet/CN=SN-12", signed),
        ("foreign", ELLIPTIC, "/O=Other/CN=SN-12", signed),
        ("homemade", ELLIPTIC, "/O=Fleet/CN=SN-12", ""),
    ):
        command = f"openssl req -x509 -nodes -newkey {key} -subj {subject} {more}"
        command += f" -keyout {name}.key -out {name}.crt"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return folder


@pytest.fixture
def calls(folder):
    """Calls twice. Gives the suite of an answered call or the HTTP status, and the warnings."""

    def run(identity, *, own=None, suites=None, trusts="ca", scheme="wss"):
        (folder / "g.toml").write_text(SETTINGS.format(port=(port := free_port())))
        context = ssl.create_default_context(cafile=folder / f"{trusts}.crt")
        if own:
            context.load_cert_chain(folder / f"{own}.crt", folder / f"{own}.key")
        if suites:
            context.maximum_version = ssl.TLSVersion.TLSv1_2
            context.set_ciphers(suites)

        def call():
            url, tls = (
                f"{scheme}://127.0.0.1:{port}/{identity}",
                context if scheme == "wss" else None,
            )
            try:
                with connect(url, ssl=tls, subprotocols=["ocpp1.6"], proxy=None) as socket:
                    socket.send('[2, "1", "Heartbeat", {}]')
                    assert "currentTime" in socket.recv()
                    return socket.socket.cipher()[0]
            except InvalidStatus as error:
                return error.response.status_code
            except (OSError, WebSocketException):
                eventually(warnings)
                return None

        def warnings():
            return [(x["event"], x["cause"]) for x in lines if x["log_level"] == "warning"]

        async def inside():
            async with OcppAdapter(folder / "g.toml").open():
                await asyncio.to_thread(call)
                return await asyncio.to_thread(call)

        with capture_logs() as lines:
            return asyncio.run(inside()), warnings()

    return run


@pytest.mark.parametrize(
    "suites",
    [
        "AES128-GCM-SHA256",
        "AES256-GCM-SHA384",
        "ECDHE-ECDSA-AES128-GCM-SHA256",
        "ECDHE-ECDSA-AES256-GCM-SHA384",
        "AES256-GCM-SHA384:ECDHE-RSA-AES128-GCM-SHA256",
    ],
)
def test_each_mandatory_suite_works_and_forward_secrecy_wins(calls, suites):
    assert calls("open", suites=suites) == (suites.split(":")[-1], [])


@pytest.mark.parametrize("suites", [None, "AES128-GCM-SHA256"])
def test_a_charger_logs_in_with_its_certificate(calls, suites):
    suite, warnings = calls("two", own="two", suites=suites)
    assert (type(suite), warnings) == (str, [])


@pytest.mark.parametrize(
    ("identity", "own", "cause"),
    [
        ("one", "two", "the commonName of its certificate is 'SN-12'"),
        ("two", "foreign", "the organizationName of its certificate is 'Other'"),
        ("two", None, "it showed no certificate"),
        ("three", "two", "not in the settings"),
    ],
)
def test_a_certificate_admits_only_its_own_charger(calls, identity, own, cause):
    assert calls(identity, own=own) == (401, [("station_refused", cause)])


@pytest.mark.parametrize(
    ("charger", "cause"),
    [
        ({"own": "homemade"}, "its certificate is not trusted"),
        ({"trusts": "homemade"}, "install its authority"),
        ({"suites": "AES128-SHA"}, "no cipher suite in common"),
        ({"scheme": "ws"}, "must start with wss://"),
    ],
)
def test_a_failed_handshake_is_logged_once_with_its_cause(calls, charger, cause):
    answer, [(event, logged)] = calls("two", **charger)
    assert (answer, event) == (None, "tls_handshake_failed")
    assert cause in logged


def test_a_certificates_name_needs_an_authority(folder):
    (folder / "g.toml").write_text(SETTINGS.format(port=1).partition("client_ca_file")[0])
    with pytest.raises(InputError, match=r"needs listen\.client_ca_file"):
        OcppAdapter(folder / "g.toml")
