"""What the long-running commands share: logging, broker options and a clean end."""

import argparse
import asyncio
import contextlib
import gc
import importlib.util
import logging
import math
import os
import signal
import sys
from collections.abc import Callable, Coroutine
from typing import TypeVar

import structlog

from regfleet.credentials import PASSWORD_VARIABLE, Credentials
from regfleet.errors import InputError
from regfleet.transport import Broker

T = TypeVar("T")
COLLECT_AFTER_OBJECTS = 10_000

log = structlog.get_logger()

_CREDENTIALS = {
    "username": "user name at the broker",
    "password_file": f"file that holds the password (default: {PASSWORD_VARIABLE})",
    "ca_file": "authority that signed the broker's certificate (default: the system's)",
    "cert_file": "our own certificate",
    "key_file": "its key, if that is in a file of its own",
}


def add_broker_options(parser: argparse.ArgumentParser, *, defaults: bool = True) -> None:
    """Without `defaults` an option left out is None, for a command that also reads a file."""
    group = parser.add_argument_group(
        "broker",
        "Each is also read from the environment: REGFLEET_BROKER, REGFLEET_MQTT_CA_FILE...",
    )

    def add(name: str, metavar: str, text: str, usual: str | None = None) -> None:
        default = (os.environ.get(f"REGFLEET_{name.upper()}") or usual) if defaults else None
        text += f" (default: {usual})" if usual else ""
        group.add_argument(
            f"--{name.replace('_', '-')}", default=default, metavar=metavar, help=text
        )

    add("broker", "URL", "mqtt[s]://HOST:PORT, or several with commas", "mqtt://127.0.0.1:1883")
    add("prefix", "PREFIX", "start of every topic", "regfleet")
    for name, text in _CREDENTIALS.items():
        add(f"mqtt_{name}", "FILE" if name.endswith("_file") else "NAME", text)
    allowed = os.environ.get("REGFLEET_MQTT_ALLOW_UNENCRYPTED") == "true"
    group.add_argument(
        "--mqtt-allow-unencrypted",
        action="store_true",
        default=allowed if defaults else None,
        help="send the password to another machine without TLS, on a closed network",
    )


def broker_from(args: argparse.Namespace) -> Broker:
    """The broker that `add_broker_options` describes, with its credentials checked."""
    given = {name: getattr(args, f"mqtt_{name}") for name in Credentials.__struct_fields__}
    return Broker.parse(args.broker).using(Credentials(**given))


def require_extra(extra: str, *modules: str) -> None:
    if not all(map(importlib.util.find_spec, modules)):
        raise InputError(f"this needs the {extra} extra: pip install 'regfleet[{extra}]'")


def number(kind: Callable[[str], float], least: float, most: float) -> Callable[[str], float]:
    """An argument type for numbers from `least` to `most`."""

    def parse(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not least <= value <= most:
            what = "a whole number" if kind is int else "a number"
            raise argparse.ArgumentTypeError(f"{text!r} is not {what} from {least:,} to {most:,}")
        return value

    return parse


class _Stderr(logging.Handler):
    """Looks the stream up for each line, because a live terminal view replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):  # a full disk must not stop the control loop
            print(self.format(record), file=sys.stderr, flush=True)


def configure_logging(level: str = "info", style: str = "auto") -> None:
    """Log to standard error: text for a terminal, and otherwise a JSON object a line."""
    terminal = sys.stderr.isatty()
    stamp: list[structlog.typing.Processor] = [
        structlog.stdlib.add_log_level,
        structlog.processors.TimeStamper("iso", utc=True),
        structlog.processors.format_exc_info,
    ]
    render: structlog.typing.Processor = structlog.processors.JSONRenderer()
    if style == "text" or (style == "auto" and terminal):
        render = structlog.dev.ConsoleRenderer(
            colors=terminal,
            repr_native_str=True,  # which escapes text from outside
            exception_formatter=structlog.dev.plain_traceback,
        )
    formatter = structlog.stdlib.ProcessorFormatter
    handler = _Stderr()
    handler.setFormatter(
        formatter(processors=[formatter.remove_processors_meta, render], foreign_pre_chain=stamp)
    )
    logging.basicConfig(handlers=[handler], level=level.upper(), force=True)
    logging.getLogger("apscheduler").setLevel(logging.WARNING)
    logging.getLogger("mqtt").setLevel(logging.CRITICAL)  # the bus reports these once, not per try
    structlog.configure(
        processors=[*stamp, formatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
    )


class _HeldHangUp:
    came = False

    def __call__(self, *_: object) -> None:
        self.came = True


def hold_hang_ups() -> None:
    """Keep a SIGHUP for `run_until_stopped`, so that it cannot end a slow start."""
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, _HeldHangUp())


def run_until_stopped(
    work: Coroutine[None, None, T], reload: Callable[[], None] | None = None
) -> T | None:
    """Run `work`. SIGTERM or Ctrl-C cancels it, which lets it clean up and gives None.

    SIGHUP calls `reload` on the event loop. Without one, it only gets a warning.
    """

    async def main() -> T | None:
        loop, task = asyncio.get_running_loop(), asyncio.create_task(work)

        def stop(*_: object) -> None:
            if not task.cancelling():
                loop.call_soon_threadsafe(task.cancel)

        def hang_up(*_: object) -> None:
            if not loop.is_closed():  # left to the loop, as this may interrupt a line of the log
                loop.call_soon_threadsafe(reload or _warn_of_no_reload)

        for name in (signal.SIGTERM, signal.SIGINT):
            signal.signal(name, stop)
        if hasattr(signal, "SIGHUP"):
            before = signal.getsignal(signal.SIGHUP)
            # Under nohup it stays ignored where it has no use, so that children inherit that.
            if reload or before != signal.SIG_IGN:
                signal.signal(signal.SIGHUP, hang_up)
            if isinstance(before, _HeldHangUp) and before.came:
                hang_up()
        with contextlib.suppress(asyncio.CancelledError):
            return await task
        return None

    # At its defaults, the cycle collector takes a tenth of a large gateway's time.
    gc.freeze()
    gc.set_threshold(COLLECT_AFTER_OBJECTS)
    return asyncio.run(main())


def _warn_of_no_reload() -> None:
    log.warning("sighup_ignored", detail="settings are read only at a start", remedy="restart")
