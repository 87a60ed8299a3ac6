"""The links and the relay, joined and kept running."""

import asyncio
import contextlib

import structlog
from py1815.session import Session

from regfleet.bridges.dnp3.link import Link
from regfleet.bridges.dnp3.outstation import Outstation, saturated
from regfleet.bridges.dnp3.relay import Relay
from regfleet.bridges.dnp3.settings import BridgeSettings
from regfleet.protocol import Topics
from regfleet.transport import Broker, MqttBus

BEAT_S = 0.25

log = structlog.get_logger()


def session_of(settings: BridgeSettings, relay: Relay, link: int) -> Session:
    outstation = Outstation(settings, relay, link)
    return Session(
        outstation,
        control_provider=outstation,
        outstation_address=settings.address,
        master_address=settings.links[link].master_address,
    )


async def serve(settings: BridgeSettings, broker: Broker, topics: Topics) -> None:
    bus = MqttBus(broker, presence=topics("bridge", settings.name, "status"))
    relay = Relay(settings, bus, topics)
    links = {
        Link(link, session_of(settings, relay, number), settings.timing.link_silent_s): link
        for number, link in enumerate(settings.links)
    }
    async with contextlib.AsyncExitStack() as stack:
        # Before the broker: a second bridge that finds the port taken must not mark this one dead.
        for link in (link for link, its in links.items() if its.listen):
            await stack.enter_async_context(link.listening())
        await stack.enter_async_context(bus.open(relay.subscriptions, relay.receive))
        dialling = await stack.enter_async_context(asyncio.TaskGroup())
        for link in (link for link, its in links.items() if its.dial):
            dialling.create_task(link.keep_dialling())
        log.info("started", name=settings.name, links=[link.name for link in links])
        while True:
            too_large = saturated(settings.inputs, relay.report())
            relay.beat(
                {link.name: fault for link in links if (fault := link.fault)}
                | dict.fromkeys(too_large, "it does not fit 16 bits at its scale")
            )
            await asyncio.sleep(BEAT_S)
