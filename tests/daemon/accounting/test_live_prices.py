"""The daemon beside feeds that post late, and then stop."""

from datetime import datetime

import numpy as np
import pytest

from regfleet.daemon.host.config import Config, PricesConfig
from regfleet.daemon.monitoring.prices import other_market, stopped_prices
from regfleet.models.arrays import DAY_S, HOUR_S
from regfleet.models.market.prices import Prices, Series
from regfleet.readers.dataminer import KEY_VARIABLE, DataMinerConfig
from regfleet.readers.energinet import EnerginetConfig
from regfleet.readers.market import read_market
from tests.daemon.accounting.test_accounts import (
    awarded,
    blocks,
    chores_until,
    follow,
    prices,
    settle_again,
)
from tests.support.bench import NOON, Bench
from tests.support.dataminer import KEY, mock_dataminer
from tests.support.energinet import mock_energinet

VERIFIED = ("rt_hrl_lmps", "reserve_market_results")
PJM = read_market("pjm")


@pytest.fixture
def mock(monkeypatch):
    monkeypatch.setenv(KEY_VARIABLE, KEY)
    with mock_dataminer(NOON - DAY_S, hours=7 * 24) as mock:
        quick = {"requests_per_minute": 60_000, "poll_s": 0.05, "live_poll_s": 0.05}
        mock.config = DataMinerConfig(True, url=mock.url, **quick)
        yield mock


def test_live_prices_settle_a_block_until_the_final_ones_replace_them(store, mock):
    """An hour of 20 kW sold and 20 kWh fed back: at 45 and 90 live, at 50 and 100 in the end."""
    mock.posted_until = dict.fromkeys(VERIFIED, NOON - 12 * HOUR_S)
    bench = awarded(store, dataminer=mock.config)
    follow(bench, 1, 3600)

    def settled_on(basis):
        chores_until(bench, lambda: bench.daemon.accounts.recent[0].basis == basis)
        bench.flush()
        (block,) = blocks(store)
        return block.estimated, block.regulation_money, block.energy_money

    assert blocks(store)[0].on_built_in_prices
    assert settled_on("live") == pytest.approx((True, 0.9, -1.8))
    mock.posted_until.clear()
    assert settled_on("published") == pytest.approx((False, 1.0, -2.0))


def test_after_a_restart_live_prices_do_not_give_way_to_built_in_ones(store):
    bench = awarded(store)
    follow(bench, 1, 3600)
    settle_again(bench, Prices({"energy_da": prices().series["energy_da"]}, prices(45).series))
    settle_again(awarded(store, bench.now), Prices({"energy_da": prices().series["energy_da"]}))
    assert (blocks(store)[0].basis, blocks(store)[0].regulation_money) == (
        "live",
        pytest.approx(0.9),
    )


def test_a_series_that_stops_is_a_problem_until_it_is_posted_again(store, mock):
    mock.posted_until = {"rt_hrl_lmps": NOON - 12 * HOUR_S, "reg_prices": NOON + 4 * DAY_S}
    bench = Bench(store, NOON + 5 * DAY_S, dataminer=mock.config)
    chores_until(bench, lambda: bench.daemon.accounts.fetched.live.get("capability"))
    assert set(bench.problems("prices_stopped")) == {
        "there has been no energy_rt price since Tue 2025-06-10 00:00",
        "there has been no live capability price since Sat 2025-06-14 12:00",
        "there has been no live performance price since Sat 2025-06-14 12:00",
    }
    mock.posted_until.clear()
    chores_until(bench, lambda: not bench.problems("prices_stopped"))
    assert "energy_rt" in {problem.subject for problem in bench.daemon.register.cleared}


def test_energinets_prices_are_late_as_soon_as_the_hour_has_none(store, tmp_path):
    """The folder has imbalance prices, which come days later, for two zones."""
    rows = "2025-06-09T10:00Z,SE3,1\n2025-06-09T10:00Z,DK2,2\n"
    (tmp_path / "in").mkdir()
    (tmp_path / "in/imbalance.csv").write_text(f"time,zone,imbalance_price_eur_mwh\n{rows}")
    with mock_energinet(NOON - DAY_S, NOON - HOUR_S) as mock:
        feed = EnerginetConfig(True, mock.url, requests_per_minute=60_000, poll_s=0.05)
        folder = PricesConfig(folder=str(tmp_path / "in"), poll_s=0.05)
        bench = Bench(store, rules=read_market("dk2"), energinet=feed, prices=folder)
        chores_until(bench, lambda: len(bench.daemon.accounts.fetched.series) == 5)
        assert set(bench.problems("prices_stopped")) == {
            f"there has been no {name} price since Tue 2025-06-10 17:00"
            for name in ("energy_da", "fcr_n", "fcr_d_up", "fcr_d_down")
        }
        mock.end = NOON + DAY_S
        chores_until(bench, lambda: not bench.problems("prices_stopped"))
    series = bench.daemon.aggregator.prices.series
    assert [series[name].value[-1] for name in ("energy_da", "energy_rt", "fcr_n")] == [80, 2, 20]


