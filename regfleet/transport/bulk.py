"""Cuts huge messages short as they arrive, and moves those at QoS 0 past paho, many to a call.

MQTT 3.1.1 cannot ask a broker to withhold a huge message. paho and mqttium hold all of one, several
times over, gmqtt hears nothing else while it does, and mqttium's limit drops the connection. So
one faulty gateway could blind or kill the daemon, and that takes a reader of our own. With it, the
bulk path is a few lines more, where gmqtt would be a second connection: see `benchmarks.clients`.

paho keeps the login, TLS, subscriptions, pings and QoS 1. It has no public hook for this, which
relies on its `_sock_recv`, `_packet_queue` and `_ping_t`.
"""

import io
from collections.abc import Callable, Iterable

from paho.mqtt.client import Client
from paho.mqtt.enums import MQTTErrorCode

from regfleet.transport.interface import Handler, Message
from regfleet.transport.packets import PacketError, Splitter, framed

TURN_BYTES = 65_536  # read before the event loop gets its turn


class Bulk:
    def __init__(self, client: Client, deliver: Handler, on_progress: Callable[[], None]) -> None:
        """`on_progress` is called while a huge packet, or a backlog, is being read."""
        self._client, self._deliver, self._on_progress = client, deliver, on_progress
        self._splitter, self._packet = Splitter(), io.BytesIO()
        self._recv, self._read_packet = client._sock_recv, client.loop_read
        client._sock_recv = self._give  # type: ignore[method-assign]
        client.loop_read = self._read  # type: ignore[method-assign]

    def queue(self, messages: Iterable[tuple[str, bytes]]) -> None:
        """They are written ahead of whatever the client is given next."""
        if packets := b"".join([framed(topic, payload) for topic, payload in messages]):
            self._client._packet_queue(0, packets, 0, 0)

    def _read(self, max_packets: int = 1) -> MQTTErrorCode:
        data, ended = self._receive()
        if data:
            self._client._ping_t = 0.0  # the broker is there, however far back its answer is
        try:
            for item in self._splitter.split(data):
                if isinstance(item, Message):
                    self._deliver(item)
                elif failure := self._pass_on(item):
                    return failure
        except PacketError:
            ended = True
        if self._splitter.in_huge_packet or len(data) >= TURN_BYTES:
            self._on_progress()
        return self._pass_on(b"") if ended else MQTTErrorCode.MQTT_ERR_SUCCESS

    def _receive(self) -> tuple[bytes, bool]:
        """What has come, and whether the stream has ended. TLS gives one record at a time."""
        data = bytearray()
        try:
            while len(data) < TURN_BYTES:
                if not (chunk := self._recv(TURN_BYTES)):
                    return bytes(data), True
                data += chunk
        except OSError as error:
            return bytes(data), not isinstance(error, BlockingIOError)
        return bytes(data), False

    def _pass_on(self, packet: bytes) -> MQTTErrorCode:
        """Have paho read one whole packet. It takes an empty one for the end of the stream."""
        self._packet = io.BytesIO(packet)
        return self._read_packet()

    def _give(self, bufsize: int) -> bytes:
        chunk = self._packet.read(bufsize)
        if not chunk and self._packet.tell():
            raise BlockingIOError
        return chunk
