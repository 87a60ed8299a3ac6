"""The watched folder, and Data Miner against a mock."""

import asyncio
import os
import re
from contextlib import contextmanager
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from regfleet.errors import InputError
from regfleet.readers import polling
from regfleet.readers.dataminer import KEY_VARIABLE, DataMiner, DataMinerConfig
from regfleet.readers.folder import PriceFolder
from regfleet.readers.options import ReadOptions
from tests.support.dataminer import KEY, mock_dataminer

START = 1_762_056_000  # 04:00 UTC on the night when the Eastern clock goes back
LIVE = {"energy_rt": (48, 90), "capability": (48, 45), "performance": (48, 0)}


@contextmanager
def polled_mock(monkeypatch, start=START, hours=4):
    """The mock, with `poll` for a client whose waits pass at once and are kept in `waits_s`."""
    monkeypatch.setenv(KEY_VARIABLE, KEY)
    with mock_dataminer(start, hours) as mock:
        mock.waits_s, mock.later_s = [], 0
        clock = SimpleNamespace(monotonic=lambda: sum(mock.waits_s) + mock.later_s)
        monkeypatch.setattr(polling, "time", clock)

        async def sleep(wait_s):
            mock.waits_s.append(wait_s)

        def poll(after_s=0):
            mock.later_s += after_s
            return asyncio.run(miner.poll(start + 86_400 + mock.later_s))

        config = DataMinerConfig(url=mock.url)
        miner = DataMiner(config, mileage="ratio-to-rega", sleep=sleep)
        mock.poll = poll
        yield mock


@pytest.fixture
def mock(monkeypatch):
    with polled_mock(monkeypatch) as mock:
        yield mock


def summary(series):
    return {name: (len(rows), *set(rows.value.tolist())) for name, rows in series.items()}


def test_every_feed_is_read_at_six_requests_a_minute(mock):
    prices, warnings, failures = mock.poll()
    assert (warnings, failures) == ([], [])
    assert summary(prices.live) == LIVE
    assert summary(prices.series) == {
        "energy_da": (4, 40),
        "energy_rt": (4, 100),
        "capability": (48, 50),
        "performance": (48, 0.5),
        "mileage": (4, 6),
    }
    assert prices.series["energy_da"].start.tolist() == [START + 3600 * n for n in range(4)]
    assert mock.requests[0][1]["pnode_id"] == "1"
    assert mock.waits_s == [0, 10, 10, 10, 10, 10]


@pytest.mark.parametrize("days_later", [-2, -1, 0, 5, 40])
def test_no_hour_is_lost_or_doubled_at_new_year(monkeypatch, days_later):
    start = int(datetime(2026, 12, 31, 20, tzinfo=UTC).timestamp())
    with polled_mock(monkeypatch, start, hours=12) as mock:
        prices, warnings, failures = mock.poll(days_later * 86_400)
    assert (warnings, [failure for failure in failures if "has no rows" not in failure]) == ([], [])
    assert prices.series["energy_da"].start.tolist() == [start + 3600 * n for n in range(12)]
    assert len(prices.series["capability"]) == 144


def test_rows_that_do_not_fit_one_reply_all_come_in_whatever_order(mock):
    mock.page_rows = 20
    prices, warnings, failures = mock.poll()
    assert (warnings, failures) == ([], [])
    assert prices.series["capability"].start.tolist() == [START + 300 * n for n in range(48)]


def test_live_prices_are_asked_for_often_and_give_way_to_the_verified_ones(mock):
    mock.posted_until = dict.fromkeys(("rt_hrl_lmps", "reserve_market_results"), START + 3600)
    prices = mock.poll().prices
    mock.posted_until.clear()
    mock.requests.clear()
    prices = prices.updated(mock.poll(300).prices)
    assert [feed for feed, _ in mock.requests] == ["rt_unverified_fivemin_lmps", "reg_prices"]
    assert prices.with_live().series["capability"].value.tolist() == [50] * 12 + [45] * 36
    assert prices.with_live().series["energy_rt"].value.tolist() == [100] + [90] * 36
    prices = prices.updated(mock.poll(3600).prices).updated(mock.poll(300).prices)
    assert summary(prices.with_live().series)["capability"] == (48, 50)


def test_the_highest_version_holds_and_the_correction_is_told(mock):
    rows = mock.rows["rt_hrl_lmps"]
    rows += [rows[1] | {"version_nbr": n, "total_lmp_rt": n} for n in (10, 9)]
    prices, (warning,), failures = mock.poll()
    assert (prices.series["energy_rt"].value.tolist(), failures) == ([100, 10, 100, 100], [])
    assert "replaced by a later row or version" in warning


def test_two_rows_that_nothing_tells_apart_are_a_failure_and_neither_is_used(mock):
    rows = mock.rows["reserve_market_results"]
    rows += [rows[-1] | {"reg_ccp": 7}, rows[0]]
    prices, _, (failure,) = mock.poll()
    assert summary(prices.series)["capability"] == (47, 50)
    assert "nor named up and down: 1, from 2025-11-02T07:55:00 UTC" in failure


