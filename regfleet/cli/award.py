"""`regfleet award`: read the market's awards from a file, and send them to the daemon."""

import argparse
import asyncio
import contextlib
import secrets
import time
from pathlib import Path

import msgspec

from regfleet import protocol
from regfleet.bridges.cim.acknowledgements import verdict
from regfleet.bridges.cim.received import ACKNOWLEDGEMENT, Node, is_xml, read_document
from regfleet.bridges.cim.results import Choices, result_awards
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
from regfleet.readers.market import market_names, read_market
from regfleet.transport import Broker, Message, MqttBus


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        type=Path,
        metavar="FILE",
        help="a table of awards, or the market's result or acknowledgement as XML",
    )
    add("--config", type=Path, metavar="FILE", help="the daemon's TOML settings")
    add("--market", metavar="M", help="a built-in market or a TOML profile, to check the rows by")
    add("--resource-id", metavar="ID", help="whose rows to take from a file of several resources")
    add("--party-code", metavar="CODE", help="whose bids to take from a result document")
    add("--gate", metavar="GATE", help="the auction, where the file does not say")
    add("--product", metavar="NAME", help="the product, where the file does not say")
    add(
        "--other-bids",
        choices=("take", "skip"),
        help="what to do with a result's bids that regfleet did not make",
    )
    add("--dry-run", action="store_true", help="print the awards as JSON, and send nothing")
    add_timeout_option(parser)
    add_broker_options(parser, defaults=False)
    add_read_options(parser)


def run(args: argparse.Namespace) -> int:
    configure_logging("critical")
    config = read_config(args)
    market = read_market(config.market) if config.market else None
    resource_id = None if config.resource_id is None else str(config.resource_id)
    options = read_options(args)
    if is_xml(args.file):
        root = read_document(args.file, options.encoding)
        if root.name == ACKNOWLEDGEMENT:
            return report(args, Result("", *verdict(root, market or _likeliest(root))))
        if not market:
            market = _likeliest(root)
            note(f"no --market is given, so {root.place} is read as one of {market.name}")
        _check_names(args, market)
        choices = Choices(config.party_code, resource_id, args.gate, args.product, args.other_bids)
        rows, warnings = result_awards(root, market, choices)
    else:
        if market:
            _check_names(args, market)
        read = read_awards(args.file, options, market, resource_id, args.gate, args.product)
        rows, warnings = read.data, read.warnings
    if len(rows) > MAX_AWARDS:
        raise InputError(f"{args.file}: has {len(rows):,} awards; send {MAX_AWARDS:,} at most")
    awards = [_checked(row, market) for row in rows]
    for warning in warnings:
        note(warning)
    if args.dry_run:
        print(*(protocol.encode(award).decode() for award in awards), sep="\n")
        return 0
    return report(args, asyncio.run(_send(config, awards, market, args.timeout)))


def _likeliest(root: Node) -> Market:
    """The built-in market whose operator sent a document, or else the last that has codes."""
    markets = {m.codes.receiver: m for m in map(read_market, market_names()) if m.codes}
    return markets.get(root.text("sender_MarketParticipant.mRID")) or markets.popitem()[1]


def _check_names(args: argparse.Namespace, market: Market) -> None:
    for flag, names in (("gate", market.auctions), ("product", [p.name for p in market.products])):
        if getattr(args, flag) not in (None, *names):
            raise InputError(f"--{flag}: expected {' or '.join(names) or 'none'} in {market.name}")


def _checked(row: Awarded, market: Market | None) -> Award:
    try:
        award = msgspec.convert(row._asdict(), Award)
        if market:
            award.interval(market)
    except (msgspec.ValidationError, MessageError) as error:
        raise InputError(f"{row.place}: {error}") from None
    return award


def _carried(retained: bytes, awards: list[Award], market: Market | None) -> list[Award]:
    """What must stay in the retained message, since the broker keeps only the last."""
    replaced = {(new.start, new.end, new.product, new.gate) for new in awards}
    try:
        if market:  # one that the daemon refuses would take ours with it
            protocol.decode_awards(retained, market)
        earlier: list[Award] | Award = protocol.decode(retained, list[Award] | Award)  # type: ignore[arg-type]
    except MessageError:
        return []
    kept = [
        msgspec.structs.replace(old, receipt=None, repeat=True)
        for old in (earlier if isinstance(earlier, list) else [earlier])
        if old.end > time.time() and (old.start, old.end, old.product, old.gate) not in replaced
    ]
    return kept[max(len(kept) + len(awards) - MAX_AWARDS, 0) :]


async def _send(
    config: Config, awards: list[Award], market: Market | None, timeout_s: float
) -> Result:
    """As one message, which the daemon takes whole or not at all."""
    broker, topics = Broker.parse(config.broker).using(config.mqtt), Topics(config.prefix)
    topic, answers = topics("award"), config.own_topics("award", "result")
    receipt = secrets.token_hex(8)
    (answer, hear_answer), sent, last = listen_for(receipt), False, {topic: b""}

    def hear(message: Message) -> None:
        last[message.topic] = message.payload
        hear_answer(message)

    # In this order, what is retained has come by the time that the answers are granted.
    filters = ({topic: 0} if any(award.gate for award in awards) else {}) | {answers: 1}
    async with MqttBus(broker).open(filters, hear) as bus:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await bus.wait_connected()
                if answers in bus.refused:
                    return Result(receipt, False, f"Not sent: this login may not read {answers}.")
                retained = last[topic]
                first, *rest = *_carried(retained, awards, market), *awards
                first = msgspec.structs.replace(first, receipt=receipt)
                bus.publish(topic, protocol.encode([first, *rest]), retain=True)
                sent = True
                if not (result := await answer).ok:  # or it is refused again at every reconnect
                    sound = market and _carried(retained, [], market)
                    bus.publish(topic, protocol.encode(sound) if sound else b"", retain=True)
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
