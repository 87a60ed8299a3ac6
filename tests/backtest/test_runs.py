from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pytest

from regfleet.backtest import Case
from regfleet.backtest.inputs import load
from regfleet.backtest.runner import run_loaded
from regfleet.backtest.tables import summary_rows
from regfleet.gateways.sim.sessions import completed
from regfleet.models.fleet.devices import DeviceDefaults
from regfleet.models.fleet.sessions import Pattern, Sessions
from regfleet.models.market.prices import Prices, Series
from tests.support.core import HOUR, MARKET, MIDNIGHT, flat_prices, quick_market

DAY = MARKET.day_of(MIDNIGHT)
SMALL = Case(
    days=1,
    devices=60,
    start=DAY,
    market=quick_market("paper"),
    behaviour="ideal",
    knows="all",
    tariff="wholesale",
)
DATA = Path(__file__).parents[3] / "shared/data"


def run(tick_s=60, **changes):
    case = replace(SMALL, **changes)
    return run_loaded(case, load(case), tick_s=tick_s)


def test_the_accounts_add_up_stay_under_hindsight_and_a_seed_repeats():
    result = run(hindsight=True)
    s = result.summary
    assert s["net_usd_per_day"] == pytest.approx(
        s["regulation_usd_per_day"] - s["energy_usd_per_day"] - s["wear_usd_per_day"]
    )
    assert s["net_usd_per_day"] == pytest.approx(
        sum(b.net_money for b in result.intervals) - s["drained_usd"]
    )
    assert (s["ticks"], s["intervals"], s["left_short"], s["fallbacks"]) == (1440, 12, 0, 0)
    assert s["score"] >= 0.95
    assert s["net_usd_per_day"] <= s["hindsight_usd_per_day"]
    assert s["departures"] > 50
    assert run().intervals == result.intervals


@pytest.mark.parametrize(
    "changes",
    [
        {"strategy": "no-regulation"},
        {
            "strategy": "chance",
            "market": quick_market("pjm-legacy"),
            "devices": 0,
            "batteries": 100,
            "tick_s": 10,
        },
    ],
    ids=["no-regulation", "chance"],
)
def test_no_run_beats_hindsight(changes):
    s = run(hindsight=True, **changes).summary
    assert s["score"] is None or s["score"] >= 0.95
    assert s["net_usd_per_day"] <= s["hindsight_usd_per_day"]
    assert s["left_short"] == s["fallbacks"] == 0


def test_hindsight_for_one_battery_worked_by_hand():
    """At a constant signal a baseline cancels it, so all 5 kW is paid for and nothing moves."""
    case = replace(
        SMALL, devices=0, batteries=1, hindsight=True, wear=0.5, strategy="no-regulation"
    )
    prices = flat_prices(energy_rt=0, capability=100, performance=0)
    inputs = replace(load(case), signal_hours=np.full((1, 1800), -0.5), prices=prices)
    assert run_loaded(case, inputs, tick_s=60).summary["hindsight_usd_per_day"] == pytest.approx(
        24 * 0.005 * 100, rel=1e-4
    )


@pytest.mark.parametrize("strategy", ["empirical", "timer"])
def test_no_run_on_a_tariff_beats_hindsight(strategy):
    s = run(hindsight=True, tariff="built-in", devices=20, strategy=strategy).summary
    assert s["left_short"] == 0
    assert s["net_usd_per_day"] <= s["hindsight_usd_per_day"]


@pytest.mark.parametrize(("export_price", "sold"), [("0", False), ('"net"', True)])
def test_hindsight_for_one_battery_on_a_tariff_worked_by_hand(tmp_path, export_price, sold):
    """In its one dear hour it can export 5 kWh, and buy them back at a tenth of the price."""
    period = '[[periods]]\nhours = "12:00-13:00"\nprice = 1.0'
    (path := tmp_path / "t.toml").write_text(
        f"price = 0.1\nexport_price = {export_price}\n{period}"
    )
    case = replace(SMALL, devices=0, batteries=1, hindsight=True, wear=0, tariff=path)
    case = replace(case, market=quick_market("paper", 60))
    inputs = replace(load(case), prices=flat_prices(energy_rt=0, capability=0, performance=0))
    s = run_loaded(replace(case, strategy="on-arrival"), inputs, tick_s=120).summary
    losses = DeviceDefaults().charge_efficiency * DeviceDefaults().discharge_efficiency
    assert s["hindsight_usd_per_day"] == pytest.approx(sold * 5 * (1 - 0.1 / losses), abs=1e-3)


def test_a_run_after_a_split_is_paid_up_and_down_prices_and_does_not_beat_hindsight(tmp_path):
    rows = [f"2026-06-01T{hour:02}:00-04:00,30,0,40,," for hour in range(24)]
    rows += [
        f"2026-06-0{day}T{hour:02}:00-04:00,30,0,,70,9" for day in (2, 3) for hour in range(24)
    ]
    path = tmp_path / "prices.csv"
    header = "time,energy_rt,performance,capability,capability_up,capability_down"
    path.write_text("\n".join([header, *rows]))
    result = run(
        market=quick_market("pjm-up-down"),
        prices=(path,),
        start=date(2026, 6, 3),
        hindsight=True,
        strategy="empirical",
        devices=200,
    )
    blocks, s = result.intervals, result.summary
    full_usd = sum((70 * b.up_kw + 9 * b.down_kw) * b.seconds / HOUR / 1000 for b in blocks)
    assert sum(b.full_pay_money for b in blocks) == pytest.approx(full_usd)
    assert {b.basis for b in blocks} == {"published"}
    assert s["score"] >= 0.95
    assert s["net_usd_per_day"] <= s["hindsight_usd_per_day"]
    assert s["left_short"] == s["fallbacks"] == 0


