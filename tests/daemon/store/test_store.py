"""What every kind of store must do, and then what only SQLite does."""

import contextlib
import math
import sqlite3

import numpy as np
import pytest

from regfleet.controllers.accounting.ledger import Sample
from regfleet.daemon.store import sql
from regfleet.daemon.store.interface import LogMinute, Records, Shares, StoreError
from regfleet.daemon.store.sqlite import SqliteStore
from regfleet.daemon.store.stay_table import Stay
from regfleet.errors import InputError
from regfleet.models.market.offer import Gate, Interval, Offer
from tests.support.postgres import leading
from tests.support.processes import command

GATE = Gate("hour-ahead", 3600, 7200, 0, 600)


@pytest.fixture(params=["sqlite", "postgres"])
def kind(request):
    return request.param


@pytest.fixture
def store(kind, request, tmp_path):
    shared = kind == "postgres" and leading(request.getfixturevalue("database"))
    with shared or SqliteStore.open(tmp_path / "state") as opened:
        yield opened


@pytest.fixture
def where(kind, request, tmp_path):
    """The options that name `store`."""
    if kind == "postgres":
        return "--store-url", request.getfixturevalue("database").url
    return "--state-dir", tmp_path / "state"


def test_the_epoch_rises_even_when_the_clock_steps_back(store):
    assert [store.begin_epoch(now) for now in (1000.5, 1000.6, 5, 2000)] == [1000, 1001, 1002, 2000]


def test_the_first_offer_for_a_gate_stands(store):
    first = Offer(GATE, (Interval(3600, 7200, 1 / 3, 5, 5),))
    assert store.add_offer(first, 1) == (first, 1, False)
    store.write(Records(sent=[first.id]))
    assert store.add_offer(Offer(GATE, (Interval(3600, 7200, 9),)), 2) == (first, 1, True)
    assert (store.offers(7199), store.offers(7200)) == ([(first, 1, True)], [])


def test_records_come_back_in_order_and_old_samples_are_pruned(store):
    samples = [Sample(ts, 2, math.nan, 1 / 3, 5, 5, 0.25, 10, 0, 2) for ts in (10, 12)]
    whole, half, again = Interval(0, 60, 1), Interval(0, 30, 2), Interval(0, 60, 3)
    store.write(Records([whole, half], samples, state={"arrivals": b"\x00learned"}, unsettled=2))
    store.write(Records([again]))
    records = store.resume(0)
    assert (records.awards, store.state()) == ([half, again], {"arrivals": b"\x00learned"})
    np.testing.assert_equal(records.samples, samples)
    store.prune(11, 0, 0)
    assert [sample.ts for sample in store.resume(0).samples] == [12]


def test_shares_are_replaced_by_id_and_pruned(store):
    def shares(start, kwh):
        return Shares(start, ["a/é", "b/7"], np.array([[kwh, 0], [0, 0.5], [1, 2]]))

    store.write(Records(shares={"x": shares(0, 1), "y": shares(60, 2)}))
    store.write(Records(shares={"y": shares(60, 3)}))
    store.prune(0, 60, 0)
    np.testing.assert_equal((store.shares(0), store.shares(60)), ([], [shares(60, 3)]))


def test_logs_are_replaced_by_id_and_pruned(store):
    def minute(start, seconds):
        cells = [math.nan, *range(6), math.inf, *range(11)]
        return LogMinute(start, ("a", "b"), np.array([[start + s, *cells] for s in range(seconds)]))

    start = 1.8e9
    store.write(Records(logs={"x": minute(start - 60, 60), "y": minute(start, 2)}))
    store.write(Records(logs={"z": minute(start + 60, 1), "y": minute(start, 3)}))
    store.prune(0, 0, 0, start)
    (found,) = store.logs(-math.inf, start + 60)
    np.testing.assert_equal(found.rows, minute(start, 3).rows)
    np.testing.assert_equal(found.of("b")[2], [start + 2, math.nan, *range(4), *range(4, 11)])


def stay(label, arrival, departure, lack_kwh=0.0):
    return Stay(label, arrival, departure, 2.0**48 - 1, 7, math.nan, 8, True, 5, 6, lack_kwh, False)


def write_stays(store, *stays):
    store.write(Records(stays={(s.label, s.arrival): s for s in stays}))


