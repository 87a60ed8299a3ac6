"""Real brokers on loopback."""

import contextlib
import os
import shutil
from collections.abc import Iterator

import pytest

from regfleet.demo.broker import child_broker, free_port, nats_broker
from regfleet.transport import Broker


def mosquitto() -> str:
    program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Mosquitto is not installed")
    return program


@contextlib.contextmanager
def mosquitto_broker(port: int | None = None) -> Iterator[Broker]:
    port = port or free_port()
    config = f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
    with child_broker([mosquitto(), "-c"], config, port) as broker:
        yield broker


BROKERS = {"nats": nats_broker, "mosquitto": mosquitto_broker}
