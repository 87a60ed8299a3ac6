"""A store that a release wrote still opens, and still says the same."""

import contextlib
import csv
import json
import sqlite3
from functools import partial

import pytest

from regfleet.daemon.host.config import load_config
from regfleet.daemon.startup.resuming import market_of
from tests.release.internals import open_sqlite, recalled, stays_after_one_ends
from tests.release.product import (
    FIXTURES,
    READ_ONLY,
    RELEASES,
    STOPPED,
    postgres_copy,
    printed,
    sqlite_copy,
)
from tests.support.postgres import PASSWORD, connect, leading


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(params=["sqlite", "postgres"])
def copy(request, release, tmp_path, monkeypatch):
    """The flags that name a new copy of the store, and a way to open it as a daemon does."""
    if request.param == "sqlite":
        return ("--state-dir", sqlite_copy(release, tmp_path / "state")), partial(
            open_sqlite, tmp_path / "state"
        )
    monkeypatch.setenv("REGFLEET_STORE_PASSWORD", PASSWORD)
    database = postgres_copy(release, request.getfixturevalue("postgres"))
    return ("--store-url", database.url), partial(leading, database)


def assert_keeps(now, then, place):
    """The same values. There may be more keys, but not more rows."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert key in now, f"{place} has lost {key}"
            assert_keeps(now[key], value, f"{place}.{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), place
        for row, value in enumerate(then):
            assert_keeps(now[row], value, f"{place}[{row}]")
    else:
        assert now == (pytest.approx(then, 1e-12, 1e-6) if isinstance(then, float) else then), place


def number_or_text(cell):
    try:
        return float(cell)
    except ValueError:
        return cell


def assert_prints_the_same(release, flags):
    def parsed(name, text):
        if ".json" in name:
            return json.loads(text)
        rows = csv.DictReader(text.splitlines())
        return [{key: number_or_text(cell) for key, cell in row.items()} for row in rows]

    for name, arguments in READ_ONLY.items():
        now, then = printed(*arguments, *flags), (FIXTURES / release / name).read_text()
        assert_keeps(parsed(name, now), parsed(name, then), name)


def test_it_prints_the_same_once_a_daemon_has_opened_it(release, copy):
    flags, opened = copy
    with opened():
        pass
    assert_prints_the_same(release, flags)


def test_it_prints_the_same_before_any_daemon_has_opened_it(release, copy):
    assert_prints_the_same(release, copy[0])


def test_it_can_be_backed_up_before_any_daemon_has_opened_it(release, copy, tmp_path):
    printed("store", "backup", tmp_path / "regfleet.sqlite", *copy[0])
    with open_sqlite(tmp_path):
        pass
    assert_prints_the_same(release, ("--state-dir", tmp_path))


def test_a_daemon_takes_up_where_the_release_left_off(release, copy):
    with copy[1]() as store:
        now = recalled(store, STOPPED)
    assert_keeps(now, json.loads((FIXTURES / release / "recalled.json").read_text()), "recalled")


def test_it_keeps_the_market_that_it_was_made_under(copy):
    flag, place = copy[0]
    config = load_config(
        None, {}, {flag[2:].replace("state-", "state_").replace("-", "."): str(place)}
    )
    assert market_of(config).name == "paper"


def test_once_a_daemon_has_opened_it_it_keeps_stays(copy):
    with copy[1]() as store:
        assert stays_after_one_ends(store, STOPPED) == ["homes/car"]


def test_it_can_be_moved_either_way_and_is_not_upgraded_by_that(
    release, postgres, tmp_path, monkeypatch
):
    monkeypatch.setenv("REGFLEET_STORE_PASSWORD", PASSWORD)
    folder, there = (
        sqlite_copy(release, tmp_path / "old"),
        ("--store-url", postgres.new_database().url),
    )
    printed("store", "move", "--to", "postgres", "--state-dir", folder, *there)
    assert_prints_the_same(release, there)
    with contextlib.closing(sqlite3.connect(folder / "regfleet.sqlite")) as source:
        assert source.execute("PRAGMA user_version").fetchone() == (RELEASES[release],)

    database, here = postgres_copy(release, postgres), ("--state-dir", tmp_path / "new")
    printed("store", "move", "--to", "sqlite", "--store-url", database.url, *here)
    assert_prints_the_same(release, here)
    with connect(database) as source:
        assert source.execute("SELECT version FROM regfleet_schema").fetchone() == (
            RELEASES[release],
        )
