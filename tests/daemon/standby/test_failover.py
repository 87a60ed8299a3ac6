"""An active and a standby daemon, as real processes."""

import signal
import time

import pytest

from regfleet.daemon.store.postgres import PostgresStore
from tests.support.pair import open_site
from tests.support.peer import eventually
from tests.support.postgres import PASSWORD, cable, connect
from tests.support.processes import get

PERIOD_S = 0.5


@pytest.fixture
def site(tmp_path):
    quick = {"REGFLEET_WARM_UP_S": "1", "REGFLEET_SIGNAL_PERIOD_S": str(PERIOD_S)}
    with open_site(tmp_path, **quick) as site:
        site.fleet(PERIOD_S)
        yield site
    assert not any(PASSWORD in log.read_text() for log in tmp_path.glob("*.log"))


def start_pair(site, first_database, database):
    first = site.daemon("first", first_database)
    epoch = site.commanded()
    second = site.daemon("second", database)
    site.award()
    site.follows()
    eventually(second.stands_by)
    eventually(lambda: site.heard("offer/day-ahead"))
    return first, second, epoch


def stored_ticks(database):
    with connect(database) as admin:
        return [ts for (ts,) in admin.execute("SELECT ts FROM samples ORDER BY seq")]


def scores_every_tick(database):
    """Whether the running block holds the predecessor's ticks too, unless it has just ended."""
    with connect(database) as admin:
        return admin.execute(
            "SELECT number = (SELECT count(*) FROM samples) OR EXISTS (SELECT FROM accounts)"
            " FROM state WHERE name = 'unsettled'"
        ).fetchone()[0]


def assert_no_gate_was_bid_twice(site, database):
    sent = site.heard("offer/day-ahead") + site.heard("offer/hour-ahead")
    with PostgresStore.read(database) as store:
        epochs = {offer.id: epoch for offer, epoch, _ in store.offers(0)}
    assert len(sent) > len({offer["id"] for offer in sent}), "no offer was sent again"
    for offer in sent:
        assert offer == next(first for first in sent if first["id"] == offer["id"])
        assert offer["epoch"] == epochs[offer["id"]]


def freeze_in_a_transaction(member, database):
    """Hold its next write up by a lock, stop it there, and let the write go on."""
    waiting = "SELECT 1 FROM pg_locks WHERE relation = 'state'::regclass AND NOT granted"
    with connect(database) as admin, admin.transaction():
        admin.execute("LOCK TABLE state")
        eventually(lambda: admin.execute(waiting).fetchall())
        member.process.send_signal(signal.SIGSTOP)


def test_the_standby_takes_over_from_a_freeze_and_hands_back_at_a_kill(site, database):
    first, second, epoch = start_pair(site, database, database)
    assert (site.status(), site.heard("epoch")) == ([b"online"], [epoch])
    assert "\nregfleet_standby 1.0" in get(second.port, "/metrics")[1]
    assert "\nregfleet_standby 0.0" in get(first.port, "/metrics")[1]
    assert second.overview()["headline"].startswith("Standing by")

    freeze_in_a_transaction(first, database)
    recorded = stored_ticks(database)
    later = site.commanded(above=epoch)
    site.follows()
    woken = time.time()
    first.process.send_signal(signal.SIGCONT)
    eventually(first.stands_by)
    site.follows()
    assert stored_ticks(database)[: len(recorded)] == recorded
    assert stored_ticks(database) == sorted(set(stored_ticks(database)))
    assert scores_every_tick(database)
    eventually(lambda: site.status()[-1] == b"online")

    second.process.kill()
    last = site.commanded(above=later)
    site.follows()
    assert [o for o in site.setpoints_sent() if o["epoch"] == epoch and o["ts"] >= woken] == []
    assert site.heard("epoch") == [epoch, later, last]
    eventually(lambda: site.status()[-1] == b"online")
    assert_no_gate_was_bid_twice(site, database)


def test_the_leader_outlasts_the_database_but_yields_when_it_alone_is_cut_off(
    site, postgres, database
):
    with cable(postgres, database) as (far, cut):
        first, second, epoch = start_pair(site, far, database)
        with postgres.down():
            eventually(lambda: all(get(m.port, "/healthz")[0] == 503 for m in (first, second)))
            since = len(site.heard("response"))
            eventually(lambda: len(site.heard("response")) > since + 5 / PERIOD_S)  # past a lease
            site.follows()
            during = {tick["ts"] for tick in site.heard("response")[since:]}
        eventually(lambda: during <= set(stored_ticks(database)), "the ticks of the outage")
        eventually(second.stands_by)
        assert site.heard("epoch") == [epoch]

        cut.set()
        later = site.commanded(above=epoch)
        eventually(lambda: "lease_lost" in (site.folder / "first.log").read_text())
        site.follows()
        cut.clear()
        eventually(first.stands_by)
        assert site.status() == [b"online", b"online"]

        second.process.terminate()
        assert second.process.wait(60) == 0
        site.commanded(above=later)
        assert eventually(lambda: site.status()[3:] and site.status()[2:]) == [
            b"offline",
            b"online",
        ]
        assert_no_gate_was_bid_twice(site, database)
