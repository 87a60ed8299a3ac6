"""Logging in to billing."""

import base64
import ssl
import subprocess

import pytest

from regfleet.errors import InputError
from regfleet.gateways.ocpp.proxy.address import Address
from tests.gateways.ocpp.proxy.rig import scenario, until


def basic(login):
    return "Basic " + base64.b64encode(login).decode()


@pytest.mark.parametrize(
    ("url", "given", "login"),
    [
        ("wss://billing.invalid/ocpp/CP%201", None, b"CP 1:chargers"),
        ("ws://127.0.0.1/cp?v=1", None, b"cp:chargers"),
        ("ws://billing.invalid/cp", None, None),
        ("ws://billing.invalid/cp", "given", b"cp:given"),
    ],
)
def test_the_chargers_password_is_passed_on_only_in_private(url, given, login):
    headers = Address(url, lambda: given, b"chargers", allow_unencrypted=True).headers()
    assert headers.get("Authorization") == (login and basic(login))


@pytest.mark.parametrize("url", ["wss://cp:secret@host/cp", "https://host/secret", "ws://[secret"])
def test_a_bad_url_is_refused_without_being_quoted(url):
    with pytest.raises(InputError, match="upstream must") as refusal:
        Address(url)
    assert "secret" not in str(refusal.value)


@scenario
async def test_tls_needs_a_trusted_certificate(rig, tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    command = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
        f" -addext subjectAltName=IP:127.0.0.1 -keyout {key} -out {cert}"
    )
    subprocess.run(command.split(), check=True, capture_output=True)  # noqa: ASYNC221
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(cert, key)
    url = f"wss://127.0.0.1:{rig.port}/cp"
    async with rig.billing_up(ssl=context):
        async with rig.gateway(address=Address(url)):
            assert "not trusted" in await until(lambda: rig.trouble)
        async with rig.gateway(address=Address(url, lambda: "secret", ca_file=str(cert))):
            await rig.delivered()
    assert rig.billing.socket.request.headers["Authorization"] == basic(b"cp:secret")


@pytest.mark.parametrize("status", [401, 307])
@scenario
async def test_a_refusal_or_a_redirect_is_trouble(rig, status):
    def refuse(socket, _request):
        response = socket.respond(status, "")
        response.headers["Location"] = "/elsewhere"
        return response

    async with rig.billing_up(process_request=refuse), rig.gateway():
        assert await until(lambda: rig.trouble) == f"billing is away: it answered HTTP {status}"
