"""What every reader inherits from the table layer."""

import gzip
import re

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from regfleet.errors import InputError
from regfleet.readers.detect import read_any
from regfleet.readers.options import ReadOptions
from regfleet.readers.response_log import read_response_log
from regfleet.readers.sessions import read_sessions
from regfleet.readers.signal import read_signal
from regfleet.readers.tables import cells, sources

START = 1722456000  # 2024-07-31 20:00 UTC, 16:00 in New York
CLEAN = "time,value,note\n2024-07-31 16:00:00,0.25,café\n2024-07-31 16:00:02,-0.5,x\n"
SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "gzipped": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "inch marks": CLEAN.replace("café", '5" pipe').replace(",x", ',"open').encode(),
    "spaced quotes": CLEAN.replace("café", ' "a, ""b""" ').encode(),
    "old mac lines": CLEAN.replace("\n", "\r").encode(),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "separator hint": f"sep=,\n{CLEAN}".encode(),
    "title": f"Signal export\nDate,2024-08-01\n\n{CLEAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "upper case": CLEAN.upper().replace(",", " , ").encode(),
    "total": f"{CLEAN}Total,-0.25,\n".encode(),
    "pasted twice": (CLEAN * 2).encode(),
    "trailing minus": CLEAN.replace("-0.5", "0.5-").encode(),
    "full width": CLEAN.replace("0.25", "\uff10\uff0e\uff12\uff15").encode(),
    "typeset minus": CLEAN.replace("-0.5", "\u22120.5").encode(),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, how):
    (tmp_path / "s.csv").write_bytes(SAVED[how])
    signal = read_signal(tmp_path / "s.csv").data
    assert (signal.ts.tolist(), signal.value.tolist()) == ([START, START + 2], [0.25, -0.5])


@pytest.mark.parametrize(
    "spelling",
    [
        "2024-07-31T20:00:0{}Z",
        "2024-07-31T22:00:0{}.000+02:00",
        "2024/7/31 16:00:0{}",
        "7/31/2024 4:00:0{} PM",
        "7/31/24 4:00:0{}\u202fp.m.",
        "31.07.2024 16:00:0{}",
        "31-Jul-24 16:00:0{}",
        '"July 31, 2024 16:00:0{} EDT"',
        '"Wed, 31 Jul 2024 20:00:0{} GMT"',
        "20240731T16000{}",
        "172245600{}",
        "172245600{}000",
    ],
)
def test_date_spellings(write, spelling):
    path = write("time,value", *(f"{spelling.format(s)},0" for s in (0, 2)))
    assert read_signal(path).data.ts.tolist() == [START, START + 2]


def test_a_spreadsheets_unformatted_dates(write):
    path = write("time,value", "45504.66666667,0", "45504.66668981,0")
    assert read_signal(path).data.ts.tolist() == [START, START + 2]


def test_a_zone_in_the_column_name_beats_the_option(write):
    rows = ("2024-07-31 20:00:00,0", "2024-07-31 20:00:02,0")
    oslo = ReadOptions(timezone="Europe/Oslo")
    assert read_signal(write("Time (UTC),value", *rows), oslo).data.ts[0] == START
    assert read_signal(write("time,value", *rows), oslo).data.ts[0] == START - 7200


def test_an_ambiguous_date_needs_an_order(write):
    path = write("time_utc,value", "01/02/1970 00:00:00,0", "01/02/1970 00:00:02,0")
    with pytest.raises(InputError, match=r"line 2: the date 1/2/1970 is ambiguous.*--date-order"):
        read_signal(path)
    assert read_signal(path, ReadOptions(date_order="mdy")).data.ts[0] == 86400
    assert read_signal(path, ReadOptions(date_order="dmy")).data.ts[0] == 31 * 86400


def test_an_ambiguous_number_needs_a_mark(write):
    path = write("arrival,departure,kwh", '2024-07-31 16:00,2024-07-31 18:00,"1,250"')
    with pytest.raises(InputError, match=r"line 2, column 'kwh': '1,250' could be.*--decimal"):
        read_sessions(path)
    assert read_sessions(path, ReadOptions(decimal=",")).data.energy_kwh[0] == 1.25
    assert read_sessions(path, ReadOptions(decimal=".")).data.energy_kwh[0] == 1250


