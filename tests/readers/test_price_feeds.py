"""The watched folder, and Data Miner against a mock."""

import asyncio
import os
import re
from types import SimpleNamespace

import pytest

from regfleet.errors import InputError
from regfleet.readers import dataminer
from regfleet.readers.dataminer import KEY_VARIABLE, DataMiner, DataMinerConfig
from regfleet.readers.folder import PriceFolder
from regfleet.readers.options import ReadOptions
from tests.support.dataminer import KEY, mock_dataminer

START = 1_762_056_000  # 04:00 UTC on the night when the Eastern clock goes back


@pytest.fixture
def mock(monkeypatch):
    """The mock, with `poll` for a client whose waits pass at once and are kept in `waits_s`."""
    monkeypatch.setenv(KEY_VARIABLE, KEY)
    with mock_dataminer(START) as mock:
        mock.waits_s = []
        monkeypatch.setattr(dataminer, "time", SimpleNamespace(monotonic=lambda: sum(mock.waits_s)))

        async def sleep(wait_s):
            mock.waits_s.append(wait_s)

        miner = DataMiner(DataMinerConfig(url=mock.url), mileage="ratio-to-rega", sleep=sleep)
        mock.poll = lambda: asyncio.run(miner.poll(START + 86_400))
        yield mock


def test_every_page_of_every_feed_is_read_at_six_requests_a_minute(mock):
    prices, warnings, failures = mock.poll()
    assert (warnings, failures) == ([], [])
    assert {name: (len(s), s.value[0]) for name, s in prices.series.items()} == {
        "energy_da": (4, 40),
        "energy_rt": (4, 100),
        "capability": (48, 50),
        "performance": (48, 0.5),
        "mileage": (4, 6),
    }
    assert prices.series["energy_da"].start.tolist() == [START + 3600 * n for n in range(4)]
    assert [query["startRow"] for _, query in mock.requests[2:5]] == ["1", "21", "41"]
    assert mock.requests[0][1]["pnode_id"] == "1"
    assert mock.waits_s == [0, 10, 10, 10, 10, 10]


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
        ([(200, {}, {"items": [], "totalRows": 0})], "empty page.*check dataminer.pnode_id"),
        ([(200, {}, {"items": [{"a": 1}], "totalRows": 2}), (200, {}, {"items": []})], "row 2"),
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
    monkeypatch.setattr(dataminer, "MAX_REPLY_BYTES", 50_000)
    mock.script["rt_hrl_lmps"] += replies
    prices, _, (failure,) = mock.poll()
    assert re.match(f"Data Miner feed rt_hrl_lmps.*{said}", failure)
    assert KEY not in failure
    assert set(prices.series) == {"energy_da", "capability", "performance", "mileage"}
    assert {feed for feed, _ in mock.requests} == set(mock.rows)


def test_a_missing_hour_stays_a_gap_and_is_reported_once(mock):
    del mock.rows["da_hrl_lmps"][2]
    prices, (warning,), _ = mock.poll()
    assert len(prices.series["energy_da"]) == 3
    assert re.search(r"da_hrl_lmps: .* from 2025-11-02T06:00:00 .*prices.folder", warning)
    assert mock.poll().warnings == []


def test_the_key_is_required_and_never_travels_in_clear(monkeypatch):
    monkeypatch.delenv(KEY_VARIABLE, raising=False)
    with pytest.raises(InputError, match=KEY_VARIABLE):
        DataMiner(DataMinerConfig(url="http://127.0.0.1"), mileage="miles")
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
    folder = PriceFolder(tmp_path, ReadOptions())
    assert [polled(), polled()] == [[2], None]
    drop("b.csv", 3, changed=400)
    assert polled() is None
    drop("b.csv", 35, changed=401)
    assert [polled(), polled(), polled()] == [None, [35], None]
