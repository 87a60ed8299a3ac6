"""How prices, signals and logs say when a row is, and what is said of a file that is refused."""

import re
import shlex
from datetime import datetime

import pytest

from regfleet.cli import main
from regfleet.errors import InputError
from regfleet.readers.detect import read_any
from regfleet.readers.options import ReadOptions
from regfleet.readers.prices import read_prices
from regfleet.readers.response_log import read_response_log
from regfleet.readers.signal import read_signal

MIDNIGHT = 1750392000  # 2025-06-20 in New York
SPRING, AUTUMN = 1741496400, 1762056000  # the midnights before 2025's clock changes


def prices(path, since=MIDNIGHT, **options):
    """Each row as its first minute, its last, and its value."""
    (series,) = read_prices([path], ReadOptions(**options)).data.series.values()
    minutes = (series.start - since) / 60, (series.end - since) / 60
    return list(zip(*minutes, series.value, strict=True))


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("Operating Day,HE", "6/20/2025,1", "6/20/2025,2"),
        ("Date,Hour", "2025-06-20,HE01", "2025-06-20,HE02"),
        ("Date,Hour", "2025-06-20,0", "2025-06-20,1"),
        ("DeliveryDate,HourEnding", "06/20/2025,01:00", "06/20/2025,02:00"),
        ("periodEndUTC", "2025-06-20 05:00", "2025-06-20 06:00"),
        ("Date (GMT),Clock", "2025-06-20,04:00", "2025-06-20,05:00"),
        ("Datum,Uhrzeit", "20.06.2025,00:00", "20.06.2025,01:00"),
        ("Date,From,To", "2025-06-20,00:00,01:00", "2025-06-20,01:00,02:00"),
        (
            "time,timestamp_utc",
            "2025-06-20 6:00,2025-06-20 4:00",
            "2025-06-20 7:00,2025-06-20 5:00",
        ),
        ("time,Time Zone", "2025-06-19 23:00,CDT", "2025-06-20 00:00,CDT"),
        ("Updated,Valid", "2025-07-01 9:00,2025-06-20 0:00", "2025-07-01 9:00,2025-06-20 1:00"),
    ],
)
def test_the_ways_to_say_which_hour(write, header, first, second):
    path = write(f"{header},energy_rt", f"{first},30", f"{second},40")
    assert prices(path) == [(0, 60, 30), (60, 120, 40)]


def test_a_local_date_goes_with_the_local_clock(write):
    assert prices(write("date,time,time_utc,rmccp", "2025-06-19,23:00,03:00,1")) == [(-60, 0, 1)]


def test_a_days_last_interval_ends_at_the_next_midnight(write):
    path = write("Date,Interval End,rmccp", "2025-06-19,23:55,1", "2025-06-19,00:00,2")
    assert prices(path) == [(-10, -5, 1), (-5, 0, 2)]


@pytest.mark.parametrize(
    ("day", "midnight", "hours"),
    [
        ("2025-03-09", SPRING, [1, 2, *range(4, 25)]),
        ("2025-03-09", SPRING, range(1, 24)),
        ("2025-11-02", AUTUMN, [1, 2, "2*", *range(3, 25)]),
        ("2025-11-02", AUTUMN, range(1, 26)),
        ("2025-11-02", AUTUMN, [1, 2, 25, *range(3, 25)]),
    ],
)
def test_hours_ending_on_the_day_of_a_clock_change(write, day, midnight, hours):
    path = write("Date,Hour Ending,rmccp", *(f"{day},{h},{n}" for n, h in enumerate(hours)))
    assert prices(path, midnight) == [(60 * n, 60 * n + 60, n) for n in range(len(hours))]


def test_a_bare_hour_is_asked_about(write):
    path = write("Date,Hour,rmccp", "2025-06-20,1,30", "2025-06-20,2,40")
    with pytest.raises(InputError, match="--column time=Hour or --column time_end=Hour"):
        prices(path)
    assert prices(path, columns={"time": "Hour"})[0] == (60, 120, 30)
    assert prices(path, columns={"time_end": "Hour"})[0] == (0, 60, 30)


def test_a_date_with_an_unknown_period_is_refused(write):
    with pytest.raises(InputError, match="many prices share each time"):
        prices(write("Date,Slot,rmccp", *(f"2025-06-20,{n},{n}" for n in range(48))))


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("energy_da ($/kWh)", "0.03"),
        ("energy_da,unit", "0.03,$/kWh"),
        ("DA Price (cents/kWh)", "3"),
        ("energy_da", "30 $/MWh"),
    ],
)
def test_a_prices_unit(write, name, cell):
    assert prices(write(f"time,{name}", f"{MIDNIGHT},{cell}")) == [(0, 60, 30)]


def test_a_signal_in_percent_at_the_end_of_each_step(write):
    path = write("Interval End,Signal (%)", "2025-06-20 0:00:02,50", "2025-06-20 0:00:04,-25")
    signal = read_signal(path).data
    assert (signal.ts.tolist(), signal.value.tolist()) == ([MIDNIGHT, MIDNIGHT + 2], [0.5, -0.25])