def test_a_later_number_settles_the_mark(write):
    stay = "2024-07-31 16:00;2024-07-31 18:00"
    path = write("arrival;departure;kwh", f"{stay};1.250", f"{stay};7,5")
    assert read_sessions(path).data.energy_kwh.tolist() == [1250, 7.5]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2024-07-31 16:00:02,abc,", "column 'value': 'abc' is not a number"),
        ("2024-07-31 16:00:02,inf,", "'inf' is not a number"),
        ("2024-07-31 16:00:02,0,5,x", "more cells than the header's 3"),
        ("2024-02-30 16:00:02,0,", "no such date"),
        ("2024-07-31 25:00:02,0,", "is not a date or time"),
        ("202407311600,0,", "is not a date or time"),
        ("16:00:02,0,", "expected a date and a time"),
        ("2024-07-31 16:00:02,250,", "250 is far outside"),
        ('2024-07-31 16:00:02,"0,open', "'\u201d0' is not a number"),
    ],
)
def test_a_bad_row_costs_only_itself_and_is_named_by_its_line(write, monkeypatch, row, message):
    monkeypatch.setattr(cells, "BLOCK_CHARACTERS", 30)
    first = ("time,value,note", '2024-07-31 16:00:00,0,"two', 'lines"', "")
    read = read_signal(write(*first, row, "2024-07-31 16:00:04,0.5,"))
    assert read.data.ts.tolist() == [START, START + 4]
    assert re.search(rf"1 \(first at line 5.*{message}", "\n".join(read.warnings))
    with pytest.raises(InputError, match=rf"file.csv.*line 5.*{message}"):
        read_signal(write(*first, row))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"time,value\n", "no rows"),
        (b"0.5\n0.25\n", "no header row and no timestamps"),
        (b"a,b,c\n1,2,3\n", "found 'a', 'b', 'c'.*--column"),
        (b"time,value,value\n1,0,0\n", "more than one column"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "ended before the end"),
        (bytes(range(256)), "is not (text|all utf)"),
        (b"PK\x03\x04junk", "not a readable workbook"),
        (b'{"_items": [{"a": 1},', "cut short"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, message):
    (tmp_path / "bad").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_any(tmp_path / "bad")


def test_missing_and_oversized_files_and_folders(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(sources.TEXT_LIMIT_BYTES + 1)  # sparse
    for name, message in (("huge", "over the limit"), ("gone", "No such file"), (".", "folder")):
        with pytest.raises(InputError, match=message):
            read_any(tmp_path / name)


def test_a_stray_cell_far_from_the_table_is_named_before_the_sheet_is_loaded(workbook):
    book = openpyxl.load_workbook(path := workbook({"s": [["time", "value"], [0, 0], [2, 1]]}))
    book["s"]["XFD1048576"].number_format = "0.0"  # a format alone takes no room
    book.save(path)
    assert read_signal(path).data.value.tolist() == [0, 1]
    book["s"]["XFD1048576"] = "x"
    book.save(path)
    with pytest.raises(InputError, match="row 1,048,576 and column XFD"):
        read_any(path)


def test_a_file_is_limited_by_its_size_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "TEXT_LIMIT_BYTES", 100_000)
    (tmp_path / "s.gz").write_bytes(gzip.compress(CLEAN.encode() * 10_000))
    with pytest.raises(InputError, match="unpacks to over"):
        read_any(tmp_path / "s.gz")


def test_a_response_log_is_sorted_and_keeps_its_blanks(write):
    path = write("time,Signal (MW),response_mw,assigned_mw", "2,-1,,2", "0,1,0.5,2", "4,0,0,2")
    read = read_response_log(path)
    np.testing.assert_equal(
        list(vars(read.data).values()), [[0, 2, 4], [1, -1, 0], [0.5, np.nan, 0], [2, 2, 2]]
    )
    assert "blank response_mw values: 1 (first at line 2)" in read.warnings[-1]
    with pytest.raises(InputError, match=r"line 2.*negative"):
        read_response_log(write("time,signal_mw,response_mw,assigned_mw", "0,1,1,-2"))


HEADERS = ["time,value", ",8/1/2017,8/2/2017", "time,rmccp,pnode_id", "arrival,departure,kwh"]
CELLS = st.sampled_from(
    [
        *(
            "",
            "0",
            "-1",
            "0.5",
            "1e400",
            "1e9",
            "45000.5",
            "NA",
            "x",
            '"',
            "\0",
            "0:00",
            "12:00:00",
        ),
        *("1/2/2024", "13/13/24", "2024-03-10 02:30", "2024-11-03 01:30", "2024-01-01T00:00Z"),
    ]
)


@settings(
    max_examples=100,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(st.sampled_from(HEADERS), st.lists(st.lists(CELLS, min_size=2, max_size=3), max_size=3))
def test_any_table_is_read_or_refused_by_name(write, header, rows):
    path = write(header, *map(",".join, rows))
    try:
        messages = read_any(path).warnings
    except InputError as error:
        messages = [str(error)]
    assert all(message.startswith(str(path)) for message in messages)
