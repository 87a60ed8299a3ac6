"""Which columns say when a row is."""

import re
from typing import NamedTuple

from regfleet.readers.tables.header import DATES, Header, Holds
from regfleet.readers.tables.zone_names import zone_named

USUAL_NAMES = (
    *("time", "timestamp", "datetime", "datetime_beginning", "interval_start", "ts", "t"),
    *("time_of_day", "time_s", "seconds", "unix_time", "epoch", "date"),
)
_START = re.compile(r"start|begin|from|^hb$")
_END = re.compile(
    r"(?<!week)end(ing|s|ed)?(date|time|stamp|hour|at)*$|^(end|stop|until)|^he$"
    r"|^(valid|period|date|time)*to(date|time)*$"
)
_AEMO_ENDS = ("settlementdate", "intervaldatetime")
_MARKET = "(opr|operating|delivery|trad(e|ing)|market|settlement)?"
_PART = re.compile(rf"{_MARKET}(interval|period|quarter|minute|min)(number|id)?")
_CLOCK_WORDS = re.compile(
    r"(start|begin|end|ending|stop|arrival|departure|plug(in|out)|from|to|in|out|session|interval"
    r"|hour|time|hhmm|clock|of|day)+"
)
_HOUR = re.compile(
    rf"^({_MARKET}|start|end(ing)?)(hour|hr)"
    r"(end(ing)?|begin(ning)?|start(ing)?|ofday|number)?$|^h[eb]$"
)
_HOUR_CELL = re.compile(r"(?:h[eb] ?)?([0-9]{1,2})(?::00(?::00)?|[.,]0+)? ?[*x]?", re.IGNORECASE)
_BOOKKEEPING = re.compile(r"modif|updat|creat|publish|post|export|insert|approv|retriev|issue")
_CALENDAR_WORDS = re.compile(
    r"(?<!up)date|time|stamp|day|clock|zone|tz|offset|hhmm(ss)?|epoch|unix"
)
_ZONE_WORDS = re.compile(r"timezone|^tz|tz$")
_OFFSET = re.compile(r"offset(in)?(h|hours?|mins?|minutes?|s|secs?|seconds?)?$")


class When(NamedTuple):
    column: int
    date: int | None = None  # supplies the day to a time of day
    is_end: bool | None = False  # of an interval; None for an hour that may be either
    is_hour: bool = False  # an hour's number, and no clock
    part: int | None = None  # numbers the parts of that hour; of the day, if it is `column`

    @property
    def columns(self) -> list[int]:
        return list(
            dict.fromkeys(at for at in (self.date, self.column, self.part) if at is not None)
        )


def subject(header: Header, column: int) -> str:
    """What `Start Date`, `Start Time` and `Start Time Zone` have in common."""
    return _CALENDAR_WORDS.sub("", header.keys[column])


def names_a_time(header: Header, column: int) -> bool:
    return subject(header, column) != header.keys[column]


def hour_number(cell: str) -> int | None:
    found = _HOUR_CELL.fullmatch(cell.strip())
    return int(found[1]) if found and int(found[1]) <= 25 else None


def is_time_of_day(header: Header, column: int) -> bool:
    """A clock, or the part of a day as which a spreadsheet keeps one."""
    cells = header.sample(column)
    parts = bool(cells) and all(re.fullmatch(r"0([.,]\d+)?", cell) for cell in cells)
    clock = header.holds(column) is Holds.CLOCK or lacks_colon(header, column)
    return clock or (parts and set(cells) != {"0"})


def lacks_colon(header: Header, column: int) -> bool:
    """Clocks such as 1800, of which a spreadsheet drops the leading zeros."""
    if not _CLOCK_WORDS.fullmatch(header.keys[column]):
        return False
    cells = header.sample(column)
    clocks = (re.fullmatch(r"(([01]?\d|2[0-3])?[0-5])?\d|2400", cell) for cell in cells)
    return all(clocks) and any(len(cell) > 2 for cell in cells)


def says_end(header: Header, column: int) -> bool:
    key = header.keys[column]
    return bool(_END.search(key)) or (key in _AEMO_ENDS and header.holds(column) is Holds.MOMENT)


def is_bookkeeping(header: Header, column: int) -> bool:
    """When the record was made, which need not be when the thing happened."""
    return bool(_BOOKKEEPING.search(header.keys[column]))


def date_columns(header: Header, clock: int) -> list[int]:
    """The columns that could give a clock its day."""
    return [
        at
        for at, key in enumerate(header.keys)
        if at != clock
        and (subject(header, at) == subject(header, clock) or not is_bookkeeping(header, at))
        and header.holds(at) in (DATES if "date" in key or key.endswith("day") else [Holds.DATE])
    ]


