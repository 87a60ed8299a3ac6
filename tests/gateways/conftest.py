import asyncio
import functools

import pytest

from regfleet.gateways.running.state import State
from tests.gateways.virtual import Gateway
from tests.support.bench import Inline


@pytest.fixture(autouse=True)
def no_state_directory(monkeypatch):
    """Under systemd, the tests' gateways would share the folder of whatever runs them."""
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)


@pytest.fixture
def gateway():
    with asyncio.Runner() as loop:
        yield functools.partial(Gateway, loop)


@pytest.fixture
def state(tmp_path):
    """Its writes are done by the time they return, so dropping a gateway is like killing it."""
    return State(tmp_path / "state", "g", executor=Inline())
