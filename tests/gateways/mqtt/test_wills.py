"""A pause does not outlast the gateway that set it."""

import asyncio
import json

import pytest

from regfleet.demo.broker import free_port
from regfleet.gateways.mqtt.adapter import MqttAdapter
from regfleet.transport import Broker, Message
from regfleet.transport.connection import Connection
from regfleet.transport.will import Will
from tests.support.brokers import mosquitto_broker
from tests.support.peer import peer
from tests.transport.support import until

GO_E = 'mapping = "go-e"\nparams = { prefix = "go", serial = "1" }'
OPENEVSE = 'mapping = "openevse"\nparams.base = "evse"'
CLAIM = "evse/claim/set"


def load(folder, broker, device, import_kw=20):
    """The charger shares its site with one other."""
    (folder / "g.toml").write_text(f"""
        name = "g"
        sites = [{{ id = "s", import_kw = {import_kw} }}]
        defaults = {{ max_amps = 32, volts = 250, site = "s" }}
        [[devices]]
        id = "it"
        {device}
        [[devices]]
        id = "other"
        mapping = "openevse"
        params.base = "other"
    """)
    return MqttAdapter(folder / "g.toml", broker)


@pytest.fixture
def standing(monkeypatch):
    """The connections that have been given a will, with that will."""
    made = []

    def noted(*args, will):
        made.append((Connection(*args, will=will), will))
        return made[-1][0]

    monkeypatch.setattr("regfleet.transport.will.Connection", noted)
    return made


async def pause(adapter):
    await adapter._brokers.bus(None).wait_connected()
    await adapter.endpoints[0].command(0)


@pytest.mark.parametrize(
    ("device", "import_kw", "wills"),
    [
        (OPENEVSE, 20, {CLAIM: "release"}),
        (OPENEVSE, 8, {CLAIM: json.dumps({"state": "active", "charge_current": 16})}),
        (OPENEVSE, 2, {}),
        (f"{OPENEVSE}\nlast_will = false", 20, {}),
        (GO_E, 20, {"go/1/frc/set": "0"}),
        (GO_E, 8, {"go/1/amp/set": "16", "go/1/frc/set": "2"}),
    ],
)
def test_a_will_leaves_what_the_site_can_bear(tmp_path, monkeypatch, device, import_kw, wills):
    left = []
    monkeypatch.setattr("regfleet.transport.MqttBus.connected", True)
    monkeypatch.setattr(
        "regfleet.gateways.mqtt.wills.Wills.make",
        lambda _, __, messages, ___: left.extend(messages),
    )
    adapter = load(tmp_path, Broker.parse(f"mqtt://127.0.0.1:{free_port()}"), device, import_kw)
    asyncio.run(adapter.endpoints[0].command(0))
    assert left == [Message(topic, text.encode()) for topic, text in wills.items()]


def test_a_will_is_sent_at_a_cut_made_again_and_dropped_at_a_stop(tmp_path, standing, monkeypatch):
    def connected(count):
        return len(standing) == count and standing[-1][0]._client._client.is_connected()

    async def scenario(adapter, charger):
        async with adapter.open():
            await pause(adapter)
            await until(lambda: connected(1))
            standing[0][0]._client._client.socket().shutdown(2)
            await until(lambda: connected(2) and b"release" in charger.payloads(CLAIM))
        charger.send(CLAIM, "end")
        await until(lambda: b"end" in charger.payloads(CLAIM))

    monkeypatch.setattr("regfleet.transport.will.RETRY_S", (0.01, 0.01))
    with mosquitto_broker() as broker, peer(broker, CLAIM) as charger:
        asyncio.run(scenario(load(tmp_path, broker, OPENEVSE), charger))
        assert charger.payloads(CLAIM).count(b"release") == 1


def test_a_will_that_cannot_be_left_is_a_fault(tmp_path, monkeypatch):
    async def scenario(charger):
        await charger.command(0)
        charger.receive(Message("evse/power", b"0"))
        return await until(lambda: charger.read().trouble)

    monkeypatch.setattr("regfleet.transport.MqttBus.connected", True)
    adapter = load(tmp_path, Broker.parse(f"mqtt://127.0.0.1:{free_port()}"), OPENEVSE)
    assert "no last will" in asyncio.run(scenario(adapter.endpoints[0]))


SHARE = json.dumps({"state": "active", "charge_current": 16})


@pytest.fixture
def held(monkeypatch):
    """The payloads of the wills that stand, with no broker."""
    wills = []

    async def stand(will, _):
        await will._revoked.wait()

    def noted(*args):
        wills.append(Will(*args))
        return wills[-1]

    monkeypatch.setattr("regfleet.transport.MqttBus.connected", True)
    monkeypatch.setattr(Will, "_stand", stand)
    monkeypatch.setattr("regfleet.gateways.mqtt.wills.Will", noted)
    return lambda: [w._message.payload.decode() for w in wills if not w._revoked.is_set()]


@pytest.mark.parametrize(
    ("import_kw", "old", "new", "at_once", "once_commanded"),
    [
        (20, "import_kw = 20", "import_kw = 8", [SHARE], [SHARE]),
        (20, "import_kw = 20", "import_kw = 2", [], []),
        (2, "import_kw = 2", "import_kw = 20", ["release"], ["release"]),
        (8, 'id = "other"', 'id = "next"', [SHARE], [SHARE]),
        (20, 'id = "it"', 'id = "it"\nsafe_kw = 4', [], [SHARE]),
        (20, 'id = "it"', 'id = "added"', [], ["release"]),
    ],
)
def test_wills_follow_a_reload(tmp_path, held, import_kw, old, new, at_once, once_commanded):
    async def scenario(adapter):
        await adapter.endpoints[0].command(0)
        before = held()
        config.write_text(config.read_text().replace(old, new))
        enrolment = await adapter.reread()
        assert held() == before
        enrolment.adopt()
        assert held() == at_once
        await adapter.endpoints[0].command(0)
        assert held() == once_commanded

    config, broker = tmp_path / "g.toml", Broker.parse(f"mqtt://127.0.0.1:{free_port()}")
    asyncio.run(scenario(load(tmp_path, broker, OPENEVSE, import_kw)))
