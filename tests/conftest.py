from collections.abc import Iterator

import pytest

from regfleet.transport import Broker
from tests.support.brokers import BROKERS


@pytest.fixture(params=BROKERS)
def broker(request: pytest.FixtureRequest) -> Iterator[Broker]:
    """A fresh broker on loopback. A test that uses it runs against each kind."""
    with BROKERS[request.param]() as running:
        yield running
