"""Dates and times as written, taken apart without yet deciding their day order or zone.

Cells that differ only in their digits share a shape. Each shape is matched once, and the digits of
all its cells are then read by array arithmetic.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from regfleet.models.arrays import DAY_S, Bools, Columns, Floats, Ints
from regfleet.readers.tables.text import BLANKS, Cells
from regfleet.readers.tables.zone_names import fixed_zone, zone_named

# What a cell holds. Only for SLASHED and DOTTED is the order of the date's parts open.
BLANK, INVALID, NUMBER, CLOCK, DATED, DOTTED, SLASHED = range(7)

_WIDEST = 96  # JavaScript spells its zone out
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, 9)
}

_TIME = (
    r"(?P<hour>00?)(?:[:.](?P<minute>00)(?:[:.](?P<second>00)(?:[.,](?P<fraction>0{1,9}))?)?"
    r"|(?=\s*[ap]))\s*(?:(?P<half>[ap])\.?\s?m\b\.?)?"
)
_ZONE = (
    r"\s*(?:(?:utc|gmt)?\s?(?P<sign>[+-])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?"
    r"(?:\s*[(\[].*[)\]]|\s+[a-z]+)?"  # after an offset, a name adds nothing
    r"|[(\[]?(?P<zone>[a-z][a-z_/ .-]*?)[)\]]?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
_DATES = (
    (DATED, r"(?P<c>0000)[-/.](?P<a>00?)[-/.](?P<b>00?)"),
    (DOTTED, r"(?P<a>00?)\.\s?(?P<b>00?)\.\s?(?P<c>0000|00)"),
    (SLASHED, r"(?P<a>00?)[-/](?P<b>00?)[-/](?P<c>0000|00)"),
    (DATED, r"(?P<b>00?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<name>[a-z]+)\.?,?[-/ ]?(?P<c>0000|00)"),
    (DATED, r"(?P<name>[a-z]+)\.?[- ](?P<b>00?)(?:st|nd|rd|th)?,?[- ](?P<c>0000|00)"),
)
_UNIX_DATE = rf"{_WEEKDAY}(?P<name>[a-z]+)\s+(?P<b>00?)\s{_TIME}{_ZONE}\s(?P<c>0000)"
_COMPACT = r"(?P<c>0000)(?P<a>00)(?P<b>00)[t _](?P<hour>00):?(?P<minute>00):?(?P<second>00)?"
_PATTERNS = [
    (form, re.compile(rf"[\s']*{pattern}\s*", re.ASCII))
    for form, pattern in (
        (NUMBER, r"(?P<number>0+(?:[.,]0*)?(?:e[+-]?0+)?)"),
        (CLOCK, _TIME + _ZONE),
        (NUMBER, r"/date\((?P<number>0+)(?:[+-]0000)?\)/"),  # .NET's JSON
        (DATED, _COMPACT + _ZONE),
        (DATED, _UNIX_DATE),
        *(
            (f, rf"{_WEEKDAY}{date}(?:(?:[t_]|,?\s+(?:at\s)?){_TIME}{_ZONE})?")
            for f, date in _DATES
        ),
    )
]


@dataclass(eq=False)
class Stamps(Columns):
    form: NDArray[np.int8]
    a: NDArray[np.int8]  # month, day and year, or the three parts in written order
    b: NDArray[np.int8]
    c: NDArray[np.int16]
    seconds: Floats  # since midnight; for a NUMBER, the number
    zone: NDArray[np.object_]  # a tzinfo, or None where the cell names none

    @classmethod
    def parse(cls, cells: Cells) -> Self:
        count = len(cells)
        stamps = cls(
            np.full(count, INVALID, np.int8),
            np.zeros(count, np.int8),
            np.zeros(count, np.int8),
            np.zeros(count, np.int16),
            np.zeros(count),
            np.empty(count, object),
        )
        if not count:
            return stamps
        width = min(max(1, max(map(len, cells))), _WIDEST)
        codes = np.array(cells, dtype=f"U{width}").view(np.uint32).reshape(count, width)
        for shape, rows in _shapes(codes):
            if shape.strip() in BLANKS:
                stamps.form[rows] = BLANK
            elif len(shape) < _WIDEST:
                for form, pattern in _PATTERNS:
                    if match := pattern.fullmatch(shape):
                        stamps._fill(rows, form, match, codes[rows])
                        break
        return stamps

    def run_starts(self) -> Ints:
        """The rows whose date or zone is not that of the row before."""
        changed = np.ones(len(self), dtype=bool)
        parts = (self.form, self.a, self.b, self.c, self.zone)
        changed[1:] = np.logical_or.reduce([part[1:] != part[:-1] for part in parts])
        return np.flatnonzero(changed)

    def _fill(
        self, rows: Ints | slice, form: int, match: re.Match[str], codes: NDArray[np.uint32]
    ) -> None:
        found = {name: text for name, text in match.groupdict().items() if text}

        def digits(name: str) -> Ints:
            value = np.zeros(len(codes), dtype=np.int64)
            for at in range(*match.span(name)) if name in found else ():
                value = value * 10 + codes[:, at] - ord("0")
            return value

        if form == NUMBER:
            first, last = match.span("number")
            part = codes[:, first:last]
            text = np.where(part == ord(","), ord("."), part).astype(np.uint8)
            self.seconds[rows] = text.view(f"S{last - first}")[:, 0].astype(float)
            self.form[rows] = NUMBER
            return
        hour, minute, second = digits("hour"), digits("minute"), digits("second")
        valid: Bools = (minute < 60) & (second < 60)
        if "half" in found:
            valid &= hour <= 12
            hour = hour % 12 + 12 * (found["half"] == "p")
        fraction = digits("fraction") / 10 ** len(found.get("fraction", ""))
        seconds = hour * 3600 + minute * 60 + second + fraction
        valid &= seconds <= DAY_S
        self.seconds[rows] = seconds
        self.a[rows] = _MONTHS.get(found["name"], 0) if "name" in found else digits("a")
        self.b[rows], self.c[rows] = digits("b"), digits("c")
        if len(found.get("c", "")) == 4:  # the year 0001 is an unset clock, and not 2001
            self.c[rows] = np.where(self.c[rows] == 1, 1970, self.c[rows])
        if "sign" in found:
            minutes = digits("zone_hour") * 60 + digits("zone_minute")
            valid &= minutes <= 14 * 60
            minutes *= valid * (-1 if found["sign"] == "-" else 1)
            distinct, which = np.unique(minutes, return_inverse=True)
            self.zone[rows] = np.array([fixed_zone(each) for each in distinct.tolist()])[which]
        elif "zone" in found:
            self.zone[rows] = zone = zone_named(found["zone"])
            valid &= zone is not None
        if "name" in found:
            valid &= found["name"] in _MONTHS
        self.form[rows] = np.where(valid, form, INVALID)


def _shapes(codes: NDArray[np.uint32]) -> Iterator[tuple[str, Ints | slice]]:
    """Each distinct cell with its digits as zeros, in lower case, and the rows that have it."""
    plain = np.minimum(codes, 255).astype(np.uint8)
    plain[(codes == 0xA0) | (codes == 0x202F)] = ord(" ")  # no-break spaces
    plain[(plain >= ord("0")) & (plain <= ord("9"))] = ord("0")
    shapes = plain.view(f"S{codes.shape[1]}")[:, 0]
    if (plain == plain[0]).all():
        yield shapes[0].decode("latin-1").lower(), slice(None)
        return
    distinct, group, counts = np.unique(shapes, return_inverse=True, return_counts=True)
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(counts)[:-1])
    for shape, rows in zip(distinct, members, strict=True):
        yield shape.decode("latin-1").lower(), rows
