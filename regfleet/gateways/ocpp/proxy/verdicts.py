"""What billing last said of each card, for use while it is away."""

import hashlib
import json
import time

import msgspec

from regfleet.gateways.ocpp.fields import Payload, instant, record
from regfleet.gateways.ocpp.proxy.frames import Answer, Call, dig, encode
from regfleet.gateways.ocpp.proxy.store import Store

MAX_CARDS = 1000
KEEP_S = 30 * 86_400.0
_OF_THE_MOMENT = (None, "ConcurrentTx")  # these say nothing of the card itself


class Verdict(msgspec.Struct):
    accepted: bool
    info: str  # as billing gave it
    until: float


class Verdicts:
    def __init__(self, store: Store, station: str) -> None:
        self._cards = store.shelf(station, "verdicts", Verdict)

    def note(self, call: Call, answer: Answer) -> None:
        if (card := card_of(call)) and (accepted := accepts(answer)) is not None:
            info, until = _info(answer), time.time() + KEEP_S
            if accepted:
                until = min(until, instant(info.get("expiryDate", info.get("cacheExpiryDateTime"))))
            self._cards[card] = Verdict(accepted, encode(info), until)
            self._cards.trim(MAX_CARDS)
        self._drop([card for card, kept in self._cards.items() if kept.until < time.time()])

    def recall(self, call: Call) -> Payload:
        """The part of an answer that gives the verdict, or nothing for an unknown card."""
        verdict = self._cards.get(card_of(call) or "")
        if verdict is None or verdict.until < time.time():
            return {}
        return {_field(call): json.loads(verdict.info)}

    def forget_accepted(self) -> None:
        """A refusal stays, since a card that is forgotten may charge."""
        self._drop([card for card, verdict in self._cards.items() if verdict.accepted])

    def _drop(self, cards: list[str]) -> None:
        for card in cards:
            del self._cards[card]


def card_of(call: Call) -> str | None:
    """OCPP's tags ignore case."""
    card = call.payload.get("idTag") or dig(call.payload, "idToken", "idToken")
    if not card:
        return None
    return hashlib.sha256(str(card).casefold().encode(errors="replace")).hexdigest()[:24]


def accepts(answer: Answer) -> bool | None:
    status = _info(answer).get("status")
    return None if answer.error or status in _OF_THE_MOMENT else bool(status == "Accepted")


def _info(answer: Answer) -> Payload:
    return record(answer.payload.get("idTagInfo") or answer.payload.get("idTokenInfo"))


def _field(call: Call) -> str:
    return "idTagInfo" if "idTag" in call.payload else "idTokenInfo"
