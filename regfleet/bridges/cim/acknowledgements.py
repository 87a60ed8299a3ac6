"""Whether the market took a bid document, and if not, why."""

from datetime import datetime

from regfleet.bridges.cim.ids import traced
from regfleet.bridges.cim.received import Node
from regfleet.models.market.rules import Market
from regfleet.readers.tables.text import quoted

_ACCEPTED, _REJECTED = "A01", "A02"
_MOST_REASONS = 10


def verdict(root: Node, market: Market) -> tuple[bool, str]:
    """Whether all of it was accepted, and that in words."""
    if not (codes := {reason.text("code") for reason in root.all("Reason")}):
        raise root.error("it gives no Reason, so it neither accepts nor rejects")
    document = _named(root.text("received_MarketDocument.mRID"), "the document", market)
    faulty = root.all("Rejected_TimeSeries")
    if _ACCEPTED in codes and _REJECTED not in codes and not faulty:
        return True, f"The market accepted {document}. That is no award: its result comes later."
    reasons = [_reasons(root)]
    for series in faulty[:_MOST_REASONS]:
        reasons.append(f"{_named(series.text('mRID'), 'the bid', market)}: {_reasons(series)}")
    if len(faulty) > _MOST_REASONS:
        reasons.append(f"and {len(faulty) - _MOST_REASONS:,} more bids")
    lost = (
        f"{len(faulty):,} of the bids in {document}. Those bids are"
        if faulty and _REJECTED not in codes
        else f"{document}. Its bids are"
    )
    return False, (
        f"The market REJECTED {lost} not in the market, and any that it accepted earlier stand"
        f" unchanged. Reasons: {'; '.join(reasons)}. Send a new document before the gate closes."
    )


def _named(id_: str, kind: str, market: Market) -> str:
    if not (own := traced(id_, market)) or own.start > 1e10:
        return f"{kind} {quoted(id_)}"
    start = datetime.fromtimestamp(own.start, market.zone)
    if own.product:
        return f"step {own.number} of {own.product} at {start.isoformat(' ', 'minutes')}"
    revision = f", revision {own.number}" if own.number else ""
    return f"the {own.stage} document for {start:%Y-%m-%d}{revision}"


def _reasons(node: Node) -> str:
    periods = node.all("InError_Period")
    found = [reason for each in (node, *periods) for reason in each.all("Reason")][:_MOST_REASONS]
    said = ((reason.text("code")[:8], reason.text("text")[:512]) for reason in found)
    return ", ".join(f"{code} {text!r}" if text else code for code, text in said) or "none given"
