"""A station's transactions, and how billing's numbers for them differ from the charger's."""

import hashlib
import json
import time
from collections.abc import Iterable

import msgspec

from regfleet.gateways.ocpp.proxy.store import Store
from regfleet.gateways.ocpp.wire.fields import Payload, instant, whole
from regfleet.gateways.ocpp.wire.frames import Call, dig

REMEMBERED = 50  # messages, to tell a repeat; and finished transactions, for their stragglers
_PRESENTED = (None, "Authorized", "RemoteStart")  # reasons for an event that may bring a first card


class Transaction(msgspec.Struct):
    key: str
    ids: list[int | str]  # on the charger's side. A repeated start can be given a second one
    started: float
    connector: int | None = None
    billing_id: int | str | None = None  # in 1.6, unknown until billing has the start
    next_seq_no: int | None = None
    ended: bool = False
    authorized: bool = False  # billing has accepted a card for it
    admitted: bool = False  # it may go on without that, unless billing objects
    refused: bool = False  # billing refused its card, or we did in its place


class Transactions:
    def __init__(self, store: Store, station: str) -> None:
        self._all = store.shelf(station, "transactions", Transaction)
        self._seen = store.shelf(station, "seen", bool)

    def get(self, key: str | None) -> Transaction | None:
        return self._all.get(key or "")

    def save(self, transaction: Transaction) -> None:
        self._all[transaction.key] = transaction

    @property
    def running(self) -> list[Transaction]:
        return [transaction for transaction in self._all.values() if not transaction.ended]

    def at(self, connector: int | None) -> Transaction | None:
        return next((t for t in self.running if t.connector == connector), None)

    def of(self, call: Call) -> Transaction | None:
        """For a message that has been followed."""
        if call.action == "StartTransaction":
            return self.get(_fingerprint(call))
        return None if (named := _name_in(call.payload)) is None else self._named(named)

    def charger_id(self, billing_id: object) -> object:
        """One that we never saw began before the proxy did, so the charger has billing's id."""
        known = [t for t in self._all.values() if t.billing_id == billing_id]
        return max(known, key=lambda t: (not t.ended, t.started)).ids[-1] if known else billing_id

    def repeats(self, call: Call) -> bool:
        key = _fingerprint(call)
        return key in self._seen or key in self._all

    def note_id(self, start: Call, given_id: int) -> None:
        if (transaction := self.get(_fingerprint(start))) and given_id not in transaction.ids:
            transaction.ids = [*transaction.ids[-REMEMBERED:], given_id]
            self.save(transaction)

    def follow(self, call: Call) -> Transaction | None:
        """Take in a new message for billing, and return the transaction that it belongs to."""
        key, payload = _fingerprint(call), call.payload
        self._seen[key] = True
        self._seen.trim(REMEMBERED)
        connector = whole(payload.get("connectorId", dig(payload, "evse", "id")))
        started = min(time.time(), instant(payload.get("timestamp")))
        starts = call.action == "StartTransaction" or payload.get("eventType") == "Started"
        if call.action == "StartTransaction":
            transaction = Transaction(key, [], started)
        elif (named := _name_in(payload)) is None:
            return None
        elif known := self._named(named):
            transaction = known
        elif call.action == "TransactionEvent" or (connector and named and not self.at(connector)):
            transaction = Transaction(key, [named], started, billing_id=named)
            # One that began before the proxy did was billing's to judge.
            transaction.admitted = not starts and payload.get("triggerReason") not in _PRESENTED
        else:
            return None
        if connector and transaction.connector is None:
            if starts and (earlier := self.at(connector)):
                earlier.ended = True
                self.save(earlier)
            transaction.connector = connector
        transaction.ended |= call.action == "StopTransaction" or payload.get("eventType") == "Ended"
        self.save(transaction)
        return transaction

    def renumbered(self, transaction: Transaction | None, payload: Payload) -> Payload:
        """Billing would take the gaps that thinning leaves in `seqNo` for lost messages."""
        if transaction is None or (seq_no := whole(payload.get("seqNo"))) is None:
            return payload
        seq_no = seq_no if transaction.next_seq_no is None else transaction.next_seq_no
        transaction.next_seq_no = seq_no + 1
        self.save(transaction)
        return payload | {"seqNo": seq_no}

    def prune(self, queued: Iterable[str | None]) -> None:
        needed = set(queued)
        idle = [t.key for t in self._all.values() if t.ended or t.connector is None]
        for key in [key for key in idle if key not in needed][:-REMEMBERED]:
            del self._all[key]

    def _named(self, charger_id: int | str) -> Transaction | None:
        known = [t for t in self._all.values() if str(charger_id) in map(str, t.ids)]
        return max(known, key=lambda t: (not t.ended, t.started), default=None)


def _name_in(payload: Payload) -> int | str | None:
    named = dig(payload, "transactionInfo", "transactionId") or payload.get("transactionId")
    return named if isinstance(named, int | str) else None


def _fingerprint(call: Call) -> str:
    """A charger may send a message again under a new id, and marked as offline."""
    content = [call.action, call.payload | {"offline": None}]
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:24]
