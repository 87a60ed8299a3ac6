"""Dates and times as written, taken apart without yet deciding their day order or zone."""

import re
from dataclasses import dataclass
from datetime import tzinfo
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from regfleet.models.arrays import DAY_S, Columns, Floats, Ints
from regfleet.readers.options import DateOrder
from regfleet.readers.tables.cells import distinct
from regfleet.readers.tables.text import BLANKS, Cells
from regfleet.readers.tables.zone_names import zone_named

# What a cell holds. Only for SLASHED and DOTTED is the order of the date's parts open.
BLANK, INVALID, NUMBER, CLOCK, DATED, DOTTED, SLASHED = range(7)

_D, _DD, _YEAR = "[0-9]{1,2}", "[0-9]{2}", "(?:[0-9]{4}|[0-9]{2})"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NUMERIC = f"[0-9]{{4}}[-/.]{_D}[-/.]{_D}|{_D}[-/.] ?{_D}[-/.] ?{_YEAR}"
_DATE = (
    rf"^(?:{_NUMERIC}|{_D}(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}\.?,?[-/ ]?{_YEAR}"
    rf"|{_MONTH}\.?[- ]{_D}(?:st|nd|rd|th)?,?[- ]{_YEAR})"
)
_CLOCK = rf"^[t_, ]*({_D})(?:[:.]({_DD})(?:[:.]({_DD}(?:[.,][0-9]+)?))?)?([^0-9:.,].*)?$"
_SPAN = r" (?:-|\u2013|to) +(.*)"  # from the start's clock on
_AFTER_CLOCK = re.compile(
    r" *(?:([ap])\.? ?m\b\.?)? *(?:(?:utc|gmt)? ?([+-][\d:]+)(?: *[(\[].*[)\]]| +[a-z]+)?"
    r"|[(\[]?([a-z][a-z_/ .-]*?)[)\]]?)?"  # after an offset, a name adds nothing
)
_RESPELLINGS = {
    r"[\u00a0\u202f]": " ",
    r"^(?:'+ *|(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)+": "",
    r"^/date\(([0-9]+)(?:[+-][0-9]{4})?\)/$": "$1",  # .NET's JSON
    rf"^([a-z]+) +({_D}) ({_D}:.*) ([0-9]{{4}})$": "$1 $2 $4 $3",  # Unix's `date`
    rf"^([0-9]{{4}})({_DD})({_DD})[t _]": "$1-$2-$3 ",
    rf"^({_NUMERIC})[t _]({_DD})({_DD})({_DD})([^0-9].*)?$": "$1 $2:$3:$4$5",
    rf"^({_NUMERIC})[t _]({_DD})({_DD})([^0-9].*)?$": "$1 $2:$3$4",
    rf"(^| )({_D}) ?h ?({_DD})$": "$1$2:$3",  # French
    r"^([^:]*) (?:at|-) ([0-9]+:)": "$1 $2",
    rf"^({_D}:{_DD}) ?[-\u2013] ?({_D}:{_DD})$": "$1 - $2",
    r"(:[0-9]{2}z?)/([0-9]{4}-)": "$1 - $2",  # ISO 8601's interval
}
_NAMED = ("%d %b %y", "%d %b %Y", "%b %d %y", "%b %d %Y")
_FORMATS = {
    "mdy": ("%m %d %y", "%m %d %Y"),
    "dmy": ("%d %m %y", "%d %m %Y"),
    "ymd": ("%y %m %d",),
}


@dataclass(eq=False)
class Stamps(Columns):
    form: NDArray[np.int8]
    mdy: Floats  # days since 1970 in each order of the parts; NaN where that gives no date
    dmy: Floats
    ymd: Floats
    seconds: Floats  # since midnight; for a NUMBER, the number
    zone: NDArray[np.object_]  # a tzinfo, or None where the cell names none

    @classmethod
    def parse(cls, cells: Cells | pl.Series, *, ends: bool = False) -> Self:
        """Of a cell that holds a span, its start. With `ends`, its end; other cells are blank."""
        text = _respelled(pl.Series(cells, dtype=pl.String))
        if ends:
            text = text.str.extract(f":.*?{_SPAN}").fill_null("")
        date = text.str.extract(_DATE, 0).fill_null("")
        rest = text.str.strip_prefix(date)
        if rest.str.contains(_SPAN).any():
            rest = rest.str.replace(_SPAN, "")
        dates, which = distinct(date)
        forms = np.array(list(map(_form, dates)), dtype=np.int8)[which]
        seconds, zone = _clocks(rest)
        midnight = (forms >= DATED) & (rest == "").to_numpy()
        forms[np.isnan(seconds) & ~midnight] = INVALID
        number = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).to_numpy()
        numbers = (number >= 0) & (number < np.inf)
        forms[numbers], seconds[numbers] = NUMBER, number[numbers]
        if (invalid := forms == INVALID).any():
            forms[invalid & text.is_in(list(BLANKS)).to_numpy()] = BLANK
        mdy, dmy, ymd = np.where(forms >= DATED, _days(dates)[:, which], np.nan)
        return cls(forms, mdy, dmy, ymd, np.nan_to_num(seconds), zone)

    def days(self, order: DateOrder) -> Floats:
        """Since 1970; NaN for a cell with no date, or with one that the calendar lacks."""
        return np.array(vars(self)[order])

    def run_starts(self) -> Ints:
        """The rows whose date or zone is not that of the row before."""
        changed = np.ones(len(self), dtype=bool)
        parts = [self.form, self.zone, *np.nan_to_num([self.mdy, self.dmy, self.ymd], nan=-1)]
        changed[1:] = np.logical_or.reduce([part[1:] != part[:-1] for part in parts])
        return np.flatnonzero(changed)


