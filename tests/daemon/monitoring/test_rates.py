"""Single devices and drivers are judged by their share, and what is over can be acknowledged."""

import pytest

from regfleet.daemon.host.config import Allowed
from regfleet.daemon.monitoring.problems import Finding
from regfleet.daemon.web.routes import overview
from tests.support.bench import NOON, Bench, battery
from tests.support.depot import Depot, car


def held_back(store, count, **config):
    """That many cars, which have waited long enough to be short if they left."""
    bench = Bench(store, **config)
    depot = Depot(bench, [car(n, NOON - 900, need_kwh=20) for n in range(count)])
    depot.run(6)
    return bench, depot


def leave(depot, count):
    depot.list(depot.devices[count:])
    depot.run(4)


def test_one_short_driver_of_300_is_listed_but_green_and_ten_are_a_problem(store):
    bench, depot = held_back(store, 300)
    leave(depot, 1)
    view = overview(bench.daemon)
    assert (view.level, view.drivers.day.left_short) == ("ok", 1)
    leave(depot, 9)
    assert "10 of 10 drivers left short" in bench.problems("driver_left_short")[0]


def test_with_nothing_allowed_one_is_a_problem(store):
    bench, depot = held_back(store, 300, allowed=Allowed(short_stays=0))
    leave(depot, 1)
    assert bench.kinds() == {"driver_left_short"}


@pytest.mark.parametrize(
    ("count", "kw", "level"), [(4, 10, "ok"), (6, 10, "warning"), (1, 100, "warning")]
)
def test_silent_devices_count_by_their_number_or_their_power(store, count, kw, level):
    bench = Bench(store)
    depot = Depot(bench, [battery(n) for n in range(100)])
    quiet = Depot(bench, [battery(n, max_charge_kw=kw) for n in range(count)], "quiet")
    depot.run(6, 0.0, quiet)
    depot.run(40)
    view = overview(bench.daemon)
    assert (view.level, view.attention.counts["silent"]) == (level, count)


def test_a_fuse_in_danger_has_a_level_and_a_headline_of_its_own(store):
    bench, depot = held_back(store, 3)
    leave(depot, 1)
    before = overview(bench.daemon)
    yard = Depot(bench, [battery("b", site="y")], "yard", sites=[{"id": "y", "import_kw": 3}])
    yard.draws = lambda *_: 9 + bench.now % 7 / 100
    depot.run(40, 0.0, yard)
    after = overview(bench.daemon)
    assert (before.level, after.level) == ("warning", "critical")
    assert after.headline.startswith("Needs attention: site over limit")


def test_what_is_over_can_be_acknowledged_for_good_until_it_happens_again(store):
    bench, depot = held_back(store, 3)
    leave(depot, 1)
    bench.daemon.register.report(bench.now, Finding("gate_missed", "it closed"))
    bench.command("pause")
    assert bench.kinds() == {"driver_left_short", "drivers_over_risk", "gate_missed", "paused"}
    assert not bench.command("acknowledge", kind="gate_mised")["ok"]
    assert (
        bench.command("acknowledge", kind="gate_missed")["detail"] == "Acknowledged: gate_missed."
    )
    assert bench.command("acknowledge")["detail"] == (
        "Acknowledged: driver_left_short, drivers_over_risk. Still going on: paused."
    )
    bench = depot.restart_daemon(store)
    depot.run(6)
    assert bench.kinds() == {"paused"}
    assert len(bench.daemon.register.cleared) == 3
    leave(depot, 1)
    assert "driver_left_short" in bench.kinds()
