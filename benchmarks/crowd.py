"""Many gateways in one process, cheap enough to leave the machine to what is being measured."""

import itertools

import numpy as np
from msgspec import Raw

from regfleet import protocol
from regfleet.gateways.link import Link
from regfleet.models.arrays import DAY_S, HOUR_S
from regfleet.models.fleet.drivers.model import MEMORY_STAYS
from regfleet.protocol import Award, Device, DeviceList, Setpoints, Telemetry, Topics
from regfleet.transport import Bus, Message

PERIOD_S = 2.0
STAY_S = 10 * HOUR_S  # so that among 100,000 vehicles about three leave and three come each second
CAPACITY_KWH, TARGET_KWH = 24.0, 21.6
TOPICS = Topics()


class Depot:
    """One gateway. Its vehicles draw a little less than they are told."""

    def __init__(self, bus: Bus, name: str, vehicles: list[Device], energy_kwh: np.ndarray) -> None:
        self.link, self.vehicles, self.energy_kwh = Link(bus, TOPICS, name), vehicles, energy_kwh
        self.inbox: list[Message] = []  # read at the next report, so as not to delay other receipts

    def announce(self) -> None:
        self.link.announce(DeviceList(self.vehicles))

    def report(self, now: float) -> None:
        for message in self.inbox:
            self.link.receive(now, message)
        self.inbox.clear()
        power_kw = 0.97 * self.link.power_kw(now)
        self.energy_kwh += power_kw * PERIOD_S / HOUR_S
        self.link.report(now, power_kw.round(3), self.energy_kwh.round(3))


class Home:
    """A `Depot` of one vehicle. On arrays of one row, `Link` would cost more than the daemon."""

    def __init__(self, bus: Bus, name: str, vehicles: list[Device], energy_kwh: np.ndarray) -> None:
        self.vehicles, self.energy_kwh = vehicles, energy_kwh.tolist()
        self.inbox: list[Message] = []
        self._bus, self._name, self._topic = bus, name, TOPICS("gw", name, "telemetry")
        self._seq: int | None = None

    def announce(self) -> None:
        self._ids = Raw(protocol.encode([self.vehicles[0].id]))
        self._setpoint_kw: float | None = None
        listing = protocol.encode(DeviceList(self.vehicles))
        self._bus.publish(TOPICS("gw", self._name, "devices"), listing, retain=True)

    def report(self, now: float) -> None:
        for message in self.inbox:
            setpoints = protocol.decode(message.payload, Setpoints)
            self._seq = setpoints.seq
            if setpoints.ids == self._ids:
                self._setpoint_kw = setpoints.power_kw[0]
        self.inbox.clear()
        told_kw = self._setpoint_kw
        power_kw = 0.97 * (self.vehicles[0].max_charge_kw if told_kw is None else told_kw)
        self.energy_kwh[0] += power_kw * PERIOD_S / HOUR_S
        columns = [round(power_kw, 3)], [round(self.energy_kwh[0], 3)]
        telemetry = Telemetry(self._ids, *columns, ts=now, seq=self._seq)
        self._bus.publish(self._topic, protocol.encode(telemetry))


class Crowd:
    """The vehicles of `benchmarks.fleets`: four in five are slow AC chargers.

    Each stays as long as in its `history`, and says so if the daemon is to be `told`. If they left
    early and short, the daemon would rightly stop trusting them, and charge them all at once.
    """

    def __init__(self, bus: Bus, devices: int, gateways: int, now: float, *, told: bool) -> None:
        self.devices, self.swaps, self._told = devices, 0, told
        self._departures: dict[protocol.Id, float] = {}
        self._rng, self._numbers = np.random.default_rng(0), itertools.count()
        self._by_topic = {
            TOPICS("gw", name, "setpoints"): self._depot(bus, name, devices // gateways, now)
            for name in (f"depot-{number}" for number in range(gateways))
        }
        self.depots = list(self._by_topic.values())
        self._next_out = {depot: self._first_out(depot) for depot in self.depots}

    def award(self, now: float) -> Award:
        """One that the fleet can follow, so that the load does not depend on the bids."""
        return Award(now, now + HOUR_S, 2.5 * self.devices, 1.5 * self.devices, 1.5 * self.devices)

    def receive(self, message: Message) -> None:
        self._by_topic[message.topic].inbox.append(message)

    def turn(self, depot: Depot | Home, now: float) -> None:
        """Once a period for each gateway: perhaps one vehicle replaces another; then it reports."""
        departure, row = self._next_out[depot]
        if departure <= now:
            depot.vehicles[row], depot.energy_kwh[row] = self._vehicle(now, STAY_S)
            depot.announce()
            self._next_out[depot] = self._first_out(depot)
            self.swaps += 1
        depot.report(now)

    def _depot(self, bus: Bus, name: str, size: int, now: float) -> Depot | Home:
        stays = [self._vehicle(now, left_s) for left_s in self._rng.uniform(0, STAY_S, size)]
        vehicles, energy_kwh = zip(*stays, strict=True)
        return (Home if size == 1 else Depot)(bus, name, list(vehicles), np.array(energy_kwh))

    def _vehicle(self, now: float, left_s: float) -> tuple[Device, float]:
        """With its energy, which is as far along as its stay."""
        rating_kw, slow = (3.3, 6.6)[self._rng.integers(2)], self._rng.random() < 0.8
        number = next(self._numbers)
        self._departures[f"ev-{number:06}"] = round(now + left_s)
        vehicle = Device(
            f"ev-{number:06}",
            rating_kw,
            rating_kw,
            capacity_kwh=CAPACITY_KWH,
            arrival=round(now + left_s - STAY_S),
            departure=round(now + left_s) if self._told else None,
            vehicle=True,
            driver=None if self._told else number % self.devices,
            **({"min_charge_kw": 1.44, "step_kw": 0.24, "min_interval_s": 5.0} if slow else {}),
        )
        return vehicle, TARGET_KWH - float(self._rng.uniform(6, 16) * left_s / STAY_S)

    def _first_out(self, depot: Depot | Home) -> tuple[float, int]:
        return min((self._departures[car.id], row) for row, car in enumerate(depot.vehicles))


def history(drivers: int, now: float) -> str:
    """A table of as many past stays as the daemon remembers."""
    rng, rows = np.random.default_rng(1), np.arange(MEMORY_STAYS)
    arrival = now - STAY_S - rng.uniform(HOUR_S, 28 * DAY_S, len(rows))
    columns = arrival.round(), (arrival + STAY_S).round(), rng.uniform(6, 16, len(rows)).round(2)
    lines = (
        f"{a:.0f},{d:.0f},{kwh},6.6,{n}"
        for a, d, kwh, n in zip(*columns, rows % drivers, strict=True)
    )
    return "\n".join(["arrival,departure,energy_kwh,max_charge_kw,driver", *lines])
