import pytest

from regfleet.daemon.sqlite import SqliteStore


@pytest.fixture
def store(tmp_path):
    with SqliteStore.open(tmp_path / "state") as opened:
        yield opened
