"""The ways in which a file names a time zone."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from regfleet.readers.tables.names import squashed, words

# A region, its standard offset in hours, and the labels of its standard time, of its summer time,
# and of whichever is in force.
_REGIONS = (
    ("America/New_York", -5, "est", "edt", "et ept eastern"),
    ("America/Chicago", -6, "cst", "cdt", "ct cpt central"),
    ("America/Denver", -7, "mst", "mdt", "mt mpt mountain"),
    ("America/Los_Angeles", -8, "pst", "pdt", "pt ppt pacific"),
    ("America/Anchorage", -9, "akst", "akdt", "alaska"),
    ("Pacific/Honolulu", -10, "hst", "", "hawaii"),
    ("Europe/London", 0, "wet", "bst west", "uk gmtbst"),
    ("Europe/Berlin", 1, "cet mez", "cest mesz", "centraleuropean centraleurope weurope"),
    ("Europe/Helsinki", 2, "eet", "eest", "easterneuropean"),
    ("Asia/Tokyo", 9, "jst", "", ""),
    ("Asia/Seoul", 9, "kst", "", ""),
    ("Australia/Perth", 8, "awst", "", ""),
    ("Australia/Adelaide", 9.5, "acst", "acdt", ""),
    ("Australia/Sydney", 10, "aest", "aedt", "aet auseastern"),
    ("Pacific/Auckland", 12, "nzst", "nzdt", "nzt"),
)
_UTC_LABELS = ("z", "zulu", "utc", "gmt", "coordinateduniversaltime")
_OFFSET = r"([+\u2212-])\s?(\d\d?)(?:(?::|(?<=\d\d))(\d\d))?"  # -300 may be minutes
_IANA = r"(?:Africa|America|Asia|Atlantic|Australia|Canada|Etc|Europe|Indian|Pacific|US)/[\w/+-]+"
_SPELLED_OUT = re.compile(rf"{_IANA}|(?:utc|gmt)\s?{_OFFSET}|(?<=\()[+-]\d\d:?\d\d(?=\))", re.I)
_LONGEST_LABEL = 4  # words


def fixed_zone(minutes: float) -> tzinfo:
    return timezone(timedelta(minutes=minutes)) if minutes else UTC


@cache
def _labels() -> dict[str, tzinfo]:
    labels: dict[str, tzinfo] = dict.fromkeys(_UTC_LABELS, UTC)
    for region, hours, standard, summer, prevailing in _REGIONS:
        summer_zone = fixed_zone(60 * hours + 60)
        labels |= dict.fromkeys(standard.split(), fixed_zone(60 * hours))
        labels |= dict.fromkeys(summer.split(), summer_zone)
        for pair in zip(standard.split(), summer.split(), strict=False):
            labels["".join(pair)] = ZoneInfo(region)  # CET/CEST
        for name in prevailing.split():
            # Windows says "Standard Time" all year.
            for ending in ("", "time", "prevailingtime", "standardtime"):
                labels[name + ending] = ZoneInfo(region)
            labels[f"{name}daylighttime"] = labels[f"{name}summertime"] = summer_zone
    return labels


@cache
def _iana_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def zone_named(label: str) -> tzinfo | None:
    """The zone of a label such as CDT, Pacific Time, Europe/Oslo or UTC+01:00."""
    text = label.strip().lower()
    if found := re.fullmatch(rf"(?:utc|gmt)?\s?(?:{_OFFSET}|(\d\d?)(?::(\d\d))?)", text):
        minutes = 60 * int(found[2] or found[4]) + int(found[3] or found[5] or 0)
        sign = 1 if found[1] in ("+", None) else -1
        return fixed_zone(sign * minutes) if minutes <= 14 * 60 else None
    if zone := _labels().get(squashed(text)):
        return zone
    return ZoneInfo(_iana_names()[text]) if "/" in text and text in _iana_names() else None


def region_of(label: str) -> ZoneInfo | None:
    """Where clocks show this label for part of the year. People often write it for all of it."""
    regions = (row[0] for row in _REGIONS if label and label in f"{row[2]} {row[3]}".split())
    return next(map(ZoneInfo, regions), None)


def split_zone(name: str) -> tuple[list[str], str]:
    """The words of a column's name without its zone, and the zone's label if it has one."""
    if (found := _SPELLED_OUT.search(name)) and zone_named(found[0]):
        return words(name.replace(found[0], " ")), found[0]
    parts = [word for word in words(name) if word != "local"]
    for size in range(min(_LONGEST_LABEL, len(parts)), 0, -1):
        if (label := "".join(parts[-size:])) in _labels():
            return parts[:-size], label
    for at, word in enumerate(parts):
        # Before the end of a name, the shortest labels and "est" are more often other words.
        if word in _labels() and len(word) > 2 and word not in ("est", "west", "central"):
            return parts[:at] + parts[at + 1 :], word
    return parts, ""
