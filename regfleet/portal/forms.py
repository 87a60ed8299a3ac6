"""From what a form sent to a command."""

from collections.abc import Mapping
from datetime import date, datetime, time
from typing import Any
from zoneinfo import ZoneInfo

from regfleet.commands import DriverView, StayCommand, WeekCommand
from regfleet.models.arrays import DAY_S

DAYS_AHEAD = 7


class FormError(ValueError):
    """Its argument names one of the `NOTICES`."""


def command_of(
    form: Mapping[str, str], view: DriverView, zone: ZoneInfo
) -> tuple[type[StayCommand | WeekCommand], dict[str, Any]]:
    """Raises `FormError`."""
    action, stay = form.get("do"), form.get("stay")
    if action in ("week", "clear_week"):
        given = [form.get(f"day{day}", "") if action == "week" else "" for day in range(7)]
        ready_by = tuple(_time(text) if text else None for text in given)
        return WeekCommand, {"ready_by": ready_by, "timezone": str(zone.key)}
    if stay not in [each.stay for each in view.stays]:
        raise FormError("left")
    match action:
        case "charge_now" | "charge_later":
            return StayCommand, {"stay": stay, "charge_now": action == "charge_now"}
        case "departure":
            return StayCommand, {"stay": stay, "departure": _departure(form, view.now, zone)}
        case "clear_departure":
            return StayCommand, {"stay": stay, "clear_departure": True}
    raise FormError("refused")


def _time(text: str) -> time:
    try:
        return datetime.strptime(text, "%H:%M").time()  # noqa: DTZ007
    except ValueError:
        raise FormError("bad_time") from None


def _departure(form: Mapping[str, str], now: float, zone: ZoneInfo) -> float:
    try:
        day = date.fromisoformat(form.get("date", ""))
        local = datetime.combine(day, _time(form.get("time", "")), zone)
        # Where the clocks skip that time or repeat it, too early is the safe side.
        meant = local.timestamp(), local.replace(fold=1).timestamp()
    except (ValueError, OverflowError):
        raise FormError("bad_time") from None
    if not now < max(meant) < now + (DAYS_AHEAD + 1) * DAY_S:
        raise FormError("past" if max(meant) <= now else "bad_time")
    return min(ts for ts in meant if ts > now)
