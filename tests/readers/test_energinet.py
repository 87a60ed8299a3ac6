"""Energi Data Service, against a stand-in."""

import asyncio
import re
from datetime import datetime
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from regfleet.errors import InputError
from regfleet.readers import polling, prices
from regfleet.readers.energinet import Energinet, EnerginetConfig
from regfleet.readers.market import read_market
from tests.support.energinet import DENMARK, RESERVES, SPOT, mock_energinet

DK2 = read_market("dk2")


def at(day, hour=0, minute=0):
    """The clocks go back on the 26th."""
    return datetime(2025, 10, day, hour, minute, tzinfo=DENMARK).timestamp()


@pytest.fixture
def mock(monkeypatch):
    """With `poll` for a client whose waits pass at once and are kept in `waits_s`."""
    monkeypatch.setattr(polling, "prices_from_items", prices.prices_from_items)  # in this process
    with mock_energinet(at(24), at(26)) as mock:
        mock.waits_s, mock.now = [], at(25, 9)
        monkeypatch.setattr(polling, "time", SimpleNamespace(monotonic=lambda: mock.now))

        async def sleep(wait_s):
            mock.now += wait_s
            mock.waits_s += [wait_s] * (wait_s > 0)

        def poll(now=None):
            mock.now = now or mock.now
            mock.requests.clear()
            return asyncio.run(mock.client.poll(mock.now))

        mock.make = lambda market: Energinet(EnerginetConfig(url=mock.url), market, sleep)
        mock.poll, mock.client = poll, mock.make(DK2)
        yield mock


def summary(delivery):
    series = delivery.prices.series
    return {name: (len(rows), *set(rows.value.tolist())) for name, rows in series.items()}


RESERVE_PRICES = {"fcr_n": (48, 20), "fcr_d_up": (48, 6), "fcr_d_down": (48, 3)}


@pytest.mark.parametrize(
    ("area", "spot"),
    [("DK2", {"energy_da": (192, 80)}), ("SE3", {"energy_da": (192, 40)}), ("SE1", {})],
)
def test_each_zone_gets_the_reserves_and_its_own_spot_price(mock, area, spot):
    mock.client = mock.make(replace(DK2, frequency=replace(DK2.frequency, area=area)))
    delivery = mock.poll()
    assert summary(delivery) == RESERVE_PRICES | spot
    assert (delivery.warnings, delivery.failures, mock.waits_s) == ([], [], [])


def test_tomorrows_prices_are_asked_for_until_they_are_out(mock):
    def asked(*when):
        mock.poll(at(25, *when))
        return mock.requests

    assert asked(12, 40) == [RESERVES, SPOT]
    assert asked(12, 55) == []
    assert asked(13, 0) == asked(13, 5) == [SPOT]
    mock.end = at(27)
    rows = mock.poll(at(25, 13, 10)).prices.series["energy_da"]
    assert (len(rows), rows.end[-1]) == (4 * (48 + 25), at(27))
    assert asked(13, 15) == []
    assert asked(18, 20) == [RESERVES, SPOT]
    assert asked(18, 30) == [RESERVES]  # the second auction has changed the total
    assert asked(18, 35) == []


def test_a_reply_that_is_cut_is_asked_for_in_parts_a_minute_apart(mock):
    mock.page_rows = 100
    assert summary(mock.poll()) == RESERVE_PRICES | {"energy_da": (192, 80)}
    assert set(mock.waits_s) == {60}


def test_it_waits_as_long_as_it_is_told(mock):
    mock.script[SPOT] += [(429, {"Retry-After": "187"}, {"statusCode": 429}), (503, {}, b"")]
    delivery = mock.poll()
    assert (mock.waits_s, delivery.failures) == ([187, 60], [])
    assert summary(delivery)["energy_da"] == (192, 80)


@pytest.mark.parametrize(
    ("replies", "said"),
    [
        ([(429, {}, b"")] * 3, "HTTP 429; lower energinet.requests_per_minute"),
        ([(200, {}, b"<html>maintenance</html>")], "no rows in it; check energinet.url"),
        ([(200, {}, {"records": [1]})], "no rows in it"),
        ([(200, {"Content-Length": 99}, b'{"records": [')] * 3, "no complete reply"),
        ([(200, {}, b" " * 60_000)], "a reply of over"),
        ([(302, {"Location": "/elsewhere"}, b"")], "HTTP 302"),
        ([(200, {}, {"total": 0, "records": []})], "has no rows"),
        ([(200, {}, {"total": 5, "records": []})], "gave 0 of 5 rows"),
        ([(200, {}, {"records": [{"TimeUTC": "2025-10-25T00:00:00", "Id": "a"}]})], "no column"),
    ],
)
def test_a_bad_reply_costs_only_its_dataset_until_the_next_poll(mock, monkeypatch, replies, said):
    monkeypatch.setattr(polling, "MAX_REPLY_BYTES", 50_000)
    mock.script[SPOT] += replies
    delivery = mock.poll()
    assert summary(delivery) == RESERVE_PRICES
    assert re.match(f"Energinet feed DayAheadPrices.*{said}", *delivery.failures)
    assert (mock.poll().failures, mock.requests) == ([], [SPOT])


def test_it_is_off_at_first_and_refuses_another_market_or_an_open_address(mock):
    assert not EnerginetConfig().enabled
    with pytest.raises(InputError, match="such as sweden or dk2, and the market is pjm"):
        mock.make(read_market("pjm"))
    with pytest.raises(ValueError, match="https"):
        EnerginetConfig(url="http://feed.invalid/dataset")
