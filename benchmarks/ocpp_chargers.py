"""Many OCPP 1.6 chargers in one process, each with a vehicle that draws what it is allowed."""

import asyncio
import base64
import contextlib
import json
import time
import uuid
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import Any

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed

from regfleet.demo.broker import LOOPBACK

METER_S, MAX_AMPS, VOLTS = 5, 32, 230
PASSWORD = "of-the-benchmark"
_CONNECTING = 20  # at once
_START_S = 60.0  # for the server to listen, or to answer
_CONFIGURATION = {
    "ChargingScheduleAllowedChargingRateUnit": "Current",
    "ChargeProfileMaxStackLevel": "8",
    "NumberOfConnectors": "1",
    "MeterValueSampleInterval": str(METER_S),
    "MeterValuesSampledData": "Power.Active.Import,Energy.Active.Import.Register",
}


@dataclass
class Traffic:
    """What the chargers saw, from `began` on."""

    began: float = field(default_factory=time.monotonic)
    frames: int = 0  # both ways
    size_bytes: int = 0
    metered: list[str] = field(default_factory=list)  # a charger for each answered meter value
    limited: list[str] = field(default_factory=list)  # and for each accepted limit
    calls: list[tuple[float, str, str]] = field(default_factory=list)  # when, to whom, the frame

    def count(self, frame: str) -> None:
        self.frames += 1
        self.size_bytes += len(frame)


class Charger:
    socket: ClientConnection

    def __init__(self, identity: str, yard: "Yard") -> None:
        self.identity, self._yard = identity, yard
        self.transaction: int | None = None
        self.limit_amps: int | None = None  # of its transaction
        self._register_wh = 50_000.0
        self._waiting: asyncio.Future[dict[str, Any]] | None = None

    @property
    def power_w(self) -> float:
        return 0.99 * VOLTS * (MAX_AMPS if self.limit_amps is None else self.limit_amps)

    async def connect(self, port: int) -> None:
        """Without compression, whose cost on both sides would flatter the ratio."""
        login = base64.b64encode(f"{self.identity}:{PASSWORD}".encode()).decode()
        while True:
            with contextlib.suppress(ConnectionRefusedError):
                self.socket = await connect(
                    f"ws://{LOOPBACK}:{port}/{self.identity}",
                    subprotocols=["ocpp1.6"],
                    additional_headers={"Authorization": f"Basic {login}"},
                    compression=None,
                    ping_interval=None,
                    open_timeout=None,
                    proxy=None,
                )
                return
            await asyncio.sleep(0.2)

    async def start(self) -> None:
        await self._ask("BootNotification", chargePointVendor="Bench", chargePointModel="1")
        start = {"idTag": self.identity, "meterStart": self._register_wh, "timestamp": _stamp()}
        started = await self._ask("StartTransaction", connectorId=1, **start)
        self.transaction = started["transactionId"]

    async def meter(self) -> None:
        self._register_wh += self.power_w * METER_S / 3600
        samples = [
            {"value": f"{value:.1f}", "context": "Sample.Periodic", "measurand": name, "unit": unit}
            for name, value, unit in (
                ("Power.Active.Import", self.power_w, "W"),
                ("Energy.Active.Import.Register", self._register_wh, "Wh"),
            )
        ]
        values = [{"timestamp": _stamp(), "sampledValue": samples}]
        await self._call(
            "MeterValues", connectorId=1, transactionId=self.transaction, meterValue=values
        )

    async def listen(self) -> None:
        with contextlib.suppress(ConnectionClosed):
            while True:
                frame, traffic = await self.socket.recv(), self._yard.traffic
                traffic.count(frame)
                match json.loads(frame):
                    case [2, id_, action, payload]:
                        traffic.calls.append((time.monotonic(), self.identity, frame))
                        await self._send([3, id_, self._obey(action, payload)])
                        if payload.get("requestedMessage") == "StatusNotification":
                            status = {"errorCode": "NoError", "status": "Charging"}
                            await self._call("StatusNotification", connectorId=1, **status)
                    case [3, id_, _] if id_.startswith("M"):
                        traffic.metered.append(self.identity)
                    case [3, _, payload]:
                        if self._waiting and payload:
                            self._waiting.set_result(payload)
                    case _:
                        raise RuntimeError(f"{self.identity} was sent {frame}")
        if self._yard.connected:
            raise RuntimeError(f"{self.identity} was disconnected")

    def _obey(self, action: str, payload: dict[str, Any]) -> dict[str, Any]:
        if action == "GetConfiguration":
            keys = [
                {"key": k, "readonly": False, "value": _CONFIGURATION[k]}
                for k in payload["key"]
                if k in _CONFIGURATION
            ]
            return {"configurationKey": keys}
        profile = payload.get("csChargingProfiles", {})
        if profile.get("chargingProfilePurpose") == "TxProfile":
            if profile["transactionId"] != self.transaction:
                raise RuntimeError(f"{self.identity} was sent another transaction's profile")
            self.limit_amps = profile["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"]
            self._yard.traffic.limited.append(self.identity)
        return {"status": "Accepted"}

    async def _ask(self, action: str, **payload: Any) -> dict[str, Any]:
        self._waiting = asyncio.get_running_loop().create_future()
        await self._call(action, **payload)
        return await self._waiting

    async def _call(self, action: str, **payload: Any) -> None:
        await self._send([2, action[0] + str(uuid.uuid4())[1:], action, payload])

    async def _send(self, message: list[Any]) -> None:
        frame = json.dumps(message, separators=(",", ":"))
        self._yard.traffic.count(frame)
        await self.socket.send(frame)


class Yard:
    """The meter values are spread evenly over their interval."""

    def __init__(self, count: int) -> None:
        self.chargers = [Charger(f"bay-{number:04}", self) for number in range(count)]
        self.traffic, self.connected = Traffic(), False

    @contextlib.asynccontextmanager
    async def open(self, port: int) -> AsyncIterator[None]:
        """Each charger is connected throughout, or it raises. A transaction outlasts the block."""
        turn, ready = asyncio.Semaphore(_CONNECTING), set[Charger]()

        async def join(charger: Charger) -> None:
            async with turn, asyncio.timeout(_START_S):
                await charger.connect(port)
                group.create_task(charger.listen())
                if charger.transaction is None:
                    await charger.start()
                ready.add(charger)

        async with asyncio.TaskGroup() as group:
            self.connected = True
            metering = group.create_task(self._meter(ready))
            await asyncio.wait([group.create_task(join(charger)) for charger in self.chargers])
            yield
            self.connected = False
            metering.cancel()
            for charger in self.chargers:
                charger.socket.transport.abort()

    async def _meter(self, ready: set[Charger]) -> None:
        due = time.monotonic()
        while True:
            for charger in self.chargers:
                due += METER_S / len(self.chargers)
                await asyncio.sleep(due - time.monotonic())
                if charger in ready:
                    await charger.meter()


def _stamp() -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
