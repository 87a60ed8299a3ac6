"""Readiness and the watchdog, by sd_notify(3). Outside systemd this does nothing."""

import contextlib
import os
import socket
from typing import Self


class Notifier:
    """Says READY on entry and STOPPING on exit."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address

    def __enter__(self) -> Self:
        self._send(b"READY=1")
        return self

    def __exit__(self, *_: object) -> None:
        self._send(b"STOPPING=1")

    def feed_watchdog(self) -> None:
        self._send(b"WATCHDOG=1")

    def _send(self, state: bytes) -> None:
        if self._address:
            # A supervisor that does not listen must not stop or slow the control loop.
            with (
                contextlib.suppress(OSError),
                socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel,
            ):
                channel.sendto(state, socket.MSG_DONTWAIT, self._address)
