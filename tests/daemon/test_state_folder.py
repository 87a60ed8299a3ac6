"""Where the records are, who may read them, and which market they keep."""

import csv
import os
import stat

import pytest

from regfleet.daemon.host.config import Config, load_config
from regfleet.daemon.startup.resuming import market_mark, market_of
from regfleet.daemon.store.interface import Records
from regfleet.daemon.store.sqlite import SqliteStore
from regfleet.errors import InputError
from regfleet.models.market.rules import Market
from regfleet.readers.market import read_market
from tests.release.product import cli, printed
from tests.support.bench import Bench

OSLO = Market(name="fjord", timezone="Europe/Oslo", block_minutes=15, settlement_minutes=15)


@pytest.fixture
def settings(tmp_path, monkeypatch):
    """A file with no state_dir, and a working folder elsewhere."""
    for name in ("etc", "first", "second"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "first")
    (tmp_path / "etc/regfleet.toml").touch()
    return tmp_path / "etc/regfleet.toml"


def folder_of(settings):
    return Config().own_folder(load_config(settings, {}, {}, starting=True).state_dir).resolve()


def make_store(folder):
    with SqliteStore.open(folder):
        pass


def test_the_default_folder_is_beside_the_settings(settings):
    assert folder_of(settings) == settings.parent / "regfleet-state"


def test_a_store_in_the_working_folder_is_kept_and_then_found_from_anywhere(settings, tmp_path):
    make_store(old := tmp_path / "first/regfleet-state")
    assert load_config(settings, {}, {}).state_dir == str(old)
    assert list(settings.parent.iterdir()) == [settings]  # only a start leaves a link
    assert folder_of(settings) == old
    os.chdir(tmp_path / "second")
    assert folder_of(settings) == old


def test_two_stores_are_not_chosen_between(settings, tmp_path):
    make_store(tmp_path / "first/regfleet-state")
    make_store(tmp_path / "etc/regfleet-state")
    with pytest.raises(InputError, match=r"both .* hold records: set state_dir"):
        folder_of(settings)


def modes(*paths):
    return {stat.S_IMODE(path.stat().st_mode) for path in paths}


def test_only_their_owner_can_read_the_folder_the_store_and_a_backup(tmp_path):
    folder, before = tmp_path / "state", os.umask(0)
    try:
        make_store(folder)
        for path in (folder, *folder.iterdir()):  # as a release left them
            path.chmod(0o755)
        with SqliteStore.open(folder) as store, SqliteStore.open(tmp_path / "new"):
            store.begin_epoch(0)
            printed("store", "backup", tmp_path / "copy", "--state-dir", folder)
            files = [*folder.iterdir(), *(tmp_path / "new").iterdir(), tmp_path / "copy"]
            assert len(files) == 9
            assert not any(mode & 0o077 for mode in modes(folder, tmp_path / "new", *files))
    finally:
        os.umask(before)


def test_a_folder_that_holds_other_things_keeps_its_mode(tmp_path):
    tmp_path.chmod(0o755)
    (tmp_path / "notes.txt").touch()
    make_store(tmp_path)
    assert (modes(tmp_path), modes(tmp_path / "regfleet.sqlite")) == ({0o755}, {0o600})


def test_a_new_store_is_hourly_and_a_used_one_keeps_its_market(store, tmp_path):
    config = Config(state_dir=str(tmp_path / "state"))
    assert market_of(Config(state_dir=str(tmp_path / "none"))) == read_market("hourly") == Market()
    assert market_of(config) == Market()
    for market in (read_market("pjm"), OSLO):
        Bench(store, rules=market).flush()
        assert market_of(config) == market


def test_a_store_that_only_names_a_profile_asks_for_it(store, tmp_path):
    store.write(Records(state={"market": market_mark(OSLO)}))
    with pytest.raises(InputError, match="market 'fjord': give its profile"):
        market_of(Config(state_dir=str(tmp_path / "state")))


def test_offers_are_shown_in_the_time_of_the_stores_market(store, tmp_path):
    bench = Bench(store, rules=OSLO)
    bench.now += 30
    bench.plug_in("a", "1")
    bench.bid()
    bench.flush()
    ended = cli("offers", "--state-dir", tmp_path / "state")
    assert {row["start_local"][-6:] for row in csv.DictReader(ended.out.splitlines())} == {"+02:00"}
