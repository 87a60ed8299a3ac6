"""What only the PostgreSQL store does: the lease, outages, its password, and moves."""

import math
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from msgspec.structs import replace

from regfleet.controllers.accounting.ledger import Sample
from regfleet.daemon.host.config import Config, StoreConfig, load_config
from regfleet.daemon.store import postgres as postgres_module
from regfleet.daemon.store.backends import move_store, read_store
from regfleet.daemon.store.interface import LogMinute, Records, StoreError
from regfleet.daemon.store.postgres import PostgresStore
from regfleet.daemon.store.sqlite import SqliteStore
from regfleet.errors import InputError
from regfleet.models.market.offer import Gate, Interval, Offer
from tests.support.bench import Bench
from tests.support.cars import plug_in_car
from tests.support.postgres import PASSWORD, cable, connect, leading
from tests.support.processes import command

OFFER = Offer(Gate("hour-ahead", 3600, 7200, 0, 600), (Interval(3600, 7200, 1, 5, 5),))


def ticks(*times):
    return Records(samples=[Sample(ts, 2, 0, 0, 5, 5, 0, 9, 0, 0) for ts in times], unsettled=99)


def expire(database):
    with connect(database) as admin:
        admin.execute("UPDATE lease SET expires = now()")


def test_the_lease_has_one_holder_and_only_the_holder_writes(database):
    with leading(replace(database, lease_s=600)) as old, PostgresStore.open(database) as new:
        epoch = old.begin_epoch(1000)
        assert not new.lease.claim(expired_too=True)
        expire(database)
        assert not new.lease.claim(expired_too=False)
        assert old.lease.renew()  # late, but nobody had taken it
        expire(database)
        assert new.lease.claim(expired_too=True)
        assert new.begin_epoch(0) > epoch

        with pytest.raises(StoreError):  # its connections were ended
            old.lease.renew()
        with pytest.raises(StoreError):
            old.offers(0)
        assert not old.lease.renew()
        writes = {
            "begin_epoch": [0],
            "add_offer": [OFFER, 1],
            "write": [ticks(1)],
            "prune": [9] * 3,
        }
        for name, arguments in writes.items():
            with pytest.raises(StoreError, match="does not hold the lease"):
                getattr(old, name)(*arguments)
        old.lease.release()
        assert new.lease.renew()
        new.lease.release()
        assert old.lease.claim(expired_too=False)


def test_daemons_that_start_at_once_make_one_schema_and_one_leader(database):
    def start(_):
        with PostgresStore.open(replace(database, lease_s=600)) as store:
            return store.lease.claim(expired_too=True)

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(start, range(4))) == [False, False, False, True]


def test_a_database_that_hangs_is_given_up_on_and_used_again(postgres, database, monkeypatch):
    monkeypatch.setattr(postgres_module, "TIMEOUT_S", 2.0)
    with cable(postgres, database) as (far, cut), leading(far) as store:
        store.write(ticks(1))
        cut.set()
        with pytest.raises(StoreError, match="no answer in 2 s"):
            store.write(ticks(2))
        cut.clear()
        store.write(ticks(2))
        assert [sample.ts for sample in store.resume(0).samples] == [1, 2]


def test_a_write_that_is_repeated_after_a_lost_answer_counts_once(database):
    with leading(database) as store:
        store.write(ticks(1, 2))
        store.write(ticks(1, 2, 3))
        assert [sample.ts for sample in store.resume(0).samples] == [1, 2, 3]


def test_a_write_that_fails_half_way_changes_nothing(database):
    with leading(database) as store, connect(database) as admin:
        admin.execute("ALTER TABLE samples ADD CHECK (ts < 2)")
        with pytest.raises(StoreError, match="check constraint"):
            store.write(Records([Interval(0, 60, 1)], ticks(1, 2).samples, unsettled=2))
        assert not store.resume(0)


def test_no_store_or_a_newer_one_is_refused(database):
    with pytest.raises(InputError, match="no regfleet store"), PostgresStore.read(database):
        pass
    with PostgresStore.open(database), connect(database) as admin:
        admin.execute("UPDATE regfleet_schema SET version = 99")
    with pytest.raises(InputError, match="version 99"), PostgresStore.open(database):
        pass


