"""The hours, days and months in which a part of a tariff holds."""

import re
from collections.abc import Iterator

import msgspec
import numpy as np

from regfleet.models.arrays import Bools, Floats
from regfleet.models.fleet.tariffs import STEP_S, STEPS_A_DAY
from regfleet.readers.tables.text import quoted

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
_CLOCK = re.compile(r"(\d\d?)(?:[:.]([0-5]\d))?")


class Period(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Each key is tested on its own, so the hours after midnight belong to the new day."""

    hours: str = "00:00-24:00"
    days: str = "mon-sun"
    months: str = "jan-dec"

    def __post_init__(self) -> None:
        self.calendar()

    def calendar(self) -> Bools:
        months, days = _named("months", self.months, _MONTHS), _named("days", self.days, _DAYS)
        return months[:, None, None] & days[:, None] & _steps(self.hours)


def schedule(values: Floats) -> Iterator[tuple[Period, float]]:
    """A calendar as periods that do not overlap, each with its value."""
    for months, week in _alike(values):
        for days, day in _alike(week):
            for steps, value in _alike(day):
                hours = ", ".join(f"{_clock(a)}-{_clock(b + 1)}" for a, b in _runs(steps))
                yield Period(hours, _names(days, _DAYS), _names(months, _MONTHS)), float(value)


def _alike(values: Floats) -> Iterator[tuple[Bools, Floats]]:
    """Each distinct row, with where it is."""
    _, firsts, which = np.unique(values, return_index=True, return_inverse=True, axis=0)
    return ((which.ravel() == n, values[firsts[n]]) for n in np.argsort(firsts))


def _runs(chosen: Bools) -> list[tuple[int, int]]:
    """The first and last of each, on a circle."""
    firsts, lasts = (np.flatnonzero(chosen & ~np.roll(chosen, by)) for by in (1, -1))
    lasts = np.roll(lasts, -int(chosen[0] and chosen[-1]))
    return list(zip(firsts.tolist(), lasts.tolist(), strict=True)) or [(0, len(chosen) - 1)]


def _names(chosen: Bools, names: tuple[str, ...]) -> str:
    return ", ".join(names[a][:3] + f"-{names[b][:3]}" * (a != b) for a, b in _runs(chosen))


def _clock(step: int) -> str:
    return "{:02}:{:02}".format(*divmod(round(step * STEP_S / 60), 60))


def _ranges(text: str) -> Iterator[list[str]]:
    for part in text.lower().split(","):
        yield [end.strip() for end in re.split("[-\u2013]", part)]


def _named(key: str, text: str, names: tuple[str, ...]) -> Bools:
    chosen = np.zeros(len(names), dtype=bool)
    for ends in _ranges(text):
        at = [n for end in ends for n, name in enumerate(names) if end[2:] and name.startswith(end)]
        if len(at) != len(ends) or len(at) > 2:
            example = f"{names[0][:3]}-{names[2][:3]}, {names[5][:3]}"
            raise ValueError(f"{key}: expected names such as {example!r}, got {quoted(text)}")
        chosen[(at[0] + np.arange((at[-1] - at[0]) % len(names) + 1)) % len(names)] = True
    return chosen


def _steps(text: str) -> Bools:
    chosen = np.zeros(STEPS_A_DAY, dtype=bool)
    for ends in _ranges(text):
        clocks = filter(None, map(_CLOCK.fullmatch, ends))
        at = [(3600 * int(clock[1]) + 60 * int(clock[2] or 0)) / STEP_S for clock in clocks]
        if not len(at) == len(ends) == 2 or at[0] >= STEPS_A_DAY or at[1] > STEPS_A_DAY:
            raise ValueError(f"hours: expected a range such as '14:00-18:00', got {quoted(text)}")
        if at[0] % 1 or at[1] % 1:
            raise ValueError(f"hours: {quoted(text)} must begin and end on five minutes")
        if at[0] == at[1]:
            raise ValueError(f"hours: {quoted(text)} lasts no time; a day is '00:00-24:00'")
        first, end = map(int, at)
        chosen[np.arange(first, end + STEPS_A_DAY * (end < first)) % STEPS_A_DAY] = True
    return chosen