def test_a_stay_has_one_row_until_it_is_taken_back_or_pruned(store):
    odd, first, again = stay("a/'?%s; --", 0, 5), stay("a/1", 0, 10), stay("a/1", 0, 20, 1.5)
    later = stay("a/1", 30, 40, 1)
    for _ in range(2):
        write_stays(store, odd, first, later)
    write_stays(store, again)
    np.testing.assert_equal(store.stays(0, 9).rows(), [odd, again, later])
    assert store.stay_totals(0, 41) == {odd.label: (1, 0, 0), "a/1": (2, 1, 2.5)}
    assert store.stay_totals(20, 40) == {"a/1": (1, 1, 1.5)}
    store.write(Records(stays={("a/1", 30): None}))
    store.prune(0, 0, 6)
    np.testing.assert_equal(store.stays(0, 9).rows(), [again])


def test_only_the_newest_stays_are_read_back(store, monkeypatch):
    monkeypatch.setattr(sql, "PAGE_STAYS", 2)
    write_stays(store, *(stay(f"a/{n}", 0, end) for n, end in enumerate([9, 3, 7, 7, 7, 1])))
    assert store.stays(0, 3).labels.tolist() == ["a/3", "a/4", "a/0"]
    assert store.stays(3, 99).labels.tolist() == ["a/1", "a/2", "a/3", "a/4", "a/0"]


def test_of_awards_for_one_span_in_one_write_the_last_stands(store):
    whole, half, again = Interval(0, 60, 1), Interval(0, 30, 2), Interval(0, 60, 3)
    store.write(Records([whole, half, again]))
    assert store.resume(0).awards == [half, again]


def test_an_id_that_looks_like_sql_stays_text(store):
    shares = Shares(0, ["a/1"], np.ones((3, 1)))
    store.write(Records(shares={"?%s'); DROP TABLE shares; --": shares}))
    np.testing.assert_equal(store.shares(0), [shares])


@pytest.mark.parametrize("kind", ["sqlite"])
def test_a_write_that_fills_the_disk_changes_nothing(store):
    samples = [Sample(ts, 2, 0.1, 0.2, 5, 5, 0.3, 10, 0, 0) for ts in range(5000)]
    records = Records([Interval(0, 60, 1)], samples, unsettled=5000)
    store._database.execute("PRAGMA max_page_count = 20")
    with pytest.raises(StoreError, match="disk is full"):
        store.write(records)
    assert not store.resume(0)
    store._database.execute("PRAGMA max_page_count = 1000")
    store.write(records)
    assert store.resume(0).samples == samples


def test_a_backup_is_made_beside_a_writer_and_can_be_restored(store, where, tmp_path):
    offer, copy = Offer(GATE, (Interval(3600, 7200, 1, 5, 5),)), tmp_path / "new/regfleet.sqlite"
    store.add_offer(offer, 1)
    copy.parent.mkdir()
    backup = ["store", "backup", copy, *where]
    assert command(*backup).returncode == 0
    assert list(copy.parent.iterdir()) == [copy]
    store.write(Records([Interval(0, 60, 1)]))

    again = command(*backup)
    assert (again.returncode, "never replaces" in again.stderr) == (2, True)
    with SqliteStore.open(copy.parent) as restored:
        assert (restored.offers(0), restored.resume(0).awards) == ([(offer, 1, False)], [])


def test_reading_a_store_that_is_not_there_makes_none(tmp_path):
    with pytest.raises(InputError, match=r"No such file.*--state-dir"), SqliteStore.read(tmp_path):
        pass
    assert list(tmp_path.iterdir()) == []


def test_two_daemons_cannot_share_a_folder(tmp_path):
    in_use = pytest.raises(InputError, match="in use by another daemon")
    with SqliteStore.open(tmp_path), in_use, SqliteStore.open(tmp_path):
        pass
    with SqliteStore.open(tmp_path) as store:
        assert store.offers(0) == []


def test_a_newer_schema_or_another_kind_of_file_is_refused(tmp_path):
    path = tmp_path / "regfleet.sqlite"
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="version 99"), SqliteStore.open(tmp_path):
        pass
    path.write_text("some notes " * 100)
    with pytest.raises(InputError, match="not a database"), SqliteStore.open(tmp_path):
        pass