def test_the_password_comes_from_its_file_and_is_never_shown(database, tmp_path):
    file = tmp_path / "password"
    file.write_text("hunter2\n")
    result = command("run", "--store-url", database.url, REGFLEET_STORE_PASSWORD_FILE=str(file))
    assert (result.returncode, "authentication failed" in result.stderr) == (2, True)
    assert "hunter2" not in result.stderr
    assert PASSWORD not in result.stderr
    file.write_text(PASSWORD)
    with leading(replace(database, password_file=str(file))) as store:
        assert store.offers(0) == []


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:hunter2@localhost/fleet",
        "postgresql://me:hunter2/x@localhost/fleet",
        "postgresql://localhost/fleet?%70assword=hunter2",
        "host=localhost password=hunter2",
    ],
)
def test_a_url_with_a_password_is_refused_unseen(url):
    with pytest.raises(InputError, match=r"REGFLEET_STORE_URL.*url") as refusal:
        load_config(None, {"REGFLEET_STORE_URL": url}, {})
    assert "hunter2" not in str(refusal.value)


def test_without_the_driver_the_error_names_the_extra(monkeypatch):
    for name in ("regfleet.daemon.store.postgres", "regfleet.daemon.store.postgres_connection"):
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "psycopg", None)
    with pytest.raises(InputError, match=r"regfleet\[postgres\]"):
        read_store(Config(store=StoreConfig("postgresql://localhost/fleet")))


def test_a_shadow_keeps_off_the_shared_store():
    live = Config(store=StoreConfig("postgresql://localhost/fleet"))
    assert (live.shares_store, replace(live, shadow=True).shares_store) == (True, False)


@pytest.fixture
def folder(tmp_path, quiet):
    """A state folder after an hour and a bit of bidding and following."""
    with SqliteStore.open(tmp_path / "first") as store:
        bench = Bench(store, warm_up_s=0)
        bench.plug_in("depot", "a", "é")
        bench.bid()
        bench.award(10)
        for step in range(1900):
            bench.follow("depot", math.sin(step / 40))
        plug_in_car(bench, "car")
        bench.send("gw/homes/devices", {"devices": []})
        bench.signal(0)
        bench.command("pause", reason="é")
        bench.flush()
        store.add_offer(OFFER, 1)  # which is never sent
        store.write(Records(logs={"a": LogMinute(60, (), np.full((2, 6), 60.0))}))
    return tmp_path / "first"


def everything(folder):
    with SqliteStore.read(folder) as store:
        stays, commands = store.stays(0, 9).rows(), store.commands(0, math.inf)
        return repr([store.offers(0), store.resume(0), store.state(), stays, commands])


def test_a_store_moves_there_and_back_and_reads_the_same(folder, database, tmp_path):
    there, back = ("--store-url", database.url), tmp_path / "back"
    moved = command("store", "move", "--to", "postgres", "--state-dir", folder, *there)
    assert moved.returncode == 0, moved.stderr
    assert " 0 " not in moved.stdout, "a table was empty, and so went untested"
    for report in ("offers", "statement"):
        before, after = command(report, "--state-dir", folder), command(report, *there)
        assert after.stdout == before.stdout
        assert after.stdout.count("\n") > 3
    move_store(Config(state_dir=str(back), store=database), to_postgres=False)
    assert everything(back) == everything(folder)

    for to_postgres in (True, False):
        with pytest.raises(InputError, match="already holds records"):
            move_store(Config(state_dir=str(back), store=database), to_postgres=to_postgres)
    with leading(database) as store:  # and it goes on from there
        store.write(ticks(1))
        assert store.resume(0).samples[-1].ts == 1


def test_a_move_is_refused_beside_a_daemon_and_undone_if_the_copy_differs(database, tmp_path):
    config = Config(state_dir=str(tmp_path), store=database)
    with pytest.raises(InputError, match="No such file"):
        move_store(config, to_postgres=True)
    with SqliteStore.open(tmp_path) as store:
        store.add_offer(OFFER, 1)
        store.write(ticks(1 / 3))
        with pytest.raises(InputError, match="in use by another daemon"):
            move_store(config, to_postgres=True)
    with leading(replace(database, lease_s=600)) as shared, connect(database) as admin:
        with pytest.raises(InputError, match="stop every daemon"):
            move_store(config, to_postgres=True)
        shared.lease.release()
        admin.execute("ALTER TABLE samples ALTER ts TYPE REAL")
        with pytest.raises(InputError, match="samples differs"):
            move_store(config, to_postgres=True)
        assert shared.offers(0) == []
