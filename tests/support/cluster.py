"""Three NATS servers on loopback, as one MQTT broker."""

import asyncio
import contextlib

from regfleet.demo.broker import child_broker, free_port, nats_server
from regfleet.transport import Broker, MqttBus
from tests.support.peer import PATIENCE_S

_NODE = """
server_name: node{number}
listen: "127.0.0.1:-1"
jetstream {{ store_dir: store }}
cluster {{ name: fleet, listen: "127.0.0.1:{route}", routes: [{routes}] }}
mqtt {{ listen: "127.0.0.1:{port}", stream_replicas: 3 }}
"""


@contextlib.contextmanager
def nats_cluster():
    """Gives the broker, and for each of its nodes a function that kills it."""
    routes = [free_port() for _ in range(3)]
    urls = ", ".join(f'"nats://127.0.0.1:{route}"' for route in routes)
    with contextlib.ExitStack() as stack:
        nodes, kills = [], []
        for number, route in enumerate(routes):
            port, own = free_port(), stack.enter_context(contextlib.ExitStack())
            config = _NODE.format(number=number, route=route, routes=urls, port=port)
            nodes.append(own.enter_context(child_broker([nats_server(), "-c"], config, port)))
            kills.append(own.close)
        for node in nodes:
            asyncio.run(_accepts(node))
        yield Broker.parse([str(node) for node in nodes]), kills


async def _accepts(node):
    """A node turns clients away until the cluster has elected its leaders."""
    async with MqttBus(node).open({"ready": 1}) as bus:
        await asyncio.wait_for(bus.wait_connected(), PATIENCE_S)
