"""A document from the market, opened as XML that is not trusted."""

import re
from datetime import datetime
from pathlib import Path
from typing import NamedTuple, Self
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from regfleet.errors import InputError
from regfleet.readers.tables.text import (
    MB,
    TEXT_LIMIT_BYTES,
    open_bytes,
    open_text,
    printable,
    quoted,
)

ACKNOWLEDGEMENT, RESULT = "Acknowledgement_MarketDocument", "ReserveAllocationResult_MarketDocument"
NAMESPACES = {
    ACKNOWLEDGEMENT: "urn:iec62325.351:tc57wg16:451-1:acknowledgementdocument:8:1",
    RESULT: "urn:iec62325.351:tc57wg16:451-7:reserveallocationresultdocument:6:4",
}
LIMIT_BYTES = 5 * MB  # the results of about 3,000 bids
MOST_TAGS = 200_000


class Node(NamedTuple):
    """An element, whose children are checked as they are read."""

    element: Element
    place: str  # for an error

    @property
    def name(self) -> str:
        return self.element.tag.rpartition("}")[2]

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")

    def all(self, name: str) -> list[Self]:
        tag = self.element.tag.removesuffix(self.name) + name
        return [self._replace(element=child) for child in self.element if child.tag == tag]

    def one(self, name: str) -> Self:
        if len(found := self.all(name)) != 1:
            raise self.error(f"{name} is {'given twice' if found else 'missing'}")
        return found[0]

    def text(self, name: str) -> str:
        """Empty if it is left out."""
        return (self.one(name).element.text or "").strip() if self.all(name) else ""

    def number(self, name: str) -> float | None:
        if (text := self.text(name)) and not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)", text[:40]):
            raise self.error(f"{name} is not a number with a decimal point: {quoted(text)}")
        if len(text) > 40:
            raise self.error(f"{name} is too long to be a number")
        return float(text) if text else None

    def instant(self, name: str) -> float:
        try:
            time = datetime.fromisoformat(text := self.text(name))
            if time.tzinfo and 2000 <= time.year < 2200:
                return time.timestamp()
        except ValueError:
            pass
        raise self.error(f"{name} is not a time such as 2026-06-30T22:00Z: {quoted(text)}")


def is_xml(path: Path) -> bool:
    with open_bytes(path, TEXT_LIMIT_BYTES) as file:  # past any byte-order mark, in any width
        return file.read(1000).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<")


def read_document(path: Path, encoding: str | None = None) -> Node:
    """An acknowledgement or a result."""
    source = printable(path)
    # Only a reason's words can be misread in a guessed encoding, so that needs no warning.
    with open_text(path, LIMIT_BYTES, encoding, lambda _: None) as file:
        if len(text := file.read(LIMIT_BYTES + 1)) > LIMIT_BYTES:
            raise InputError(f"{source}: unpacks to over {LIMIT_BYTES // MB} MB")
    if text.count("<") > MOST_TAGS:
        raise InputError(f"{source}: has over {MOST_TAGS:,} tags")
    try:
        root = Node(fromstring(text.lstrip(), forbid_dtd=True), source)
    except DefusedXmlException:
        raise InputError(f"{source}: XML with a DOCTYPE or entities is not read") from None
    except ParseError as error:
        raise InputError(f"{source}: not readable XML: {str(error)[:100]}") from None
    if root.name not in NAMESPACES:
        raise root.error(f"expected {' or '.join(NAMESPACES)}, but found {quoted(root.name)}")
    if (found := root.element.tag.rpartition("}")[0][1:]) != NAMESPACES[root.name]:
        raise root.error(f"expected the namespace {NAMESPACES[root.name]}, not {found[:100]!r}")
    return root
