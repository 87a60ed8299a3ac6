"""Vehicles that tell nothing, through the real daemon: what is learned, stored and shown."""

import csv
import json

import numpy as np
import pytest

from regfleet.daemon.accounting.statement import statement
from regfleet.daemon.host.config import load_config
from regfleet.daemon.monitoring import drivers
from regfleet.daemon.qualification.terms import Terms, assignment
from regfleet.daemon.startup.inputs import load_inputs
from regfleet.daemon.store import write_queue
from regfleet.errors import InputError
from regfleet.models.arrays import DAY_S, HOUR_S
from regfleet.models.fleet.drivers.stays import FinishedStays, driver_number
from regfleet.models.fleet.sessions import Pattern, Sessions
from regfleet.models.market.rules import Market
from tests.support.bench import NOON, Bench, FullDisk
from tests.support.cars import car, draw, leave_short, list_cars, overview, plug_in_car
from tests.support.page import served
from tests.support.processes import command

pytestmark = pytest.mark.usefixtures("quiet")


def stored(bench, store):
    bench.flush()
    return store.stays(0, 99).rows()


def learned(bench):
    return bench.daemon.aggregator.drivers.log


def test_a_short_stay_is_stored_once_shown_and_known_after_a_restart(store):
    bench = Bench(store)
    list_cars(bench, car("whole", NOON, driver="ab12"), car("short", NOON))
    draw(bench, 100, {"whole": 7, "short": 7})
    assert bench.setpoints("homes") == {"whole": 7, "short": 7}  # past `devices.need_kwh`
    draw(bench, 5, {"whole": 0, "short": 7})
    assert overview(bench).devices["full"] == 1
    list_cars(bench)
    assert (overview(bench).drivers.day.stays, overview(bench).register) == (2, ())

    leave_short(bench, "short")
    left_at, rows = bench.now, stored(bench, store)
    assert [(row.label, row.driver) for row in rows] == [
        ("homes/whole", driver_number("ab12")),
        *[("homes/short", driver_number("homes/short"))] * 2,
    ]
    lack_kwh = rows[2].lack_kwh
    assert rows[0].lack_kwh + rows[1].lack_kwh < 0.05
    assert 1 < lack_kwh < 7.1  # an hour at its rating
    lacks_kwh = [row.lack_kwh for row in rows]
    share = sum(lacks_kwh) / sum(row.need_kwh for row in rows)

    for life in (bench, Bench(store, left_at + 60), Bench(store, left_at + 120)):
        view = overview(life)
        assert view.drivers.left_short == (
            drivers.ShortStay("homes", "short", left_at - 2, lack_kwh),
        )
        assert (view.drivers.day.stays, view.drivers.day.left_short) == (3, 1)
        assert view.level == "warning"
        assert f"an estimated {share:.2%}" in life.problems("drivers_over_risk")[0]
        assert life.problems("driver_left_short")[0].endswith("homes/short")
        assert life.metric("undelivered_ratio", period="week") == pytest.approx(share, 1e-4)
        assert life.metric("stays_left_short", period="day") == 1
        assert learned(life).lack_kwh.tolist() == lacks_kwh
        assert len(stored(life, store)) == 3

    result = statement(store, NOON, NOON + DAY_S, shadow=False)
    table = list(csv.reader(result.devices_csv().splitlines()))
    assert table[0][-4:] == ["shadow", "stays", "left_short", "estimated_undelivered_kwh"]
    assert {row[0]: [float(cell) for cell in row[-3:]] for row in table[1:]} == {
        "gw/homes/short": [2, 1, round(sum(lacks_kwh), 6)],
        "gw/homes/whole": [1, 0, 0],
        "unassigned": [0, 0, 0],
        "total": [3, 1, round(sum(lacks_kwh), 6)],
    }


def test_a_stay_leaves_the_day_then_the_week_and_then_the_store(store, quiet):
    bench = Bench(store, keep_stays_days=8)
    leave_short(bench, "car")
    bench.flush()
    for days, day, week, kept in ((0.9, 1, 1, 1), (1.1, 0, 1, 1), (7.1, 0, 0, 1), (8.2, 0, 0, 0)):
        while bench.now < NOON + days * DAY_S:  # only the hours that were run count
            bench.now += HOUR_S - 4
            bench.signal(0)
            bench.signal(0)
            bench.flush()
        for life in (bench, Bench(store, bench.now)):
            shown = overview(life).drivers
            assert (len(shown.left_short), shown.day.stays, shown.week.stays) == (day, day, week)
            assert shown.over_risk == week
        assert len(stored(bench, store)) == kept


@pytest.mark.parametrize("then", [{}, {"started": NOON + 9}], ids=["stopped", "killed"])
def test_nobody_leaves_when_a_gateway_stops_or_restarts(store, then):
    bench = Bench(store)
    list_cars(bench, car("a", NOON - HOUR_S), car("b", NOON, departure=NOON + 9999), started=NOON)
    draw(bench, 1, {"a": 7, "b": 7})
    list_cars(bench, **then)
    assert (stored(bench, store), len(learned(bench))) == ([], 0)
    list_cars(bench, car("a", bench.now), started=NOON + 9)
    draw(bench, 1, {"a": 7})
    list_cars(bench, started=NOON + 9)
    assert [row.label for row in stored(bench, store)] == ["homes/a"]


