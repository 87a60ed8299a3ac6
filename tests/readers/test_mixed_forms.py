"""The same sessions and prices, written in random mixes of forms, read back the same."""

import csv
import json
import random
import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from regfleet.errors import InputError
from regfleet.readers.detect import read_any
from regfleet.readers.options import ReadOptions

ROUNDS = 60
ZONES = {
    "UTC": "UTC",
    "America/Chicago": "Central Time",
    "America/Los_Angeles": "PT",
    "Europe/Berlin": "Europe/Berlin",
}
DATES = ("%Y-%m-%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%d-%b-%Y", "%B %d, %Y")
CLOCKS = ("%H:%M", "%H:%M:%S", "%I:%M %p")
WHOLE = ("%Y-%m-%dT%H:%M:%S%z", "%a %b %d %Y %H:%M:%S GMT%z (%Z)", "unix")
EVENTS = (
    ("arrival", "departure"),
    ("start", "end"),
    ("transaction start", "transaction stop"),
    ("plugged in", "unplugged"),
    ("car connected", "car disconnected"),
    ("created", "finished"),
)
SPELLINGS = (
    str.title,
    str.upper,
    lambda name: name.replace(" ", "_"),
    lambda name: name.title().replace(" ", ""),
)


class Export:
    """A table that is built a column at a time, and the refusals that its forms would excuse."""

    def __init__(self, rng):
        self.rng, self.columns, self.excuses = rng, {}, []
        self.spell, self.zone = rng.choice(SPELLINGS), rng.choice(list(ZONES))
        self.date, self.clock = rng.choice(DATES), rng.choice(CLOCKS)
        self.zone_in = rng.choice(["option", "name", "column", "cell"])
        self.delimiter = rng.choice([",", ";", "\t", "json"])
        if "/" in self.date:
            self.excuses.append("is ambiguous.*--date-order")

    def local(self, moments):
        return [moment.astimezone(ZoneInfo(self.zone)) for moment in moments]

    def add(self, name, cells, suffix=""):
        self.columns[self.spell(name) + suffix] = list(cells)

    def add_numbers(self, name, values, suffix="", unit=""):
        mark = "," if self.delimiter == ";" else "."
        self.add(name, (f"{value:.10g}{unit}".replace(".", mark) for value in values), suffix)

    def add_times(self, name, moments, form, *, dated=True):
        """The zone goes wherever this export keeps it."""
        moments, label = self.local(moments), ""
        if self.zone_in == "cell" and "%M" in form:
            form += " %Z"
        elif self.zone_in == "name" and dated:
            label = f" ({ZONES[self.zone]})"
        elif self.zone_in == "column":
            self.add("time zone", [self.zone] * len(moments))
        self.add(name, (moment.strftime(form) for moment in moments), label)

    def add_moments(self, name, moments):
        layout = self.rng.choice(["together", "apart", "whole"])
        if layout == "together":
            self.add_times(name, moments, f"{self.date} {self.clock}")
        elif layout == "apart":
            self.add_times(f"{name} date", moments, self.date)
            self.add_times(f"{name} time", moments, self.clock, dated=False)
        elif (form := self.rng.choice(WHOLE)) == "unix":
            self.add(f"{name} time", (f"{moment.timestamp():.0f}" for moment in moments))
        else:
            self.add(name, (moment.strftime(form) for moment in self.local(moments)))

    def read(self, path):
        names = self.rng.sample(list(self.columns), len(self.columns))
        rows = list(zip(*(self.columns[name] for name in names), strict=True))
        with path.open("w", newline="") as file:
            if self.delimiter == "json":
                json.dump([dict(zip(names, row, strict=True)) for row in rows], file)
            else:
                titles = [["Export"], []] * self.rng.randint(0, 1)
                csv.writer(file, delimiter=self.delimiter).writerows([*titles, names, *rows])
        zone = self.zone if self.zone_in == "option" else "Asia/Tokyo"
        return read_any(path, ReadOptions(timezone=zone)).data


def some_day(rng):
    """Away from clock changes, where a local time may rightly be one of two instants."""
    return datetime(2025, rng.choice([1, 4, 5, 6, 7, 8, 12]), rng.randint(1, 28), tzinfo=UTC)


