"""Keeps paho from holding a huge message, which MQTT 3.1.1 cannot ask a broker to withhold.

paho has no public hook for this. It relies on `_sock_recv`, `_in_packet` and `_ping_t`.
"""

from collections.abc import Callable

from paho.mqtt.client import Client

MAX_MESSAGE_BYTES = 1_048_576
_LONGEST_HEADER_BYTES = 2 + 65_535 + 2  # the topic's length, the topic and the packet's number
_KEPT_BYTES = _LONGEST_HEADER_BYTES + MAX_MESSAGE_BYTES + 1
_CHUNK_BYTES = 65_536
_CHUNKS_PER_TURN = 16  # of the event loop


def discard_excess(client: Client, on_progress: Callable[[], None]) -> None:
    """Make `client` keep only the start of a huge packet, calling `on_progress` as it reads one."""
    read = client._sock_recv

    def read_bounded(bufsize: int) -> bytes:
        """paho asks for a packet's header byte by byte, and then for all that is left of it."""
        if bufsize == 1:
            return read(1)
        packet = client._in_packet
        room_bytes = _KEPT_BYTES - len(packet["packet"])
        if bufsize <= room_bytes:
            return read(bufsize)
        client._ping_t = 0.0  # the answer to a ping is stuck behind this packet
        on_progress()
        if room_bytes > 0:
            return read(room_bytes)
        for _ in range(_CHUNKS_PER_TURN):
            # The last byte is left to paho, which then finds the packet complete.
            if packet["to_process"] == 1:
                return read(1)
            if not (chunk := read(min(packet["to_process"] - 1, _CHUNK_BYTES))):
                return chunk
            packet["to_process"] -= len(chunk)
        raise BlockingIOError

    client._sock_recv = read_bounded  # type: ignore[method-assign]