def _respelled(cells: pl.Series) -> pl.Series:
    text = cells.str.strip_chars().str.to_lowercase()
    if text.str.contains("|".join(_RESPELLINGS)).any():
        for spelling, plain in _RESPELLINGS.items():
            text = text.str.replace_all(spelling, plain)
    dotted = text.filter(text.str.contains(rf"^{_D}\.{_DD}\.{_DD}$"))
    if len(dotted) and 2 * dotted.str.to_date("%d.%m.%y", strict=False).count() <= len(dotted):
        return text.str.replace(rf"^({_D})\.({_DD})\.({_DD})$", "$1:$2:$3")  # clocks, then
    return text


def _form(date: str) -> int:
    if not date:
        return CLOCK
    if date[:4].isdigit() or re.search("[a-z]", date):
        return DATED
    return DOTTED if "." in date else SLASHED


def _days(dates: list[str]) -> Floats:
    """[order, date]. Every format is spelled out, so that nothing is guessed row by row."""
    if not any(dates):
        return np.full((len(_FORMATS), len(dates)), np.nan)
    parts = (re.findall(rf"\d+|{_MONTH.removesuffix('[a-z]*')}", date) for date in dates)
    text = pl.col("text")

    def day(*formats: str) -> pl.Expr:
        loose = pl.coalesce(text.str.to_date(each, strict=False) for each in (*_NAMED, *formats))
        iso = text.str.to_date("%Y %m %d", strict=False)
        date = pl.when(text.str.contains("^[0-9]{4}")).then(iso).otherwise(loose)
        year, number = date.dt.year(), date.cast(pl.Float64)
        unset = pl.when(year == 1).then(0.0)  # as some clocks begin
        return unset.when(year.is_between(1899, 2199)).then(number).fill_null(np.nan)

    frame = pl.DataFrame({"text": list(map(" ".join, parts))})
    days = frame.select(**{order: day(*formats) for order, formats in _FORMATS.items()})
    return days.to_numpy().T


def _clocks(text: pl.Series) -> tuple[Floats, NDArray[np.object_]]:
    """Seconds since midnight, or NaN, and the zone."""
    *parts, after = text.str.extract_groups(_CLOCK).struct.unnest()
    parts[2] = parts[2].str.replace(",", ".", literal=True)
    hour, minute, second = (part.cast(pl.Float64).to_numpy() for part in parts)
    endings, which = distinct(after.fill_null(""))
    halves, zones = zip(*map(_half_and_zone, endings or [""]), strict=True)
    half = np.array(halves)[which]
    valid = np.where(half < 0, ~np.isnan(minute), (hour <= 12) & ~np.isnan(half))
    minute, second = np.nan_to_num(minute), np.nan_to_num(second)
    seconds = np.where(half < 0, hour, hour % 12 + half) * 3600 + minute * 60 + second
    valid &= (minute < 60) & (second < 60) & (seconds <= DAY_S)
    return np.where(valid, seconds, np.nan), np.array(zones, dtype=object)[which]


def _half_and_zone(text: str) -> tuple[float, tzinfo | None]:
    """The hours that a.m. or p.m. adds: -1 on a 24-hour clock, and NaN for unreadable text."""
    if not (found := _AFTER_CLOCK.fullmatch(text[:100])):
        return np.nan, None
    label = found[2] or found[3]
    if (zone := zone_named(label) if label else None) is None and label:
        return np.nan, None
    return {"a": 0, "p": 12, None: -1}[found[1]], zone
