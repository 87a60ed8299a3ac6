"""From a reading of the frequency that comes between two ticks, to the last setpoint."""

import asyncio
import tempfile
import time
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path

from benchmarks import rig
from benchmarks.crowd import PERIOD_S, TOPICS
from benchmarks.load import Load
from benchmarks.phase import baseline, check_followed, drive, polled
from benchmarks.row import Row
from regfleet import protocol
from regfleet.cli.process import configure_logging
from regfleet.demo.broker import free_port
from regfleet.models.arrays import HOUR_S
from regfleet.protocol import Award, SignalMessage

DEVICES, GATEWAYS, PERIODS = 10_000, 20, 45
_AFTER_TICK_S = 0.4
_SWEDEN, _DYNAMIC = 'based_on = "sweden"', "[control]\ndelay_s = 0"


class Disturbed(Load):
    """Each period begins with a jump of 40% of FCR-D, just after a reading has brought a tick."""

    _hz = cycle([49.88, 49.72])

    def award(self, now: float) -> Award:
        devices = self.crowd.devices
        return Award(now, now + HOUR_S, 2.5 * devices, product="fcr-d-up", kw=3.0 * devices)

    def signal(self) -> SignalMessage:
        hz = next(self._hz)
        if not self.replayed:
            asyncio.get_running_loop().call_later(PERIOD_S - _AFTER_TICK_S, self._read_again, hz)
        return SignalMessage(time.time(), hz=hz)

    def _read_again(self, hz: float) -> None:
        self._market.publish(TOPICS("signal"), protocol.encode(SignalMessage(time.time(), hz=hz)))


async def _row(folder: Path) -> Row:
    with rig.mosquitto() as broker:
        load, port = Disturbed(broker, DEVICES, GATEWAYS), free_port()
        async with load.open():
            with rig.daemon(broker, port, folder, market=_SWEDEN, more=_DYNAMIC) as pid:
                if not await load.warm_up():
                    raise RuntimeError("the daemon never answered every gateway")
                async with polled(port):
                    ours, kept = await drive(load, pid, PERIODS, PERIODS // 3)
            check_followed(kept)
            bare = await baseline(load, broker, kept, folder)
    return Row(
        f"Reading of a disturbance to last setpoint, {DEVICES:,} devices at {GATEWAYS} gateways",
        str(ours),
        f"Bare aiomqtt: {bare}",
        f"{ours.percentile_s(50) / bare.percentile_s(50):.1f} times the time, at the median",
        "At most 250 ms",
        ours.percentile_s(100) <= 0.25,
    )


def rows() -> Iterator[Row]:
    configure_logging("error")
    with tempfile.TemporaryDirectory() as folder:
        yield asyncio.run(_row(Path(folder)))
