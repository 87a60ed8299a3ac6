"""What the daemon needs of a connection, beyond what a gateway does."""

import asyncio
from collections.abc import Iterable
from typing import NamedTuple, Protocol

from regfleet.daemon.host.config import Config
from regfleet.protocol import Topics
from regfleet.transport import Bus

_PATIENCE_S, _LOOK_S = 3.0, 0.02


class DaemonBus(Bus, Protocol):
    """See `MqttBus`."""

    @property
    def failure(self) -> str | None: ...

    @property
    def refused(self) -> tuple[str, ...]: ...

    def post(self, topic: str, payload: bytes) -> None: ...

    def fetch(self, topic: str) -> None: ...

    def forget(self, topic: str) -> None: ...


async def settled(bus: DaemonBus) -> None:
    """Wait briefly for its first try at connecting to end, either way."""
    for _ in range(round(_PATIENCE_S / _LOOK_S)):
        if bus.connected or bus.failure:
            return
        await asyncio.sleep(_LOOK_S)


class Subscriptions(NamedTuple):
    """Topic filters with their QoS, for each of the daemon's connections."""

    urgent: dict[str, int]
    kept: dict[str, int]  # by the broker, while the daemon is away
    main: dict[str, int]


def subscriptions(config: Config, stages: Iterable[str] = ("+",)) -> Subscriptions:
    """Offers are named by their stage, since some brokers give a wildcard nothing retained."""
    topics, own = Topics(config.prefix), config.own_topics
    return Subscriptions(
        urgent={
            topics("signal"): 0,
            own("control"): 1,
            own("control", "device"): 1,
            own("control", "driver"): 1,
        },
        kept={topics("award"): 1},
        main={
            topics("award"): 1,
            **{own("offer", stage): 1 for stage in stages},
            **({} if config.shadow else {topics("heartbeat"): 0, topics("bridge", "+", "+"): 1}),
            topics("gw", "+", "devices"): 1,
            topics("gw", "+", "telemetry"): 0,
        },
    )
