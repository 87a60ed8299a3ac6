"""`regfleet replay`: a recorded signal, published as if it were happening now."""

import argparse
import asyncio
import time
from pathlib import Path

import structlog

from regfleet import protocol
from regfleet.cli.options import add_read_options, read_options
from regfleet.cli.process import (
    add_broker_options,
    broker_from,
    configure_logging,
    number,
    run_until_stopped,
)
from regfleet.models.market.signal import Signal
from regfleet.protocol import SignalMessage, Topics
from regfleet.readers.frequency import read_frequency
from regfleet.readers.signal import read_signal
from regfleet.transport import MqttBus

LONGEST_GAP_S = 60.0  # a longer gap in the recording is skipped

log = structlog.get_logger()


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a recorded signal")
    add_broker_options(parser)
    parser.add_argument(
        "--speed",
        type=number(float, 0.01, 1000),
        default=1.0,
        metavar="X",
        help="times real time (default: 1)",
    )
    parser.add_argument("--loop", action="store_true", help="start again at the end")
    parser.add_argument("--hz", action="store_true", help="it is of the grid's frequency")
    add_read_options(parser)


def run(args: argparse.Namespace) -> int:
    configure_logging()
    bus, topic = MqttBus(broker_from(args)), Topics(args.prefix)("signal")
    read = (read_frequency if args.hz else read_signal)(args.file, read_options(args))
    for warning in read.warnings:
        log.warning("file_warning", detail=warning)
    run_until_stopped(_replay(bus, topic, read.data, args))
    return 0


async def _replay(bus: MqttBus, topic: str, signal: Signal, args: argparse.Namespace) -> None:
    async with bus.open():
        await bus.wait_connected()
        log.info("replaying", samples=len(signal.ts), period_s=signal.period_s, speed=args.speed)
        await _play(bus, topic, signal, args.speed, in_hz=args.hz)
        while args.loop:
            await _play(bus, topic, signal, args.speed, in_hz=args.hz)


async def _play(bus: MqttBus, topic: str, signal: Signal, speed: float, *, in_hz: bool) -> None:
    due = time.monotonic()
    for row, value in enumerate(map(float, signal.value)):
        now = time.time()
        message = SignalMessage(now, hz=value) if in_hz else SignalMessage(now, value)
        bus.publish(topic, protocol.encode(message))
        gap_s = signal.ts[row + 1] - signal.ts[row] if row + 1 < len(signal.ts) else signal.period_s
        wait_s = (gap_s if gap_s <= LONGEST_GAP_S else signal.period_s) / speed
        # After a stall, carry on from now: a burst of old samples is not the signal.
        due = max(due + wait_s, time.monotonic() + wait_s / 2)
        await asyncio.sleep(due - time.monotonic())
