"""`regfleet award`: read the market's awards from a file, and send them to the daemon."""

import argparse
import asyncio
import contextlib
import secrets
from pathlib import Path

import msgspec

from regfleet import protocol
from regfleet.cli.configured import note, read_config
from regfleet.cli.control import add_timeout_option, listen_for, report
from regfleet.cli.options import add_read_options, read_options
from regfleet.cli.process import add_broker_options, configure_logging
from regfleet.commands import Result
from regfleet.daemon.host.config import Config
from regfleet.errors import InputError
from regfleet.models.market.rules import Market
from regfleet.protocol import MAX_AWARDS, Award, MessageError, Topics
from regfleet.readers.awards import Awarded, read_awards
from regfleet.readers.market import read_market
from regfleet.transport import Broker, MqttBus


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="columns start, end, awarded_mw; product, price")
    add("--config", type=Path, metavar="FILE", help="the daemon's TOML settings")
    add("--market", metavar="M", help="a built-in market or a TOML profile, to check the rows by")
    add("--resource-id", metavar="ID", help="whose rows to take from a file of several resources")
    add("--dry-run", action="store_true", help="print the awards as JSON, and send nothing")
    add_timeout_option(parser)
    add_broker_options(parser, defaults=False)
    add_read_options(parser)


def run(args: argparse.Namespace) -> int:
    configure_logging("critical")
    config = read_config(args)
    market = read_market(config.market) if config.market else None
    resource_id = None if config.resource_id is None else str(config.resource_id)
    read = read_awards(args.file, read_options(args), market, resource_id)
    if len(read.data) > MAX_AWARDS:
        raise InputError(f"{args.file}: has {len(read.data):,} awards; send {MAX_AWARDS:,} at most")
    awards = [_checked(row, market) for row in read.data]
    for warning in read.warnings:
        note(warning)
    if args.dry_run:
        print(*(protocol.encode(award).decode() for award in awards), sep="\n")
        return 0
    return report(args, asyncio.run(_send(config, awards, args.timeout)))


def _checked(row: Awarded, market: Market | None) -> Award:
    try:
        award = msgspec.convert(row._asdict(), Award)
        if market:
            award.interval(market)
    except (msgspec.ValidationError, MessageError) as error:
        raise InputError(f"{row.place}: {error}") from None
    return award


async def _send(config: Config, awards: list[Award], timeout_s: float) -> Result:
    """As one message, which the daemon takes whole or not at all."""
    broker, topics = Broker.parse(config.broker).using(config.mqtt), Topics(config.prefix)
    topic, answers = topics("award"), config.own_topics("award", "result")
    awards[0].receipt = receipt = secrets.token_hex(8)
    (answer, hear), sent = listen_for(receipt), False
    async with MqttBus(broker).open({answers: 1}, hear) as bus:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await bus.wait_connected()
                if bus.refused:
                    return Result(receipt, False, f"Not sent: this login may not read {answers}.")
                bus.publish(topic, protocol.encode(awards), retain=True)
                sent = True
                if not (result := await answer).ok:  # or it is refused again at every reconnect
                    bus.publish(topic, b"", retain=True)
                return result
        if not sent:
            return Result(receipt, False, f"Not sent to {broker}: {bus.failure or 'no answer'}")
    return Result(
        receipt,
        False,
        f"No answer within {timeout_s:g} s. Is a daemon running under {topics.prefix}/, and does"
        f" the broker let this login write {topic}, and the daemon write {answers}? A daemon that"
        " is down takes the awards when it starts. It is safe to send them again.",
    )
