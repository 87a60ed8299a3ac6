"""What billing has said of each card, for use while it is away. Any other card is refused."""

import hashlib
import json
import time
from collections.abc import Callable

import msgspec

from regfleet.gateways.ocpp.proxy.limits import REMOTE_START_S
from regfleet.gateways.ocpp.proxy.store import Store
from regfleet.gateways.ocpp.wire.fields import Payload, instant, record, records
from regfleet.gateways.ocpp.wire.frames import Answer, Call, dig, encode

MAX_CARDS = 1000
MAX_LISTED = 20_000
KEEP_S = 30 * 86_400.0
ACCEPTED, REFUSED = {"status": "Accepted"}, {"status": "Invalid"}
FIELDS = ("idTagInfo", "idTokenInfo")  # which hold a verdict, in 1.6 and later
_OF_THE_MOMENT = (None, "ConcurrentTx")  # these say nothing of the card itself
_LISTED_S = 100 * 365 * 86_400.0  # a list stands until billing changes it

Trust = Callable[[str], bool]


class Verdict(msgspec.Struct):
    accepted: bool
    info: str  # as billing gave it
    until: float

    @classmethod
    def of(cls, info: Payload, keep_s: float) -> "Verdict":
        accepted, until = info.get("status") == "Accepted", time.time() + keep_s
        if accepted:
            until = min(until, instant(info.get("expiryDate", info.get("cacheExpiryDateTime"))))
        return cls(accepted, encode(info), until)


class Verdicts:
    """`trusts` says whether the operator vouches for a card that billing has not judged."""

    def __init__(self, store: Store, station: str, trusts: Trust) -> None:
        self._cards = store.shelf(station, "verdicts", Verdict)
        self._listed = store.shelf(station, "local_list", Verdict)
        self._trusts = trusts

    def note(self, call: Call, answer: Answer) -> None:
        if (card := card_of(call)) and (accepted := accepts(answer)) is not None:
            self._keep(card, Verdict.of(_info(answer.payload), KEEP_S))
            if not accepted:
                self._listed.pop(card, None)
        self._drop([card for card, kept in self._cards.items() if kept.until < time.time()])

    def note_remote_start(self, call: Call) -> None:
        """By asking for it, billing accepts the card for that start."""
        verdict = Verdict.of(ACCEPTED, REMOTE_START_S)
        if card := card_of(call):
            known = self._cards.get(card)
            if not (known and known.accepted and known.until > verdict.until):
                self._keep(card, verdict)

    def note_list(self, payload: Payload) -> None:
        """A charger starts the cards of billing's local list without asking."""
        if payload.get("updateType") == "Full":
            self._listed.clear()
        for entry in records(payload.get("localAuthorizationList")):
            self._cards.pop(card := _hashed(_tag(entry)), None)
            if info := _info(entry):
                self._listed[card] = Verdict.of(info, _LISTED_S)
            else:
                self._listed.pop(card, None)
        self._listed.trim(MAX_LISTED)

    def recall(self, call: Call) -> Payload | None:
        """None for a card that nobody vouches for."""
        card = card_of(call) or ""
        for verdict in (self._cards.get(card), self._listed.get(card)):
            if verdict and verdict.until >= time.time():
                return record(json.loads(verdict.info))
        return ACCEPTED if self._trusts(_tag(call.payload)) else None

    def forget_accepted(self) -> None:
        """A refusal stays, since it outranks the operator's trust."""
        self._drop([card for card, verdict in self._cards.items() if verdict.accepted])

    def _keep(self, card: str, verdict: Verdict) -> None:
        self._cards[card] = verdict
        self._cards.trim(MAX_CARDS)

    def _drop(self, cards: list[str]) -> None:
        for card in cards:
            del self._cards[card]


def card_of(call: Call) -> str | None:
    """Where a call must have a tag, an empty one is a card like any other."""
    tag = _tag(call.payload)
    return _hashed(tag) if tag or call.action in ("Authorize", "StartTransaction") else None


def accepts(answer: Answer) -> bool | None:
    status = _info(answer.payload).get("status")
    return None if answer.error or status in _OF_THE_MOMENT else bool(status == "Accepted")


def _tag(payload: Payload) -> str:
    return str(payload.get("idTag") or dig(payload, "idToken", "idToken") or "")


def _hashed(tag: str) -> str:
    """OCPP's tags ignore case."""
    return hashlib.sha256(tag.casefold().encode(errors="replace")).hexdigest()[:24]


def _info(payload: Payload) -> Payload:
    return record(payload.get("idTagInfo") or payload.get("idTokenInfo"))
