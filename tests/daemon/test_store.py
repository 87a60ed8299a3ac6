import contextlib
import math
import sqlite3

import numpy as np
import pytest

from regfleet.controllers.ledger import Sample
from regfleet.daemon.sqlite import SqliteStore
from regfleet.daemon.store import Records
from regfleet.errors import InputError
from regfleet.models.offer import Gate, Interval, Offer

GATE = Gate("hour-ahead", 3600, 7200, 0, 600)


def test_the_epoch_rises_even_when_the_clock_steps_back(store):
    assert [store.begin_epoch(now) for now in (1000.5, 1000.6, 5, 2000)] == [1000, 1001, 1002, 2000]


def test_the_first_offer_for_a_gate_stands(store):
    first = Offer(GATE, (Interval(3600, 7200, 1 / 3, 5, 5),))
    assert store.add_offer(first, 1) == (first, 1)
    assert store.add_offer(Offer(GATE, (Interval(3600, 7200, 9),)), 2) == (first, 1)
    assert (store.offers(7199), store.offers(7200)) == ([(first, 1)], [])


def test_records_come_back_in_order_and_old_samples_are_pruned(store):
    samples = [Sample(ts, 2, math.nan, 1 / 3, 5, 5, 0.25, 10, 0, 2) for ts in (10, 12)]
    whole, half, again = Interval(0, 60, 1), Interval(0, 30, 2), Interval(0, 60, 3)
    store.write(Records([whole, half], samples, [], b"\x00learned"))
    store.write(Records([again]))
    records = store.resume(0)
    assert (records.awards, records.arrivals) == ([half, again], b"\x00learned")
    np.testing.assert_equal(records.samples, samples)
    store.prune(11)
    assert [sample.ts for sample in store.resume(0).samples] == [12]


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
