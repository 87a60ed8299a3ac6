from datetime import date, timedelta
from functools import partial

import pytest

from regfleet.backtest import Case, InputError, ReadOptions
from regfleet.backtest.inputs import load

MONDAY = date(2026, 3, 16)
recorded = partial(Case, tariff="wholesale")


def loaded(tmp_path, recorded_days, **case):
    """The run's start, the first and last day of its sessions, and its notes on them."""
    path, days = tmp_path / "sessions.csv", [MONDAY + timedelta(n) for n in range(recorded_days)]
    rows = (f"{day} 09:00,{day} 17:00,60,60\n" for day in days)
    path.write_text("arrival,departure,energy_kwh,capacity_kwh\n" + "".join(rows))
    inputs = load(recorded(sessions=path, **case))
    assert inputs.sessions.capacity_kwh * 0.8 == pytest.approx([60 * 0.92] * recorded_days)
    first, last = (inputs.market.day_of(ts) for ts in inputs.sessions.arrival[[0, -1]])
    return inputs.start, first, last, [w for w in inputs.warnings if w.startswith("the sessions")]


def test_a_run_may_start_on_the_first_day_of_the_sessions(tmp_path):
    assert loaded(tmp_path, 30, start=MONDAY) == (MONDAY, MONDAY, MONDAY + timedelta(29), [])
    assert loaded(tmp_path, 1, days=1) == (MONDAY, MONDAY, MONDAY, [])


def test_a_run_that_outlasts_the_sessions_says_so(tmp_path):
    start, _, _, (note,) = loaded(tmp_path, 3, days=4)
    assert start == MONDAY
    assert "days without any" in note


def test_sessions_of_other_dates_keep_their_weekdays_and_cover_the_run(tmp_path):
    start, first, last, _ = loaded(tmp_path, 30, start=date(2016, 8, 3))
    assert first.weekday() == 0
    assert first <= start < start + timedelta(7) <= last < start + timedelta(14)
    with pytest.raises(InputError, match="none falls in the run"):
        loaded(tmp_path, 1, start=date(2016, 8, 3), days=1)


@pytest.mark.parametrize(
    "fields",
    [{"start": "2026-07-01"}, {"start": date.max}, {"prices": "a.csv"}, {"days": 1.5}],
    ids=str,
)
def test_a_wrong_field_is_named(fields):
    with pytest.raises(InputError, match=next(iter(fields))):
        Case(**fields)


@pytest.mark.parametrize(
    ("knows", "kwh", "kw", "short"),
    [
        ("stated", [90, 30, 5], [150, 150, 150], 0),
        ("stated", [90, 5, 5], [7.2, 7.2, 7.2], 1),
        ("all", [90, 5, 1500], [99, 7.2, 1000], 1),
    ],
)
def test_an_assumed_charger_fits_fast_sessions_or_says_so(tmp_path, knows, kwh, kw, short):
    path = tmp_path / "sessions.csv"
    rows = (f"{MONDAY} 1{n}:00,{MONDAY} 1{n + 1}:00,{each}\n" for n, each in enumerate(kwh))
    path.write_text("arrival,departure,energy_kwh\n" + "".join(rows))
    inputs = load(recorded(sessions=path, days=1, knows=knows))
    assert inputs.sessions.max_charge_kw.tolist() == pytest.approx(kw)
    assert sum(note.startswith("1 sessions took more") for note in inputs.warnings) == short


def test_a_column_for_a_file_that_was_not_given_is_reported(tmp_path):
    options = ReadOptions(columns={"capability": "price"})
    notes = load(Case(days=1, read_options=options)).warnings
    assert "--column capability: no file of this run has such a field" in notes


@pytest.mark.parametrize(
    ("header", "value", "missing"),
    [("driver", "a", "max_charge_kw"), ("max_charge_kw", "7", "driver")],
)
def test_a_run_says_which_of_driver_and_charger_power_it_lacks(tmp_path, header, value, missing):
    path = tmp_path / "sessions.csv"
    path.write_text(
        f"arrival,departure,energy_kwh,{header}\n{MONDAY} 09:00,{MONDAY} 17:00,9,{value}"
    )
    notes = load(recorded(sessions=path, days=1)).warnings
    assert [note.split()[-1] for note in notes if "--column" in note] == [missing]
