"""Which columns hold a session's times, and whether a table is one of sessions."""

import re
from typing import NamedTuple

from regfleet.readers.sessions.energy import (
    NOT_WHAT_HAPPENED,
    energy_column,
    likely_energy,
    meter_columns,
)
from regfleet.readers.tables.header import Header, Holds
from regfleet.readers.tables.intervals import are_back_to_back
from regfleet.readers.tables.kinds import Kind, Lacks
from regfleet.readers.tables.time_columns import (
    When,
    date_columns,
    is_bookkeeping,
    is_time_of_day,
    names_a_time,
    series_time,
    subject,
    zone_columns,
)

# Each event's words, in order of preference: the plug says more than the charging does.
_WORDS = {
    "arrival": (
        r"arriv|(?<!un)plug(ged)?in|(?<!dis)connect(?!or)",
        r"start|begin",
        r"creat|^from$|^in$|open",
    ),
    "departure": (
        r"depart|plug(ged)?out|unplug|disconnect|connection(end|stop)",
        r"^end|(?<!week)end(ed)?(at)?$|stop|finish",
        r"^to$|^out$|until|clos|complet",
    ),
}
# Among columns of the same preference these need no asking, and the earlier wins.
_USUAL = {
    "arrival": (
        *("arrival", "plugin", "startplugin", "pluggedin", "connection", "connect", "connected"),
        *("connectionstart", "sessionstart", "transactionstart", "start", "started", "begin"),
        *("chargestart", "chargingstart"),
    ),
    "departure": (
        *("departure", "plugout", "endplugout", "pluggedout", "unplug", "unplugged"),
        *("disconnection", "disconnect", "disconnected", "connectionend", "sessionend"),
        *("sessionstop", "transactionstop", "transactionend", "end", "ended", "stop", "stopped"),
        *("chargeend", "chargingend"),
    ),
}
_SPAN = r"duration|dwell|length|elapsed|time|hours|minutes|seconds"
_STAY = re.compile(rf"(?=.*(connect|plug|park|stay|total|session|dwell)).*({_SPAN})")
_DURATION = re.compile(rf"duration|dwell|elapsed|charg.*({_SPAN})")


class Layout(NamedTuple):
    arrival: When | None
    departure: When | None
    duration: int | None
    energy: int | None
    meters: tuple[int, int] | None

    @property
    def missing(self) -> list[str]:
        absent = {
            "arrival": self.arrival is None,
            "departure": self.departure is None and self.duration is None,
            "energy_kwh": self.energy is None and self.meters is None,
        }
        return [field for field in absent if absent[field]]


def layout(header: Header) -> Layout:
    """A column that the user chose also beats the other ways of giving its field."""
    arrival = _event(header, "arrival", None)
    departure = _event(header, "departure", arrival)
    if header.mapped("duration") is not None and header.mapped("departure") is None:
        departure = None
    energy, meters = energy_column(header), meter_columns(header)
    if meters and header.mapped("meter_stop") is not None and header.mapped("energy_kwh") is None:
        energy = None
    used = [at for when in (arrival, departure) if when for at in (when.column, when.date)]
    return Layout(arrival, departure, _duration(header, used), energy, meters)


def _preference(header: Header, column: int, event: str) -> int | None:
    name = subject(header, column)
    if NOT_WHAT_HAPPENED.search(name):
        return None
    if event == "arrival" and _preference(header, column, "departure") is not None:
        return None
    return next((n for n, words in enumerate(_WORDS[event]) if re.search(words, name)), None)


def _event(header: Header, event: str, arrival: When | None) -> When | None:
    if (mapped := header.mapped(event)) is not None:
        return _with_date(header, mapped, event, arrival)
    ranked: dict[When, tuple[int, ...]] = {}
    for at in header.columns:
        if (preference := _preference(header, at, event)) is None or at in zone_columns(header):
            continue
        name, holds = subject(header, at).removesuffix("at"), header.holds(at)
        usual = name in _USUAL[event]
        when = _with_date(header, at, event, arrival)
        if when.date is not None:
            if _could_be_a_duration(header, when):
                continue
            lack = 0
        elif holds is Holds.MOMENT or (
            holds is Holds.EPOCH and (usual or names_a_time(header, at))
        ):
            lack = 0
        elif holds is Holds.DATE and ":" in header.sample(at)[0]:
            lack = 1
        elif usual and holds in (Holds.NOTHING, Holds.TEXT):  # so that its cells get the blame
            lack = 2
        else:
            continue
        place = _USUAL[event].index(name) if usual else len(_USUAL[event])
        ranked[when] = lack, preference, "charg" in name, place, header.vagueness(at)
    ranked = {w: rank for w, rank in ranked.items() if w.column not in {o.date for o in ranked}}
    if not ranked:
        return None
    best = min(ranked, key=ranked.__getitem__)
    rivals = {subject(header, w.column): w.column for w in ranked if ranked[w] == ranked[best]}
    header.choose(event, list(rivals.values()))
    return best


