import json

import numpy as np
import pytest

from regfleet.errors import InputError
from regfleet.models.fleet.drivers.stays import driver_number
from regfleet.readers.options import ReadOptions
from regfleet.readers.sessions import read_sessions

UTC = ReadOptions(timezone="UTC")
ARRIVAL = 1721066400  # 2024-07-15 18:00 UTC
STAY = "2024-07-15 18:00,2024-07-16 07:00"


def test_our_own_columns(write):
    path = write(
        "arrival,departure,energy_kwh,max_charge_kw,max_discharge_kw,capacity_kwh,driver,"
        "stated_departure,stated_kwh",
        "2024-07-15 19:00,2024-07-15 20:00,3,,,0,,,",
        f"{STAY},12.5,7.2,0,60,007,2024-07-16 06:00,20",
    )
    read = read_sessions(path, UTC)
    np.testing.assert_equal(
        np.array(list(vars(read.data).values())).T,
        [
            [
                ARRIVAL,
                ARRIVAL + 13 * 3600,
                12.5,
                7.2,
                0,
                60,
                driver_number("007"),
                ARRIVAL + 12 * 3600,
                20,
                np.nan,
            ],
            [ARRIVAL + 3600, ARRIVAL + 7200, 3, *[np.nan] * 7],
        ],
    )
    assert "impossible values of 'capacity_kwh'" in read.warnings[0]


@pytest.mark.parametrize(
    ("header", "row", "columns"),
    [
        ("Start Date,End Date,Energy (kWh)", f"{STAY},12.5", {}),
        ("pluggedInAt,unpluggedAt,energyWh", f"{STAY},12500", {}),
        (
            "Start Date,Start Time,End Date,End Time,Total kWh",
            "15/07/2024,18:00,16/07/2024,07:00,12.5",
            {},
        ),
        (
            "Inn,Ut,Mengde",
            f"{STAY},12.5",
            {"arrival": "inn", "departure": "Ut", "energy_kwh": "Mengde"},
        ),
    ],
)
def test_other_operators_columns(write, header, row, columns):
    data = read_sessions(write(header, row), ReadOptions(timezone="UTC", columns=columns)).data
    assert (*data.arrival, *data.departure, *data.energy_kwh) == (ARRIVAL, ARRIVAL + 46800, 12.5)


def test_acn_data(write):
    item = {
        "connectionTime": "Mon, 15 Jul 2024 18:00:00 GMT",
        "disconnectTime": "Mon, 15 Jul 2024 20:00:00 GMT",
        "kWhDelivered": 4.125,
        "timezone": "America/Los_Angeles",
        "userInputs": None,
    }
    read = read_sessions(write(json.dumps({"_meta": {}, "_items": [item]})))
    assert (*read.data.arrival, *read.data.energy_kwh) == (ARRIVAL, 4.125)
    assert "America/Los_Angeles" in read.warnings[0]


def test_every_unusable_row_is_counted(write):
    bad = ("2024-07-15 18:00,NA,1", "2024-07-15 18:00,2024-07-15 17:00,1", f"{STAY},", f"{STAY},-1")
    read = read_sessions(write("arrival,departure,kwh", f"{STAY},5", *bad), UTC)
    assert read.data.energy_kwh.tolist() == [5]
    assert [w.rpartition(": ")[2] for w in read.warnings] == [
        f"1 (first at line {line})" for line in (3, 4, 5, 6)
    ]
    with pytest.raises(InputError, match=r"no session is usable.*no plug-out"):
        read_sessions(write("arrival,departure,kwh", *bad), UTC)


def test_unlabelled_watt_hours_are_refused(write):
    with pytest.raises(InputError, match="too large for kWh"):
        read_sessions(write("start,end,energy", f"{STAY},12500"))


def test_a_stay_inside_the_repeated_hour(write):
    data = read_sessions(write("start,end,kwh", "2024-11-03 01:50,2024-11-03 01:10,1")).data
    assert data.departure[0] - data.arrival[0] == 1200


def test_acn_data_gives_the_driver_and_what_was_first_stated(tmp_path):
    stay = {
        "connectionTime": "Mon, 15 Jul 2024 18:00:00 GMT",
        "disconnectTime": "Mon, 15 Jul 2024 22:00:00 GMT",
        "kWhDelivered": 9.5,
    }
    inputs = [
        {"kWhRequested": kwh, "requestedDeparture": f"Mon, 15 Jul 2024 {hour}:00:00 GMT"}
        for kwh, hour in ((20, 23), (8, 21))
    ]
    items = [
        stay | {"userID": None, "userInputs": None},
        stay | {"userID": "12", "userInputs": inputs},
    ]
    path = tmp_path / "acn.json"
    path.write_text(json.dumps({"_items": items}))
    sessions = read_sessions(path).data
    np.testing.assert_equal(sessions.driver, [np.nan, driver_number("12")])
    np.testing.assert_equal(sessions.stated_departure, [np.nan, ARRIVAL + 5 * 3600])
    np.testing.assert_equal(sessions.stated_kwh, [np.nan, 20])


def test_a_statement_that_cannot_be_meant_is_ignored_and_named(write):
    rows = (f"{STAY},9,2062-07-16 07:00,50000", f"{STAY},9,2024-07-15 17:00,20")
    read = read_sessions(
        write("arrival,departure,energy_kwh,stated_departure,stated_kwh", *rows), UTC
    )
    np.testing.assert_equal(read.data.stated_departure, [np.nan, np.nan])
    np.testing.assert_equal(read.data.stated_kwh, [np.nan, 20])
    assert sum("stated" in warning for warning in read.warnings) == 2


def test_overlapping_exports_count_each_named_stay_once(write):
    rows = [f"{STAY},12.5,ann", f"{STAY},12.5,bo", f"{STAY},9,ann", f"{STAY},12.5,"]
    read = read_sessions(write("arrival,departure,energy_kwh,driver", *rows, *rows), UTC)
    assert read.data.energy_kwh.tolist() == [12.5, 12.5, 9, 12.5, 12.5]
    skipped, kept = read.warnings
    assert "skipped for repeating" in skipped
    assert "kept that repeat" in kept
