"""Ids that are UUIDs, as the market wants, and can be traced to their offer without a store."""

import hashlib
import re
import secrets
from typing import NamedTuple
from uuid import UUID

from regfleet.models.market.offer import Gate
from regfleet.models.market.rules import Market

# A UUID of version 8, whose layout is the maker's: minute, number, a check on all it names, tail.
_LAYOUT = re.compile(r"([0-9a-f]{8})([0-9a-f]{4})(8[0-9a-f]{3}8[0-9a-f]{5})([0-9a-f]{10})")


class Traced(NamedTuple):
    stage: str
    product: str  # empty for a document
    start: float
    number: int  # a bid's step, or a document's revision
    tail: str  # a bid's fleet


def fleet_mark(party_code: str, resource_id: str | None, market: Market) -> str:
    """It keeps two fleets from updating each other's bids."""
    return _digest(party_code, resource_id, market.frequency and market.frequency.area)[:10]


def bid_id(stage: str, product: str, start: float, step: int, fleet: str) -> str:
    """The same in every revision, so that a rebid updates the bid."""
    return _written(Traced(stage, product, start, step, fleet))


def document_id(gate: Gate) -> str:
    """New each time, since the market rejects one that it has seen."""
    return _written(Traced(gate.stage, "", gate.start, gate.revision, secrets.token_hex(5)))


def plain(id_: str) -> str:
    """Operators write a UUID back with or without its hyphens, and in either case."""
    return id_.replace("-", "").strip("{}").lower()


def traced(id_: str, market: Market) -> Traced | None:
    if not (found := _LAYOUT.fullmatch(plain(id_))):
        return None
    start, number = 60.0 * int(found[1], 16), int(found[2], 16)
    products = ["", *(product.name for product in market.products)]
    tried = (Traced(s, p, start, number, found[4]) for s in market.auctions for p in products)
    return next((each for each in tried if plain(_written(each)) == found[0]), None)


def _written(of: Traced) -> str:
    minute, number = round(of.start / 60), of.number % 0x10000
    check = _digest(of.stage, of.product, minute, number, of.tail)
    return str(UUID(f"{minute:08x}{number:04x}8{check[:3]}8{check[3:8]}{of.tail}"))


def _digest(*parts: object) -> str:
    return hashlib.sha256("\n".join(map(str, parts)).encode()).hexdigest()
