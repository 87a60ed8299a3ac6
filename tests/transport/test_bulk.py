"""QoS 0 is framed and read without paho. Mosquitto and a plain paho client are the judges."""

import asyncio
import contextlib
from itertools import pairwise

import pytest
from structlog.testing import capture_logs

from regfleet.transport import Message, MqttBus
from regfleet.transport.packets import PacketError, Splitter
from tests.support.peer import peer
from tests.transport.support import send_all, until

PING_ANSWER = b"\xd0\x00"
AT_QOS_1 = b"\x32\x07\x00\x01t\x00\x09hi"
# Written by hand from the standard, with what each packet is.
STREAM = [
    (b"\x30\x07\x00\x03a/bhi", Message("a/b", b"hi")),
    (PING_ANSWER, PING_ANSWER),
    (b"\x31\x04\x00\x02\xc3\xa9", Message("é", b"", retained=True)),
    (AT_QOS_1, AT_QOS_1),
    (b"\x30\x80\x01\x00\x01t" + b"0" * 125, Message("t", b"0" * 125)),
]


class Relay:
    """Passes on what the broker sends in pieces, and can drop the link after so many bytes."""

    def __init__(self, broker, piece_bytes):
        self.broker, self.piece_bytes, self.left_bytes = broker, piece_bytes, None

    @contextlib.asynccontextmanager
    async def open(self):
        async with await asyncio.start_server(self._serve, "127.0.0.1", 0) as server:
            yield self.broker._replace(port=server.sockets[0].getsockname()[1])

    async def _serve(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection(self.broker.host, self.broker.port)
        with contextlib.suppress(OSError):
            await asyncio.gather(self._up(reader, far_writer), self._down(far_reader, writer))

    async def _up(self, reader, writer):
        with contextlib.closing(writer):
            while chunk := await reader.read(65_536):
                writer.write(chunk)

    async def _down(self, reader, writer):
        with contextlib.closing(writer):
            while chunk := await reader.read(self.piece_bytes):
                writer.write(chunk)
                await asyncio.sleep(0)  # so that the client reads it alone
                if self.left_bytes is not None:
                    self.left_bytes -= len(chunk)
                    if self.left_bytes <= 0:
                        self.left_bytes = None
                        return


def test_a_stream_may_be_cut_at_any_two_bytes():
    packets, wanted = zip(*STREAM, strict=True)
    data = b"".join(packets)
    for first in range(len(data)):
        for second in range(first, min(first + 40, len(data))):
            splitter, cuts = Splitter(), pairwise([0, first, second, len(data)])
            assert tuple(item for a, b in cuts for item in splitter.split(data[a:b])) == wanted


@pytest.mark.parametrize(
    "body", [b"", b"\x00\x00x", b"\x00\x09short", b"\x00\x01+", b"\x00\x01#", b"\x00\x01\xff"]
)
def test_a_message_with_a_bad_topic_is_left_for_the_client_to_judge(body):
    packet = bytes([0x30, len(body)]) + body
    assert list(Splitter().split(packet + PING_ANSWER)) == [packet, PING_ANSWER]


def test_a_length_that_never_ends_is_not_mqtt():
    with pytest.raises(PacketError):
        list(Splitter().split(b"\x30\xff\xff\xff\xff"))


def test_both_qos_arrive_whole_and_in_order_a_byte_at_a_time(lenient):
    heard = []
    sent = [(f"t/{n % 2}/é{n}", bytes(range(size))) for n, size in enumerate(range(110, 126))]

    async def scenario(other):
        async with (
            Relay(lenient, 1).open() as relayed,
            MqttBus(relayed).open({"t/0/+": 0, "t/1/+": 1}, heard.append) as bus,
        ):
            await bus.wait_connected()
            await asyncio.to_thread(send_all, other, sent, retain=False)
            await until(lambda: len(heard) == len(sent) or bus.failure)

    with peer(lenient) as other:
        asyncio.run(scenario(other))
    for qos in (0, 1):
        own = [message for message in heard if message.topic.startswith(f"t/{qos}")]
        assert own == [Message(*message) for message in sent[qos::2]]


def test_thousands_go_out_whole_and_in_order_among_those_at_qos_1(lenient):
    sizes = [*range(300), *[9] * 2000, *range(16_370, 16_385), 900_000, 1]
    sent = [(f"t/0/é{number}", bytes([number % 256]) * size) for number, size in enumerate(sizes)]
    state, heard = [(f"t/1/{number}", b"kept") for number in range(20)], []

    async def scenario():
        async with MqttBus(lenient).open() as bus:
            await bus.wait_connected()
            for topic, payload in state:
                bus.publish(topic, payload, retain=True)
            # Mosquitto drops what a slow subscriber leaves in its queue.
            for first in range(0, len(sent), 800):
                for topic, payload in sent[first : first + 800]:
                    bus.publish(topic, payload)
                await until(lambda last=topic: last in other.heard or bus.failure)
            await until(lambda: len(heard) == len(sent) + len(state) or bus.failure)

    with peer(lenient, "t/#") as other:
        other.on_message = heard.append
        asyncio.run(scenario())
    for qos, wanted in enumerate([sent, state]):
        assert [(m.topic, m.payload) for m in heard if m.qos == qos] == wanted


def test_a_packet_cut_off_by_a_lost_link_does_not_spoil_the_next_connection(lenient):
    heard, relay = [], Relay(lenient, 100)

    async def scenario(other):
        async with (
            relay.open() as relayed,
            MqttBus(relayed).open({"t/+": 0}, heard.append) as bus,
        ):
            await bus.wait_connected()
            relay.left_bytes = 300
            other.send("t/cut", b"x" * 1000, retain=True)
            await until(lambda: heard)

    with peer(lenient) as other, capture_logs() as lines:
        asyncio.run(scenario(other))
    assert heard == [Message("t/cut", b"x" * 1000, retained=True)]
    assert "broker_unreachable" in [line["event"] for line in lines]
