"""What the operator's commands share: one command, and the daemon's answer."""

import argparse
import asyncio
import contextlib
import secrets
import sys
import time
from collections.abc import Callable
from typing import Any

import msgspec

from regfleet import protocol
from regfleet.cli.process import add_broker_options, broker_from, configure_logging, number
from regfleet.commands import MAX_AGE_S, Command, CommandId, DeviceCommand, Result
from regfleet.errors import InputError
from regfleet.protocol import MessageError, Topics
from regfleet.transport import Broker, Message, MqttBus

RESEND_S = 1.0  # under the same id, so a daemon that is just starting gets it, and only once


def add_control_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--reason", default="", metavar="TEXT", help="stored with the command")
    add_timeout_option(parser)
    add_broker_options(parser)


def add_timeout_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--timeout",
        type=number(float, 0.1, MAX_AGE_S),
        default=10.0,
        metavar="SECONDS",
        help="how long to wait for the answer (default: %(default)g)",
    )


def send(args: argparse.Namespace, **fields: Any) -> int:
    configure_logging("critical")
    stamp = {"id": secrets.token_hex(8), "ts": time.time(), "reason": args.reason}
    try:
        command = msgspec.convert({"command": args.command} | stamp | fields, Command)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise InputError(str(error)) from None
    asking = _ask(broker_from(args), Topics(args.prefix), command, args.timeout)
    return report(args, asyncio.run(asking))


def report(args: argparse.Namespace, result: Result) -> int:
    """Print the answer. Gives 1 for a refusal, or for none."""
    detail = "".join(c if c.isprintable() else " " for c in result.detail)
    if result.ok:
        print(detail)
    else:
        print(f"regfleet {args.command}: {detail}", file=sys.stderr)
    return 0 if result.ok else 1


def listen_for(id_: CommandId) -> tuple[asyncio.Future[Result], Callable[[Message], None]]:
    """The answer with that id, and the handler that waits for it."""
    answer: asyncio.Future[Result] = asyncio.get_running_loop().create_future()

    def hear(message: Message) -> None:
        with contextlib.suppress(MessageError):
            result = protocol.decode(message.payload, Result)
            if result.id == id_ and not answer.done():
                answer.set_result(result)

    return answer, hear


async def _ask(broker: Broker, topics: Topics, command: Command, timeout_s: float) -> Result:
    narrow = isinstance(command, DeviceCommand)  # which a login for drivers may write
    topic, answers = topics("control", *["device"] * narrow), topics("control", "result")
    (answer, hear), sent = listen_for(command.id), False
    async with MqttBus(broker).open({answers: 1}, hear) as bus:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not answer.done():
                    await bus.wait_connected()
                    if bus.refused:
                        return Result(command.id, False, f"This login may not read {answers}.")
                    bus.post(topic, protocol.encode(command))
                    sent = True
                    await asyncio.wait([answer], timeout=RESEND_S)
        if answer.done():
            return answer.result()
        if not sent:
            return Result(command.id, False, f"Not sent to {broker}: {bus.failure or 'no answer'}")
    return Result(
        command.id,
        False,
        f"No answer within {timeout_s:g} s. Is a daemon running under {topics.prefix}/, and does"
        f" the broker let this login write {topic}, and the daemon read it? If the daemon is only"
        " slow, the command may still take effect: see regfleet status.",
    )
