"""Who is connecting, whether they may, and in which version of OCPP."""

import base64
import hmac
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

from websockets.http11 import Request

from regfleet.errors import InputError
from regfleet.gateways.ocpp.settings import ChargerSettings, Version
from regfleet.gateways.ocpp.stations.station import Station
from regfleet.gateways.settings import beside, read_password


def password_of(device: ChargerSettings, folder: Path) -> bytes | None:
    """As it is on the wire."""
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


def logs_in(station: Station, request: Request) -> bool:
    """HTTP Basic, with the station's identity as the user name."""
    if station.password is None:
        return True
    scheme, _, token = "".join(request.headers.get_all("Authorization")).partition(" ")
    try:
        given = base64.b64decode(token)
    except ValueError:
        return False
    wanted = f"{station.identity}:".encode() + station.password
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
