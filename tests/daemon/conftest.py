import pytest

from regfleet.daemon.sqlite import SqliteStore
from tests.support.bench import no_logs


@pytest.fixture
def store(tmp_path):
    with SqliteStore.open(tmp_path / "state") as opened:
        yield opened


@pytest.fixture
def quiet():
    with no_logs():
        yield