def test_up_and_down_rows_become_series_of_their_own(monkeypatch):
    with polled_mock(monkeypatch) as mock:
        rows = mock.rows["reserve_market_results"]
        products = {"REGUP": 30, "RegDn": 8, "SR": 99}
        rows[12:] = [
            row | {"service": service, "reg_ccp": usd}
            for row in rows[12:]
            for service, usd in products.items()
        ]
        prices, warnings, failures = mock.poll()
    found = summary(prices.series)
    assert (warnings, failures, found["capability"]) == ([], [], (12, 50))
    assert (found["capability_up"], found["capability_down"]) == ((36, 30), (36, 8))


def test_a_refused_key_is_said_once_and_tried_on_no_other_feed(mock, monkeypatch):
    monkeypatch.setenv(KEY_VARIABLE, "revoked")
    (failure,) = mock.poll().failures
    assert (failure.startswith("Data Miner refuses the key"), len(mock.requests)) == (True, 1)
    monkeypatch.setenv(KEY_VARIABLE, KEY)
    assert mock.poll().failures == []


def test_only_a_long_outage_is_a_failure(mock):
    mock.poll()
    for feed in mock.rows:
        mock.script[feed] += [(503, {}, b"")] * (6 if feed in list(mock.rows)[-2:] else 3)
    assert mock.poll(300).failures == []
    (failure,) = mock.poll(3600).failures
    assert failure.startswith("Data Miner has been out of reach since 2025-11-03 04:00 UTC")
    assert mock.poll(300).failures == []


def test_passing_failures_are_tried_again_after_the_wait_that_is_asked_for(mock):
    mock.script["da_hrl_lmps"] += [
        (429, {"Retry-After": 45}, b""),
        (200, {"Content-Length": 9}, b"{"),
    ]
    prices, _, failures = mock.poll()
    assert (failures, len(prices.series["energy_da"]), mock.waits_s[:3]) == ([], 4, [0, 45, 60])


@pytest.mark.parametrize(
    ("replies", "said"),
    [
        ([(400, {}, {"errors": [{"message": f"no\n{KEY}"}]})], r"check the .dataminer.*no\\n.key"),
        ([(200, {}, {"items": [], "totalRows": 0})], "no rows; check dataminer.pnode_id"),
        ([(200, {}, {"items": [], "totalRows": 2})], "gave 0 of 2 rows"),
        ([(200, {}, b"<html>maintenance</html>")], "no rows in it; check dataminer.url"),
        ([(200, {}, {"items": [{"renamed": 1}]})], "expected prices"),
        ([(302, {"Location": "/elsewhere"}, b"")], "HTTP 302.*check dataminer.url"),
        ([(403, {}, b"")], "HTTP 403; check the key"),
        ([(503, {}, b"")] * 3, "HTTP 503; it will be asked again"),
        ([(429, {}, b"")] * 3, "lower dataminer.requests_per_minute"),
        ([(200, {}, b" " * 100_000)], "a reply of over"),
    ],
)
def test_a_failure_names_its_feed_and_a_remedy_and_costs_no_other(mock, monkeypatch, replies, said):
    monkeypatch.setattr(polling, "MAX_REPLY_BYTES", 50_000)
    mock.script["rt_hrl_lmps"] += replies
    prices, _, (failure,) = mock.poll()
    assert re.match(f"Data Miner feed rt_hrl_lmps.*{said}", failure)
    assert KEY not in failure
    assert set(prices.series) == {"energy_da", "capability", "performance", "mileage"}
    assert {feed for feed, _ in mock.requests} == set(mock.rows)


def test_a_missing_hour_stays_a_gap_and_is_reported_once(mock):
    del mock.rows["da_hrl_lmps"][2]
    prices, (*_, warning), _ = mock.poll()
    assert len(prices.series["energy_da"]) == 3
    assert re.search(r"da_hrl_lmps: .* from 2025-11-02 06:00 .*prices.folder", warning)
    assert mock.poll(3600).warnings == []


def test_the_key_is_required_and_never_travels_in_clear(monkeypatch):
    monkeypatch.delenv(KEY_VARIABLE, raising=False)
    with pytest.raises(InputError, match=KEY_VARIABLE):
        DataMiner(DataMinerConfig(url="http://127.0.0.2"), mileage="miles")
    with pytest.raises(ValueError, match="https"):
        DataMinerConfig(url="http://feed.invalid/api")


def test_a_file_is_read_once_it_is_still_and_the_newest_holds(tmp_path, write):
    def drop(name, price, changed):
        path = write("datetime_beginning_utc,rmccp", f"2025-11-02T04:00:00,{price}", name=name)
        os.utime(path, (changed, changed))

    def polled():
        series = folder.poll().prices.series
        return series["capability"].value.tolist() if series else None

    drop("a.csv", 2, changed=200)
    drop("b.csv", 1, changed=100)
    drop(".c.csv", 9, changed=300)
    drop("d.csv.part", 9, changed=300)
    folder = PriceFolder(tmp_path, ReadOptions(), "USD")
    assert [polled(), polled()] == [[2], None]
    drop("b.csv", 3, changed=400)
    assert polled() is None
    drop("b.csv", 35, changed=401)
    assert [polled(), polled(), polled()] == [None, [35], None]
