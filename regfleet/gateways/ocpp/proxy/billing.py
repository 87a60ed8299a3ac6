"""The link to billing, on which we stand in for one station."""

import asyncio
import contextlib
import json
import random
import time
import uuid
from collections.abc import Awaitable, Callable

import structlog
from websockets.exceptions import ConnectionClosed

from regfleet.backoff import backoff_s
from regfleet.gateways.adapter import in_background
from regfleet.gateways.ocpp.proxy.address import Address, AwayError, hang_up
from regfleet.gateways.ocpp.proxy.ledger import Ledger
from regfleet.gateways.ocpp.proxy.store import Store
from regfleet.gateways.ocpp.wire.fields import whole
from regfleet.gateways.ocpp.wire.frames import Answer, Call, encode, parse
from regfleet.gateways.ocpp.wire.line import Hearer, Line, Socket

ANSWER_S = 60.0  # long, since to ask again risks a duplicate
REDIAL_S = (0.5, 10.0)  # the first pause and the longest
HEARTBEAT_S = 60  # where billing names no interval
MAX_BOOT_PAUSE_S = 900
MAX_OPEN_CALLS = 32  # from billing, which should have only one

log = structlog.get_logger()


class Billing:
    """Connected only while the charger is or messages wait, so that billing sees an outage."""

    def __init__(
        self,
        station: str,
        address: Address,
        store: Store,
        ledger: Ledger,
        obey: Callable[[Call], Awaitable[Answer]],
    ) -> None:
        self._station, self.address, self._store = station, address, store
        self._ledger, self._outbox, self._obey = ledger, ledger.outbox, obey
        self._boots = store.shelf(station, "boot", str)  # by protocol
        self._statuses = store.shelf(station, "statuses", str)
        self._present: str | None = None  # the charger's protocol, while it is connected
        self._line: Line | None = None
        self._protocol: str | None = None  # of the line
        self._changed = asyncio.Event()
        self._tried = asyncio.Event()  # a try to reach billing has ended, either way
        self._booted = False  # the charger has, and billing has not heard of it
        self._accepted = False
        self._interval_s = HEARTBEAT_S
        self._failures = 0
        self._away: str | None = None

    @property
    def trouble(self) -> str | None:
        return f"billing is away: {self._away}" if self._away else None

    @property
    def listening(self) -> bool:
        """It has accepted the station, or is about to be dialled and has not failed lately."""
        return self._away is None

    def meet(self, protocol: str | None) -> None:
        """The charger has come, or with None has gone."""
        if protocol != self._present:
            self._present = protocol
            self._replay_statuses()
            self.wake()

    def wake(self) -> None:
        self._changed.set()

    def boot(self, protocol: str, call: Call) -> None:
        self._boots[protocol], self._booted = encode(call.payload), True
        self._statuses.clear()
        self.wake()

    def mention(self, protocol: str, call: Call) -> None:
        """Pass on a status or a heartbeat. Of those that it misses, it gets the last status."""
        if call.action == "StatusNotification":
            place = encode([protocol, call.payload.get("evseId"), call.payload.get("connectorId")])
            self._statuses[place] = encode(call.payload)
            self._statuses.trim(256)
        if self._accepted:
            self._outbox.mention(protocol, call)
            self.wake()

    async def ask(self, call: Call, hearer: Hearer) -> Answer | None:
        """Ahead of the queue. The caller may stop waiting, and `hearer` still gets the answer."""
        while self.listening and not self._accepted:
            self._tried.clear()
            await self._tried.wait()
        line = self._line
        # While it keeps a station pending, billing takes the reports that it asked for.
        allowed = self._accepted or call.action != "Authorize"
        if line is None or self._protocol != self._present or not allowed:
            return None
        call = call._replace(id=str(uuid.uuid4()))
        return await asyncio.shield(await line.start(lambda: line.exchange(call, ANSWER_S, hearer)))

    async def hush(self) -> None:
        """Wait for the open call's answer and start no other, so that a stop repeats nothing."""
        if self._line:
            await self._line.turn.acquire()

    async def run(self) -> None:
        while True:
            while not (protocol := self._needed):
                self._away = None  # so that the next card waits for a new try
                await self._wait(None)
            try:
                socket = await self.address.dial(protocol)
                try:
                    await self._converse(socket, protocol)
                finally:
                    await hang_up(socket)
                continue
            except AwayError as error:
                self._lose(str(error))
            except Exception as error:  # its text may quote a message
                self._lose(f"the link failed ({type(error).__name__})")
            self._failures += 1
            await asyncio.sleep(backoff_s(self._failures, *REDIAL_S) * random.uniform(0.5, 1))

    @property
    def _needed(self) -> str | None:
        """The protocol to speak. The queue may be from before the charger changed its own."""
        return head.protocol if (head := self._outbox.head) else self._present

    async def _converse(self, socket: Socket, protocol: str) -> None:
        line = Line(socket)
        self._line, self._protocol = line, protocol
        try:
            async with in_background([self._read(socket, line)]):
                while self._needed == protocol:
                    if line.closed:
                        raise AwayError("it closed the connection")
                    if self._booted or not self._accepted:
                        await self._register(line, protocol)
                    else:
                        await self._deliver(line)
        finally:
            line.close()
            self._line, self._accepted = None, False
            self._outbox.forget_news()

    async def _read(self, socket: Socket, line: Line) -> None:
        async def answer(call: Call) -> None:
            await line.reply(call, await self._obey(call))

        calls: set[asyncio.Task[None]] = set()
        try:
            while True:
                frame = parse(await socket.recv())
                if isinstance(frame, Answer):
                    line.hear(frame)
                elif frame and len(calls) < MAX_OPEN_CALLS:
                    calls.add(task := asyncio.create_task(answer(frame)))
                    task.add_done_callback(calls.discard)
        except ConnectionClosed:
            pass
        finally:
            line.close()
            self.wake()

    async def _register(self, line: Line, protocol: str) -> None:
        """Where we never saw a boot, go on as a charger would that merely reconnects."""
        status, interval_s, fresh = "Accepted", 0, self._booted
        self._booted = self._accepted = False
        if text := self._boots.get(protocol):
            boot = json.loads(text)
            if "reason" in boot and not fresh:
                boot["reason"] = "Unknown"
            answer = await self._call(line, Call(str(uuid.uuid4()), "BootNotification", boot))
            status = answer.error or str(answer.payload.get("status"))
            interval_s = max(0, whole(answer.payload.get("interval")) or 0)
        self._interval_s = min(interval_s, 86_400) or HEARTBEAT_S
        if status != "Accepted":
            self._lose(f"it answers {status[:40]} to the station's boot")
            await self._rest(line, min(self._interval_s, MAX_BOOT_PAUSE_S))
            return
        log.info("billing_connected", station=self._station, waiting=self._outbox.backlog)
        self._accepted, self._away = True, None
        self._tried.set()
        self._outbox.forget_news()
        self._replay_statuses()

    def _replay_statuses(self) -> None:
        for place, text in self._statuses.items():
            if self._accepted and (protocol := json.loads(place)[0]) == self._present:
                self._outbox.mention(protocol, Call("", "StatusNotification", json.loads(text)))

    async def _deliver(self, line: Line) -> None:
        if (message := self._outbox.head) is None:
            if not await self._wait(self._interval_s):
                await self._call(line, Call(str(uuid.uuid4()), "Heartbeat", {}))
        elif call := self._ledger.outgoing(message):
            await self._call(line, call, lambda answer: self._ledger.settle(message, answer))
            self._failures = 0
            await self._store.save()  # so that a kill can repeat only the one open message
            if self._outbox.head is message:
                await self._rest(line, self._ledger.retry_s)

    async def _call(self, line: Line, call: Call, hearer: Hearer | None = None) -> Answer:
        async with line.turn:
            answer = await line.exchange(call, ANSWER_S, hearer)
        if answer is None:
            silence = f"it did not answer within {ANSWER_S:g} s"
            raise AwayError("it closed the connection" if line.closed else silence)
        return answer

    async def _rest(self, line: Line, pause_s: float) -> None:
        until = time.monotonic() + pause_s
        while not (line.closed or self._booted) and await self._wait(until - time.monotonic()):
            pass

    async def _wait(self, patience_s: float | None) -> bool:
        """Whether anything changed in that time."""
        self._changed.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience_s):
                await self._changed.wait()
        return self._changed.is_set()

    def _lose(self, cause: str) -> None:
        if cause != self._away:
            log.warning("billing_away", station=self._station, cause=cause)
        self._away = cause
        self._tried.set()
        self._ledger.stop_waiting()
