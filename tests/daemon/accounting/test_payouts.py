"""Each driver's energy, saving and payout."""

import csv
import json
from decimal import Decimal

import numpy as np
import pytest

from regfleet.controllers.settings import Bidding, Control
from regfleet.daemon.accounting.payouts import payouts
from regfleet.daemon.host.config import SignalConfig
from regfleet.daemon.store.interface import Records, Shares
from regfleet.models.fleet.tariffs import Tariffs
from regfleet.models.market.prices import Prices, Series
from regfleet.models.market.settlement import Period, priced
from tests.release.product import RELEASES, cli, printed, sqlite_copy
from tests.support.bench import NOON, Bench, battery
from tests.support.depot import car
from tests.support.prices import steady_prices
from tests.support.settlement import PJM, keep, settled
from tests.support.tariffs import tariff

MINUTELY = {
    "control": Control(
        split="proportional", feedback=False, silent_after_s=100, setpoint_ttl_s=100
    ),
    "signal": SignalConfig(period_s=60),
}
AFTERNOONS = """
price = 0.40
[[periods]]
hours = "13:00-16:00"
price = 0.10
"""


def charge(bench, cars, drawn_kw, since, until):
    """Whatever they are told, they draw `drawn_kw(minute after noon)`."""
    bench.send("gw/g/devices", {"devices": cars})
    for minute in range(since, until + 1):
        bench.now = NOON + 60 * minute
        powers = drawn_kw(minute - 1)
        so_far = np.sum([drawn_kw(m) for m in range(-1, minute)], axis=0) / 60
        readings = {"power_kw": powers, "delivered_kwh": so_far.tolist()}
        bench.send("gw/g/telemetry", {"ts": bench.now, "ids": [c["id"] for c in cars]} | readings)
        bench.send("signal", {"ts": bench.now, "value": 0})
    bench.daemon.save()
    bench.flush()


@pytest.mark.parametrize("text", [AFTERNOONS, "price = 0\nspot = true"], ids=["periods", "spot"])
def test_the_saving_is_over_the_same_energy_on_arrival_and_outlasts_a_restart(store, text):
    hours = NOON + 3600.0 * np.arange(-24, 24)
    spot = Series(hours, hours + 3600, np.where(hours > NOON, 100.0, 400.0))
    options = MINUTELY | {
        "tariffs": Tariffs(tariff(text)),
        "known": Prices({"energy_da": spot}),
        "bidding": Bidding(strategy="no-regulation"),
    }
    cars = [car(name, NOON, driver=name, max_charge_kw=10) for name in ("waits", "at once")]

    def drawn_kw(minute):
        return [10 * (60 <= minute < 150), 10 * (0 <= minute < 90)]

    charge(Bench(store, **options), cars, drawn_kw, 0, 100)
    charge(Bench(store, NOON + 6000, **options), cars, drawn_kw, 100, 182)
    at_once, waits = payouts(store, NOON, NOON + 86_400, 0).drivers
    # Both take 15 kWh. On arrival, 10 of them cost 0.40 and the rest 0.10.
    assert (at_once.energy_kwh, at_once.energy_money, at_once.saving_money) == pytest.approx(
        (15, 4.5, 0), abs=0.06
    )
    assert (waits.energy_kwh, waits.energy_money, waits.saving_money) == pytest.approx(
        (15, 1.5, 3), abs=0.06
    )


def test_pay_follows_who_was_plugged_in_and_ids_are_forgotten_with_the_stays(store):
    bench = Bench(store, known=steady_prices(capability=1000, performance=0), **MINUTELY)
    bench.award(12)
    for minute in range(62):
        bench.now = NOON + 60 * minute
        if minute in (0, 16):
            devices = [battery("x", driver=7 if minute else "ann"), battery("y")]
            bench.send("gw/a/devices", {"devices": devices})
        bench.report("a", {"x": 0, "y": 0})
        bench.send("signal", {"ts": bench.now, "value": 0})
    bench.flush()
    # 12 $ for the hour. The charger earns half, and Ann has it for the first quarter.
    owed = payouts(store, NOON, NOON + 3600, 0.5)
    assert [(d.driver, d.regulation_money, d.payout_money) for d in owed.drivers] == [
        ("7", 4.5, 2.25),
        ("ann", 1.5, 0.75),
    ]
    assert (owed.unnamed.regulation_money, owed.total.payout_money) == (6, 6)
    store.prune(0, 0, NOON + 1)
    later = payouts(store, NOON, NOON + 3600, 0.5)
    assert (later.drivers, later.unnamed) == ([], owed.total)


def test_the_cents_add_up_and_ids_stay_text(store, tmp_path):
    periods = [Period(100 / 12, 1.0, 8, 0, 0, award_prices=(10, 10))] * 6  # 1 $
    keep(store, [priced(settled(NOON, periods, 100, 100), Prices({}), PJM)])
    names = ["007", "=1+1", 'a,"b"\n_money', "total"]
    totals = np.array([[0] * 4, [0] * 4, [334, 333, 166.6, 166.4]])
    store.write(Records(shares={"s": Shares(NOON, ["g/1"] * 4, totals, names)}))
    where = "statement", "--drivers", "--state-dir", tmp_path / "state"
    text = printed(*where, "--revenue-share", "0.7")
    rows = list(csv.DictReader(text.splitlines(keepends=True)))
    assert [row["driver"] for row in rows] == [*(f"driver/{n}" for n in names), "unnamed", "total"]
    assert [Decimal(row["regulation_usd"]) * 100 for row in rows] == [33, 33, 17, 17, 0, 100]
    assert [Decimal(row["payout_usd"]) * 100 for row in rows] == [23, 23, 12, 12, 0, 70]
    # Rounded one by one, nobody would get the only cent.
    found = json.loads(printed(*where, "--revenue-share", "0.01", "--json"))
    assert [(d["driver"], d["payout_usd"]) for d in found["drivers"]] == list(
        zip(names, (0.01, 0, 0, 0), strict=True)
    )
    assert "drivers.revenue_share" in cli(*where).err
    assert cli(*where, "--revenue-share", "70").code == 2


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_store_names_no_driver(release, tmp_path):
    where = "statement", "--json", "--state-dir", sqlite_copy(release, tmp_path)
    found = json.loads(printed(*where, "--drivers"))
    paid_usd = json.loads(printed(*where))["total"]["regulation_usd"]
    assert (found["drivers"], found["unnamed"]["regulation_usd"]) == ([], round(paid_usd, 2))
