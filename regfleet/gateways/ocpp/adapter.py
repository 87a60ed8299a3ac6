"""The central system: it listens, checks who connects, and gives each station a connection."""

import asyncio
import contextlib
import functools
import logging
import time
from collections.abc import AsyncIterator, Sequence
from http import HTTPStatus
from pathlib import Path
from typing import Any

import structlog
from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed, NegotiationError
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from regfleet.errors import InputError
from regfleet.gateways.adapter import resting_kw
from regfleet.gateways.enrolment import Adopt, Enrolling, Enrolment, Roll
from regfleet.gateways.ocpp.access.cards import Cards
from regfleet.gateways.ocpp.access.handshake import (
    choose_version,
    identity_of,
    objection,
)
from regfleet.gateways.ocpp.access.refusals import Refusals
from regfleet.gateways.ocpp.access.tls import CLOSE_S, SecuredConnection, tls_context
from regfleet.gateways.ocpp.charger import Charger
from regfleet.gateways.ocpp.connection import Connection
from regfleet.gateways.ocpp.limiting.budget import Accounts
from regfleet.gateways.ocpp.proxies import Proxies
from regfleet.gateways.ocpp.removal import clear_removed
from regfleet.gateways.ocpp.roster import Roster
from regfleet.gateways.ocpp.settings import (
    STORED_WRITES_PER_DAY,
    ChargerSettings,
    OcppSettings,
    Version,
)
from regfleet.gateways.ocpp.stations.station import Station
from regfleet.gateways.ocpp.wire.line import Socket
from regfleet.gateways.running.state import State, state_folder
from regfleet.readers.tables.text import quoted

log = structlog.get_logger()

# The library logs whole messages and headers, which hold card numbers and passwords.
QUIET = logging.Logger("regfleet.ocpp.wire", logging.CRITICAL + 1)


class OcppAdapter(Enrolling[OcppSettings, Charger]):
    def __init__(self, path: Path, *, shadow: bool = False, state: State | None = None) -> None:
        super().__init__(path, OcppSettings, ChargerSettings)
        settings = self._read()
        self._roster, self._refusals = Roster(), Refusals()
        self._shadow = shadow
        self._uncleared: str | None = None  # at the last reload
        self._connections: dict[Station, Connection] = {}
        self._serving: dict[Station, asyncio.Task[None]] = {}
        self._cards = Cards(settings, path.parent)
        self._proxies = Proxies(settings, path, self._cards, shadow=shadow)
        self._accounts = Accounts(state or State(state_folder(settings, path), settings.name))
        self._enrolment(settings).adopt()
        self._place, self._tls = settings.listen, tls_context(settings.listen, path.parent)

    def faults(self, now: float) -> dict[str, str]:
        faults = {"callers": self._refusals.fault(now), "removed": self._uncleared}
        return {subject: fault for subject, fault in faults.items() if fault}

    async def dismiss(self, settings: OcppSettings) -> None:
        if not self._shadow:
            self._uncleared = await clear_removed(self.endpoints, self.settings, settings)

    async def reread(self) -> Enrolment:
        settings = await asyncio.to_thread(self._read)
        enrolment = self._enrolment(settings)
        if any(device.upstream for device in settings.devices):
            await self._proxies.open_store()
        return enrolment

    def _plan(self, settings: OcppSettings, roll: Roll[Charger]) -> Adopt:
        roster, cards = Roster(self._roster), self._cards.read()
        for device in settings.devices:
            try:
                roster.add(device, self._path.parent, self._proxies)
            except InputError as error:
                raise self._fault_of(device, error) from None
        resting = resting_kw(settings, [True] * len(settings.devices))
        for device, power_kw in zip(settings.devices, resting, strict=True):
            station = roster.stations[device.identity]
            charger = Charger(device, station, self._connections, power_kw, self._accounts)
            roll.enter(device.id, (device, station), charger)

        def adopt() -> None:
            self._roster, self._cards.accepted = roster, cards
            for identity, station in roster.stations.items():
                self._refusals.forget(identity)
                station.connectors = {}
            for charger, power_kw in zip(roll.values(), resting, strict=True):
                charger.join(power_kw)
            self._proxies.serve(roster.addresses)
            for station, connection in self._connections.items():
                connection.stir()
                if not self._enrolled(station):
                    self._serving[station].cancel()

        return adopt

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        async with self._proxies.open(), self._listen():
            yield

    @contextlib.asynccontextmanager
    async def _listen(self) -> AsyncIterator[None]:
        host, port = self._place.host, self._place.port
        secured: Any = (
            functools.partial(SecuredConnection, tls=self._tls, failed=self._tls_failed)
            if self._tls
            else None
        )
        try:
            server = await serve(
                self._accept,
                host,
                port,
                create_connection=secured,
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
        station = self._roster.stations[identity]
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
        assert websocket.request
        if self._objection(websocket, websocket.request):  # after a reload during its handshake
            return
        station = self._station_at(websocket)
        version = choose_version(station, [websocket.subprotocol] if websocket.subprotocol else [])
        assert version  # or the handshake would have failed
        if station.proxy is None:
            await self.converse(station.identity, version, websocket)
        else:
            async with station.proxy.attach(websocket, f"ocpp{version}") as shared:
                if self._enrolled(station):
                    await self.converse(station.identity, version, shared)

    def _enrolled(self, station: Station) -> bool:
        return self._roster.stations.get(station.identity) is station

    def _station_at(self, websocket: ServerConnection) -> Station:
        assert websocket.request  # and its login has been checked
        return self._roster.stations[identity_of(websocket.request)]

    def _tls_failed(self, host: str, cause: str) -> None:
        self._refusals.warn(time.time(), "tls_handshake_failed", host=host, cause=cause)

    def _refused(self, identity: str, cause: str) -> None:
        self._refusals.warn(time.time(), "station_refused", station=quoted(identity), cause=cause)

    def _objection(self, websocket: ServerConnection, request: Request) -> str | None:
        if (login := self._roster.logins.get(identity_of(request))) is None:
            return "not in the settings"
        certificate = websocket.transport.get_extra_info("peercert")
        return objection(login, request, certificate, self._place.client_organization)

    def _check_login(self, websocket: ServerConnection, request: Request) -> Response | None:
        if not (cause := self._objection(websocket, request)):
            return None
        if "Upgrade" in request.headers:  # a browser or a health check is no charger
            self._refused(identity := identity_of(request), cause)
            if identity not in self._roster.stations:
                self._refusals.note_stranger(time.time(), identity)
        response = websocket.respond(HTTPStatus.UNAUTHORIZED, "Unauthorized\n")
        response.headers["WWW-Authenticate"] = 'Basic realm="ocpp"'
        return response

    def _select_subprotocol(
        self, websocket: ServerConnection, offered: Sequence[Subprotocol]
    ) -> Subprotocol | None:
        station = self._station_at(websocket)
        if (version := choose_version(station, offered)) is None:
            self._refused(station.identity, f"it offers only {quoted(', '.join(offered))}")
            raise NegotiationError("no version of OCPP in common")
        return next((name for name in offered if name.lower() == f"ocpp{version}"), None)


async def _run(identity: str, connection: Connection) -> None:
    try:
        await connection.run()
    except ConnectionClosed:
        log.info("station_disconnected", station=identity)
    except Exception as error:  # its text may quote a message
        log.warning("station_dropped", station=identity, cause=type(error).__name__)
