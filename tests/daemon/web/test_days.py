"""`/api/day`."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from msgspec.structs import replace

from tests.support.bench import NOON, Bench, FullDisk
from tests.support.page import a_day_later, ask, served, shared_store
from tests.support.postgres import leading

DAY = "2025-06-10"


@pytest.fixture(params=["sqlite", "postgres"])
def store(request):
    if request.param == "sqlite":
        yield shared_store()
        return
    with leading(replace(request.getfixturevalue("database"), lease_s=600)) as opened:
        yield opened


def test_a_past_day_is_read_from_the_store_by_a_daemon_that_never_saw_it(store):
    first = a_day_later(store=store)
    first.flush()
    settled = [block for block in first.daemon.accounts.recent if block.start < NOON + 12 * 3600]
    with served(Bench(store, NOON + 90 * 86400)) as url:
        (code, day), (_, after) = ask(url, "day", date=DAY), ask(url, "day", date="2025-06-12")
    assert code == 200
    standings = [block["standing"] for block in day["blocks"][11:15]]
    assert standings == [None, "awarded", "awarded", "planned"]
    assert day["blocks"][23]["reason"] == "few_devices"
    assert day["blocks"][12]["score"] == settled[0].score
    assert day["earnings"]["regulation_usd"] == sum(block.regulation_money for block in settled) > 0
    assert day["built_in_prices"]
    [stay] = day["stays"]["listed"]
    assert (stay["gateway"], stay["id"], day["stays"]["left_short"]) == ("homes", "car", 1)
    assert stay["estimated_undelivered_kwh"] == pytest.approx(7, abs=0.1)
    assert (after["score"], after["stays"]["count"], after["built_in_prices"]) == (None, 0, False)


def test_a_bad_date_is_refused_with_what_was_expected():
    with served(Bench(shared_store())) as url:
        for date in ("", "2025-02-30", "20250610", "0001-01-01", "2025-06-11", "<b>", "٢٠٢٥-06-10"):
            code, answer = ask(url, "day", date=date)
            assert (code, answer["error"][:20]) == (400, "date: expected a day")


def test_a_failing_store_and_a_standby_say_so():
    disk = FullDisk(shared_store())
    bench = Bench(disk)
    with served(bench) as url:
        disk.full = True
        code, answer = ask(url, "day", date=DAY)
        assert (code, answer["error"]) == (
            503,
            "the store cannot be read: database or disk is full",
        )
        disk.full = False
        assert ask(url, "day", date=DAY)[0] == 200
        bench.daemon.standby = True
        assert "standing by" in ask(url, "day", date=DAY)[1]["error"]


def test_a_hung_store_holds_up_no_other_route_and_loses_no_record(monkeypatch):
    monkeypatch.setattr("regfleet.daemon.web.days.PATIENCE_S", 0.05)
    store, mended = shared_store(), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        bench = Bench(store, pool=pool)
        bench.award(10)
        pool.submit(mended.wait, 60)
        with served(bench) as url:
            answers = [ask(url, "day", date=DAY), ask(url, "day", date=DAY), ask(url, "status")]
            mended.set()
            monkeypatch.undo()
            _, day = ask(url, "day", date=DAY)
    assert [code for code, _ in answers] == [503, 503, 200]
    assert "has not answered" in answers[0][1]["error"]
    assert day["blocks"][12]["standing"] == "awarded"
