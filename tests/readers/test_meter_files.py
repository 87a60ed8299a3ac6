"""Interval meter data, and telling it from charging sessions."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from regfleet.cli import main
from regfleet.errors import InputError
from regfleet.readers.detect import read_any
from regfleet.readers.meters import MeterData, read_meters
from regfleet.readers.options import ReadOptions
from regfleet.readers.sessions import read_sessions

START, HALF_HOUR = datetime(2026, 5, 14, 22, tzinfo=UTC), timedelta(minutes=30)
LOAD_KW = [1.0, 3.0, 0.5, 2.0, 4.0, 1.5, 0.25, 1.0]
IN_UTC = ReadOptions(timezone="UTC")


def lines(row):
    for n, kw in enumerate(LOAD_KW):
        start = START.replace(tzinfo=None) + n * HALF_HOUR
        last = start + timedelta(minutes=29)
        yield row.format(s=start, e=start + HALF_HOUR, last=last, kw=kw, kwh=kw / 2, wh=kw * 500)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,load_kw", "{s},{kw}"),
        ("Consumption (kWh), Start, End", "{kwh}, {s}, {e}"),
        ("Consumption,Start,End", "{kwh} kWh,{s},"),
        ("Consumption,Start\nkWh,", "{kwh},{s}"),
        ("time,Imported (Wh),Consumed (Wh)", "{s},1,{wh}"),
        ("time,Direction,Energy (kWh)", "{s},Import,{kwh}\n{s},Export,7"),
        ("Interval End,Import (Wh)", "{e},{wh}"),
        ("Zeitstempel,Verbrauch [kWh]", "{s:%d.%m.%Y %H:%M},{kwh}"),
        ("from,to,value,unit", "{s},{e},{kwh},kWh"),
        ("start,duration (min),energy_k_wh", "{s},30,{kwh}"),
        (
            "DATE,START TIME,END TIME,USAGE,UNITS,COST",
            "{s:%Y-%m-%d},{s:%H:%M},{last:%H:%M},{kwh},kWh,$0.20",
        ),
    ],
)
def test_a_meter_reads_as_mean_power_and_never_as_stays(write, header, row):
    path = write(header, *lines(row))
    data = read_any(path, IN_UTC).data
    assert isinstance(data, MeterData)
    assert data.load_kw.tolist() == LOAD_KW
    assert (data.start - START.timestamp()).tolist() == [1800 * n for n in range(8)]
    assert set(data.end - data.start) == {1800}
    with pytest.raises(InputError, match="expected charging sessions"):
        read_sessions(path)


def test_each_site_has_its_own_rows_and_solar_is_positive(write):
    rows = ("{s},b,{kw},-2", "{s},a,1,0")
    path = write("time,Home,Load (kW),PV (kWh)", *sorted(text for r in rows for text in lines(r)))
    data = read_meters(path, IN_UTC).data
    assert data.site.tolist() == ["a"] * 8 + ["b"] * 8
    assert (data.load_kw.tolist(), data.solar_kw.tolist()) == ([1] * 8 + LOAD_KW, [0] * 8 + [4] * 8)
    unnamed = write(path.read_text().replace("Home", "Flat"), name="flats.csv")
    with pytest.raises(InputError, match="--column site="):
        read_meters(unnamed)
    assert len(read_meters(unnamed, ReadOptions(columns={"site": "Flat"})).data) == 16


def test_a_load_needs_a_unit_and_readings_are_no_load(write):
    path = write("time,load", *lines("{s},{kwh}"))
    with pytest.raises(InputError, match="power or energy; pass --unit load_kw=kW or"):
        read_any(path)
    assert read_any(path, ReadOptions(units={"load_kw": "kWh"})).data.load_kw.tolist() == LOAD_KW
    readings = (f"{START + n * HALF_HOUR},{8000 + n / 4}" for n in range(48))
    with pytest.raises(InputError, match="only rise, as a meter's readings do"):
        read_any(write("time,Import (kWh)", *readings))


def test_a_day_of_24_rows_when_the_clocks_go_forward(write, capsys):
    path = write("time,load_kw", *(f"2026-03-08 {hour:02}:00,2" for hour in range(24)))
    with pytest.raises(InputError, match="skipped this time; name the file's zone"):
        read_any(path)
    data = read_any(path, ReadOptions(timezone="America/Denver")).data
    assert (len(data), np.sum(data.end - data.start)) == (24, 23 * 3600)
    assert main(["inspect", str(path), "--timezone", "America/Denver"]) == 0
    assert "sites: 1, with 46.0 kWh of load" in capsys.readouterr().out


def test_stays_at_the_same_hours_every_day_are_still_stays(write):
    days = (f"2026-05-{day} 18:00,2026-05-{day + 1} 07:00,9" for day in range(10, 20))
    assert len(read_sessions(write("start,end,kWh", *days)).data) == 10
    with pytest.raises(InputError, match="expected charging sessions"):
        read_any(write("start,kWh", *(f"2026-05-{day} 18:00,9" for day in range(10, 20))))
