import asyncio
import getpass

from regfleet.demo.broker import child_broker, free_port
from tests.support.brokers import mosquitto
from tests.support.peer import eventually

# With one message in flight, the next comes only if that one was acknowledged.
ONE_IN_FLIGHT = ("allow_anonymous true", "max_inflight_messages 1")


async def until(check):
    return await asyncio.to_thread(eventually, check)


def mosquitto_with(*settings):
    port = free_port()
    lines = [f"user {getpass.getuser()}", f"listener {port} 127.0.0.1", "set_tcp_nodelay true"]
    return child_broker([mosquitto(), "-c"], "\n".join([*lines, *settings, ""]), port)


def send_all(sender, messages, retain=True):
    """Returns once the broker has them."""
    sent = [sender.send(topic, payload, qos=1, retain=retain) for topic, payload in messages]
    sent[-1].wait_for_publish()
