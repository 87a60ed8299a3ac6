"""The daemon, a gateway and the signal on a three-node NATS cluster."""

import asyncio
import json

from regfleet.transport import MqttBus
from tests.support.cluster import nats_cluster
from tests.support.pair import open_site
from tests.support.peer import eventually

RETAINED = ["regfleet/gw/sim-1/devices", "regfleet/offer/day-ahead", "regfleet/status"]


def nodes_used(log):
    lines = map(json.loads, log.read_text().splitlines())
    return [line["broker"] for line in lines if line["event"] == "broker_connected"]


async def retained(broker):
    """What a newcomer is given."""
    heard = []
    async with MqttBus(broker).open(dict.fromkeys(RETAINED, 0), heard.append):
        await asyncio.to_thread(eventually, lambda: sum(m.retained for m in heard) == len(RETAINED))
    return {message.topic: message.payload for message in heard if message.retained}


def test_the_fleet_follows_through_the_loss_of_the_node_that_all_are_connected_to(tmp_path):
    quick = {"REGFLEET_WARM_UP_S": "1", "REGFLEET_SIGNAL_PERIOD_S": "0.5"}
    with nats_cluster() as (broker, kills), open_site(tmp_path, broker, **quick) as site:
        first = broker.nodes[0]
        site.fleet(period_s=0.5)
        site.start("daemon", "run", "--state-dir", tmp_path, "--http-port", 0)
        site.commanded()
        site.award(20)
        site.follows(20)
        eventually(lambda: site.heard("offer/day-ahead"))
        before = asyncio.run(retained(broker))
        logs = [tmp_path / f"{name}.log" for name in ("daemon", "sim", "replay")]
        assert [set(nodes_used(log)) for log in logs] == [{str(first)}] * 3

        kills[0]()
        eventually(lambda: all(nodes_used(log)[-1] != str(first) for log in logs))
        site.follows(20)
        site.award(40)
        site.follows(40)
        after = asyncio.run(retained(broker))
        assert after[RETAINED[0]] == before[RETAINED[0]]
        assert len(json.loads(after[RETAINED[0]])["devices"]) == 20
        assert json.loads(after[RETAINED[1]]) in site.heard("offer/day-ahead")
        eventually(lambda: site.status()[-1] == b"online")