def sessions(export, rng):
    day, count = some_day(rng), rng.randint(2, 12)
    arrivals = [day + timedelta(minutes=m) for m in sorted(rng.sample(range(20_000), count))]
    minutes = [rng.randint(60, 1400) for _ in arrivals]
    departures = [at + timedelta(minutes=m) for at, m in zip(arrivals, minutes, strict=True)]
    kwh = np.array([rng.randint(100, 4000) / 100 for _ in arrivals])
    (start, end), layout = rng.choice(EVENTS), rng.choice(["both", "both", "one date", "duration"])
    if layout == "one date":
        export.add_times("date", arrivals, export.date)
        export.add_times(f"{start} time", arrivals, export.clock, dated=False)
        export.add_times(f"{end} time", departures, export.clock, dated=False)
    else:
        export.add_moments(start, arrivals)
    if layout == "both":
        export.add_moments(end, departures)
    elif layout == "duration":
        name, form = rng.choice(
            [
                ("duration minutes", "{2}"),
                ("total duration", "{0}:{1:02}:00"),
                ("connected time", "{0}h {1}min"),
                ("duration", "{2} min"),
                ("duration", "{2}"),
            ]
        )
        export.add(name, (form.format(*divmod(m, 60), m) for m in minutes))
        export.excuses += ["--unit duration="] * ((name, form) == ("duration", "{2}"))
    unit, size = rng.choice([("kWh", 1), ("Wh", 1000)])
    how = rng.choice(["name", "cell", "meter", "bare meter"])
    if how == "name":
        export.add_numbers(
            rng.choice(["energy", "total energy", "usage"]), kwh * size, f" ({unit})"
        )
    elif how == "cell":
        export.add_numbers("energy", kwh * size, unit=f" {unit}")
    else:
        before, suffix = 5000 + np.cumsum(kwh), f" [{unit}]" * (how == "meter")
        export.add_numbers("meter start", before * size, suffix)
        export.add_numbers("meter stop", (before + kwh) * size, suffix)
    decoys = {
        "site": [rng.choice(["Total", "#1", "Depot"]) for _ in arrivals],
        "start hour": [str(at.hour) for at in arrivals],
        "charging time": ["0:45:00"] * count,
        "connector id": ["45000"] * count,
        "price per kwh": ["1"] * count,
        "updated at": ["2026-02-20 10:00"] * count,
    }
    for name in rng.sample(list(decoys), rng.randint(0, 4)):
        export.add(name, decoys[name])
    expected = [*([at.timestamp() for at in column] for column in (arrivals, departures)), kwh]
    return expected, lambda data: [data.arrival, data.departure, data.energy_kwh]


def prices(export, rng):
    layout = rng.choice(["start", "end", "hour ending", "hour beginning", "hour"])
    step = timedelta(minutes=60 if "hour" in layout else rng.choice([5, 60]))
    first = some_day(rng) + rng.randint(0, 23) * step
    starts = [first + n * step for n in range(rng.randint(3, 60))]
    if layout == "start":
        export.add_moments(rng.choice(["interval start", "period beginning", "delivery"]), starts)
    elif layout == "end":
        export.add_moments("interval end", [at + step for at in starts])
    else:
        export.zone_in = export.zone_in.replace("cell", "name")
        export.add_times("date", starts, export.date)
        ending = layout == "hour ending" or (layout == "hour" and rng.random() < 0.5)
        export.add(layout, (str(at.hour + ending) for at in export.local(starts)))
        export.excuses += ["beginnings or endings.*--column time_end="] * (layout == "hour")
    usd = np.array([rng.randint(-200, 9000) / 10 for _ in starts])
    name = rng.choice(["energy da", "total lmp da", "day ahead price"])
    suffix, size = rng.choice([("", 1), (" ($/MWh)", 1), (" ($/kWh)", 1000), (" [cents/kWh]", 10)])
    export.add_numbers(name, usd / size, suffix)
    if rng.random() < 0.5:
        export.add("modified at", ["2026-02-20 10:00"] * len(starts))
    ts = np.array([at.timestamp() for at in starts])
    return [ts, ts + step.seconds, usd], lambda data: list(vars(data.series["energy_da"]).values())


@pytest.mark.parametrize("fill", [sessions, prices])
def test_any_mix_reads_back_the_same_or_is_refused_with_its_cause(tmp_path, fill):
    path, refusals = tmp_path / "export", []
    for seed in range(ROUNDS):
        rng = random.Random(seed)
        export = Export(rng)
        expected, found = fill(export, rng)
        try:
            data = export.read(path)
        except InputError as error:
            refusals.append((seed, str(error), export.excuses))
        else:
            note = f"seed {seed}:\n{path.read_text()}"
            np.testing.assert_allclose(found(data), expected, rtol=0, atol=1e-4, err_msg=note)
    assert [r for r in refusals if not any(re.search(cause, r[1]) for cause in r[2])] == []
    assert len(refusals) < ROUNDS / 5