def zone_columns(header: Header) -> list[int]:
    if (mapped := header.mapped("timezone")) is not None:
        return [mapped]

    def is_zone(cell: str) -> bool:
        # A price's zone may be called WEST, CT or 12.
        return len(cell) > 2 and cell.lower() != "west" and bool(zone_named(cell))

    def names_zones(at: int) -> bool:
        key = header.keys[at]
        if _ZONE_WORDS.search(key) or (_OFFSET.search(key) and header.zone_label(at)):
            return header.holds(at) not in (Holds.MOMENT, Holds.DATE)
        return key.endswith(("zone", "offset")) and all(map(is_zone, header.sample(at) or [""]))

    return [at for at in header.columns if names_zones(at)]


def zone_column(header: Header, column: int) -> int | None:
    """The zones for a column of times: its own, else the whole row's."""
    found = zone_columns(header)
    own = [at for at in found if subject(header, at) == subject(header, column)]
    return next(iter(own or found), None)


def series_time(header: Header) -> When | None:
    """The time of a row of a series: by what the columns hold, and then by their names."""
    for field in ("time", "time_end"):
        if (column := header.mapped(field)) is not None:
            when = _with_date(header, column)
            return when._replace(is_end=bool(when.is_end) or field == "time_end")
    usual, zones, dated = header.named(*USUAL_NAMES), zone_columns(header), header.dated
    # Beside a bare date, a clock is the time of day whatever its name.
    bare = any(header.holds(day) is Holds.DATE for day in dated)

    def is_other(at: int) -> bool:
        key = header.keys[at]
        if at in (*usual, *zones) or is_bookkeeping(header, at):
            return False
        if at in dated or _counts_hours(header, at):
            return True
        if names_a_time(header, at) and header.holds(at) is Holds.EPOCH:
            return True
        hinted = names_a_time(header, at) or _START.search(key) or _END.search(key)
        return bool(hinted or bare or _HOUR.search(key)) and (
            header.holds(at) is Holds.CLOCK or lacks_colon(header, at)
        )

    def rank(when: When) -> tuple[int, ...]:
        at = when.column
        key, holds, vagueness = header.keys[at], header.holds(at), header.vagueness(at)
        begins = bool(_START.search(key))
        if when.date is not None:  # a date in one zone is a poor match for a clock in another
            lack = int(vagueness < header.vagueness(when.date))
        elif holds is Holds.DATE:  # though a short file's times may all be midnight
            lack = 0 if ":" in header.sample(at)[0] and (begins or "time" in key) else 3
        else:
            lack = 0 if holds in DATES else 2
        known = usual.index(at) if at in usual else len(usual)
        name = 0 if at in usual else 1 if begins else 2
        return lack, when.is_hour, bool(when.is_end), name, vagueness, known

    found = [_with_date(header, at) for at in (*usual, *filter(is_other, header.columns))]
    found = [when for when in found if when.date is not None or not when.is_hour]
    days = {
        w.date for w in found if w.date is not None and header.holds(w.date) is not Holds.MOMENT
    }
    found = [when for when in found if when.column not in days]
    if not found:
        return When(0) if header.keys[:1] == [""] else None
    best = min(found, key=rank)
    only_days = best.date is None and header.holds(best.column) is Holds.DATE and rank(best)[0]
    if only_days and (period := _part_column(header)) is not None:
        return When(period, best.column, part=period)
    header.choose("time", [when.column for when in found if rank(when) == rank(best)])
    return best


def _counts_hours(header: Header, column: int) -> bool:
    if not _HOUR.search(header.keys[column]):
        return False
    hours = [hour_number(cell) is not None for cell in header.sample(column)]
    # One bad cell is let through, but not a clock that only happens to begin on the hour.
    return sum(hours) >= max(1, len(hours) - (header.holds(column) is not Holds.CLOCK))


def _with_date(header: Header, column: int) -> When:
    key, is_hour = header.keys[column], _counts_hours(header, column)
    is_end: bool | None = says_end(header, column)
    if is_hour and not is_end and not _START.search(key):
        is_end = {"he": True, "hb": False}.get(header.sample(column)[0][:2].lower())
    date = header.mapped("date")
    if date is None and (is_hour or is_time_of_day(header, column)):
        days = date_columns(header, column)
        own = [at for at in days if subject(header, at) == subject(header, column)]
        # A local clock belongs to the local date, even if the date in UTC stands beside it.
        alike = [at for at in own or days if header.zone_label(at) == header.zone_label(column)]
        date = header.choose("date", alike or own or days)
    part = _part_column(header) if is_hour else None
    return When(column, None if date == column else date, is_end, is_hour, part)


def _part_column(header: Header) -> int | None:
    """One that numbers the intervals or minutes of an hour, or the periods of a day."""
    for at in header.columns:
        cells = header.sample(at) if _PART.fullmatch(header.keys[at]) else []
        if len(set(cells)) > 1 and all(re.fullmatch("[0-9]{1,3}", cell) for cell in cells):
            return at
    return None
