from collections.abc import Iterator

import pytest

from regfleet.transport import Broker
from tests.support.brokers import BROKERS
from tests.support.postgres import postgres_server


@pytest.fixture(params=BROKERS)
def broker(request: pytest.FixtureRequest) -> Iterator[Broker]:
    """A fresh broker on loopback. A test that uses it runs against each kind."""
    with BROKERS[request.param]() as running:
        yield running


@pytest.fixture(scope="session")
def postgres():
    with postgres_server() as server:
        yield server
