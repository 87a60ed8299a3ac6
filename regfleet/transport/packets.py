"""Cuts a stream of MQTT 3.1.1 into packets, and frames messages at QoS 0. It does no I/O."""

from collections.abc import Iterator

from regfleet.transport.interface import Message

MAX_MESSAGE_BYTES = 1_048_576
PUBLISH, _RETAIN = 0x30, 0x01  # in a packet's first byte

_LONGEST_HEADER_BYTES = 2 + 65_535 + 2  # the topic's length, the topic and the packet's number
_KEPT_BYTES = _LONGEST_HEADER_BYTES + MAX_MESSAGE_BYTES + 1
_LENGTH_BYTES = 4  # at the most


class PacketError(ValueError):
    """The stream is not MQTT."""


def framed(topic: str, payload: bytes) -> bytes:
    """A message at QoS 0, not retained."""
    name = topic.encode()
    return _packet(PUBLISH, len(name).to_bytes(2) + name + payload)


class Splitter:
    """Keeps only the start of a huge packet, which MQTT 3.1.1 cannot ask a broker to withhold."""

    def __init__(self) -> None:
        self._head = b""  # of a packet whose length has yet to come
        self._first, self._body, self._missing = 0, bytearray(), 0  # of one that has begun

    @property
    def in_huge_packet(self) -> bool:
        return len(self._body) + self._missing > _KEPT_BYTES

    def split(self, data: bytes) -> Iterator[Message | bytes]:
        """What `data` completes, in order: each message at QoS 0, and any other packet whole."""
        data, self._head, start = self._head + data, b"", 0
        if self._missing:
            start = self._keep(data, 0)
            if self._missing:
                return
            body, self._body = bytes(self._body), bytearray()
            yield _read(self._first, body, 0, len(body))
        while start < len(data):
            if not (body_span := _body_span(data, start)):
                self._head = data[start:]
                return
            begin, end = body_span
            if end > len(data):
                self._first, self._missing = data[start], end - begin
                self._keep(data, begin)
                return
            yield _read(data[start], data, begin, end)
            start = end

    def _keep(self, data: bytes, begin: int) -> int:
        taken = min(self._missing, len(data) - begin)
        self._body += data[begin : begin + min(taken, _KEPT_BYTES - len(self._body))]
        self._missing -= taken
        return begin + taken


def _body_span(data: bytes, start: int) -> tuple[int, int] | None:
    """Of the packet at `start`, once its length has come: seven bits a byte, the lowest first."""
    length, shift, begin = 0, 0, start + 1
    for byte in data[begin : begin + _LENGTH_BYTES]:
        length |= (byte & 0x7F) << shift
        begin += 1
        if byte < 0x80:
            return begin, begin + length
        shift += 7
    if begin - start > _LENGTH_BYTES:
        raise PacketError(f"a packet's length runs over {_LENGTH_BYTES} bytes")
    return None


def _read(first: int, data: bytes, begin: int, end: int) -> Message | bytes:
    """A message that is unusual in any way stays a packet, for the client to judge."""
    if first & ~_RETAIN == PUBLISH and end - begin > 2:
        middle = begin + 2 + (data[begin] << 8 | data[begin + 1])
        topic = data[begin + 2 : middle].decode(errors="replace")
        if topic and middle <= end and not ("+" in topic or "#" in topic or "\ufffd" in topic):
            if end - middle > MAX_MESSAGE_BYTES:
                end = middle + MAX_MESSAGE_BYTES + 1
            return Message(topic, data[middle:end], first != PUBLISH)
    return _packet(first, data[begin:end])


def _packet(first: int, body: bytes) -> bytes:
    head, length = [first], len(body)
    while length >= 0x80:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    head.append(length)
    return bytes(head) + body
