"""A battery on a pymodbus server, its registers laid out from SunSpec's published models."""

import asyncio
import contextlib
import struct
import threading
import time

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from sunspec2.device import get_model_def

from regfleet.demo.broker import free_port

BASE = 40000
FORMATS = {"int16": ">h", "sunssf": ">h", "int32": ">i", "uint32": ">I"}
USUAL = {
    701: {"W": 0, "W_SF": 1},
    704: {
        "WSetEna": 0, "WSetMod": 0, "WSet": 0, "WSet_SF": 2,
        "WSetRvrt": 5, "WSetEnaRvrt": 1, "WSetRvrtTms": 0,
    },
    713: {"WHRtg": 4000, "WH_SF": 1, "SoC": 505, "Pct_SF": -1},
}  # fmt: skip


def _points(group):
    yield from group["points"]
    for inner in group.get("groups", []):
        yield from _points(inner)


def _words(point, value):
    if value is None:  # "not implemented"
        signed = point["type"].startswith(("int", "sunssf"))
        return [0x8000] + [0] * (point["size"] - 1) if signed else [0xFFFF] * point["size"]
    return struct.unpack(f">{point['size']}H", struct.pack(FORMATS.get(point["type"], ">H"), value))


class Battery:
    """It follows `WSet` times `gain`, counts generation as positive, and reverts on its timer."""

    def __init__(self, without=(), gain=1):
        self.port, self.gain = free_port(), gain
        self.writes = []  # the names of the points, in order
        self._written_at = 0.0
        self._places = {}
        self._registers = [0x5375, 0x6E53]
        for number, values in USUAL.items():
            if number not in without:
                points = list(_points(get_model_def(number)["group"]))
                head = {"ID": number, "L": sum(point["size"] for point in points) - 2}
                for point in points:
                    name = point["name"]
                    if name in values:
                        self._places[name] = len(self._registers), point
                    self._registers += _words(
                        point, None if name in without else (head | values).get(name)
                    )
        self._registers += [0xFFFF, 0]

    def __getitem__(self, name):
        start, point = self._places[name]
        data = struct.pack(f">{point['size']}H", *self._registers[start : start + point["size"]])
        return struct.unpack(FORMATS.get(point["type"], ">H"), data)[0]

    def __setitem__(self, name, value):
        start, point = self._places[name]
        self._registers[start : start + point["size"]] = _words(point, value)

    @property
    def power_kw(self):
        """Consumed."""
        lapsed = 0 < self["WSetRvrtTms"] < time.monotonic() - self._written_at
        if lapsed:
            self["WSetEna"], self["WSet"] = self["WSetEnaRvrt"], self["WSetRvrt"]
        following = self["WSetEna"] == self["WSetMod"] == 1
        return -self.gain * self["WSet"] * 10 ** self["WSet_SF"] / 1000 if following else 0

    async def access(self, _function, first, address, count, registers, written):
        start = address - BASE
        if written:
            named = [n for n, (at, p) in self._places.items() if (at, p["size"]) == (start, count)]
            if not named or self._places[named[0]][1].get("access") != "RW":
                return ExcCodes.ILLEGAL_ADDRESS
            self._registers[start : start + count] = written
            self._written_at = time.monotonic()
            self.writes += named
        self["W"] = round(-1000 * self.power_kw / 10 ** self["W_SF"])
        registers[BASE - first : BASE - first + len(self._registers)] = self._registers
        return None

    @contextlib.contextmanager
    def serving(self):
        async def start():
            block = SimData(BASE, values=list(self._registers), datatype=DataType.REGISTERS)
            device = SimDevice(1, [block], action=self.access)
            server = ModbusTcpServer(device, address=("127.0.0.1", self.port))
            await server.serve_forever(background=True)
            return server

        loop = asyncio.new_event_loop()
        server = loop.run_until_complete(start())
        thread = threading.Thread(target=loop.run_forever)
        thread.start()
        try:
            yield self
        finally:
            asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result()
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.close()
