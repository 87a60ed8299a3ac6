"""What the daemon knows, in a driver's words."""

import math
from datetime import date, datetime, tzinfo
from typing import NamedTuple

from regfleet.commands import StayView

NOTICES = {
    "saved": "Saved.",
    "left": "Nothing was changed, because that charging session has ended.",
    "past": "Nothing was changed, because that time has passed.",
    "bad_time": "Nothing was changed. Give a time such as 07:30, within the next week.",
    "refused": "That could not be done, and nothing was changed. Please try again.",
    "unsent": "Nothing was changed, because we could not reach the charging system.",
    "unconfirmed": "The charging system did not confirm your change. It may not have been made,"
    " so check it, and try again.",
}
TROUBLES = {
    404: "This link is not valid, or has been withdrawn. Ask us for a new one.",
    413: "That was more than this page can take. Nothing was changed.",
    429: "There have been too many requests, and this one changed nothing. Try again in a minute.",
    500: "Something went wrong. Please try again.",
    503: "We cannot reach the charging system just now, so we cannot show your car. If it"
    " is down, your charger goes by its own settings.",
}

_GUESS_S = 1800  # minutes would look like knowledge
_HEADLINES = {
    "charging": "Charging",
    "discharging": "Giving power back",
    "waiting": "Just plugged in",
    "silent": "No word from the charger",
}
_BY_ITSELF = "We are not steering the charger just now, so it runs by its own settings."
_BUSY = "The power at this site is shared, and no more is free just now."
_EITHER_WAY = {
    "waiting": "We are waiting for the charger's first report.",
    "silent": "We cannot tell what it is doing. It soon goes back to its own settings.",
    "doubted": _BY_ITSELF,
    "benched": _BY_ITSELF,
    "full": "It has stopped drawing power, and seems to be full.",
    "enough": "It has the energy that it needs.",
    "site_limit": _BUSY,
    "site_peak": _BUSY,
}
_CHARGING = {
    "charge_now": "You asked to charge now.",
    "floor": "The battery is low.",
    "departure": "It charges now, since waiting could leave it short.",
    "kept_running": "It keeps charging slowly, since a car may not wake from a pause.",
    "baseline": "It is following today's charging plan.",
    "dearer_later": "Electricity is cheaper now than later.",
    "surplus": "It is using spare solar power.",
    "regulating": "Its speed varies to help balance the grid.",
}
_IDLE = {
    "cheaper_later": "It is waiting for cheaper electricity.",
    "not_needed": "There is time to spare, so it is waiting for a better moment.",
    "resting": "It is resting for a few minutes between starts.",
    "write_interval": "The charger takes a new setting only every so often.",
}
_UNSTEERED = ("waiting", "silent", "doubted", "benched")
_SOURCES = {
    "driver": "That is the leaving time set for this session.",
    "week": "That is your weekly time.",
    "gateway": "That is the leaving time that the charger gave us.",
    "estimate": "That is our estimate of when you leave. You can set your own time.",
}


class Words(NamedTuple):
    headline: str
    why: str
    ready: str = ""
    basis: str = ""  # of that
    late: bool = False


def day_name(day: date, today: date) -> str:
    ahead = (day - today).days
    return {0: "today", 1: "tomorrow"}.get(ahead) or f"{day:%A}" + f" {day.day} {day:%B}" * (
        not 0 < ahead < 7
    )


def words(stay: StayView, now: float, zone: tzinfo) -> Words:
    def when(ts: float) -> str:
        local = datetime.fromtimestamp(ts, zone)
        return f"{local:%H:%M} {day_name(local.date(), datetime.fromtimestamp(now, zone).date())}"

    def roughly(ts: float) -> str:
        return when(math.ceil(ts / _GUESS_S) * _GUESS_S)

    said = Words(_headline(stay), _why(stay))
    if not stay.vehicle:
        return said
    if stay.why == "full" or (stay.wanted_kwh == 0 and not stay.wanted_estimated):
        return said._replace(ready="Ready")
    soonest, departure = stay.soonest, stay.departure
    if departure is not None and departure <= now:
        departure = None
    if stay.why in _UNSTEERED or not (soonest if stay.charge_now else soonest or departure):
        return said._replace(ready="We cannot tell yet when it will be ready")
    known = departure is not None and stay.departure_from != "estimate"
    late = bool(soonest and departure and soonest > departure + 60)
    if soonest and (stay.charge_now or late or not departure):
        basis = "That is an estimate"
        basis += ", as we do not know how much the car needs." if stay.wanted_estimated else "."
        if late and known and departure:
            basis += f" It may not be ready when you leave at {when(departure)}."
        at = roughly(soonest) if stay.wanted_estimated else when(soonest)
        return Words(*said[:2], f"Ready at about {at}", basis, late and known)
    by = departure or now
    ready = f"Ready by {when(by)}" if known else f"Ready by about {roughly(by)}"
    busy = " The site is busy, so it may take longer." * (stay.why == "site_limit")
    return Words(*said[:2], ready, _SOURCES[stay.departure_from] + busy)


def _headline(stay: StayView) -> str:
    if stay.state == "benched":  # which says nothing of its power
        if stay.power_kw is None:
            return "Plugged in"
        return "Charging" if stay.power_kw > 0.1 else "Not charging"
    return _HEADLINES.get(stay.state, "Not charging")


def _why(stay: StayView) -> str:
    if stay.why in _EITHER_WAY:
        return _EITHER_WAY[stay.why]
    if stay.state == "charging":
        if stay.why == "departure" and stay.wanted_estimated:
            return "We do not know how much the car needs, so waiting could leave it short."
        return _CHARGING.get(stay.why, "")
    if stay.state == "discharging":
        return "It is helping to balance the grid." if stay.why == "regulating" else ""
    if not stay.vehicle:
        return "It is standing by."
    if stay.charge_now:
        return "You asked to charge now. If it has not begun in a few minutes, check the car."
    return _IDLE.get(stay.why, "It may charge, but is not drawing power yet.")
