"""The messages that billing has yet to get from one station, in the order in which they came."""

import json
import uuid
from collections.abc import Iterator

import msgspec

from regfleet.gateways.ocpp.proxy.store import Store
from regfleet.gateways.ocpp.wire.frames import Call, encode

MAX_BYTES = 4_000_000  # some 10,000 messages


class Message(msgspec.Struct):
    place: int
    id: str  # the same at every try, so that billing can tell a repeat
    protocol: str
    action: str
    body: str
    vital: bool  # it may be billed on, so it is never dropped
    transaction: str | None = None
    refusal: str | None = None  # the error for which it was set aside

    @property
    def call(self) -> Call:
        return Call(self.id, self.action, json.loads(self.body))


class Outbox:
    """What was set aside is offered again after a restart."""

    def __init__(self, store: Store, station: str) -> None:
        self._kept = store.shelf(station, "queue", Message)
        self._waiting = {m.id: m for m in sorted(self._kept.values(), key=lambda m: m.place)}
        self._place = max((message.place for message in self._kept.values()), default=0)
        self._bytes = sum(len(message.body) for message in self._kept.values())
        self._aside: set[str] = set()
        self._overflowed = False

    def __iter__(self) -> Iterator[Message]:
        return iter(self._kept.values())

    @property
    def head(self) -> Message | None:
        return next(iter(self._waiting.values()), None)

    @property
    def backlog(self) -> int:
        return len(self._kept) - len(self._aside)

    @property
    def trouble(self) -> str | None:
        if self._overflowed:
            return "the queue for billing is full"
        return "billing has refused messages of a transaction" if self._aside else None

    def make_room(self, call: Call) -> bool:
        """Drop the oldest of what is not vital until the call fits, and say whether it does."""
        needed = len(encode(call.payload))
        while self._bytes + needed > MAX_BYTES:
            self._overflowed = True
            if not (spare := next((m for m in self._waiting.values() if not m.vital), None)):
                return False
            self.remove(spare)
        return True

    def keep(self, protocol: str, call: Call, *, vital: bool, transaction: str | None) -> Message:
        message = self._append(protocol, call)
        message.vital, message.transaction = vital, transaction
        self._kept[message.id] = message
        return message

    def mention(self, protocol: str, call: Call) -> None:
        """For news that is of use only while it is fresh."""
        if self.make_room(call):
            self._append(protocol, call)

    def forget_news(self) -> None:
        for message in [m for m in self._waiting.values() if m.id not in self._kept]:
            self.remove(message)

    def remove(self, message: Message) -> None:
        if self._waiting.pop(message.id, None):
            self._kept.pop(message.id, None)
            self._bytes -= len(message.body)
            self._overflowed &= bool(self._waiting) or self._bytes > MAX_BYTES / 2

    def set_aside(self, message: Message, refusal: str) -> None:
        """So that one message which billing will never take does not hold up all the rest."""
        del self._waiting[message.id]
        message.refusal = refusal
        self._kept[message.id] = message
        self._aside.add(message.id)

    def _append(self, protocol: str, call: Call) -> Message:
        self._place += 1
        body = encode(call.payload)
        message = Message(self._place, str(uuid.uuid4()), protocol, call.action, body, vital=False)
        self._waiting[message.id] = message
        self._bytes += len(body)
        return message