def until(**ends):
    def series(text):
        end = datetime.fromisoformat(text).replace(tzinfo=PJM.zone).timestamp()
        return Series(np.array([end - 300]), np.array([end]), np.array([1.0]))

    return Prices({name: series(text) for name, text in ends.items()})


def stopped(now, fetched, files=None, market=PJM, folder="prices"):
    config = Config(prices=PricesConfig(folder=folder))
    ts = datetime.fromisoformat(now).replace(tzinfo=PJM.zone).timestamp()
    known = (files or Prices({})).updated(fetched)
    return [finding.subject for finding in stopped_prices(config, market, known, fetched, ts)]


@pytest.mark.parametrize(
    ("end", "now", "found"),
    [
        ("2026-12-11", "2026-12-14 23:59", []),  # Friday's come on Monday
        ("2026-09-04", "2026-09-08 23:59", []),  # and on Tuesday after Labor Day
        ("2026-11-25", "2026-11-30 23:59", []),  # Wednesday's on Monday after Thanksgiving
        ("2026-11-25", "2026-12-01 00:00", ["capability"]),
        ("2026-12-07", "2026-12-11 00:00", ["capability"]),
        ("2026-12-20", "2026-12-11 00:00", []),
    ],
)
def test_weekends_and_holidays_are_no_stop(end, now, found):
    assert stopped(now, until(capability=end)) == found


def test_only_what_is_needed_is_watched():
    old, now = until(capability="2026-01-05"), "2026-12-07"
    assert stopped(now, Prices({}), files=old, folder=None) == ["capability"]
    assert stopped(now, Prices({}), files=until(capability="2026-11-20"), folder=None) == []
    assert stopped(now, old, files=until(capability=now)) == []
    assert stopped(now, until(mileage="2026-01-05")) == []
    legacy = read_market("pjm-legacy")
    assert stopped(now, until(mileage="2026-11-01"), market=legacy) == []
    assert stopped(now, until(mileage="2026-10-01"), market=legacy) == ["mileage"]


def test_a_price_that_goes_on_as_up_and_down_has_not_stopped():
    now = "2026-12-21"
    split = until(capability="2026-12-01", capability_up=now)
    assert stopped(now, split) == ["capability_down"]
    assert stopped(now, split.updated(until(capability_down=now))) == []


@pytest.mark.parametrize(
    ("ends", "wrong_under"),
    [
        ({}, []),
        ({"capability": "2026-12-18"}, ["pjm-up-down"]),
        ({"capability": "2026-12-01"}, []),  # only history
        ({"capability": "2026-12-18", "capability_up": "2026-12-21"}, ["pjm"]),
        ({"capability": "2026-12-21", "capability_down": "2026-12-21"}, ["pjm"]),
        ({"capability": "2026-12-21", "capability_down": "2026-12-10"}, ["pjm-up-down"]),
        ({"capability": "2026-12-21", "capability_down": "2026-12-25"}, ["pjm-up-down"]),
    ],
)
def test_the_newest_prices_show_which_market_it_is(ends, wrong_under):
    now = datetime(2026, 12, 21, 12, tzinfo=PJM.zone).timestamp()
    for known in (until(**ends), Prices({}, live=until(**ends).series)):
        markets = map(read_market, ("pjm", "pjm-up-down"))
        assert [
            m.name for m in markets if any(other_market(Config(), m, known, now))
        ] == wrong_under


def test_separate_prices_from_data_miner_are_a_problem_in_a_symmetric_market(store, mock):
    rows = mock.rows["reserve_market_results"]
    rows[12:] = [row | {"service": side} for row in rows[12:] for side in ("RegUp", "RegDn")]
    bench = awarded(store, dataminer=mock.config)
    chores_until(bench, lambda: bench.problems("market_mismatch"))
    assert "are separate for up and down" in bench.problems("market_mismatch")[0]
