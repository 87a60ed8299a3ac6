"""For chargers whose commands never lapse, the broker stands in for a watchdog."""

import asyncio
import contextlib
import sys
from collections.abc import AsyncIterator, Callable, Sequence

from regfleet.gateways.adapter import resting_kw
from regfleet.gateways.settings import GatewaySettings
from regfleet.transport import Broker, Message
from regfleet.transport.will import Will


def bequests_kw(settings: GatewaySettings, vehicles: Sequence[bool]) -> list[float]:
    """The power that each device may be left at, or 0 to leave it its last command.

    Where a share is under a charger's minimum, the shares would stop that vehicle, and the
    others' shares would come on top of its last command. So nothing at that site is changed.
    """
    shares = list(zip(settings.devices, vehicles, resting_kw(settings, vehicles), strict=True))
    crowded = {device.site for device, vehicle, kw in shares if vehicle and not kw} - {None}
    return [kw * (vehicle and device.site not in crowded) for device, vehicle, kw in shares]


class Wills:
    """Those on one broker, by the device's id."""

    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self._held: dict[str, list[Will]] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def make(self, device: str, messages: Sequence[Message], on_loss: Callable[[], None]) -> None:
        if device not in self._held:
            self._held[device] = [Will(self._broker, message, on_loss) for message in messages]
            for will in self._held[device]:
                self._tasks.add(will.task)
                will.task.add_done_callback(self._tasks.discard)

    def revoke(self, device: str) -> None:
        for will in self._held.pop(device, ()):
            will.revoke()

    def trouble(self, device: str) -> str | None:
        cause = next((will.failure for will in self._held.get(device, ()) if will.failure), None)
        return cause and f"a pause would outlast the gateway, with no last will: {cause}"

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        _allow_many_sockets()
        try:
            yield
        finally:
            for device in list(self._held):
                self.revoke(device)
            await asyncio.gather(*self._tasks)


def _allow_many_sockets() -> None:
    """At the usual 1,024 open files, wills could leave none for the gateway's own connections."""
    if sys.platform == "linux":
        import resource

        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