@pytest.mark.parametrize("restarts", [False, True])
def test_a_vehicle_that_is_listed_again_had_not_left(store, restarts):
    bench = Bench(store)
    leave_short(bench, "car")
    assert len(stored(bench, store)) == 1
    bench = Bench(store, bench.now) if restarts else bench
    plug_in_car(bench, "car", arrival=NOON - HOUR_S)
    shown = overview(bench).drivers
    assert (stored(bench, store), shown.left_short, shown.week.stays) == ([], (), 0)
    list_cars(bench)
    assert [row.departure for row in stored(bench, store)] == [bench.now - 2]
    assert (overview(bench).drivers.week.stays, len(learned(bench))) == (1, 1)


def test_what_waits_in_memory_is_bounded_and_the_totals_are_not_cut(store, monkeypatch):
    monkeypatch.setattr(write_queue, "MAX_WAITING_STAYS", 2)
    monkeypatch.setattr(drivers, "MAX_REMEMBERED", 1)
    bench = Bench(disk := FullDisk(store))
    disk.full = True
    for id_ in "abc":
        leave_short(bench, id_)
        bench.flush()
    disk.full = False
    assert [row.label for row in stored(bench, store)] == ["homes/b", "homes/c"]
    assert bench.metric("dropped_records_total") == 1
    shown = overview(bench).drivers
    assert ([stay.id for stay in shown.left_short], shown.day.stays) == (["c"], 3)


def test_the_terminal_shows_who_left_short(store):
    bench = Bench(store)
    leave_short(bench, "[red]car")
    with served(bench) as url:
        text, as_json = command("status", "--url", url), command("status", "--url", url, "--json")
    assert "homes/[red]car  Tue 12:00  about 7.0 kWh" in text.stdout
    assert "up to 1.00%" in text.stdout
    assert json.loads(as_json.stdout)["drivers"]["week"]["left_short"] == 1


def test_a_file_of_sessions_is_learned_once_at_each_start(tmp_path):
    (tmp_path / "past.csv").write_text(
        "arrival,departure,energy_kwh,driver\n"
        "2024-06-01T18:00Z,2024-06-02T06:00Z,9,too old\n"
        "2025-06-01T18:00Z,2025-06-02T06:00Z,9,homes/car\n"
        "2025-06-03T18:00Z,2025-06-03T19:00Z,11,\n"
        "2025-07-01T18:00Z,2025-07-02T06:00Z,9,yet to come\n"
    )
    (tmp_path / "regfleet.toml").write_text('[drivers]\nhistory = "past.csv"\nrisk = 0.02')
    new_aggregator = load_inputs(
        load_config(tmp_path / "regfleet.toml", {}, {}), Market()
    ).aggregator
    for _ in range(2):
        log = new_aggregator(NOON).drivers.log
        np.testing.assert_equal(log.driver, [driver_number("homes/car"), np.nan])
        assert (log.rate_kw.tolist(), log.controlled.any()) == ([7.2, 11], False)


def test_a_full_vehicle_earns_no_share_and_needs_no_attention(store):
    bench = Bench(store)
    list_cars(bench, car("full", NOON), car("charging", NOON))
    draw(bench, 2, {"full": 7, "charging": 7})
    draw(bench, 2, {"full": 0, "charging": 7})
    bench.award(5)
    draw(bench, 2, {"full": 0, "charging": 7})
    bench.daemon.save()
    bench.flush()
    [shares] = store.shares(NOON)
    assert (shares.labels[0], (shares.totals[2] > 0).tolist()) == ("homes/full", [False, True])
    assert overview(bench).attention.devices == ()


@pytest.mark.parametrize(
    "told",
    [
        {},
        {"departure": NOON + HOUR_S},
        {"need_kwh": 20},
        {"departure": NOON + 1, "need_kwh": 20, "stated": True},
        {"departure": NOON + 60, "need_kwh": 20, "stated": True},
    ],
)
def test_a_benched_vehicle_that_draws_nothing_is_asleep(store, told):
    bench = Bench(store)
    plug_in_car(bench, "car", **told)
    bench.daemon.aggregator.fleet.slots.benched_until[:] = NOON + HOUR_S
    draw(bench, 0.1, {"car": 0})
    assert [device.reasons for device in overview(bench).attention.devices] == [
        ("asleep", "benched")
    ]


def test_a_qualification_counts_on_an_unknown_vehicle_only_once_it_can_wait(store):
    evening = NOON + 6 * HOUR_S
    bench = Bench(store, evening)
    aggregator, market = bench.daemon.aggregator, bench.daemon.aggregator.market
    plug_in_car(bench, "car")

    def award():
        return assignment(aggregator, Terms(np.zeros(1)), bench.now)

    with pytest.raises(InputError, match="must charge"):
        award()
    days = (market.day_of(evening - n * DAY_S) for n in range(2, 9))
    past = Sessions.join([Pattern(200).draw(day, market.zone, 0, 0.92) for day in days])
    aggregator.drivers.add(FinishedStays.recorded(past))
    assert (award().baseline_kw, award().up_kw) == pytest.approx((3.5, 2.8), abs=0.5)
