import asyncio
import gc
import os
import socket

from structlog.testing import capture_logs

from regfleet.credentials import Credentials
from regfleet.demo.broker import child_broker, free_port, nats_server
from regfleet.transport import Broker, MqttBus
from regfleet.transport.connection import Connection
from tests.support.peer import peer
from tests.transport.support import mosquitto_with, until

NATS_WITH_ACL = """
server_name: test
listen: "127.0.0.1:-1"
jetstream { store_dir: store }
mqtt { listen: "127.0.0.1:%d" }
authorization { users = [{user: u, password: p, permissions: {subscribe: {deny: "t.secret"}}}] }
no_auth_user: u
"""


def test_a_refused_filter_is_named_once_and_tried_until_it_is_granted(monkeypatch):
    port, heard, denied, tries, subscribe = free_port(), [], [True], [], Connection.subscribe

    async def under_a_changing_acl(connection, filters):
        if "t/award" in filters and denied:
            tries.append(True)
            filters = {"t/secret": 0}
        return await subscribe(connection, filters)

    async def scenario(broker, other):
        async with MqttBus(broker).open({"t/award": 0, "t/in": 0}, heard.append) as bus:
            await until(lambda: len(tries) > 3)
            assert (bus.connected, bus.refused) == (True, ("t/award",))
            denied.clear()
            await until(lambda: not bus.refused)
            other.send("t/award", "won")
            await until(lambda: heard)

    monkeypatch.setattr(Connection, "subscribe", under_a_changing_acl)
    monkeypatch.setattr("regfleet.transport.bus.REFUSED_RETRY_S", 0.01)
    with (
        child_broker([nats_server(), "--config"], NATS_WITH_ACL % port, port) as broker,
        peer(broker) as other,
        capture_logs() as lines,
    ):
        asyncio.run(scenario(broker, other))
    assert [line["event"] for line in lines] == ["subscription_refused", "broker_connected"]
    assert (lines[0]["filter"], lines[0]["log_level"]) == ("t/award", "warning")


def failure_after_many_tries(broker, monkeypatch):
    tries, login = [], Broker.login

    async def scenario():
        async with MqttBus(broker).open() as bus:
            await until(lambda: len(tries) > 30)
            return bus.failure

    def counted(node):
        tries.append(len(os.listdir("/dev/fd")))  # noqa: PTH208
        return login(node)

    monkeypatch.setattr(Broker, "login", counted)
    monkeypatch.setattr("regfleet.transport.bus.RETRY_S", (0.001, 0.001))
    gc.disable()  # which would hide a leak
    try:
        failure = asyncio.run(scenario())
    finally:
        gc.enable()
    assert tries[-1] - tries[0] < 5, "file descriptors leak"
    return failure


def test_a_refused_login_says_so_and_leaks_nothing(monkeypatch):
    with mosquitto_with("allow_anonymous false") as broker:
        failure = failure_after_many_tries(broker.using(Credentials("nobody")), monkeypatch)
    assert failure == "the broker refused the login: Not authorized"


def test_an_unanswered_login_leaks_nothing(monkeypatch):
    monkeypatch.setattr("regfleet.transport.connection.TIMEOUT_S", 0.01)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        assert "timed out" in failure_after_many_tries(Broker(*silent.getsockname()), monkeypatch)
