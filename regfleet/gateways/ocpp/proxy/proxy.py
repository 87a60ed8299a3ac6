"""One station's proxy: who answers each of the charger's calls."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable

import structlog

from regfleet.gateways.adapter import in_background
from regfleet.gateways.ocpp.proxy.address import Address
from regfleet.gateways.ocpp.proxy.billing import Billing
from regfleet.gateways.ocpp.proxy.commands import Commands
from regfleet.gateways.ocpp.proxy.configuration import Configuration
from regfleet.gateways.ocpp.proxy.ledger import Ledger
from regfleet.gateways.ocpp.proxy.store import Store
from regfleet.gateways.ocpp.proxy.tap import Tap
from regfleet.gateways.ocpp.proxy.thinning import Thinning, routine
from regfleet.gateways.ocpp.proxy.verdicts import FIELDS, Trust, card_of
from regfleet.gateways.ocpp.wire.fields import Payload, whole
from regfleet.gateways.ocpp.wire.frames import V16, Answer, Call
from regfleet.gateways.ocpp.wire.line import Socket
from regfleet.gateways.settings import DeviceSettings

VERDICT_S = 8.0  # how long a charger is kept waiting for billing; some give up after 10 s
BOOT_S = 3.0  # a charger that says nothing for this long has merely reconnected
STOP_S = 3.0
WATCH_S = 1.0
STOP_AGAIN_S = 60.0

_QUEUED = (
    "StartTransaction",
    "StopTransaction",
    "MeterValues",
    "TransactionEvent",
    "NotifySettlement",
    "SecurityEventNotification",
)

log = structlog.get_logger()


class Proxy:
    """The store must be open."""

    def __init__(
        self, station: str, address: Address, store: Store, trusts: Trust, *, shadow: bool
    ) -> None:
        self._station, self._store = station, store
        self._ledger = ledger = Ledger(store, station, trusts)
        self._configuration, self._thinning = Configuration(store, station), Thinning()
        self._commands = Commands(store, ledger, self._configuration, self._thinning, shadow=shadow)
        self._billing = Billing(station, address, store, ledger, self._obey)
        self._tap: Tap | None = None

    @property
    def trouble(self) -> str | None:
        causes = (self._billing.trouble, self._ledger.trouble, self._store.trouble)
        return "; ".join(filter(None, causes)) or None

    def redirect(self, address: Address) -> None:
        """From the next connection to billing on."""
        self._billing.address = address

    def limit_kw(self, connector: int, charger: DeviceSettings, *, lasting: bool = False) -> float:
        """Billing's bound on a connector's power now, or NaN."""
        return self._ledger.limits.limit_kw(time.time(), connector, charger, lasting=lasting)

    def refused(self, connector: int) -> bool:
        """Whether the card of a connector's running transaction was."""
        transaction = self._ledger.transactions.at(connector)
        return bool(transaction and transaction.refused)

    def later_limits(self, connector: int, charger: DeviceSettings) -> list[tuple[float, float]]:
        """From when, and kW or NaN."""
        limits = self._ledger.limits
        edges = limits.edges(time.time(), connector)
        # Just after each, so that rounding cannot give the limit before it.
        return [(at, limits.limit_kw(at + 0.5, connector, charger)) for at in edges]

    @property
    def limit_changes(self) -> int:
        return self._ledger.limits.changes

    async def run(self) -> None:
        async with in_background([self._billing.run()]):
            try:
                await asyncio.Future()
            finally:
                await _within(STOP_S, self._billing.hush())

    @contextlib.asynccontextmanager
    async def attach(self, socket: Socket, protocol: str) -> AsyncIterator[Socket]:
        """Gives what our own connection is to use in place of the charger's websocket."""
        self._tap = tap = Tap(socket, protocol, self._configuration, self._relay)
        try:
            async with in_background([tap.read(), tap.answer(), self._watch(tap)]):
                yield tap
        finally:
            if self._tap is tap:
                self._tap = None
                self._billing.meet(None)

    async def _relay(self, tap: Tap, call: Call, own: Answer) -> Answer:
        """`own` is the answer of our own connection."""
        if tap is self._tap:
            self._billing.meet(tap.protocol)
        try:
            if call.action in _QUEUED:
                return await self._queue(tap.protocol, call, own)
            if call.action == "BootNotification":
                self._billing.boot(tap.protocol, call)
            elif call.action in ("StatusNotification", "Heartbeat"):
                self._billing.mention(tap.protocol, call)
            else:
                return await self._ask(tap.protocol, call, own)
        except Exception as error:  # its text may quote a message
            log.warning("billing_relay_failed", station=self._station, cause=type(error).__name__)
            return Answer({}, "InternalError")
        return own

    async def _ask(self, protocol: str, call: Call, own: Answer) -> Answer:
        verdicts = self._ledger.verdicts
        asking = self._billing.ask(call, lambda answer: verdicts.note(call, answer))
        answer = await _within(VERDICT_S, asking)
        if call.action != "Authorize":
            return answer or own
        if answer and answer.error and not answer.may_pass:
            return answer
        if answer is None or answer.error or not any(map(answer.payload.get, FIELDS)):
            return Answer(self._stand_in(protocol, call, own))
        # In 2.1, ours also says whether the vehicle may discharge.
        return Answer(own.payload | answer.payload)

    async def _queue(self, protocol: str, call: Call, own: Answer) -> Answer:
        """The charger forgets a message once it is answered, so it is on disk before that."""
        ledger, vital, given = self._ledger, not routine(call), {}
        awaited: asyncio.Future[Answer | None] | None = None
        if not ledger.transactions.repeats(call) and (
            vital or self._thinning.passes(call, self._configuration.interval_s)
        ):
            if not ledger.outbox.make_room(call):
                return Answer({}, "InternalError", "the queue for billing is full")
            prompt = card_of(call) or not ledger.outbox.backlog
            message = ledger.enter(protocol, call, vital=vital)
            awaited = ledger.answer_to(message) if prompt and self._billing.listening else None
        elif not vital:
            return Answer({}) if own.error else own
        if call.action == "StartTransaction":
            given_id = whole(own.payload.get("transactionId")) or int(time.time()) % 2**30
            ledger.transactions.note_id(call, given_id)
            given = {"transactionId": given_id}
        try:
            await self._store.save()
            self._billing.wake()
            if awaited and (answer := await _within(VERDICT_S, awaited)):
                return Answer(answer.payload | given)
        finally:
            if awaited:
                awaited.cancel()
        payload = self._stand_in(protocol, call, own)
        await self._store.save()  # so that a refusal outlasts a kill
        return Answer(payload | given)

    def _stand_in(self, protocol: str, call: Call, own: Answer) -> Payload:
        """Our own answer, but not its verdict, which is that of a charger that nobody bills."""
        payload = {} if own.error else own.payload
        if card_of(call) is None:
            return payload
        payload = {key: value for key, value in payload.items() if key not in FIELDS}
        info = self._ledger.stand_in(call)
        return payload | ({FIELDS[protocol != V16]: info} if info else {})

    async def _obey(self, call: Call) -> Answer:
        if (tap := self._tap) is None:
            return Answer({}, "InternalError", "the charger is not connected")
        try:
            async with tap.line.turn:
                return await self._commands.carry_out(tap.protocol, call, tap.ask)
        except Exception as error:  # its text may quote a message
            log.warning("billing_relay_failed", station=self._station, cause=type(error).__name__)
            return Answer({}, "InternalError")

    async def _watch(self, tap: Tap) -> None:
        """Stop what was refused, since the charger may not have heard, or may not care."""
        attached, asked = time.monotonic(), dict[str, float]()
        action = "RemoteStopTransaction" if tap.protocol == V16 else "RequestStopTransaction"
        while tap is self._tap:
            now = time.monotonic()
            if now - attached >= BOOT_S:
                self._billing.meet(tap.protocol)
            for transaction in self._ledger.transactions.running:
                if transaction.refused and now >= asked.get(transaction.key, now):
                    asked[transaction.key] = now + STOP_AGAIN_S
                    log.warning("billing_refused_card", station=self._station, effect="stopping")
                    async with tap.line.turn:
                        await tap.ask(action, {"transactionId": transaction.ids[-1]})
            await asyncio.sleep(WATCH_S)


async def _within(patience_s: float, waiting: Awaitable[Answer | None]) -> Answer | None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(patience_s):
            return await waiting
    return None