def _with_date(header: Header, column: int, event: str, arrival: When | None) -> When:
    """A clock takes its event's date, else the row's, and a plug-out that of its plug-in."""
    if (date := header.mapped(f"{event}_date")) is not None or not is_time_of_day(header, column):
        return When(column, date)
    days = date_columns(header, column)
    own = [at for at in days if subject(header, at) == subject(header, column)]
    own = own or [at for at in days if _preference(header, at, event) is not None]
    if not own and arrival:
        return When(column, arrival.column if arrival.date is None else arrival.date)
    if not own and (date := header.mapped("date")) is not None:
        return When(column, date)
    days = own or [at for at in days if _preference(header, at, "departure") is None]
    days = [at for at in days if not subject(header, at)] or days
    alike = [at for at in days if header.zone_label(at) == header.zone_label(column)]
    return When(column, header.choose(f"{event}_date", alike or days))


def _could_be_a_duration(header: Header, when: When) -> bool:
    """`Connection Time` may be how long, unless it has its own date or a `Disconnection Time`."""
    name = subject(header, when.column)
    if re.search(r"duration|hours|minutes", name):
        return True
    if when.date is not None and subject(header, when.date) == name:
        return False
    if not re.search(_WORDS["arrival"][0], name) or re.search(r"arriv|start|end|stop", name):
        return False
    return all(_preference(header, at, "departure") != 0 for at in header.columns)


def _duration(header: Header, used: list[int | None]) -> int | None:
    if (mapped := header.mapped("duration")) is not None:
        return mapped
    ranked = {
        at: ("charg" in key, not _STAY.search(key))
        for at, key in enumerate(header.keys)
        if (_STAY.search(key) or _DURATION.search(key))
        and not (NOT_WHAT_HAPPENED.search(key) or re.search(r"start|end|stop|out|dis|unp", key))
        and at not in (*used, *zone_columns(header))
        and header.holds(at) not in (Holds.MOMENT, Holds.DATE, Holds.NOTHING)
    }
    return header.choose("duration", [at for at in ranked if ranked[at] == min(ranked.values())])


def _fits(header: Header) -> bool:
    # The names alone rule out most rows, which spares looking below them.
    named = (_preference(header, at, "arrival") is not None for at in header.columns)
    if header.mapped("arrival") is None and not any(named):
        return False
    return not (layout(header).missing or _objection(header))


def _objection(header: Header) -> str:
    found = layout(header)
    start = found.arrival or series_time(header)
    if not start or _preference(header, start.column, "arrival") == 0:  # it names the plug
        return ""
    if not are_back_to_back(header, start, found.departure):
        return ""
    return "its rows are intervals, back to back, as a meter's or a market's are"


def _lacks(header: Header) -> Lacks:
    found = layout(header)
    events = (when for when in (found.arrival, found.departure) if when)
    used = [found.duration, *(at for when in events for at in when.columns)]
    dated = [at for at in header.dated if at not in used and not is_bookkeeping(header, at)]
    dated = [at for at in dated if not NOT_WHAT_HAPPENED.search(header.keys[at])]
    clocks = [at for at in header.columns if header.holds(at) is Holds.CLOCK and at not in used]
    moments = [at for at in dated if header.holds(at) is Holds.MOMENT]
    times = iter([*moments, *(clocks if dated else []), *(at for at in dated if at not in moments)])
    lacks = {name: next(times, None) for name in found.missing if name != "energy_kwh"}
    return lacks | (likely_energy(header, used) if "energy_kwh" in found.missing else {})


def _likeness(header: Header) -> float:
    if _objection(header):
        return 0
    missing = layout(header).missing
    events = 2 - len({"arrival", "departure"} & set(missing))
    moments = [at for at in header.dated if header.holds(at) is Holds.MOMENT]
    if len({header.keys[at] for at in moments}) > 1:
        events = 2
    return 0.75 * events + 2 * ("energy_kwh" not in missing)


KIND = Kind(
    "charging sessions",
    "columns arrival, departure and energy_kwh",
    _fits,
    _lacks,
    _likeness,
    _objection,
)