def test_a_workbook_saved_by_a_day_first_spreadsheet(workbook):
    def cell(day):  # it took what it could for a date, and left the rest as text
        return datetime.fromisoformat(f"2025-{day:02}-06") if day <= 12 else f"6/{day}/2025 0:00"

    rows = [["time", "rmccp"], *([cell(day), day] for day in range(1, 21))]
    path = workbook({"Prices": rows})
    assert [(start / 1440, day) for start, _, day in prices(path)] == [
        (day - 20, day) for day in range(1, 21)
    ]
    assert "put right (--date-order stops this): 11 " in read_prices([path]).warnings[0]


def test_a_sample_from_an_unset_clock_is_skipped(write):
    read = read_signal(
        write("time,value", "1970-01-01 0:00,1", f"{MIDNIGHT},0", f"{MIDNIGHT + 2},0")
    )
    assert read.data.ts.tolist() == [MIDNIGHT, MIDNIGHT + 2]
    assert any("never set skipped: 1" in warning for warning in read.warnings)


@pytest.mark.parametrize(
    ("read", "header", "cells"),
    [
        (read_signal, "signal", "0"),
        (lambda path, options: read_prices([path], options), "rmccp", "9"),
        (read_response_log, "signal_mw,response_mw,assigned_mw", "1,1,1"),
    ],
)
def test_an_assumed_zone_is_named_and_a_chosen_one_is_not(write, read, header, cells):
    path = write(f"time,{header}", *(f"2025-06-20 00:00:0{s},{cells}" for s in (0, 2)))
    assert "name no zone" in read(path, ReadOptions()).warnings[0]
    assert read(path, ReadOptions(timezone="America/New_York")).warnings == []


@pytest.mark.parametrize(
    ("kind", "header", "rest"),
    [
        ("prices", "time,pnode_id,congestion_price,LMP", "7,1,30"),
        ("prices", "time,value", "30"),
        ("sessions", f"Came at,Went at,{'x,' * 20}kWh", f"2025-06-21 9:00,{'x,' * 20}5"),
        ("sessions", "start,end,mileage,Menge", "2025-06-21 9:00,,5"),
    ],
)
def test_a_refusals_own_flags_mend_it(write, capsys, kind, header, rest):
    path = write(header, *(f"2025-06-20 0{hour}:00,{rest}" for hour in (1, 2)))
    assert main(["inspect", str(path)]) == 2
    flags = re.findall(r"--column (?:'[^']*'|\S+)", capsys.readouterr().err)
    assert main(["inspect", str(path), *shlex.split(" ".join(flags))]) == 0
    assert capsys.readouterr().out.startswith(kind)


def test_a_refusal_names_the_kind_the_lack_and_the_header_under_a_title(write):
    path = write("Report,June", "Start,Loppu,kWh", "2025-06-20 1:00,2025-06-20 2:00,5")
    with pytest.raises(InputError, match=r"sessions.*for departure.*'Start', 'Loppu', 'kWh'"):
        read_any(path)


def test_a_column_option_that_matches_nothing_is_reported(write):
    path = write("time,rmccp,Mileage pay", f"{MIDNIGHT},1,2")
    read = read_prices([path], ReadOptions(columns={"performance": "Milage pay"}))
    assert "no column 'Milage pay'; the nearest is 'Mileage pay'" in read.warnings[0]


def test_nodes_under_any_name_are_never_mixed(write):
    rows = [
        f"2025-06-20 0{hour}:00,{name},{number},{price}"
        for hour in range(3)
        for name, number, price in (("PECO", 7, 20), ("BGE", 8, 120))
    ]
    path = write("time,Zone,PTID,energy_da", *rows)
    expected = [(60 * hour, 60 * hour + 60, 20) for hour in range(3)]
    assert prices(path, node="peco") == prices(path, node=7, columns={"node": "PTID"}) == expected
    for options in ({}, {"node": "PPL"}):
        with pytest.raises(InputError, match=r"column 'Zone'.*'PECO', 'BGE' with --node"):
            prices(path, **options)
    numbered = write("time,PTID,energy_da", *(re.sub(",[A-Z]+", "", row) for row in rows))
    with pytest.raises(InputError, match="pass --column node=HEADER"):
        prices(numbered, node=7)


def test_hundredths_of_any_currency_are_converted_or_asked_about(write):
    for unit in ("p/kWh", "\u00f8re/kWh", "Rp./kWh"):
        path = write(f"time,energy_da ({unit})", "2025-06-20 00:00,4.5")
        assert read_any(path).data.series["energy_da"].value.tolist() == [45]
    path, chosen = (
        write("time,Cena (gr/kWh)", "2025-06-20 00:00,4.5"),
        {"energy_da": "Cena (gr/kWh)"},
    )
    with pytest.raises(InputError, match="expected prices"):
        read_any(path)
    with pytest.raises(InputError, match="pass --unit energy_da=cents/kWh"):
        prices(path, columns=chosen)
    assert prices(path, columns=chosen, units={"energy_da": "cents/kWh"}) == [(0, 60, 45)]
