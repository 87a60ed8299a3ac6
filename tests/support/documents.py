"""Offers of reserves built by hand, and the market's answers to them."""

from datetime import date, timedelta

from msgspec.structs import replace

from regfleet.bridges.cim.bids import Provider, bids_of
from regfleet.models.market.offer import Interval, Ladder, Offer, Rung
from regfleet.models.market.products import Step
from regfleet.readers.market import read_market

SWEDEN, DAY = read_market("sweden"), date(2026, 6, 16)
PARTY, OPERATOR = "46X-TEST-FLEET-1", "10X1001A1001A418"
PROVIDER = Provider(PARTY, None, None)
KINDS = {"fcr-n": ("C26", "A03"), "fcr-d-up": ("C27", "A01"), "fcr-d-down": ("C27", "A02")}
RESULT = "urn:iec62325.351:tc57wg16:451-7:reserveallocationresultdocument:6:4"


def offer(*rungs, auction=0, day=DAY, hours=None, **changes):
    """Each rung maps products to a step's kW and price. Hours after the first `hours` have none."""
    gate = replace(SWEDEN.daily_gates(day)[auction], **changes)
    starts = SWEDEN.edges(gate.start, gate.end)[:-1].tolist()
    ladder = Ladder(tuple(Rung({p: Step(*s) for p, s in r.items()}, 0) for r in rungs), 0)
    ladders = [ladder if n < (hours or 25) else Ladder((), 0) for n in range(len(starts))]
    return Offer(gate, tuple(Interval(s, s + 3600, 0) for s in starts), ladders=tuple(ladders))


def ids(made, provider=PROVIDER):
    return list(bids_of([made], SWEDEN, provider))


def series(bid, mw, price=20, product="fcr-n", reason="A73", day=DAY, party=PARTY, more=""):
    """For the first hour of a summer's day."""
    (kind, direction), eve = KINDS[product], day - timedelta(1)
    original = "bid_Original_MarketDocument"
    return f"""<TimeSeries><mRID>result-{bid}</mRID>
      <{original}.bid_BidTimeSeries.mRID>{bid}</{original}.bid_BidTimeSeries.mRID>
      <{original}.tendering_MarketParticipant.mRID>{party}</{original}.tendering_MarketParticipant.mRID>
      <businessType>{kind}</businessType>
      <connecting_Domain.mRID>10Y1001A1001A46L</connecting_Domain.mRID>
      <quantity_Measurement_Unit.name>MAW</quantity_Measurement_Unit.name>
      <currency_Unit.name>EUR</currency_Unit.name>
      <price_Measurement_Unit.name>MAW</price_Measurement_Unit.name>{more}
      <flowDirection.direction>{direction}</flowDirection.direction>
      <Period><timeInterval><start>{eve}T22:00Z</start><end>{eve}T23:00Z</end></timeInterval>
        <resolution>PT60M</resolution>
        <Point><position>1</position><quantity>{mw}</quantity><price.amount>{price}</price.amount>
        </Point></Period>
      <Reason><code>{reason}</code></Reason><Reason><code>A95</code><text>Växjö</text></Reason>
    </TimeSeries>"""


def result(*every, created="2026-06-15T16:30:00Z"):
    """Made after both auctions have closed."""
    return f"""<?xml version="1.0" encoding="UTF-8"?>
    <ReserveAllocationResult_MarketDocument xmlns="{RESULT}">
      <sender_MarketParticipant.mRID>{OPERATOR}</sender_MarketParticipant.mRID>
      <receiver_MarketParticipant.mRID>{PARTY}</receiver_MarketParticipant.mRID>
      <createdDateTime>{created}</createdDateTime>{"".join(every)}
    </ReserveAllocationResult_MarketDocument>"""
