"""What the portal may ask of the daemon: one driver's stays, week and month."""

import asyncio
import itertools
from datetime import datetime

import pytest

from regfleet.daemon.accounting.payouts import payouts
from regfleet.daemon.host.config import DriversConfig
from regfleet.models.fleet.tariffs import Tariffs
from regfleet.models.market.prices import Prices
from regfleet.readers.market import read_market
from tests.support import nordic
from tests.support.bench import NOON, Bench, battery, memory_store
from tests.support.depot import Depot, car
from tests.support.earning import SLOW
from tests.support.prices import steady_prices
from tests.support.tariffs import tariff

IDS = itertools.count()
WORKDAYS = {"ready_by": ["07:00:00"] * 5 + [None] * 2, "timezone": "America/New_York"}


def ask(bench, command, *drivers, **fields):
    stamp = {"id": next(IDS), "ts": bench.now, "command": command, "drivers": drivers}
    bench.send("control/driver", stamp | fields)
    asyncio.run(bench.daemon.commands.carry_out())
    return bench.sent("control/driver/result")[-1]


def stays(bench, *drivers):
    return ask(bench, "look", *drivers)["view"]["stays"]


def at(text):
    return datetime.fromisoformat(text).timestamp()


def untold(id_, now, **fields):
    return car(id_, NOON, arrival=now, departure=None, vehicle=True, **fields)


def departure(bench, label):
    slot, _ = bench.daemon.device_table.stay_of(label)
    d = bench.daemon.aggregator.fleet.slots.row(slot)
    return d.departure if d.firm else None


def test_one_id_at_two_gateways_is_two_drivers():
    bench = Bench(memory_store())
    for name in "gh":
        Depot(bench, [untold(f"{name}1", NOON, driver=7), untold(f"{name}2", NOON)], name)
    (ours,), (theirs,) = stays(bench, "g/7"), stays(bench, "h/7")
    assert (ours["device"], theirs["device"]) == ("g1", "h1")
    assert stays(bench, "g/7", "h/7") == [ours, theirs]
    assert [stay["device"] for stay in stays(bench, "g/g/g1", "g/g/g2")] == ["g2"]
    assert not ask(bench, "stay", "g/7", stay=theirs["stay"], charge_now=True)["ok"]
    assert ask(bench, "week", "g/7", **WORKDAYS)["ok"]
    assert [departure(bench, label) for label in ("g/g1", "g/g2", "h/h1")] == [
        *(at("2025-06-11T07:00-04:00"), None, None)
    ]
    assert ask(bench, "look", "h/7")["view"]["ready_by"] is None
    assert [c for c in bench.daemon.status().commands if "g/7" in str(c)] == []


@pytest.mark.parametrize(
    ("driver", "arrivals"), [("bo", True), ("bo", False), ("al", True), (None, True)]
)
def test_the_next_stay_at_a_charger_gets_nothing_of_the_last(driver, arrivals):
    bench = Bench(memory_store())
    depot = Depot(bench, [untold("x", NOON if arrivals else None, driver="al")])
    (old,) = stays(bench, "g/al")
    assert ask(bench, "stay", "g/al", stay=old["stay"], departure=NOON + 9000)["ok"]
    assert departure(bench, "g/x") == NOON + 9000
    bench.now += 20
    depot.list([untold("x", bench.now if arrivals else None, driver=driver)])
    late = ask(bench, "stay", "g/al", stay=old["stay"], charge_now=True)
    assert (late["ok"], late["detail"]) == (False, "That stay is over. Nothing was changed.")
    assert len(stays(bench, "g/al")) == (driver == "al")
    assert bench.daemon.device_table.override_of("g/x") is None
    assert departure(bench, "g/x") is None


def test_each_topic_takes_only_its_own_commands():
    bench = Bench(memory_store())
    Depot(bench, [car("x", NOON)])
    for fields in (
        {"command": "pause"},
        {"command": "rebid"},
        {"command": "device", "device": "g/x", "charge_now": True},
    ):
        bench.send("control/driver", {"id": "a", "ts": NOON} | fields)
        assert "nothing else does" in bench.sent("control/driver/result").pop()["detail"]
    assert bench.sent("control/result") == []
    assert not bench.command("look", "control/device", drivers=["g/g/x"])["ok"]
    assert not ask(bench, "week", "g/al", **WORKDAYS | {"timezone": "../etc"})["ok"]
    assert bench.daemon.status().commands == ()


