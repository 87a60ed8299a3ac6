"""Priced offers, cleared against prices that the bidder has not seen."""

from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest

from regfleet.backtest import Case
from regfleet.backtest.inputs import load
from regfleet.backtest.runner import run_loaded
from tests.support.core import quick_market

FIRST = datetime(2026, 5, 20, 4, tzinfo=UTC)
RUN_HOUR = 13 * 24
COIN = np.random.default_rng(1).choice([0.5, 60], 16 * 24)


def run(folder, capability=COIN, **changes):
    rows = (f"{FIRST + timedelta(hours=n)},30,{price},0\n" for n, price in enumerate(capability))
    (prices := folder / "prices.csv").write_text(
        "time,energy_rt,capability,performance\n" + "".join(rows)
    )
    usual = {"devices": 0, "batteries": 200, "wear": 0.08, "behaviour": "ideal"}
    usual["market"] = quick_market("hourly", 60)
    case = Case(
        prices=[prices], start=date(2026, 6, 2), days=1, tariff="wholesale", **usual | changes
    )
    return run_loaded(case, load(case), tick_s=60)


@pytest.fixture(scope="module")
def priced(tmp_path_factory):
    return run(tmp_path_factory.mktemp("prices"))


def test_batteries_sit_out_the_hours_that_do_not_pay_for_their_wear(priced, tmp_path):
    sold_kw, dear = np.array([b.capacity_kw for b in priced.blocks]), COIN[RUN_HOUR:][:24] > 1
    assert sold_kw[~dear].mean() < 0.05 * 1000 < sold_kw[dear].mean() / 5
    taking_any = run(tmp_path, self_schedule=True).summary
    assert taking_any["bid_mwh_per_day"] == pytest.approx(taking_any["offered_mwh_per_day"])
    assert priced.summary["bid_mwh_per_day"] > 1.3 * priced.summary["offered_mwh_per_day"]
    assert priced.summary["net_usd_per_day"] > taking_any["net_usd_per_day"] + 50


def test_each_step_wins_exactly_where_the_recorded_price_covers_it(priced):
    for block, price in zip(priced.blocks, COIN[RUN_HOUR:], strict=False):
        won_kw = sum(s.kw for p in block.positions for s in p.bids if s.price <= price)
        assert block.up_kw == pytest.approx(won_kw)


def test_a_price_that_changes_after_its_gate_changes_no_bid(priced, tmp_path):
    changed = np.where(np.arange(len(COIN)) >= RUN_HOUR + 12, 60.5 - COIN, COIN)
    other, noon = run(tmp_path, changed), priced.blocks[12].start
    before = [[o for o in r.offers if o.gate.opens < noon - 600] for r in (priced, other)]
    assert before[0] == before[1]
    assert any(offer.gate.start == noon and offer.ladders[0].rungs for offer in before[0])
    assert priced.blocks[12].up_kw != other.blocks[12].up_kw


def test_drivers_are_whole_whatever_is_won(tmp_path):
    found = run(tmp_path, devices=100, batteries=0, knows="all").summary
    assert found["departures"] > 80
    assert found["left_short"] == 0
    assert 0 < found["offered_mwh_per_day"] < found["bid_mwh_per_day"]
