"""Metered sites on a virtual clock."""

from collections import deque

import pytest

from regfleet.gateways.adapter import Reading
from regfleet.gateways.meter import MeterReading
from regfleet.gateways.running.runner import HANDOVER_S
from regfleet.gateways.running.site import directed_amps
from regfleet.gateways.settings import SiteSettings
from tests.gateways.virtual import battery, car

SILENT = MeterReading(fault="no answer")


class House:
    """A car that obeys at once, other load, and a meter of both. The car's reading may be late."""

    def __init__(self, gateway, late_s=0, **site):
        self.car, self.other_kw, self.instead = car(site="home"), 1.0, None
        self._drawn_kw = deque([0.0] * (late_s + 1), maxlen=late_s + 1)
        sites = (SiteSettings("home", meter={}, volts=250, **site),)
        self.gateway = gateway(self.car, sites=sites, meters={"home": self})

    def read(self):
        power_kw = self._drawn_kw[-1] + self.other_kw
        return self.instead or MeterReading(power_kw, (abs(power_kw) * 4,))

    def after(self, seconds):
        """The car's power."""
        for _ in range(int(seconds)):
            self._drawn_kw.append(self.car.told[-1] if self.car.told else 0.0)
            self.car.reading = Reading(self._drawn_kw[0], plugged=True)
            self.gateway.wait(1)
        return self.car.told[-1]


def test_the_list_names_tariffs_meters_and_phases(gateway):
    sites = (SiteSettings("home", tariff="ev", meter={}, fuse_a=25), SiteSettings("shed"))
    it = gateway(car(phases=3), car("other"), battery(), sites=sites)
    assert it.bus.retained["regfleet/gw/g/devices"]["sites"] == [
        {"id": "home", "tariff": "ev", "metered": True, "fuse_a": 25, "volts": 230},
        {"id": "shed"},
    ]
    assert [device.get("phases") for device in it.listed] == [3, 1, None]
    assert gateway(battery(phases=1)).listed[0]["phases"] == 1


def test_a_meter_is_reported_with_no_car_there_and_at_once_when_it_jumps(gateway):
    house = House(gateway)
    it, house.car.reading = house.gateway, Reading(0.0, plugged=False)
    it.wait(120)
    it.reports.clear()
    house.other_kw = 1.1
    it.wait(4, step_s=0.25)
    assert [(r["ids"], r["power_kw"], r["meters"]) for r in it.reports] == [
        ([], [], {"home": 1.1})
    ] * 2
    for house.other_kw in (4, -2):
        it.wait(0.25, step_s=0.25)
        assert it.reports[-1]["meters"] == {"home": house.other_kw}
        assert it.reports[-1]["meter_amps"] == {"home": [4 * house.other_kw]}


def test_a_silent_meter_is_left_out_and_becomes_a_fault(gateway):
    house = House(gateway, fuse_a=25)
    it, house.instead = house.gateway, SILENT
    it.wait(1)
    assert ("meters" in it.reports[-1], it.faults) == (False, {})
    it.wait(30)
    assert it.faults == {"meter:home": "no answer"}
    house.instead = MeterReading(2.0)
    it.wait(5)
    assert "fuse_a needs" in it.faults["meter:home"]
    house.instead = None
    it.wait(5)
    assert (it.reports[-1]["meters"], it.faults) == ({"home": 1}, {})


@pytest.mark.parametrize("late_s", [0, 6])
@pytest.mark.parametrize("limit", [{"import_kw": 8}, {"fuse_a": 32}])
def test_without_the_daemon_a_car_makes_room_for_an_oven(gateway, limit, late_s):
    house = House(gateway, late_s, **limit)
    house.after(HANDOVER_S + 120)
    assert set(house.car.told) == {7}
    house.other_kw, house.car.told = 4, [7]
    assert house.after(5) == 4
    house.after(120)
    assert set(house.car.told) == {7, 4}
    house.other_kw = -3
    assert house.after(35) == 8


@pytest.mark.parametrize(("most_kw", "left_kw"), [(1, 4), (6, 2)])
def test_a_silent_meter_leaves_half_the_limit_or_less(gateway, most_kw, left_kw):
    house = House(gateway, import_kw=8)
    for house.other_kw in (most_kw, 0):
        house.after(HANDOVER_S + 40)
    house.instead = SILENT
    assert house.after(5) == left_kw


def test_a_setpoint_is_left_to_the_daemon(gateway):
    house = House(gateway, import_kw=8)
    house.other_kw = 6
    house.gateway.order(car=5)
    assert house.after(20) == 5
    assert house.after(15) == 2


@pytest.mark.parametrize("limit", [{"import_kw": 8}, {"fuse_a": 32}])
def test_an_empty_charger_leaves_half_the_limit_to_other_load(gateway, limit):
    house = House(gateway, **limit)
    house.car.reading = Reading(0.0, plugged=False)
    house.gateway.wait(120)
    assert house.car.told[-1] == 4


@pytest.mark.parametrize("amps", [[9], [-9], [2, -20, 2], [-9, -9, -9], [-9, 20, -9], [3, 0, 9]])
def test_the_direction_of_each_phase_follows_from_the_power(amps):
    assert directed_amps(MeterReading(sum(amps) / 4, tuple(map(abs, amps))), 250) == amps
