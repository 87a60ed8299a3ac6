import pytest

from regfleet.daemon.store.sqlite import SqliteStore
from tests.support.bench import no_logs
from tests.support.postgres import PASSWORD


@pytest.fixture
def store(tmp_path):
    with SqliteStore.open(tmp_path / "state") as opened:
        yield opened


@pytest.fixture
def database(postgres, monkeypatch):
    """The settings of an empty database, whose password is in the environment."""
    monkeypatch.setenv("REGFLEET_STORE_PASSWORD", PASSWORD)
    return postgres.new_database()


@pytest.fixture
def quiet():
    with no_logs():
        yield
