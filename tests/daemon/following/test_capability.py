"""The capability in each response, and awards that leave the baseline to the plan."""

import pytest

from regfleet.backtest import Case
from regfleet.models.market.offer import Gate, Interval, Offer
from tests.support.bench import NOON, Bench, battery, memory_store
from tests.support.capability import summary, trials
from tests.support.depot import Depot, car


def capability(depot):
    response = depot.bench.sent("response")[-1]
    return response["capability_up_kw"], response["capability_down_kw"]


def award(bench, kw, retained=False, **terms):
    span = {"start": NOON, "end": NOON + 7200, "up_kw": kw, "down_kw": kw}
    bench.send("award", span | terms, retained)


def fleet(*devices, baseline_kw=0, now=NOON, **options):
    depot = Depot(Bench(memory_store(), now), list(devices), **options)
    award(depot.bench, 0, baseline_kw=baseline_kw)
    depot.run(6)
    return depot


def test_it_is_the_ratings_around_the_baseline_within_the_sites_limits():
    assert capability(fleet(battery("a"), battery("b"), baseline_kw=5)) == (25, 15)
    sites = [{"id": "s", "import_kw": 12, "export_kw": 4}]
    devices = battery("a", site="s"), battery("b", site="s"), battery("c")
    assert capability(fleet(*devices, sites=sites)) == (14, 22)


def test_it_falls_as_soon_as_a_device_is_gone_silent_or_doubted_and_is_0_in_a_pause():
    depot = fleet(*map(battery, "abcd"))
    assert capability(depot) == (40, 40)
    depot.list(depot.devices[:3])
    depot.run(2)
    assert capability(depot) == (30, 30)
    depot.energy_kwh["c"] = 500
    depot.run(4)
    assert capability(depot) == (20, 20)
    depot.bench.command("pause")
    depot.run(2)
    assert capability(depot) == (0, 0)
    depot.bench.command("resume")
    depot.reporting = False
    depot.run(12)
    assert capability(depot) == (0, 0)


def test_a_nearly_empty_battery_can_give_less_for_an_hour_than_for_a_minute():
    early, late = (fleet(battery("a"), energy_kwh=11, now=NOON + s) for s in (0, 3500))
    assert capability(late) == (10, 10)
    assert capability(early)[1] == 10
    assert 0.92 <= capability(early)[0] < 4  # at the least, its last kWh spread over the hour


@pytest.mark.parametrize(
    ("other", "expected"),
    [
        ({}, (8, 14)),
        ({"departure": NOON + 3000, "need_kwh": 0.1}, (8, 3)),  # gone within the block
        ({"departure": NOON + 3600, "need_kwh": 19}, (0, 0)),  # already over the baseline
    ],
)
def test_drivers_come_first(other, expected):
    cars = car("x", NOON, need_kwh=20), car("y", NOON, **{"need_kwh": 20} | other)
    assert capability(fleet(*cars, baseline_kw=8)) == pytest.approx(expected, abs=0.11)


def test_room_that_one_vehicle_of_unknown_departure_could_undo_is_not_published():
    def unknown(count):
        cars = (car(f"c{n}", NOON, departure=None, vehicle=True) for n in range(count))
        return fleet(battery("a"), *cars, baseline_kw=11 * count)

    assert capability(unknown(0)) == (10, 10)
    assert capability(unknown(1)) == (0, 0)


def test_in_a_backtest_what_is_published_can_be_followed_and_is_worth_having():
    found = summary(
        list(trials(Case(devices=150, days=1, behaviour="ideal", knows="all"), range(2), 1500))
    )
    assert found["ticks_followed"] >= 0.95
    assert found["capability_kw"] >= 0.8 * found["offered_kw"] > 0


def test_an_award_without_a_baseline_takes_each_blocks_planned_one_also_after_a_restart():
    depot = Depot(Bench(store := memory_store(), NOON + 3580), [battery("a")])
    plans = (Interval(NOON, NOON + 3600, 2.0, 1, 1), Interval(NOON + 3600, NOON + 7200, -3.0, 1, 1))
    store.add_offer(offer := Offer(Gate("day-ahead", NOON, NOON + 7200, 0, NOON + 9000), plans), 1)
    depot.bench.daemon.aggregator.accept(offer)
    award(depot.bench, 6, retained=True)
    award(depot.bench, 4, end=NOON + 5000)
    assert depot.run(6, 0.5)[-1] == pytest.approx(0)
    award(depot.restart_daemon(store), 6, retained=True)  # which must not undo the later one
    assert depot.run(20, 0.5)[-1] == pytest.approx(-5)
    assert "state_damaged" not in depot.bench.kinds()


def test_a_bridges_lost_link_is_a_problem_until_it_is_back_or_the_bridge_is_retired():
    depot = fleet(battery("a"))

    def after(kind, payload):
        depot.bench.send(f"bridge/pjm/{kind}", payload)
        depot.run(12)
        return depot.bench.problems()

    assert after("status", b"online") == []
    lost = {"faults": [{"id": "link 2", "cause": "refused"}]}
    assert after("faults", lost) == ["the bridge pjm: link 2: refused"]
    assert after("faults", {"faults": []}) == []
    assert after("status", b"offline") == ["the bridge pjm: it has stopped, or lost the broker"]
    assert after("status", b"") == []
