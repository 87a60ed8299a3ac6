"""A statement's rows are enough to work the pay out by hand."""

import csv

import pytest
from msgspec.structs import replace

from regfleet.controllers.settings import Bidding
from regfleet.models.market.prices import Prices
from regfleet.models.market.products import Position, Product, Step
from regfleet.models.market.settlement import Period, priced
from tests.release.product import RELEASES, printed, sqlite_copy
from tests.support.bench import NOON, Bench, battery
from tests.support.depot import Depot
from tests.support.prices import steady_prices
from tests.support.settlement import PJM, keep, settled, sold


def rows_of(folder, flag):
    return list(csv.DictReader(printed("statement", flag, "--state-dir", folder).splitlines()))


def by_hand(row, side=""):
    def cell(name):
        return float(row[side + name] or 0)

    price = cell("price_usd_per_mwh")
    if row[f"{side}capability_usd_per_mwh"]:
        parts = cell("capability_usd_per_mwh") + cell("performance_usd_per_mwh") * cell(
            "mileage_ratio"
        )
        assert parts == pytest.approx(price, abs=1e-4)
    return cell("held_kw") / 1000 * cell("hours") * cell("paid_score") * price


def assert_adds_up(folder):
    """Returns the rows of the periods."""
    blocks, periods = rows_of(folder, "--blocks"), rows_of(folder, "--periods")
    for rows in (blocks, periods):
        stated = [float(row["regulation_usd"]) for row in rows]
        assert list(map(by_hand, rows)) == pytest.approx(stated, abs=2e-4)
    paid_usd = sum(float(row["regulation_usd"]) for row in blocks)
    assert sum(map(by_hand, periods)) == pytest.approx(paid_usd, rel=1e-5)
    assert paid_usd > 0
    return periods


def test_each_period_shows_the_prices_that_were_used(store, tmp_path):
    blocks, truth = sold("2025-11-01", "2025-11-04")
    keep(store, blocks)
    rows = assert_adds_up(tmp_path / "state")
    names = "capability_usd_per_mwh", "performance_usd_per_mwh", "mileage_ratio", "score"
    for name, key in zip(names, ("ccp", "pcp", "ratio", "score"), strict=True):
        assert [float(row[name]) for row in rows] == pytest.approx(
            [t[key] for t in truth], abs=1e-6
        )
    assert [rows[0][name] for name in ("bids", "bid_kw", "awarded_kw")] == [
        *("2500 kW at 4", "2500.0", "1200.0")
    ]


def test_a_running_daemon_keeps_them(store, tmp_path):
    known = steady_prices(capability=50, performance=2)
    bench = Bench(store, rules=PJM, known=known, bidding=Bidding(require_award=True))
    depot = Depot(bench, [battery("b")])
    bench.award(8)
    depot.run(1900, lambda ts: 0.5 if ts // 200 % 2 else -0.5)
    bench.flush()
    rows = assert_adds_up(tmp_path / "state")
    shown = [(row["awarded_kw"], row["capability_usd_per_mwh"]) for row in rows]
    assert shown == [("8.0", "50.0")] * 6


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_store_shows_the_price_that_its_money_implies(release, tmp_path):
    rows = assert_adds_up(sqlite_copy(release, tmp_path))
    assert {(row["bid_kw"], row["capability_usd_per_mwh"]) for row in rows} == {("", "")}


def lopsided(market, *award_prices):
    """200 kW up and 1 MW down, for half an hour at a score of 0.5."""
    kwh = 200 / 12, 1000 / 12
    periods = [Period(50, 0.5, 8, 0, 0, kwh, award_prices=prices) for prices in award_prices]
    positions = Position("up", (Step(100, 2.5), Step(300)), 200), Position("down", (), 1000)
    return priced(settled(NOON, periods, 200, 1000, positions), Prices({}), market)


def test_two_products_each_have_their_terms(store, tmp_path):
    market = replace(PJM, products=(Product("up", "up"), Product("down", "down")))
    keep(store, [lopsided(market, *[(30, 10)] * 6)])
    (block,) = rows_of(tmp_path / "state", "--blocks")
    assert (by_hand(block, "up_"), by_hand(block, "down_")) == pytest.approx((1.5, 2.5))
    assert block["up_bids"] == "100 kW at 2.5; 300 kW at any price"
    periods = rows_of(tmp_path / "state", "--periods")
    assert [row["product"] for row in periods] == ["up", "down"] * 6


def test_one_product_that_is_held_unevenly_still_adds_up(store, tmp_path):
    keep(store, [lopsided(PJM, *[(30, 10)] * 6)])
    assert sum(map(by_hand, assert_adds_up(tmp_path / "state"))) == pytest.approx(4)


@pytest.mark.parametrize(("last", "final"), [((30, 10), True), ((30, None), False), (None, False)])
def test_awards_prices_make_a_block_final_if_they_cover_all_that_was_sold(last, final):
    assert lopsided(PJM, *[(30, 10)] * 5, last).estimated is not final
