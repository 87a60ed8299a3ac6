"""Recordings of a grid's frequency."""

import json
from datetime import UTC, datetime

import pytest

from regfleet.cli import main
from regfleet.errors import InputError
from regfleet.readers.frequency import read_frequency
from regfleet.readers.options import ReadOptions
from regfleet.readers.signal import read_signal

SWEDEN = ReadOptions().assuming("Europe/Stockholm")


def utc(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


def seconds(values, mark=","):
    return [f"2026-02-09T10:00:{at:02}Z{mark}{value}" for at, value in enumerate(values)]


def test_spikes_stay_and_dropouts_become_gaps(write):
    values = [50.02, 48.86, 0, "", 49.97, 655.35, -50, 50.6, 50.01, 50.0, 50.0]
    read = read_frequency(write("time_utc,frequency_hz", *seconds(values)))
    assert read.data.value.tolist() == [50.02, 48.86, 49.97, 50.6, 50.01, 50.0, 50.0]
    assert (read.data.ts - utc(2026, 2, 9, 10)).tolist() == [0, 1, 4, 7, 8, 9, 10]
    assert read.data.period_s == 1
    assert "left out: 4 (first at line 4)" in read.warnings[0]


@pytest.mark.parametrize("name", ["Taajuusdata2025-03-30.csv", "renamed.csv"])
def test_fingrids_day_is_in_helsinki_time_whatever_the_market(write, name):
    clocks = ["02:59:59.700", "02:59:59.800", "02:59:59.900", "04:00:00.000", "04:00:00.100"]
    path = write("Time,Value", *(f"2025-03-30 {at},49.987" for at in clocks), name=name)
    signal = read_frequency(path, SWEDEN).data
    assert signal.ts - utc(2025, 3, 30, 1) == pytest.approx([-0.3, -0.2, -0.1, 0, 0.1], abs=1e-4)
    assert signal.period_s == 0.1
    assert read_frequency(path, ReadOptions("UTC")).data.ts[-2] == utc(2025, 3, 30, 4)


def test_a_day_may_begin_with_a_long_dropout(write):
    rows = (f"{1770000000 + at},{50.01 * (at >= 150)}" for at in range(200))
    path = write("Time,Value", *rows)
    assert len(read_frequency(path).data.ts) == 50
    with pytest.raises(InputError, match="needs a market such as sweden"):
        read_signal(path)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["time,value", *seconds([0.2, -0.4, 1])], "near 50 or 60 Hz"),
        (["time,frequency_mhz", *seconds([50012, 49990])], "near 50 or 60 Hz"),
        (["time,hz", *seconds([0, 0, ""])], "near 50 or 60 Hz"),
        (["time,regd", *seconds([0.2, -0.4])], "no column for frequency"),
        (["time,hz", "2026-02-09T10:00Z,50", "2026-02-09T11:00Z,50"], "too slow"),
        (["time,hz a,hz b", *seconds(["50,50.1"] * 2)], "--column frequency=HEADER"),
    ],
)
def test_what_is_no_frequency_is_refused(write, lines, cause):
    with pytest.raises(InputError, match=cause):
        read_frequency(write(*lines))


@pytest.mark.parametrize(
    "lines",
    [
        ["time_utc,frequency_hz", *seconds([49.98, 50.04])],
        ["Time,Value", *seconds([49.98, 50.04])],
        ["Tid;Frekvens (Hz);Spänning", *seconds(["49,98;231", "50,04;229"], ";")],
    ],
)
def test_a_frequency_is_known_for_one_and_is_no_signal(write, capsys, lines):
    path = write(*lines)
    assert main(["inspect", str(path), "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["kind"] == "frequency"
    assert summary["series"]["hz"]["mean"] == pytest.approx(50.01)
    with pytest.raises(InputError, match="frequency, which needs a market such as sweden"):
        read_signal(path)


def test_a_signal_may_have_a_frequency_beside_it(write, capsys):
    path = write("time,signal,frequency", *seconds(["0.5,60.01", "-0.5,59.99"]))
    assert main(["inspect", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["kind"] == "signal"
    assert read_frequency(path).data.value.tolist() == [60.01, 59.99]
