"""The page of the demo's first driver."""

import contextlib
from collections.abc import AsyncIterator
from pathlib import Path

from regfleet.daemon.daemon import Daemon
from regfleet.demo.broker import LOOPBACK
from regfleet.portal.asking import Asker
from regfleet.portal.links import Links
from regfleet.portal.server import Portal, serve
from regfleet.transport import Broker, Message, MqttBus


@contextlib.asynccontextmanager
async def open_portal(daemon: Daemon) -> AsyncIterator[str]:
    """Gives the link."""

    class Direct(MqttBus):
        def post(self, topic: str, payload: bytes) -> None:
            """By the demo's clock, a command would grow too old on its way through the broker."""
            daemon.receive(Message(topic, payload))

    asker = Asker(Direct(Broker.parse(daemon.config.broker)), daemon.topics, daemon.clock)
    with Links.open(Path(daemon.config.state_dir, "links.sqlite")) as links:
        async with asker.open(), serve(Portal("Demo Energy", links, asker), LOOPBACK, 0) as url:
            yield f"{url}/{links.add(('sim-1/0',))[1]}"
