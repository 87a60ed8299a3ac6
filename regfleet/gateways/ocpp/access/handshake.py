"""Who is connecting, whether they may, and in which version of OCPP."""

import base64
import hmac
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from websockets.http11 import Request

from regfleet.errors import InputError
from regfleet.gateways.ocpp.settings import ChargerSettings, Version
from regfleet.gateways.ocpp.stations.station import Station
from regfleet.gateways.settings import beside, read_password
from regfleet.readers.tables.text import listed


class Login(NamedTuple):
    """How a station proves who it is. With neither, it need not."""

    password: bytes | None  # as it is on the wire
    certificate_name: str | None

    def __repr__(self) -> str:
        return "Login()"


def login_of(device: ChargerSettings, folder: Path) -> Login:
    return Login(_password_of(device, folder), device.certificate_name)


def _password_of(device: ChargerSettings, folder: Path) -> bytes | None:
    password = read_password(beside(folder, device.password_file), device.password_env)
    if password is None:
        return None
    if device.password_encoding == "text":
        return password.encode(errors="surrogateescape")
    try:
        return bytes.fromhex(password)
    except ValueError:
        raise InputError("the password is not in hex, as password_encoding says") from None


def identity_of(request: Request) -> str:
    return unquote(request.path.partition("?")[0].rstrip("/").rpartition("/")[2])


def objection(
    login: Login, request: Request, certificate: dict[str, Any] | None, organization: str | None
) -> str | None:
    """Why a caller is not the station that it names. TLS has verified any `certificate`."""
    if login.password is not None and not _has_password(login.password, request):
        return "wrong or missing password"
    if login.certificate_name is None:
        return None
    if not certificate:
        return "it showed no certificate"
    subject = [pair for names in certificate["subject"] for pair in names]
    for field, wanted in (
        ("commonName", login.certificate_name),
        ("organizationName", organization),
    ):
        given = [value for name, value in subject if name == field]
        if wanted and given != [wanted]:
            return f"the {field} of its certificate is {listed(given, 2) or 'missing'}"
    return None


def _has_password(password: bytes, request: Request) -> bool:
    """HTTP Basic, with the station's identity as the user name."""
    scheme, _, token = "".join(request.headers.get_all("Authorization")).partition(" ")
    try:
        given = base64.b64decode(token)
    except ValueError:
        return False
    wanted = f"{identity_of(request)}:".encode() + password
    return scheme.lower() == "basic" and hmac.compare_digest(given, wanted)


def choose_version(station: Station, offered: Sequence[str]) -> Version | None:
    """Of the subprotocols offered. The young 2.1 comes first only where it is needed."""
    if not offered:
        return station.protocol or "1.6"
    versions: list[Version] = ["2.0.1", "1.6"]
    versions.insert(0 if station.two_way else 2, "2.1")
    names = [name.lower() for name in offered]
    return next(
        (v for v in versions if f"ocpp{v}" in names and station.protocol in (None, v)), None
    )
