"""An allocation result as awards: one for each auction, product and block."""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from regfleet.bridges.cim.bids import DIRECTIONS, MEGAWATT, codes_of
from regfleet.bridges.cim.ids import Traced, fleet_mark, plain, traced
from regfleet.bridges.cim.received import Node
from regfleet.models.market.products import Part, Product, mean_price
from regfleet.models.market.rules import Market
from regfleet.readers.awards import Awarded
from regfleet.readers.tables.text import listed, quoted

MOST_MW = 1000  # of one bid, which is more than any one provider may sell
MOST_PRICE = 1e6
_ORIGINAL = "bid_Original_MarketDocument"
_REMARK = "A95"  # a reason that says nothing of the outcome


class Choices(NamedTuple):
    """What the operator says of a result."""

    party_code: str | None = None
    resource_id: str | None = None
    gate: str | None = None
    product: str | None = None
    other_bids: Literal["take", "skip"] | None = None


class _Series(NamedTuple):
    node: Node
    bid_id: str
    own: Traced | None  # if regfleet made the bid
    party: str
    resource: str


def result_awards(root: Node, market: Market, choices: Choices) -> tuple[list[Awarded], list[str]]:
    """With a line for everything that was skipped or assumed. One bad series refuses them all."""
    codes, area = codes_of(market)
    notes: list[str] = []
    if (sender := root.text("sender_MarketParticipant.mRID")) != codes.receiver:
        notes.append(f"it is from {quoted(sender)}, not {market.name}'s operator {codes.receiver}")
    parties, nodes = (sender, root.text("receiver_MarketParticipant.mRID")), root.all("TimeSeries")
    every = [_series(node, n, *parties, market) for n, node in enumerate(nodes, 1)]
    if not every:
        raise root.error("it has no TimeSeries, so it answers no bid")
    ours = _ours(root, every, market, choices, notes)
    if others := {s.node.text("connecting_Domain.mRID") for s in ours} - {area, codes.domain}:
        notes.append(f"it has results for the area {listed(sorted(others))}, and ours is {area}")
    created = root.instant("createdDateTime")
    blocks: dict[tuple[float, str, str], dict[Traced | str, Part]] = {}
    for series in ours:
        product = _product(series, market, choices.product)
        for start, kw, price in _points(series, market, notes):
            gate = _gate(series, start, created, market, choices.gate, notes)
            parts = blocks.setdefault((start, product.name, gate), {})
            if (key := series.own or plain(series.bid_id)) in parts:
                notes.append("a result that is given twice counts once")
            if parts.setdefault(key, part := product.part(kw, price)) != part:
                raise series.node.error(
                    f"the bid {quoted(series.bid_id)} has two different results"
                )
    awards = [
        Awarded(
            *(root.place, start, market.block_end(start), name),
            kw=round(sum(part.kw for part in parts.values()), 3),
            price=mean_price(list(parts.values())),
            currency=market.currency,
            gate=gate,
        )
        for (start, name, gate), parts in sorted(blocks.items())
    ]
    return awards, [f"{root.place}: {note}" for note in dict.fromkeys(notes)]


def _series(node: Node, n: int, sender: str, receiver: str, market: Market) -> _Series:
    node = node._replace(place=f"{node.place}, series {n}")
    named = (node.text(f"{_ORIGINAL}.bid_BidTimeSeries.mRID"), node.text(f"{_ORIGINAL}.mRID"))
    found = (traced(id_, market) for id_ in (*named, node.text("mRID")))
    own = next((each for each in found if each and each.product), None)
    bid_id = named[0] if named[0] not in ("", "NA") else node.text("mRID") or str(n)
    party = node.text(f"{_ORIGINAL}.tendering_MarketParticipant.mRID")
    if party in ("", sender):  # Fingrid may put itself there
        party = receiver
    return _Series(node, bid_id, own, party, node.text("registeredResource.mRID"))


def _ours(
    root: Node, every: list[_Series], market: Market, choices: Choices, notes: list[str]
) -> list[_Series]:
    """To follow another's award is as bad as to miss our own, so a doubt is the operator's."""
    party, resource = choices.party_code, choices.resource_id

    def kept(series: _Series) -> bool:
        if series.own and (party or resource):
            return series.own.tail == fleet_mark(party or series.party, resource, market)
        return party in (None, series.party) and (resource or "") in (
            "",
            series.resource or resource,
        )

    if not (ours := list(filter(kept, every))):
        theirs = listed(sorted({f"{s.party} {s.resource}".strip() for s in every}))
        raise root.error(
            f"its bids are another fleet's, of {theirs}; if they are ours, give the party_code,"
            " resource_id and market under which they were made"
        )
    if len(ours) < len(every):
        notes.append(f"results of other fleets skipped: {len(every) - len(ours):,}")
    made, others = [s for s in ours if s.own], [s for s in ours if not s.own]
    if choices.other_bids == "skip" and others:
        if not made:
            raise root.error("regfleet made none of its bids, and --other-bids skips them all")
        notes.append(f"results skipped of bids that regfleet did not make: {len(others):,}")
        ours, others = made, []
    owners = {s.party for s in ours}, {s.own.tail for s in made if s.own}
    if max(map(len, (*owners, {s.resource for s in others} - {""}))) > 1:
        raise root.error("it has bids of several fleets; set party_code and resource_id to choose")
    doubted = [s.bid_id for s in others if not resource or s.resource != resource]
    if made and doubted and not choices.other_bids:
        raise root.error(
            f"beside ours it has bids that regfleet did not make, {listed(doubted, 3)}; pass"
            " --other-bids take if this fleet must deliver them, or else --other-bids skip"
        )
    if others:
        notes.append(f"results taken of bids that regfleet did not make: {len(others):,}")
    return ours


