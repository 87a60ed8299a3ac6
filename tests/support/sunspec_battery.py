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
FORMATS = {"int16": ">h", "sunssf": ">h", "int32": ">i", "uint32": ">I", "float32": ">f"}
USUAL = {
    701: {"W": 0, "W_SF": 1},
    704: {
        "WSetEna": 0, "WSetMod": 0, "WSet": 0, "WSet_SF": 2,
        "WSetRvrt": 5, "WSetEnaRvrt": 1, "WSetRvrtTms": 0,
    },
    713: {"WHRtg": 4000, "WH_SF": 1, "SoC": 505, "Pct_SF": -1},
}  # fmt: skip
GEN24 = {
    1: {},
    103: {},
    120: {"WHRtg": 1105, "WHRtg_SF": 1},
    160: {"N": 4, "DCW_SF": -1, "1.DCW": 31000, "2.DCW": 9000, "3.DCW": 0, "4.DCW": 0},
    124: {
        "WChaMax": 5000, "WChaMax_SF": 0, "StorCtl_Mod": 0, "ChaState": 6200, "ChaState_SF": -2,
        "OutWRte": 10000, "InWRte": 10000, "InOutWRte_SF": -2,
        "InOutWRte_RvrtTms": 0, "ChaGriSet": 0,
    },
}  # fmt: skip


def _points(group, modules=0):
    yield from group["points"]
    for inner in group.get("groups", []):
        if not modules:
            yield from _points(inner)
        for module in range(1, modules + 1):
            yield from (p | {"name": f"{module}.{p['name']}"} for p in inner["points"])


def _words(point, value):
    if value is None:  # "not implemented"
        signed = point["type"].startswith(("int", "sunssf"))
        return [0x8000] + [0] * (point["size"] - 1) if signed else [0xFFFF] * point["size"]
    if isinstance(value, str):
        return struct.unpack(f">{point['size']}H", value.encode().ljust(2 * point["size"], b"\0"))
    return struct.unpack(f">{point['size']}H", struct.pack(FORMATS.get(point["type"], ">H"), value))


class Battery:
    """It follows `WSet` times `gain`, counts generation as positive, and reverts on its timer.

    In `models`, a list of words stands for a model whose header and content are given as they are.
    """

    def __init__(self, without=(), gain=1, models=USUAL, tail=(0xFFFF, 0), base=BASE):
        self.port, self.gain, self._base = free_port(), gain, base
        self.writes = []  # the names of the points, in order
        self.refuses = lambda name, value: False
        self.house_kw = None  # with one, `W` is the site's meter
        self._written_at = 0.0
        self._places = {}
        self._registers = [0x5375, 0x6E53]
        for number, values in models.items():
            if isinstance(values, list):
                self._registers += values
            elif number not in without:
                self._lay_out(number, values, without)
        self._registers += tail

    def _lay_out(self, number, values, without):
        points = list(_points(get_model_def(number)["group"], values.get("N", 0)))
        head = {"ID": number, "L": sum(point["size"] for point in points) - 2}
        self._places[f"ID {number}"] = len(self._registers), points[0]
        for point in points:
            name = point["name"]
            if name in values:
                self._places.setdefault(name, (len(self._registers), point))
            self._registers += _words(point, None if name in without else (head | values).get(name))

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

    def measure(self):
        site_kw = self.power_kw + (self.house_kw or 0)
        self["W"] = round(-1000 * site_kw / 10 ** self["W_SF"])
        if "DCW" in self._places:
            self["DCW"] = round(-1000 * self.power_kw / 10 ** self["DCW_SF"])

    async def access(self, _function, first, address, count, registers, written):
        start, offset = address - self._base, self._base - first
        if written:
            named = [n for n, (at, p) in self._places.items() if (at, p["size"]) == (start, count)]
            if not named or self._places[named[0]][1].get("access") != "RW":
                return ExcCodes.ILLEGAL_ADDRESS
            before = self._registers[start : start + count]
            self._registers[start : start + count] = written
            if self.refuses(named[0], self[named[0]]) or self.contradictory():
                self._registers[start : start + count] = before
                return ExcCodes.ILLEGAL_VALUE
            self._written_at = time.monotonic()
            self.writes += named
        elif any(
            at < edge < at + p["size"]
            for at, p in self._places.values()
            for edge in (start, start + count)
        ):
            return ExcCodes.ILLEGAL_ADDRESS
        self.measure()
        registers[offset : offset + len(self._registers)] = self._registers
        return None

    def contradictory(self):
        return False

    @contextlib.contextmanager
    def serving(self):
        async def start():
            block = SimData(self._base, values=list(self._registers), datatype=DataType.REGISTERS)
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


class Gen24(Battery):
    """Model 124. It covers as much of a house load of 1 kW as its limits allow."""

    def __init__(self, models=GEN24, **more):
        super().__init__(models=models, **more)

    @property
    def power_kw(self):
        if 0 < self["InOutWRte_RvrtTms"] < time.monotonic() - self._written_at:
            self["StorCtl_Mod"] = 0
        kw_per_step = self["WChaMax"] / 1000 * 10 ** self["InOutWRte_SF"] / 100
        power_kw = -1
        if self["StorCtl_Mod"] & 1:
            power_kw = min(power_kw, self["InWRte"] * kw_per_step)
        if self["StorCtl_Mod"] & 2:
            power_kw = max(power_kw, -self["OutWRte"] * kw_per_step)
        return power_kw if self["ChaGriSet"] == 1 else min(power_kw, 0)

    def measure(self):
        steps = round(1000 * self.power_kw / 10 ** self["DCW_SF"])
        self["3.DCW"], self["4.DCW"] = max(steps, 0), max(-steps, 0)

    def contradictory(self):
        return -self["OutWRte"] > self["InWRte"]