@pytest.mark.parametrize(
    ("arrival", "sunday", "expected"),
    [
        ("2025-06-13T18:00-04:00", None, "2025-06-16T07:00-04:00"),  # over the weekend
        ("2025-06-12T06:00-04:00", None, "2025-06-12T07:00-04:00"),
        ("2025-11-01T18:00-04:00", "07:00:00", "2025-11-02T07:00-05:00"),
        ("2025-11-01T18:00-04:00", "01:30:00", "2025-11-02T01:30-04:00"),  # which comes twice
        ("2026-03-07T18:00-05:00", "07:00:00", "2026-03-08T07:00-04:00"),
        ("2026-03-07T18:00-05:00", "02:30:00", "2026-03-08T01:30-05:00"),  # which never comes
    ],
)
def test_a_week_holds_for_a_later_stay_through_restarts(store, arrival, sunday, expected):
    week = WORKDAYS | {"ready_by": [*WORKDAYS["ready_by"][:6], sunday]}
    assert ask(Bench(store), "week", "g/al", **week)["ok"]
    depot = Depot(Bench(store, at(arrival)), [untold("x", at(arrival), driver="al")])
    assert departure(depot.bench, "g/x") == at(expected)
    assert departure(depot.restart_daemon(store, 7200), "g/x") == at(expected)


def test_a_week_yields_to_this_stays_time_and_to_an_earlier_listed_one():
    bench, morning = Bench(memory_store()), at("2025-06-11T07:00-04:00")
    soon, late = car("soon", NOON, driver="al"), car("late", NOON, driver="al")
    Depot(bench, [soon, late | {"departure": morning + 60}, battery("wall", driver="al")])
    ask(bench, "week", "g/al", **WORKDAYS)

    def shown():
        return [(stay["departure"], stay["departure_from"]) for stay in stays(bench, "g/al")[:2]]

    assert shown() == [(soon["departure"], "gateway"), (morning, "week")]
    _, second, wall = stays(bench, "g/al")
    assert not wall["vehicle"]
    assert not ask(bench, "stay", "g/al", stay=wall["stay"], charge_now=True)["ok"]
    ask(bench, "stay", "g/al", stay=second["stay"], departure=morning + 7200)
    assert shown()[1] == (morning + 7200, "driver")
    ask(bench, "stay", "g/al", stay=second["stay"], clear_departure=True)
    assert shown()[1] == (morning, "week")
    ask(bench, "week", "g/al", **WORKDAYS | {"ready_by": [None] * 7})
    assert shown()[1] == (morning + 60, "gateway")


def test_the_month_is_the_statements_by_gateway_also_after_late_prices(store):
    nights = Tariffs(tariff('price = 0.4\n[[periods]]\nhours = "13:00-16:00"\nprice = 0.1'))
    half = DriversConfig(revenue_share=0.5)
    bench = Bench(store, known=Prices({}), tariffs=nights, drivers=half, **SLOW)
    for name in "gh":
        bench.send(f"gw/{name}/devices", {"devices": [car("x", NOON, driver="al", need_kwh=40)]})
    bench.plug_in("a", "1")
    bench.send("award", {"start": NOON, "end": NOON + 7200, "up_kw": 10, "down_kw": 10})

    def month(*drivers):
        return ask(bench, "look", *drivers)["view"]["month"]

    for minute in range(122):
        bench.now, hours = NOON + 60 * minute, max(minute - 60, 0) / 60
        for name, kw in (("g", 6), ("h", 3)):
            readings = {"power_kw": [kw * (minute >= 60)], "delivered_kwh": [kw * hours]}
            bench.send(f"gw/{name}/telemetry", {"ts": bench.now, "ids": ["x"]} | readings)
        bench.send("signal", {"ts": bench.now, "value": 0.5})
        bench.report("a", bench.setpoints("a"))
        if minute % 30 == 0:
            month("g/al")
    bench.now += 60
    ours = month("g/al")
    assert (ours["energy_kwh"], ours["saving"]) == pytest.approx((6, 6 * 0.3), rel=0.03)
    assert (ours["payout"], ours["estimated"]) == (0, True)
    known = steady_prices(energy_da=40, energy_rt=40, capability=3000, performance=0)
    bench.daemon.accounts.replace_price_files(known)
    bench.settle_again()
    bench.now += 60
    (owed,), both = payouts(store, 0, 2e9, 0.5).drivers, month("g/al", "h/al")
    assert owed.payout_money > 1
    assert [both["energy_kwh"], both["saving"], both["payout"]] == pytest.approx(
        [owed.energy_kwh, owed.saving_money, owed.payout_money], abs=0.01
    )
    bench.now = at("2025-07-01T00:00:01-04:00")
    assert month("g/al")["energy_kwh"] == 0


def test_a_market_of_reserves_gives_its_own_zone_and_currency():
    bench = Bench(memory_store(), rules=read_market("dk2"), known=nordic.prices())
    Depot(bench, [untold("x", NOON, driver="al")])
    view = ask(bench, "look", "g/al")["view"]
    assert (view["timezone"], view["currency"]) == ("Europe/Copenhagen", "EUR")
    assert ask(bench, "stay", "g/al", stay=view["stays"][0]["stay"], charge_now=True)["ok"]
