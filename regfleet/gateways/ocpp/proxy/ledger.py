"""A transaction's messages, from the charger's sending them to billing's answer."""

import asyncio
import time

import structlog

from regfleet.backoff import backoff_s
from regfleet.gateways.ocpp.proxy.limits import Limits
from regfleet.gateways.ocpp.proxy.outbox import Message, Outbox
from regfleet.gateways.ocpp.proxy.store import Store
from regfleet.gateways.ocpp.proxy.transactions import Transaction, Transactions
from regfleet.gateways.ocpp.proxy.verdicts import (
    ACCEPTED,
    REFUSED,
    Trust,
    Verdicts,
    accepts,
    card_of,
)
from regfleet.gateways.ocpp.wire.fields import Payload, record, whole
from regfleet.gateways.ocpp.wire.frames import Answer, Call

RETRY_S = (1.0, 60.0)  # the first pause and the longest
TRIES = 20  # for a vital message that meets an error which may pass; a quarter of an hour

log = structlog.get_logger()


class Ledger:
    def __init__(self, store: Store, station: str, trusts: Trust) -> None:
        self._station = station
        self.outbox = Outbox(store, station)
        self.transactions = Transactions(store, station)
        self.verdicts = Verdicts(store, station, trusts)
        self.limits = Limits(store, station, self.transactions)
        self._awaited: dict[str, asyncio.Future[Answer | None]] = {}
        self._failures = 0  # of the message at the head

    @property
    def retry_s(self) -> float:
        return backoff_s(self._failures, *RETRY_S)

    @property
    def trouble(self) -> str | None:
        return self.outbox.trouble or ("billing answers with errors" if self._failures else None)

    def enter(self, protocol: str, call: Call, *, vital: bool) -> Message:
        transaction = self.transactions.follow(call)
        call = call._replace(payload=self.transactions.renumbered(transaction, call.payload))
        key = transaction.key if transaction else None
        message = self.outbox.keep(protocol, call, vital=vital, transaction=key)
        if transaction and (call.action == "StartTransaction" or _remotely_started(call)):
            self.limits.attach(transaction, time.time())
        if transaction and transaction.ended:
            self.transactions.prune(queued.transaction for queued in self.outbox)
        return message

    def answer_to(self, message: Message) -> asyncio.Future[Answer | None]:
        """Whoever gets the answer tells the charger. Cancel it to stop waiting."""
        self._awaited[message.id] = future = asyncio.get_running_loop().create_future()
        future.add_done_callback(lambda _: self._awaited.pop(message.id))
        return future

    def stop_waiting(self) -> None:
        for future in self._awaited.values():
            if not future.done():
                future.set_result(None)

    def outgoing(self, message: Message) -> Call | None:
        """With billing's id for the transaction. Without that, it shares its start's fate."""
        call, transaction = message.call, self.transactions.get(message.transaction)
        if transaction and "transactionId" in call.payload:
            if transaction.billing_id is None:
                self._give_up(message, "its start was refused")
                return None
            call.payload["transactionId"] = transaction.billing_id
        return call

    def settle(self, message: Message, answer: Answer) -> None:
        if answer.error:
            self._failures += 1
            patient = answer.may_pass and message.vital and not message.refusal
            if patient and self._failures < TRIES:
                self.stop_waiting()
            else:
                self._give_up(message, answer.error[:40])
            return
        call = message.call
        self._tell(message, answer)
        self._failures = 0
        self.outbox.remove(message)
        self.verdicts.note(call, answer)
        if transaction := self.transactions.get(message.transaction):
            if call.action == "StartTransaction":
                transaction.billing_id = whole(answer.payload.get("transactionId"))
            _judge(transaction, call, answer)
            self.transactions.save(transaction)

    def stand_in(self, call: Call) -> Payload | None:
        """Our verdict on the card in a call, if one is due. It holds until billing answers."""
        info, transaction = self.verdicts.recall(call), self.transactions.of(call)
        if call.action == "StopTransaction" or (transaction and transaction.ended):
            return info or (REFUSED if call.action == "StartTransaction" else None)
        if transaction and (transaction.authorized or transaction.admitted):
            # Its card may have been forgotten since, or this is a passer-by's.
            if call.action != "StartTransaction":
                return None
            return REFUSED if transaction.refused else ACCEPTED
        if info is None:
            log.warning("card_unknown", station=self._station, effect="refused")
            info = REFUSED
        if transaction:
            transaction.admitted = info.get("status") == "Accepted"
            transaction.refused = not transaction.admitted
            self.transactions.save(transaction)
        return info

    def _tell(self, message: Message, answer: Answer | None) -> None:
        future = self._awaited.get(message.id)
        if future and not future.done():
            future.set_result(answer)

    def _give_up(self, message: Message, cause: str) -> None:
        self._failures = 0
        self._tell(message, None)
        if message.vital:
            self.outbox.set_aside(message, cause)
        else:
            self.outbox.remove(message)
        log.warning(
            "billing_refused",
            station=self._station,
            action=message.action,
            cause=cause,
            effect="set aside" if message.vital else "dropped",
        )


def _remotely_started(call: Call) -> bool:
    return "remoteStartId" in record(call.payload.get("transactionInfo"))


def _judge(transaction: Transaction, call: Call, answer: Answer) -> None:
    """A card that is refused after another was accepted is somebody who came to stop it."""
    if (accepted := accepts(answer)) is None:
        if card_of(call) and not answer.payload:  # billing has seen the card, and has no objection
            transaction.admitted = True
    elif accepted:
        transaction.authorized, transaction.refused = True, False
    elif not (transaction.authorized and card_of(call)):
        transaction.refused = True