def test_draining_the_batteries_is_no_profit():
    case = replace(SMALL, devices=0, batteries=10, wear=0, strategy="no-regulation")
    falling = np.where(np.arange(168) % 24 >= 22, 120, 100)  # sells in the run's last block
    result = run_loaded(case, replace(load(case), prices=flat_prices(energy_rt=falling)), tick_s=60)
    bought_kwh = sum(period.energy_kwh for b in result.intervals for period in b.periods)
    assert result.summary["net_usd_per_day"] < 0.02 * 135  # the spread on one full cycle
    assert result.summary["drained_usd"] >= -bought_kwh * 0.1 - 1e-6


@pytest.mark.parametrize("strategy", ["chance", "empirical"])
def test_changing_the_future_changes_no_earlier_decision(strategy):
    market = quick_market("paper", day_ahead_close="12:10")  # tomorrow's bid is before the cut
    case, cut = replace(SMALL, strategy=strategy, market=market), MIDNIGHT + 17 * HOUR
    days = [
        Pattern(40).draw(
            date(2026, 5, 28 + n) if n < 4 else date(2026, 6, n - 3), MARKET.zone, 0, 0.92
        )
        for n in range(8)
    ]
    sessions = completed(Sessions.join(days), DeviceDefaults())
    sessions = sessions.take(np.argsort(sessions.arrival))
    prices = flat_prices(energy_rt=np.random.default_rng(0).uniform(20, 60, 168), capability=40)
    inputs = replace(load(case), sessions=sessions, prices=prices)
    other_prices = {
        name: Series(s.start, s.end, np.where(s.end > cut, 900, s.value))
        for name, s in prices.series.items()
    }
    other = replace(
        inputs,
        signal_hours=np.concatenate([inputs.signal_hours[:17], -inputs.signal_hours[17:]]),
        prices=Prices(other_prices, built_in=True),
        sessions=sessions.take((sessions.arrival <= cut) | (sessions.max_charge_kw > 5)),
    )
    one, two = (run_loaded(case, i, tick_s=120).offers for i in (inputs, other))
    known = sum(offer.gate.opens <= cut for offer in one)
    assert known > 15
    assert one[:known] == two[:known]
    assert one[known] != two[known]


@pytest.mark.parametrize(("day", "hours"), [(date(2016, 3, 13), 23), (date(2016, 11, 6), 25)])
def test_a_clock_change_settles_every_interval(day, hours):
    result = run(start=day, market="paper", devices=10)
    assert np.diff([block.start for block in result.intervals]).tolist() == [HOUR] * (hours - 1)
    assert {block.seconds for block in result.intervals} == {HOUR}
    (bid,) = (offer for offer in result.offers if offer.id == MARKET.day_ahead_gate(day).id)
    assert len(bid.intervals) == hours
    assert result.summary["left_short"] == 0


def test_realistic_devices_keep_the_score_their_sites_and_their_departures():
    s = run(behaviour="realistic", market=quick_market("pjm", 60), devices=500, tick_s=4).summary
    assert s["score"] > 0.9
    assert s["offered_mwh_per_day"] > 3
    assert s["site_overloads"] == 0
    assert s["undelivered_share"] < 0.005


@pytest.mark.skipif(not DATA.is_dir(), reason="the real data is not distributed")
def test_the_norwegian_sessions_run_on_2016_prices():
    prices = tuple(sorted(DATA.glob("prices/2016_*")))
    s = run(
        sessions=DATA / "sessions/norway_residential.csv",
        prices=prices,
        start=date(2016, 11, 6),
        market=quick_market("paper", 60),
    ).summary
    assert (s["intervals"], s["left_short"], s["fallbacks"]) == (25, 0, 0)
    assert s["departures"] > 10


@pytest.mark.parametrize(
    ("market", "given", "note"),
    [
        ("pjm-up-down", ["capability"], "12 intervals have only a price for both ways"),
        ("pjm-up-down", ["capability_up", "capability_down"], None),
        ("pjm", ["capability_up", "capability_down"], "12 intervals have separate up and down"),
    ],
)
def test_prices_of_the_other_market_get_a_note_and_each_product_its_rows(market, given, note):
    case = replace(
        SMALL, market=quick_market(market), devices=0, batteries=1, strategy="on-arrival"
    )
    prices = flat_prices(energy_rt=30, performance=0, **dict.fromkeys(given, 20))
    result = run_loaded(case, replace(load(case), prices=prices), tick_s=120)
    notes = [warning for warning in result.summary["warnings"] if "both ways" in warning]
    assert [warning.startswith(note) for warning in notes] == [True] * bool(note)
    assert (["  regulation-down", "0.0"] in summary_rows([result])) == (market != "pjm")
