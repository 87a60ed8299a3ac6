"""An auction's offer as a ReserveBid_MarketDocument 7.4."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from math import floor
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from regfleet.bridges.cim.ids import bid_id, document_id, fleet_mark
from regfleet.errors import InputError
from regfleet.models.market.codes import Codes
from regfleet.models.market.offer import Offer
from regfleet.models.market.products import Product
from regfleet.models.market.rules import Market

NAMESPACE = "urn:iec62325.351:tc57wg16:451-7:reservebiddocument:7:4"
DIRECTIONS = {"up": "A01", "down": "A02", "both": "A03"}
MEGAWATT = "MAW"
_EIC, _GLN = "A01", "A10"  # coding schemes
_LONGEST_ID = 60


class Provider(NamedTuple):
    party_code: str
    resource_id: str | None
    delay_s: float | None


class Bid(NamedTuple):
    product: Product
    start: float
    end: float
    mw: float
    price: float


def codes_of(market: Market) -> tuple[Codes, str]:
    """With that of its bidding zone. Raises `InputError` if the profile lacks any."""
    if not (codes := market.codes) or not market.frequency:
        raise InputError(
            f"the market {market.name} has no XML documents: they need a profile of reserves with"
            " [codes], such as sweden or dk2"
        )
    if (area := market.frequency.area) not in codes.areas:
        raise InputError(f"the market {market.name}: codes.areas lacks {area}")
    if lacking := [p.name for p in market.products if p.name not in codes.business_types]:
        raise InputError(f"the market {market.name}: codes.business_types lacks {lacking[0]}")
    return codes, codes.areas[area]


def bids_of(revisions: Sequence[Offer], market: Market, provider: Provider) -> dict[str, Bid]:
    """Those of a gate's last revision by id, and 0 MW for each that only an earlier one had."""
    fleet = fleet_mark(provider.party_code, provider.resource_id, market)
    bids: dict[str, Bid] = {}
    for offer in sorted(revisions, key=lambda offer: offer.gate.revision):
        bids = {id_: bid._replace(mw=0.0) for id_, bid in bids.items()}
        bids.update(_steps(offer, market, fleet))
    return dict(sorted(bids.items(), key=lambda item: item[1].start))


def _steps(offer: Offer, market: Market, fleet: str) -> Iterator[tuple[str, Bid]]:
    lowest = codes_of(market)[0].lowest_price
    for interval in offer.intervals:
        ladder = offer.ladder_of(interval, market.products)
        for product in market.products:
            for n, step in enumerate(ladder.bids(product.name), 1):
                price = lowest if step.price is None else max(lowest, step.price)
                if mw := floor(step.kw / 100 + 1e-6) / 10:  # never more than was offered
                    id_ = bid_id(offer.gate.stage, product.name, interval.start, n, fleet)
                    yield id_, Bid(product, interval.start, interval.end, mw, price)


def bid_document(revisions: Sequence[Offer], market: Market, provider: Provider, now: float) -> str:
    codes, _ = codes_of(market)
    gate = max((offer.gate for offer in revisions), key=lambda gate: gate.revision)
    if gate.provisional or gate.stage not in market.auctions:
        raise InputError(f"{gate.id} is not an auction's offer, and has no bids for the market")
    if len(provider.resource_id or "") > _LONGEST_ID:
        raise InputError(f"resource_id: a bid document takes {_LONGEST_ID} characters at most")
    scheme = _GLN if provider.party_code.isdigit() else _EIC
    root = Element("ReserveBid_MarketDocument", xmlns=NAMESPACE)
    _add(root, "mRID", document_id(gate))
    _add(root, "revisionNumber", "1")  # a rebid is a new document
    _add(root, "type", codes.document_type)
    _add(root, "process.processType", codes.process_type)
    _add_party(root, "sender", provider.party_code, scheme, codes.sender_role)
    _add_party(root, "receiver", codes.receiver, _EIC, codes.receiver_role)
    _add(root, "createdDateTime", f"{datetime.fromtimestamp(now, UTC):%Y-%m-%dT%H:%M:%SZ}")
    _add_span(root, "reserveBid_Period.timeInterval", gate.start, gate.end)
    _add(root, "domain.mRID", codes.domain, codingScheme=_EIC)
    _add_party(root, "subject", provider.party_code, scheme, codes.sender_role)
    for id_, bid in bids_of(revisions, market, provider).items():
        _add_series(root, id_, bid, market, provider)
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, "unicode")}\n'


def _add_series(root: Element, id_: str, bid: Bid, market: Market, provider: Provider) -> None:
    (codes, area), series = codes_of(market), SubElement(root, "Bid_TimeSeries")
    _add(series, "mRID", id_)
    _add(series, "auction.mRID", codes.auction)
    _add(series, "businessType", codes.business_types[bid.product.name])
    _add(series, "acquiring_Domain.mRID", codes.domain, codingScheme=_EIC)
    _add(series, "connecting_Domain.mRID", area, codingScheme=_EIC)
    _add(series, "quantity_Measurement_Unit.name", MEGAWATT)
    _add(series, "currency_Unit.name", market.currency)
    _add(series, "price_Measurement_Unit.name", MEGAWATT)
    _add(series, "divisible", codes.divisible)
    if resource := provider.resource_id:
        _add(series, "registeredResource.mRID", resource, codingScheme=codes.resource_scheme)
    _add(series, "flowDirection.direction", DIRECTIONS[bid.product.direction])
    _add(series, "marketAgreement.type", codes.agreement)
    if (reserve := bid.product.reserve) and reserve.dynamic_s is not None:
        kind = codes.static if reserve.static(provider.delay_s) else codes.dynamic
        _add(series, "standard_MarketProduct.marketProductType", kind)
    period = SubElement(series, "Period")
    _add_span(period, "timeInterval", bid.start, bid.end)
    _add(period, "resolution", f"PT{(bid.end - bid.start) / 60:.0f}M")
    point = SubElement(period, "Point")
    _add(point, "position", "1")
    _add(point, "quantity.quantity", f"{bid.mw:.1f}")
    _add(point, "price.amount", f"{bid.price:z.2f}")


def _add(parent: Element, name: str, text: str, **attributes: str) -> None:
    SubElement(parent, name, attributes).text = text


def _add_party(root: Element, part: str, code: str, scheme: str, role: str) -> None:
    _add(root, f"{part}_MarketParticipant.mRID", code, codingScheme=scheme)
    _add(root, f"{part}_MarketParticipant.marketRole.type", role)


def _add_span(parent: Element, name: str, start: float, end: float) -> None:
    span = SubElement(parent, name)
    for edge, ts in (("start", start), ("end", end)):
        _add(span, edge, f"{datetime.fromtimestamp(ts, UTC):%Y-%m-%dT%H:%MZ}")
