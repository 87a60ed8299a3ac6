"""One station's connection: it answers the station, sets it up, and asks for what goes unsaid."""

import asyncio
import contextlib
import math
import time
from collections.abc import Awaitable
from dataclasses import dataclass

from regfleet.backoff import backoff_s
from regfleet.gateways.adapter import DeviceError, in_background
from regfleet.gateways.ocpp.access.cards import Cards
from regfleet.gateways.ocpp.settings import Version
from regfleet.gateways.ocpp.stations.connector import Connector, Status
from regfleet.gateways.ocpp.stations.meter import LONGEST_INTERVAL_S
from regfleet.gateways.ocpp.stations.station import Station
from regfleet.gateways.ocpp.versions import survey
from regfleet.gateways.ocpp.versions.dialect import HEARTBEAT_S, Dialect, Key
from regfleet.gateways.ocpp.versions.v16 import Dialect16
from regfleet.gateways.ocpp.versions.v21 import Dialect21
from regfleet.gateways.ocpp.versions.v201 import Dialect201
from regfleet.gateways.ocpp.wire.line import Socket
from regfleet.gateways.ocpp.wire.rpc import Rpc

DIALECTS: dict[Version, type[Dialect]] = {"1.6": Dialect16, "2.0.1": Dialect201, "2.1": Dialect21}
BOOT_S = 3.0  # a station that merely reconnects sends no boot notification
SILENT_S = 2.5 * HEARTBEAT_S  # some never answer a ping, so only silence means that one has gone
_PROBE_S = 1.5 * HEARTBEAT_S  # of silence, before it is asked for a sign of life
_TICK_S = 0.5
_AGAIN_S = 30.0  # before a status, a start or a sign of life is asked for again


@dataclass
class _Asked:
    """When we last asked each thing of a connector."""

    status: float = -math.inf
    start: float = -math.inf
    meter: float = -math.inf
    unanswered: int = 0  # requests in a row for meter values


class Connection:
    def __init__(self, station: Station, socket: Socket, version: Version, cards: Cards) -> None:
        self._station, self._socket = station, socket
        self._rpc = Rpc(socket, station.identity, station.stir)
        self.dialect = DIALECTS[version](station, self._rpc, cards)
        self.surveyed = asyncio.Event()  # we know what profiles it takes, or have given up
        self._probed = -math.inf

    async def run(self) -> None:
        """Until the socket raises."""
        try:
            async with in_background([self._tend()]):
                await self._rpc.serve(self.dialect.handlers())
        finally:
            self.surveyed.set()

    async def close(self) -> None:
        await self._socket.close()

    def stir(self) -> None:
        """The station's connectors may have changed."""
        self._rpc.called.set()

    @property
    def _setup(self) -> tuple[object, ...]:
        """When this changes, the station is set up again."""
        return self._station.boots, set(self._station.connectors.values())

    async def _tend(self) -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._rpc.called.wait(), BOOT_S)
        while True:
            setup = self._setup
            interval_s = await self._prepare()
            asked = {connector: _Asked() for connector in self._station.connectors.values()}
            while self._setup == setup:
                for connector, last in asked.items():
                    await self._watch_status(connector, last)
                    await self._watch_meter(connector, last, interval_s)
                await self._watch_silence()
                while self._setup == setup and (calm_s := self._calm_s(asked)) > 0:
                    await self._await_call(calm_s)
                await asyncio.sleep(_TICK_S)

    def _calm_s(self, asked: dict[Connector, _Asked]) -> float:
        """For how long there will be nothing to ask, unless the station calls."""
        now = time.time()
        calm_s = _PROBE_S - abs(now - self._rpc.heard)
        for connector, last in asked.items():
            settings, plugged = connector.settings, connector.plugged(now)
            started = connector.status is Status.CHARGING and math.isinf(last.start)
            unsure = plugged is None or connector.doubted or last.unanswered
            if unsure or (settings.remote_start and not started):
                return 0.0
            if plugged:
                quiet_s = abs(now - connector.meter.heard)
                calm_s = min(calm_s, settings.meter_interval_s + _TICK_S - quiet_s)
        return calm_s

    async def _await_call(self, wait_s: float) -> None:
        self._rpc.called.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(wait_s):
                await self._rpc.called.wait()

    async def _prepare(self) -> float:
        """Returns the interval at which the station sends meter values unasked."""
        connectors = self._station.connectors.values()
        chargers = [connector.settings for connector in connectors]
        wanted_s = min(charger.meter_interval_s for charger in chargers)
        interval_s = math.nan
        await self._attempt(survey.learn_profile_rules(self.dialect), "survey_failed")
        self.surveyed.set()
        try:
            interval_s = await survey.set_interval(self.dialect, wanted_s)
            await survey.set_measurands(self.dialect, chargers)
        except DeviceError as error:
            self._rpc.complain("meter_setup_failed", cause=str(error))
        interval_s = min(interval_s, LONGEST_INTERVAL_S) if interval_s > 0 else wanted_s
        for connector in connectors:
            connector.meter.interval_s = max(interval_s, connector.settings.meter_interval_s)
        return interval_s

    async def _watch_status(self, connector: Connector, last: _Asked) -> None:
        now = time.time()
        unknown = connector.plugged(now) is None or math.isinf(last.status)
        if connector.doubted or (unknown and abs(now - last.status) >= _AGAIN_S):
            connector.doubted, last.status = False, now
            await self._attempt(self.dialect.ask_status(connector))
        if connector.status is Status.CHARGING:
            last.start = -math.inf
        elif connector.startable and abs(now - last.start) >= _AGAIN_S:
            last.start = now
            await self._attempt(self.dialect.remote_start(connector), "remote_start_failed")

    async def _watch_meter(self, connector: Connector, last: _Asked, unasked_s: float) -> None:
        """Poll a quiet meter, ever less often while that brings nothing."""
        now, meter, wanted_s = time.time(), connector.meter, connector.settings.meter_interval_s
        if last.unanswered and meter.heard >= last.meter:
            prompt = meter.heard - last.meter <= wanted_s
            meter.interval_s = (
                wanted_s if prompt and last.unanswered == 1 else max(unasked_s, wanted_s)
            )
            last.unanswered = 0
        idle = connector.plugged(now) is False or connector.paused
        wait_s = backoff_s(1 + min(last.unanswered, 6), wanted_s, LONGEST_INTERVAL_S)
        if idle or now - meter.heard < wanted_s + 2 * _TICK_S or abs(now - last.meter) < wait_s:
            return
        last.meter, last.unanswered = now, last.unanswered + 1
        if not await self._attempt(self.dialect.ask_meter(connector)):
            last.unanswered += 1

    async def _watch_silence(self) -> None:
        now = time.time()
        silent_s = now - self._rpc.heard
        if silent_s > _PROBE_S and abs(now - self._probed) >= _AGAIN_S:
            self._probed = now
            await self._attempt(self.dialect.get(Key.INTERVAL))  # every station must answer this
            if time.time() - self._rpc.heard > SILENT_S:
                self._rpc.complain("station_silent")
                await self.close()

    async def _attempt(self, request: Awaitable[object], event: str | None = None) -> bool:
        """Without an event to log, it is an optional feature that the station may lack."""
        try:
            await request
        except DeviceError as error:
            if event:
                self._rpc.complain(event, cause=str(error))
            return False
        return True
