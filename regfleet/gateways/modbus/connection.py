"""Modbus TCP frames, one at a time on each connection."""

import asyncio
import contextlib
import logging
import struct
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from regfleet.gateways.adapter import DeviceError
from regfleet.gateways.modbus.registers import Assignment, Register, Table

TIMEOUT_S = 3.0
MAX_READ_WORDS = 125
_ABANDONED_S = 0.5  # for the answer to a cancelled request to clear a serial line
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    6: "busy",
    10: "no path to the unit",
    11: "the unit does not answer",
}

# It logs every try, whereas a gateway reports each cause once.
logging.getLogger("pymodbus.logging").setLevel(logging.CRITICAL)

Request = Callable[[AsyncModbusTcpClient], Awaitable[ModbusPDU]]


class RefusedError(DeviceError):
    """The device answered with a Modbus exception, so the connection is sound."""


class Connection:
    def __init__(self, host: str, port: int) -> None:
        self._host, self._port = host, port
        self.frame_gap_s = 0.0
        self._client: AsyncModbusTcpClient | None = None
        self._turn = asyncio.Lock()
        self._quiet_until = 0.0
        self._users = 0

    @property
    def place(self) -> tuple[str, int]:
        return self._host, self._port

    async def exchange(self, request: Request, what: str) -> ModbusPDU:
        async with self._turn:
            await asyncio.sleep(max(self._quiet_until - time.monotonic(), 0))
            gap_s = max(self.frame_gap_s, _ABANDONED_S)
            try:
                with _cancellable():
                    client = await self._connected()
                with _cancellable():
                    answer = await request(client)
                gap_s = self.frame_gap_s
            except (ModbusException, OSError, struct.error):
                self.close()  # so that a late answer is never misread
                raise DeviceError(f"no answer from {self._host}:{self._port}") from None
            finally:
                self._quiet_until = time.monotonic() + gap_s
        if answer.isError():
            code = answer.exception_code
            meaning = _EXCEPTIONS.get(code, "unknown")
            raise RefusedError(f"it refused {what} with Modbus exception {code} ({meaning})")
        return answer

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """It closes when the last of those who share it has gone."""
        self._users += 1
        try:
            yield
        finally:
            self._users -= 1
            if not self._users:
                self.close()

    def close(self) -> None:
        if self._client:
            self._client.close()
        self._client = None

    async def _connected(self) -> AsyncModbusTcpClient:
        if self._client is None or not self._client.connected:
            self.close()
            self._client = AsyncModbusTcpClient(
                self._host, port=self._port, timeout=TIMEOUT_S, retries=0, reconnect_delay=0
            )
            if not await self._client.connect():
                raise DeviceError(f"cannot connect to {self._host}:{self._port}")
        return self._client


@contextlib.contextmanager
def _cancellable() -> Iterator[None]:
    """Python 3.11's `wait_for`, which pymodbus uses, drops a cancellation that meets an answer."""
    task = asyncio.current_task()
    assert task
    before = task.cancelling()
    try:
        yield
    finally:
        if task.cancelling() > before:
            raise asyncio.CancelledError


class Unit:
    """One device on a connection. With `spans`, it lets a read cover the words between values."""

    def __init__(self, connection: Connection, number: int, *, spans: bool = False) -> None:
        self.connection, self._number, self._spans = connection, number, spans

    async def words(self, address: int, count: int, table: Table = "holding") -> list[int]:
        def request(client: AsyncModbusTcpClient) -> Awaitable[ModbusPDU]:
            read = (
                client.read_input_registers if table == "input" else client.read_holding_registers
            )
            return read(address, count=count, device_id=self._number)

        what = f"a read of {table} register {address}"
        words = (await self.connection.exchange(request, what)).registers
        if len(words) != count:
            raise DeviceError(f"it answered {what} with {len(words)} words, not {count}")
        return list(words)

    async def read(self, registers: Iterable[Register]) -> dict[Register, float]:
        values: dict[Register, float] = {}
        for frame in self._frames(registers):
            start = frame[0].address
            words = await self.words(start, frame[-1].end - start, frame[0].table)
            values |= {r: r.decode(words[r.address - start : r.end - start]) for r in frame}
        return values

    async def write(self, assignments: Sequence[Assignment]) -> None:
        """In order, and none unless every value fits."""
        for register, words in [(a.register, a.register.encode(a.value)) for a in assignments]:
            await self._write(register, words)

    async def write_despite_refusals(self, assignments: Sequence[Assignment]) -> None:
        """To hand a device back, where any one of the writes may be what stops it."""
        refusals = []
        for assignment in assignments:
            try:
                await self.write([assignment])
            except RefusedError as refusal:
                refusals.append(refusal)
        if refusals:
            raise refusals[0]

    async def _write(self, register: Register, words: list[int]) -> None:
        def request(client: AsyncModbusTcpClient) -> Awaitable[ModbusPDU]:
            if len(words) == 1 and register.function != 16:
                return client.write_register(register.address, words[0], device_id=self._number)
            return client.write_registers(register.address, words, device_id=self._number)

        await self.connection.exchange(request, f"a write to {register.name}")

    def _frames(self, registers: Iterable[Register]) -> list[list[Register]]:
        """No frame starts or ends inside a value, which some devices refuse."""
        frames: list[list[Register]] = []
        for register in sorted(registers, key=lambda register: register.address):
            if self._spans and frames and register.end - frames[-1][0].address <= MAX_READ_WORDS:
                frames[-1].append(register)
            else:
                frames.append([register])
        return frames
