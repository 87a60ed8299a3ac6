from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from regfleet.errors import InputError
from regfleet.readers.options import ReadOptions
from regfleet.readers.signal import read_signal

NEW_YORK = ZoneInfo("America/New_York")
CHOSEN = ReadOptions(timezone="America/New_York")
MIDNIGHT = 1721016000  # 2024-07-15 in New York
SPRING, AUTUMN = 1710046800, 1730606400  # the midnights before 2024's clock changes


def test_the_closing_midnight_yields_to_the_next_column(write):
    read = read_signal(
        write(",7/15/2024,7/16/2024", "0:00,0.1,0.3", "12:00,0.2,0.4", "0:00,1,0.5"), CHOSEN
    )
    assert read.data.value.tolist() == [0.1, 0.2, 0.3, 0.4, 0.5]
    assert read.data.ts.tolist() == [MIDNIGHT + 43200 * n for n in range(5)]
    assert read.warnings == []


def test_the_time_of_day_may_be_the_last_column(write):
    read = read_signal(write("7/16/2024,7/15/2024,", "0.3,0.1,0:00", "0.4,0.2,12:00"))
    assert read.data.value.tolist() == [0.1, 0.2, 0.3, 0.4]


def test_overshoot_is_clipped_and_a_blank_is_a_gap(write):
    values = ["1.3", "0", "", "-1.1", "0.5"]
    read = read_signal(
        write("ts,value", *(f"{MIDNIGHT + 4 * n},{v}" for n, v in enumerate(values)))
    )
    assert read.data.value.tolist() == [1, 0, -1, 0.5]
    assert ((read.data.ts - MIDNIGHT).tolist(), read.data.period_s) == ([0, 4, 12, 16], 4)
    notes = "\n".join(read.warnings)
    assert "clipped to -1..1: 2 (first at line 2)" in notes
    assert "gaps: 1, missing 4 s" in notes


def test_megawatts_are_not_clipped_into_a_signal(write):
    with pytest.raises(InputError, match=r"line 3.*-250 is far outside"):
        read_signal(write("time,value", "0,1", "2,-250"))


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
@pytest.mark.parametrize("step_s", [600, 3600])
@pytest.mark.parametrize("arrange", [list, reversed, sorted])
def test_local_times_across_a_clock_change(write, start, step_s, arrange):
    ts = list(range(start, start + 5 * 3600, step_s))
    rows = [f"{datetime.fromtimestamp(t, NEW_YORK):%F %T},{n / 100}" for n, t in enumerate(ts)]
    read = read_signal(write("time,signal", *arrange(rows)), CHOSEN)
    assert read.data.ts.tolist() == ts
    assert (np.diff(read.data.value) > 0).all()
    assert read.warnings == []


def test_a_time_that_never_came_points_at_the_zone(write):
    path = write("time,value", "2024-03-10 01:30,0", "2024-03-10 02:30,0")
    with pytest.raises(InputError, match=r"line 3.*--timezone"):
        read_signal(path)


def test_day_columns_of_24_hours_report_both_clock_changes(write):
    read = read_signal(write(",2024-03-10,2024-11-03", *(f"{h}:00,0,0" for h in range(24))), CHOSEN)
    assert len(read.data.ts) == 47
    assert "skipped clock times dropped: 1" in read.warnings[0]
    assert "came twice" in read.warnings[1]


def test_times_without_dates_run_past_midnight(write):
    read = read_signal(write(",RegDTest", "23:59:58,0", "0:00:00,0.5", "0:00:02,1"))
    assert read.data.ts.tolist() == [86398, 86400, 86402]
    assert "no date" in read.warnings[0]


def test_a_date_column_beside_the_time(write):
    path = write("Date,Time,RegA", "7/15/2024,0:00:00,0", "7/15/2024,0:00:02,0")
    assert read_signal(path).data.ts.tolist() == [MIDNIGHT, MIDNIGHT + 2]


def test_dropped_seconds_are_refused(write):
    path = write("time,value", *(f"2024-07-15 00:00,0.{n}" for n in range(5)))
    with pytest.raises(InputError, match="dropped the seconds"):
        read_signal(path)


def test_two_signals_need_a_choice(write):
    path = write("time,RegA,RegD", "0,0.1,0.2", "2,0.1,0.2")
    with pytest.raises(InputError, match="--column signal="):
        read_signal(path)
    assert read_signal(path, ReadOptions(columns={"signal": "regd"})).data.value[0] == 0.2


def test_a_workbook_with_two_signals_needs_a_sheet(workbook):
    def sheet(value):
        clock = [time(0), time(12), timedelta(days=1)]
        return [[None, date(2024, 7, 15)], *([at, value] for at in clock)]

    path = workbook({"Dynamic": sheet(0.125), "Traditional": sheet(-0.5)})
    with pytest.raises(InputError, match="'Dynamic', 'Traditional' with --sheet"):
        read_signal(path)
    with pytest.raises(InputError, match="no sheet 'RegX'"):
        read_signal(path, ReadOptions(sheet="RegX"))
    signal = read_signal(path, ReadOptions(sheet="dynamic", decimal=",")).data
    assert signal.value.tolist() == [0.125] * 3
    assert (signal.ts - MIDNIGHT).tolist() == [0, 43200, 86400]


def test_a_workbook_with_a_sheet_per_day(workbook):
    rows = [["Time", "RegA"], [time(0), 0.5], [time(12), -0.5]]
    signal = read_signal(workbook({"2024-07-15": rows, "2024-07-16": rows})).data
    assert (signal.ts - MIDNIGHT).tolist() == [0, 43200, 86400, 129600]


def test_a_workbook_error_names_the_sheets_own_row(workbook):
    path = workbook({"S": [[], [], [None, "time", "value"], [None, 0, 0.5], [None, 2, "oops"]]})
    with pytest.raises(InputError, match=r"sheet 'S'.*row 5, column 'value'"):
        read_signal(path)
