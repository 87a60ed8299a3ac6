"""ENTSO-E's XML documents of day-ahead prices, as records with a start and an end."""

import re
from collections import Counter
from collections.abc import Iterator
from datetime import datetime, timedelta
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from regfleet.errors import InputError
from regfleet.readers.tables.text import quoted

_PRICES, _DAY_AHEAD, _REPEATS = "A44", "A01", "A03"  # a document's type, a contract's, a curve's
_MOST_ROWS = 1_000_000


def price_records(text: str, source: str) -> list[dict[str, object]]:
    try:
        root = fromstring(text.lstrip(), forbid_dtd=True)
    except (ParseError, DefusedXmlException) as error:
        raise InputError(f"{source}: not readable XML: {str(error)[:100]}") from None
    if (kind := _text(root, "type")) != _PRICES:
        found = _text(root, "Reason/{*}text") or kind or root.tag.rpartition("}")[2]
        raise InputError(
            f"{source}: expected ENTSO-E's day-ahead prices, of type {_PRICES}, but found"
            f" {quoted(found)}"
        )
    records: list[dict[str, object]] = []
    for series in root.iterfind("{*}TimeSeries"):
        if _text(series, "contract_MarketAgreement.type") in (_DAY_AHEAD, ""):
            for period in series.iterfind("{*}Period"):
                try:
                    records += _rows(series, period, _MOST_ROWS - len(records))
                except (ValueError, OverflowError) as error:
                    name = quoted(_text(series, "mRID"))
                    raise InputError(f"{source}, series {name}: {str(error)[:100]}") from None
    # Where an area has two auctions for one time, each is a node to choose.
    auctions = {(row["node"], row["start"], row["auction"]) for row in records}
    rivals = max(Counter(found[:2] for found in auctions).values(), default=0) > 1
    for row in records:
        auction = row.pop("auction")
        row["node"] = f"{row['node']} {auction}" if rivals else row["node"]
    return records


def _text(element: Element, path: str) -> str:
    return element.findtext(f"{{*}}{path}", "").strip()


def _rows(series: Element, period: Element, most: int) -> Iterator[dict[str, object]]:
    start, end = (
        datetime.fromisoformat(_text(period, f"timeInterval/{{*}}{edge}"))
        for edge in ("start", "end")
    )
    resolution = _text(period, "resolution")
    if not (found := re.fullmatch(r"PT([1-9]\d{0,2})([MH])", resolution)):
        raise ValueError(f"the resolution {resolution!r} is not in minutes or hours")
    step = timedelta(minutes=int(found[1]) * (60 if found[2] == "H" else 1))
    if (count := (end - start) // step) > most:
        raise ValueError(f"there are over {_MOST_ROWS:,} prices")
    points = {
        int(_text(p, "position")): _text(p, "price.amount") for p in period.iterfind("{*}Point")
    }
    if not points.keys() <= set(range(1, count + 1)):
        raise ValueError("a position lies outside its period")
    unit = f"{_text(series, 'currency_Unit.name')}/{_text(series, 'price_Measure_Unit.name')}"
    sequence = _text(series, "classificationSequence_AttributeInstanceComponent.position")
    price, repeats = "", _text(series, "curveType") == _REPEATS
    for position in range(1, count + 1):
        price = points.get(position, price if repeats else "")
        yield {
            "start": (start + (position - 1) * step).isoformat(),
            "end": (start + position * step).isoformat(),
            "day-ahead price": float(price) if price else None,
            "unit": unit,
            "node": _text(series, "in_Domain.mRID"),
            "auction": f"{resolution} {sequence}".strip(),
        }
