"""A gateway and the daemon together, with weak cars at sites that have a limit."""

from datetime import UTC, datetime
from itertools import groupby

import pytest

from regfleet.gateways.adapter import Reading
from regfleet.gateways.meter import MeterReading
from regfleet.gateways.settings import DeviceSettings, SiteSettings
from regfleet.protocol import encode
from regfleet.transport import Message
from tests.gateways.virtual import Remembering
from tests.support.bench import NOON, Bench, memory_store, no_logs

FUSED = SiteSettings("s", meter={}, fuse_a=25)
SHARED = SiteSettings("s", import_kw=11)
either_meter = pytest.mark.parametrize("currents", [True, False])


class Charger(Remembering):
    """On three phases. Its car obeys at once, and its meter is read only now and then."""

    def __init__(self, id_, uses, currents, need_kwh=20, hours=2, site="s", max_amps=32):
        leaves = datetime.fromtimestamp(NOON + hours * 3600, UTC).time()
        stay = {"departure": leaves, "need_kwh": need_kwh}
        super().__init__(DeviceSettings(id=id_, site=site, max_amps=max_amps, phases=3, **stay))
        self.uses, self.currents, self.stay, self.trace = uses, currents, "first", []

    @property
    def amps(self):
        return self.settings.amps(self.told[-1]) if self.told else 0

    def sample(self):
        amps = tuple(self.amps * (n < self.uses) for n in range(3))
        shown = amps if self.currents else ()
        self.reading = Reading(sum(amps) * 0.23, plugged=True, transaction=self.stay, amps=shown)


class Yard:
    """Its other load is on the cars' first phase. Lists reach the daemon `late_s` late."""

    def __init__(self, gateway, site, *chargers, late_s=0):
        self.every_s = 5
        self.chargers, self.other_amps, self.late_s = chargers, 8, late_s
        self.bench, self._lists = Bench(memory_store()), []
        for charger in chargers:
            charger.sample()
        meters = {"s": self} if site.fuse_a else None
        self.gateway = gateway(*chargers, sites=(site,), meters=meters, now=NOON)

    def read(self):
        amps = [sum(c.amps for c in self.chargers if n < c.uses) for n in range(3)]
        amps[0] += self.other_amps
        return MeterReading(sum(amps) * 0.23, tuple(amps))

    def run(self, seconds):
        """The chargers' amps together, at each second."""
        it, bench, sent = self.gateway, self.bench, self.gateway.bus.sent
        for _ in range(seconds):
            for charger in self.chargers:
                charger.trace.append(charger.amps)
                if it.now % self.every_s == 0:
                    charger.sample()
            it.wait(1)
            bench.now = it.now
            self._lists += [(it.now, each) for each in sent.pop("regfleet/gw/g/devices", [])]
            while self._lists and self._lists[0][0] + self.late_s <= it.now:
                bench.send("gw/g/devices", self._lists.pop(0)[1])
            for report in sent.pop("regfleet/gw/g/telemetry", []):
                bench.send("gw/g/telemetry", report)
            if it.now % 2 == 0:
                bench.send("signal", {"ts": it.now, "value": 0})
                bench.daemon.beat()
            for order in bench.bus.sent.pop("regfleet/gw/g/setpoints", []):
                it.receive(Message("regfleet/gw/g/setpoints", encode(order)))
        return [
            sum(amps) for amps in zip(*(c.trace[-seconds:] for c in self.chargers), strict=True)
        ]

    @property
    def troubles(self):
        return {d.id: d.reasons for d in self.bench.daemon.status().attention.devices}


@pytest.fixture(autouse=True)
def quiet():
    with no_logs():
        yield


def runs(amps):
    return [(value, len(list(run))) for value, run in groupby(amps)]


@either_meter
@pytest.mark.parametrize("late_s", [0, 4])
@pytest.mark.parametrize("uses", [1, 2, 3])
def test_a_car_settles_at_what_the_fuse_leaves(gateway, uses, currents, late_s):
    yard = Yard(gateway, FUSED, Charger("a", uses, currents, need_kwh=30), late_s=late_s)
    amps = yard.run(200)
    assert set(amps[amps.index(17) :]) == {17}, runs(amps)
    assert max(amps) == 17
    assert yard.troubles == {"a": ("departure_at_risk",)}


@either_meter
def test_a_one_phase_car_follows_other_load_both_ways(gateway, currents):
    yard = Yard(gateway, FUSED, Charger("a", 1, currents))
    yard.run(100)
    for yard.other_amps in (17, 2, 8):
        amps = yard.run(100)
        assert max(amps[8:]) == 25 - yard.other_amps, runs(amps)
        assert set(amps[40:]) == {25 - yard.other_amps}, runs(amps)


@pytest.mark.parametrize("uses", [(1, 1), (1, 3), (3, 1)])
@pytest.mark.parametrize(
    ("site", "room", "currents", "late_s"),  # every pair of these occurs
    [(FUSED, 17, True, 0), (FUSED, 17, False, 4), (SHARED, 15, True, 4), (SHARED, 15, False, 0)],
)
def test_two_cars_share_a_sites_amps_and_neither_is_blamed(
    gateway, site, room, uses, currents, late_s
):
    chargers = [Charger(id_, count, currents) for id_, count in zip("ab", uses, strict=True)]
    yard = Yard(gateway, site, *chargers, late_s=late_s)
    amps = yard.run(400)
    assert max(amps) <= room, [runs(c.trace) for c in chargers]
    assert sum(amps[60:]) / 340 > room - 1, [runs(c.trace) for c in chargers]
    assert set(yard.troubles.values()) == {("departure_at_risk",)}
    assert {c.settings.id for c in chargers if not any(c.trace[60:])} <= yard.troubles.keys()


@either_meter
def test_learning_never_slows_a_car_that_must_charge(gateway, currents):
    yard = Yard(gateway, SHARED, charger := Charger("a", 1, currents))
    for charger.stay, charger.uses in enumerate((1, 1, 1, 3, 1)):
        charger.stay = str(charger.stay)
        amps = yard.run(400)
        assert set(amps[10:]) == {15}, runs(amps)


def test_a_car_that_its_site_can_serve_is_not_flagged_for_an_oven(gateway):
    yard = Yard(gateway, FUSED, Charger("a", 3, currents=True, need_kwh=15))
    yard.run(60)
    yard.other_amps = 24
    assert yard.run(300)[-1] == 0
    assert yard.troubles == {}


def test_a_meter_that_has_yet_to_show_the_first_car_gives_no_room_for_it(gateway):
    charger = Charger("a", 1, currents=False)
    charger.told = [charger.settings.rating_kw]
    yard = Yard(gateway, FUSED, charger)
    yard.other_amps = 8 - 32
    yard.run(2)
    assert charger.amps <= 17


@pytest.mark.parametrize("every_s", [5, 10, 15])
@pytest.mark.parametrize("first_s", [8, 16, 24, 34])
def test_a_car_that_takes_the_more_that_it_is_offered_is_not_doubted(gateway, first_s, every_s):
    yard = Yard(gateway, SHARED, Charger("a", 1, False, 10, hours=11, site=None, max_amps=16))
    yard.every_s = every_s
    for baseline_kw, seconds in ((4.83, first_s), (2.53, 300)):
        span = {"start": yard.bench.now, "end": NOON + 3600}
        yard.bench.send("award", span | {"baseline_kw": baseline_kw, "up_kw": 1, "down_kw": 1})
        amps = yard.run(seconds)
    assert (set(amps[150:]), yard.troubles) == ({11}, {}), runs(amps)