def _product(series: _Series, market: Market, given: str | None) -> Product:
    types, node = codes_of(market)[0].business_types, series.node
    kind, direction = node.text("businessType"), node.text("flowDirection.direction")
    named = {given, series.own and series.own.product} - {None}
    fitting = [
        product
        for product in market.products
        if DIRECTIONS[product.direction] == direction
        and named <= {product.name}
        and (types[product.name] == kind or (named and kind not in types.values()))
    ]
    if len(fitting) != 1:
        cause = (
            f"are not those of {' and '.join(sorted(map(str, named)))}"
            if named
            else f"name no one product of {market.name}; if it is one, pass --product"
        )
        raise node.error(f"businessType {quoted(kind)} and direction {quoted(direction)} {cause}")
    return fitting[0]


def _gate(
    series: _Series, start: float, made: float, market: Market, given: str | None, notes: list[str]
) -> str:
    if own := series.own:
        if own.start != start:
            raise series.node.error("its time is not that of the bid which it names")
        if given not in (None, own.stage):
            raise series.node.error(f"its bid was for {own.stage}, not {given}")
        return own.stage
    # After the second has closed, it could still be the first's result again, and count twice.
    closed = [g.stage for g in market.daily_gates(market.day_of(start)) if g.closes <= made]
    if given and given not in closed:
        notes.append(f"it was made before {given} closed, so check --gate")
    if not given and len(closed) != 1:
        raise series.node.error(
            f"regfleet did not make the bid {quoted(series.bid_id)}, and nothing says which auction"
            f" it is from; pass --gate {' or --gate '.join(market.auctions)}"
        )
    if not given:
        notes.append(
            f"it is taken to be of {closed[0]}, since no other had closed when it was made"
        )
    return given or closed[0]


def _points(
    series: _Series, market: Market, notes: list[str]
) -> Iterator[tuple[float, float, float | None]]:
    """The start, the kW and the price of each."""
    node = series.node
    for name, wanted, needed in (
        ("quantity_Measurement_Unit.name", MEGAWATT, True),
        ("price_Measurement_Unit.name", MEGAWATT, False),
        ("currency_Unit.name", market.currency, False),
        ("curveType", "A01", False),  # in the others a point lasts beyond its own block
    ):
        if (found := node.text(name)) != wanted and (found or needed):
            raise node.error(f"{name} must be {wanted}, not {quoted(found)}")
    points = [(each, point) for each in node.all("Period") for point in each.all("Point")]
    if not points:
        raise node.error("it has no Period with a Point")
    if len(points) > 100:
        raise node.error("it has over 100 points")
    for period, point in points:
        price = point.number("price.amount")
        if abs(price or 0) > MOST_PRICE:
            raise node.error(f"price.amount {price:g} cannot be right")
        yield _start(period, point, market), _won_kw(node, point, market, notes), price


def _start(period: Node, point: Node, market: Market) -> float:
    span, resolution = period.one("timeInterval"), period.text("resolution")
    found = re.fullmatch(r"PT(\d{1,3})([MH])", resolution)
    if not found or int(found[1]) * (60 if found[2] == "H" else 1) != market.block_minutes:
        raise period.error(
            f"resolution must be PT{market.block_minutes}M, not {quoted(resolution)}"
        )
    position, first = point.number("position") or 0, span.instant("start")
    if position % 1 or not 1 <= position <= (span.instant("end") - first) / market.block_s:
        raise period.error(f"position {position:g} lies outside its period")
    if market.block_start(start := first + (position - 1) * market.block_s) != start:
        raise period.error("its period does not begin with one of the market's blocks")
    return start


def _won_kw(series: Node, point: Node, market: Market, notes: list[str]) -> float:
    codes, _ = codes_of(market)
    mw, bid_mw = point.number("quantity"), point.number("secondaryQuantity")
    if mw is None or not 0 <= mw <= MOST_MW:
        found = "missing" if mw is None else f"{mw:g}"
        raise series.error(f"quantity must be from 0 to {MOST_MW:,} MW, and is {found}")
    if bid_mw is not None and mw > bid_mw:
        raise series.error(f"quantity {mw:g} is more than the {bid_mw:g} MW that was bid")
    reasons = {r.text("code") for node in (series, point) for r in node.all("Reason")} - {_REMARK}
    accepted, refused = (bool(reasons & set(each)) for each in (codes.accepted, codes.refused))
    if mw and reasons and accepted == refused:
        raise series.error(f"the reasons {listed(sorted(reasons))} do not say whether it won")
    if mw and refused:
        notes.append("a refused bid counts as 0 MW, though it has a quantity")
    return 0.0 if refused else 1000 * mw
