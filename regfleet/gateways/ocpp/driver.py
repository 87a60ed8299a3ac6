"""The central system: it listens, checks who connects, and gives each station a connection."""

import base64
import contextlib
import hmac
import ssl
from collections.abc import AsyncIterator
from http import HTTPStatus
from pathlib import Path
from urllib.parse import unquote

import structlog
from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from regfleet.errors import InputError
from regfleet.gateways.driver import in_background, resting_kw
from regfleet.gateways.ocpp.cards import Cards
from regfleet.gateways.ocpp.charger import Charger
from regfleet.gateways.ocpp.connection import QUIET, Connection, Station
from regfleet.gateways.ocpp.settings import ChargerSettings, OcppSettings
from regfleet.gateways.ocpp.v16 import Connection16
from regfleet.gateways.ocpp.v201 import Connection201
from regfleet.gateways.settings import beside, read_password, read_settings
from regfleet.readers.tables.text import quoted
from regfleet.transport import LOOPBACK

CONNECTIONS: dict[str, type[Connection]] = {"ocpp2.0.1": Connection201, "ocpp1.6": Connection16}
CLOSE_S = 2.0

log = structlog.get_logger()


class OcppDriver:
    def __init__(self, path: Path) -> None:
        self.settings = settings = read_settings(path, OcppSettings, ChargerSettings)
        self.endpoints: list[Charger] = []
        self._stations: dict[str, Station] = {}
        self._folder = path.parent
        resting = resting_kw(settings, [True] * len(settings.devices))
        for device, power_kw in zip(settings.devices, resting, strict=True):
            try:
                self.endpoints.append(Charger(device, self._station_of(device), power_kw))
            except InputError as error:
                raise InputError(f"{path}: device {device.id!r}: {error}") from None
        self._cards = Cards(settings, self._folder)
        self._tls = self._tls_context()

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        host, port = self.settings.listen.host, self.settings.listen.port
        try:
            server = await serve(
                self._serve,
                host,
                port,
                ssl=self._tls,
                subprotocols=[Subprotocol(name) for name in CONNECTIONS],
                process_request=self._check_login,
                close_timeout=CLOSE_S,
                server_header=None,
                logger=QUIET,
            )
        except (OSError, UnicodeError) as error:
            raise InputError(f"cannot listen on {host}:{port}: {error}") from None
        log.info("listening", host=host, port=port, tls=self._tls is not None)
        if self._tls is None and host not in LOOPBACK:
            log.warning("passwords_unencrypted", remedy="set listen.cert_file")
        if not self._cards.keyed:
            log.info("each charger stands for its driver", setting="driver_key_file")
        async with server:
            yield

    def _station_of(self, device: ChargerSettings) -> Station:
        password = read_password(beside(self._folder, device.password_file), device.password_env)
        station = self._stations.setdefault(device.identity, Station(device.identity, password))
        if password != station.password:
            raise InputError(f"station {station.identity!r} already has another password")
        if any(other.connector == device.connector for other in station.chargers):
            raise InputError(f"connector {device.connector} of {station.identity!r} is taken")
        station.chargers.append(device)
        return station

    def _tls_context(self) -> ssl.SSLContext | None:
        listen = self.settings.listen
        cert, key = beside(self._folder, listen.cert_file), beside(self._folder, listen.key_file)
        if not cert:
            return None
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            context.load_cert_chain(cert, key, password="")  # never ask at the terminal
        except OSError as error:
            wanted = "expected a PEM certificate and its own unencrypted key"
            cause = wanted if isinstance(error, ssl.SSLError) else error.strerror
            raise InputError(f"{' and '.join(filter(None, (cert, key)))}: {cause}") from None
        return context

    def _check_login(self, websocket: ServerConnection, request: Request) -> Response | None:
        identity = _identity(request)
        station = self._stations.get(identity)
        if station and _logs_in(station, request):
            return None
        cause = "wrong or missing password" if station else "not in the settings"
        log.warning("station_refused", station=quoted(identity), cause=cause)
        response = websocket.respond(HTTPStatus.UNAUTHORIZED, "Unauthorized\n")
        response.headers["WWW-Authenticate"] = 'Basic realm="ocpp"'
        return response

    async def _serve(self, websocket: ServerConnection) -> None:
        assert websocket.request  # the handshake is over
        station = self._stations[_identity(websocket.request)]
        connection = CONNECTIONS[str(websocket.subprotocol)](station, websocket, self._cards)
        if station.connection:  # it came back before we noticed that it had gone
            station.connection.websocket.transport.abort()
        _attach(station, connection)
        log.info("station_connected", station=station.identity, protocol=websocket.subprotocol)
        try:
            async with in_background([connection.keep_prepared()]):
                await connection.start()
        except ConnectionClosed:
            log.info("station_disconnected", station=station.identity)
        except Exception as error:  # its text may quote a message
            log.warning("station_dropped", station=station.identity, cause=type(error).__name__)
        finally:
            if station.connection is connection:
                _attach(station, None)


def _attach(station: Station, connection: Connection | None) -> None:
    station.connection = connection
    for connector in station.connectors.values():
        connector.lose_touch()


def _identity(request: Request) -> str:
    return unquote(request.path.partition("?")[0].rstrip("/").rpartition("/")[2])


def _logs_in(station: Station, request: Request) -> bool:
    """HTTP Basic, with the station's identity as the user name."""
    if station.password is None:
        return True
    scheme, _, token = "".join(request.headers.get_all("Authorization")).partition(" ")
    try:
        given = base64.b64decode(token)
    except ValueError:
        return False
    wanted = f"{station.identity}:{station.password}".encode(errors="surrogateescape")
    return scheme.lower() == "basic" and hmac.compare_digest(given, wanted)
