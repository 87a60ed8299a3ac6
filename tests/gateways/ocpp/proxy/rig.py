"""A proxy between a scripted charger, a minimal connection of our own, and a scripted billing."""

import asyncio
import contextlib
import functools
import itertools
import json
import shutil
import time
from datetime import UTC, datetime

from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from regfleet.demo.broker import free_port
from regfleet.gateways.adapter import in_background
from regfleet.gateways.ocpp.proxy.address import Address
from regfleet.gateways.ocpp.proxy.proxy import Proxy
from regfleet.gateways.ocpp.proxy.store import Store
from regfleet.gateways.settings import DeviceSettings
from tests.support.peer import PATIENCE_S

V16, V201 = "ocpp1.6", "ocpp2.0.1"
CHARGER = DeviceSettings(id="cp", max_amps=32, phases=3)
ACCEPTED = {"status": "Accepted"}
SILENCE = object()

_ids = itertools.count(1)


def scenario(test):
    @functools.wraps(test)
    def run(*arguments, **named):
        asyncio.run(asyncio.wait_for(test(*arguments, **named), PATIENCE_S))

    return run


async def until(check):
    while not (result := check()):  # noqa: ASYNC110
        await asyncio.sleep(0.002)
    return result


def stamp(offset_s=0):
    return datetime.fromtimestamp(time.time() + offset_s, UTC).isoformat()


def verdict(status):
    return {"idTagInfo": {"status": status}}


class Peer:
    """An answer is a payload, the text of an error code, SILENCE, or a function that gives one."""

    def __init__(self, **answers):
        self.answers, self.calls, self.socket, self._results = answers, [], None, {}

    def got(self, *actions):
        return [payload for _, _, action, payload in self.calls if action in actions]

    @property
    def actions(self):
        return [call[2] for call in self.calls]

    async def call(self, action, **payload):
        await self.socket.send(json.dumps([2, id_ := str(next(_ids)), action, payload]))
        await until(lambda: id_ in self._results)
        return self._results.pop(id_)

    async def answer(self, call, answer):
        frame = [4, call[1], answer, "", {}] if isinstance(answer, str) else [3, call[1], answer]
        await self.socket.send(json.dumps(frame))

    async def serve(self, socket):
        self.socket = socket
        with contextlib.suppress(ConnectionClosed):
            while True:
                frame = json.loads(await socket.recv())
                if frame[0] != 2:
                    self._results[frame[1]] = frame[2]
                    continue
                self.calls.append(frame)
                answer = self.answers.get(frame[2], {})
                answer = answer(frame[3]) if callable(answer) else answer
                if answer is not SILENCE:
                    await self.answer(frame, answer)


class Pipe:
    def __init__(self, incoming, outgoing):
        self.recv, self.send = incoming.get, outgoing.put


class Rig:
    def __init__(self, folder):
        self.file, self.port = folder / "0" / "g.billing.sqlite", free_port()
        self.trusted = {"CARD-1"}  # by the operator
        billing_ids, own_ids = itertools.count(500), itertools.count(7000)
        self.billing = Peer(
            BootNotification=ACCEPTED | {"interval": 300},
            Authorize=verdict("Accepted"),
            StartTransaction=lambda _: verdict("Accepted") | {"transactionId": next(billing_ids)},
        )
        self.ours = Peer(
            BootNotification=ACCEPTED,
            Authorize=verdict("Accepted"),
            StartTransaction=lambda _: verdict("Accepted") | {"transactionId": next(own_ids)},
        )
        self.charger = Peer(SetChargingProfile=ACCEPTED, RemoteStartTransaction=ACCEPTED)

    @contextlib.asynccontextmanager
    async def billing_up(self, **options):
        protocols = [V16, V201, "ocpp2.1"]
        async with serve(
            self.billing.serve, "127.0.0.1", self.port, subprotocols=protocols, **options
        ):
            yield

    @contextlib.asynccontextmanager
    async def gateway(self, protocol=V16, *, boot=True, shadow=False, address=None):
        """With a charger, unless `protocol` is None."""
        store = Store(self.file)
        async with contextlib.AsyncExitStack() as stack:
            await stack.enter_async_context(store.open())
            address = address or Address(f"ws://127.0.0.1:{self.port}/ocpp/cp")
            self.proxy = Proxy("cp", address, store, self.trusted.__contains__, shadow=shadow)
            await stack.enter_async_context(in_background([self.proxy.run()]))
            if protocol:
                up, down = asyncio.Queue(), asyncio.Queue()
                tap = await stack.enter_async_context(self.proxy.attach(Pipe(up, down), protocol))
                peers = [self.ours.serve(tap), self.charger.serve(Pipe(down, up))]
                await stack.enter_async_context(in_background(peers))
                await self.charger.call("BootNotification" if boot else "Heartbeat", model="m")
            yield

    def kill(self):
        """The next gateway finds what is on disk now, and nothing that a clean stop would add."""
        folder = self.file.parent
        self.file = shutil.copytree(folder, folder.with_name(folder.name + "0")) / self.file.name

    @property
    def trouble(self):
        return self.proxy.trouble or ""

    def limit_kw(self, connector=1, **options):
        return self.proxy.limit_kw(connector, CHARGER, **options)

    async def card(self, tag):
        return (await self.charger.call("Authorize", idTag=tag))["idTagInfo"]["status"]

    async def start(self, tag="CARD-1", connector=1):
        fields = {"connectorId": connector, "idTag": tag, "meterStart": 0, "timestamp": stamp()}
        return (await self.charger.call("StartTransaction", **fields))["transactionId"]

    async def meter(self, id_, wh, offset_s=0, **sample):
        entry = {"timestamp": stamp(offset_s), "sampledValue": [{"value": str(wh)} | sample]}
        fields = {"connectorId": 1, "transactionId": id_, "meterValue": [entry]}
        return await self.charger.call("MeterValues", **fields)

    async def stop(self, id_, wh=1000):
        fields = {"transactionId": id_, "meterStop": wh, "timestamp": stamp()}
        return await self.charger.call("StopTransaction", **fields)

    async def delivered(self):
        """Billing has everything so far, since a status goes to the back of the queue."""
        mark = {"connectorId": 9, "info": next(_ids)}
        await self.charger.call("StatusNotification", **mark)
        await until(lambda: mark in self.billing.got("StatusNotification"))

    @property
    def metered(self):
        entries = [payload["meterValue"][0] for payload in self.billing.got("MeterValues")]
        return [int(entry["sampledValue"][0]["value"]) for entry in entries]
