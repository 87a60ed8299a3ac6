"""The central system: it listens, checks who connects, and gives each station a connection."""

import asyncio
import contextlib
import logging
import ssl
from collections.abc import AsyncIterator, Sequence
from http import HTTPStatus
from pathlib import Path

import structlog
from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed, NegotiationError
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from regfleet.errors import InputError
from regfleet.gateways.adapter import resting_kw
from regfleet.gateways.ocpp.access.cards import Cards
from regfleet.gateways.ocpp.access.handshake import (
    choose_version,
    identity_of,
    logs_in,
    password_of,
)
from regfleet.gateways.ocpp.charger import Charger
from regfleet.gateways.ocpp.connection import Connection
from regfleet.gateways.ocpp.limiting.budget import Accounts
from regfleet.gateways.ocpp.proxies import Proxies
from regfleet.gateways.ocpp.settings import (
    STORED_WRITES_PER_DAY,
    ChargerSettings,
    OcppSettings,
    Version,
)
from regfleet.gateways.ocpp.stations.connector import Connector
from regfleet.gateways.ocpp.stations.station import Station
from regfleet.gateways.ocpp.wire.line import Socket
from regfleet.gateways.running.state import State, state_folder
from regfleet.gateways.settings import beside, read_settings
from regfleet.readers.tables.text import quoted

CLOSE_S = 2.0

log = structlog.get_logger()

# The library logs whole messages and headers, which hold card numbers and passwords.
QUIET = logging.Logger("regfleet.ocpp.wire", logging.CRITICAL + 1)


class OcppAdapter:
    def __init__(self, path: Path, *, shadow: bool = False, state: State | None = None) -> None:
        self.settings = settings = read_settings(path, OcppSettings, ChargerSettings)
        self.endpoints: list[Charger] = []
        self._stations: dict[str, Station] = {}
        self._connections: dict[Station, Connection] = {}
        self._serving: dict[Station, asyncio.Task[None]] = {}
        self._folder = path.parent
        self._cards = Cards(settings, self._folder)
        self._proxies = Proxies(settings, path, self._cards, shadow=shadow)
        self._accounts = Accounts(state or State(state_folder(settings, path), settings.name))
        resting = resting_kw(settings, [True] * len(settings.devices))
        for device, power_kw in zip(settings.devices, resting, strict=True):
            try:
                station = self._station_of(device)
            except InputError as error:
                raise InputError(f"{path}: device {device.id!r}: {error}") from None
            self.endpoints.append(
                Charger(device, station, self._connections, power_kw, self._accounts)
            )
        self._tls = self._tls_context()

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        async with self._proxies.open(), self._listen():
            yield

    @contextlib.asynccontextmanager
    async def _listen(self) -> AsyncIterator[None]:
        host, port = self.settings.listen.host, self.settings.listen.port
        try:
            server = await serve(
                self._accept,
                host,
                port,
                ssl=self._tls,
                select_subprotocol=self._select_subprotocol,
                process_request=self._check_login,
                ping_timeout=None,  # some never answer one
                close_timeout=CLOSE_S,
                server_header=None,
                logger=QUIET,
            )
        except (OSError, UnicodeError) as error:
            raise InputError(f"cannot listen on {host}:{port}: {error}") from None
        log.info("listening", host=host, port=port, tls=self._tls is not None)
        if not self._cards.keyed:
            log.info("each charger stands for its driver", setting="driver_key_file")
        for device in self.settings.devices:
            if (writes := device.max_writes_per_day) and writes < STORED_WRITES_PER_DAY:
                log.warning("cannot_regulate", device=device.id, max_writes_per_day=writes)
        async with server:
            yield

    async def converse(self, identity: str, version: Version, socket: Socket) -> None:
        """Serve a station that has logged in, until it leaves or connects again."""
        station = self._stations[identity]
        if earlier := self._serving.get(station):  # it came back before we saw that it had gone
            earlier.cancel()
        station.lose_touch()
        connection = self._connections[station] = Connection(station, socket, version, self._cards)
        serving = self._serving[station] = asyncio.create_task(_run(identity, connection))
        log.info("station_connected", station=identity, protocol=f"ocpp{version}")
        try:
            await asyncio.wait([serving])
        finally:
            serving.cancel()
            if self._connections.get(station) is connection:
                del self._connections[station], self._serving[station]
                station.stir()

    async def _accept(self, websocket: ServerConnection) -> None:
        station = self._station_at(websocket)
        version = choose_version(station, [websocket.subprotocol] if websocket.subprotocol else [])
        assert version  # or the handshake would have failed
        if station.proxy is None:
            await self.converse(station.identity, version, websocket)
        else:
            async with station.proxy.attach(websocket, f"ocpp{version}") as shared:
                await self.converse(station.identity, version, shared)

    def _station_of(self, device: ChargerSettings) -> Station:
        password, identity = password_of(device, self._folder), device.identity
        station = self._stations.setdefault(identity, Station(identity, password))
        station.protocol = station.protocol or device.protocol
        if password != station.password:
            raise InputError(f"station {identity!r} already has another password")
        if device.protocol not in (None, station.protocol):
            raise InputError(f"station {identity!r} already has another protocol")
        if device.connector in station.connectors:
            raise InputError(f"connector {device.connector} of {identity!r} is taken")
        self._proxies.add(station, device)
        station.connectors[device.connector] = Connector(device)
        return station

    def _station_at(self, websocket: ServerConnection) -> Station:
        assert websocket.request  # and its login has been checked
        return self._stations[identity_of(websocket.request)]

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
        identity = identity_of(request)
        station = self._stations.get(identity)
        if station and logs_in(station, request):
            return None
        cause = "wrong or missing password" if station else "not in the settings"
        log.warning("station_refused", station=quoted(identity), cause=cause)
        response = websocket.respond(HTTPStatus.UNAUTHORIZED, "Unauthorized\n")
        response.headers["WWW-Authenticate"] = 'Basic realm="ocpp"'
        return response

    def _select_subprotocol(
        self, websocket: ServerConnection, offered: Sequence[Subprotocol]
    ) -> Subprotocol | None:
        station = self._station_at(websocket)
        if (version := choose_version(station, offered)) is None:
            cause = f"it offers only {quoted(', '.join(offered))}"
            log.warning("station_refused", station=station.identity, cause=cause)
            raise NegotiationError("no version of OCPP in common")
        return next((name for name in offered if name.lower() == f"ocpp{version}"), None)


async def _run(identity: str, connection: Connection) -> None:
    try:
        await connection.run()
    except ConnectionClosed:
        log.info("station_disconnected", station=identity)
    except Exception as error:  # its text may quote a message
        log.warning("station_dropped", station=identity, cause=type(error).__name__)
