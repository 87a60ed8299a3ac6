import json

import numpy as np
import pytest

from regfleet.errors import InputError
from regfleet.gateways.link import Link
from regfleet.protocol import Device, DeviceList, Site, Topics
from regfleet.transport import Message
from tests.support.bus import RecordingBus

CAR = Device("car", 7, 0, arrival=1, departure=9000)
BATTERY = Device("battery", 5, 5, capacity_kwh=10)
SAFE = [7, 0]


@pytest.fixture
def bus():
    return RecordingBus()


@pytest.fixture
def link(bus):
    link = Link(bus, Topics(), "depot")
    link.announce(DeviceList([CAR, BATTERY]))
    return link


def order(epoch=1, seq=1, retained=False, **power_kw):
    # The daemon's clock is far from the gateway's, which must not matter.
    body = {"epoch": epoch, "seq": seq, "ts": 5e8, "expires": 5e8 + 30}
    body |= {"ids": list(power_kw), "power_kw": list(power_kw.values())}
    return Message("regfleet/gw/depot/setpoints", json.dumps(body).encode(), retained)


def test_the_list_is_retained_and_omits_what_is_unknown(bus, link):
    assert bus.retained["regfleet/gw/depot/devices"]["devices"][1] == {
        "id": "battery",
        "max_charge_kw": 5,
        "max_discharge_kw": 5,
        "capacity_kwh": 10,
    }


def test_a_setpoint_lasts_its_time_from_receipt(link):
    assert link.power_kw(99).tolist() == SAFE
    assert link.receive(100, order(car=2, battery=-3))
    assert link.power_kw(129.9).tolist() == [2, -3]
    assert link.power_kw(130).tolist() == SAFE


def test_a_device_left_out_is_renewed_and_null_releases(link):
    link.receive(100, order(car=2, battery=-3))
    link.receive(120, order(seq=2, car=None, stranger=4))
    assert link.power_kw(145).tolist() == [7, -3]


def test_an_expired_setpoint_is_not_revived(link):
    link.receive(100, order(car=2, battery=-3))
    link.receive(140, order(seq=2, battery=1))
    assert link.power_kw(140).tolist() == [7, 1]


def test_an_older_message_is_dropped_until_the_last_has_expired(link):
    assert link.receive(100, order(epoch=5, seq=9, car=1))
    assert not link.receive(101, order(epoch=5, seq=9, car=2))
    assert not link.receive(101, order(epoch=4, seq=99, car=2))
    assert link.receive(102, order(epoch=6, seq=1, car=3))
    assert link.receive(132, order(epoch=1, seq=1, car=4))
    assert link.power_kw(132)[0] == 4


def test_a_retained_or_broken_message_changes_nothing(link):
    assert not link.receive(100, order(retained=True, car=1))
    assert not link.receive(100, Message("", b"{"))
    assert not link.receive(100, Message("", order(car=1).payload.replace(b"[1]", b"[1, 2]")))
    assert link.power_kw(100).tolist() == SAFE


def test_a_clock_that_steps_back_does_not_prolong_a_setpoint(link):
    link.receive(5000, order(battery=-5))
    assert link.power_kw(1400).tolist() == SAFE


def test_no_setpoint_passes_a_rating(link):
    link.receive(100, order(car=-4, battery=50))
    assert link.power_kw(100).tolist() == [0, 5]


def test_a_new_stay_does_not_inherit_the_setpoint(link):
    link.receive(100, order(car=2, battery=-3))
    link.announce(DeviceList([BATTERY, Device("car", 11, 0, arrival=101, departure=9000)]))
    assert link.power_kw(102).tolist() == [-3, 11]


def test_safe_power_shares_the_site_limit(link):
    cars = [Device(name, 10, 0, departure=9000, site="yard") for name in "ab"]
    link.announce(DeviceList([*cars, Device("c", 10, 0, safe_kw=3)], [Site("yard", 12)]))
    assert link.power_kw(0).tolist() == [6, 6, 3]


def test_telemetry_echoes_the_last_message_applied(bus, link):
    link.receive(100, order(seq=41, car=2))
    link.report(101, np.array([-1.0]), np.array([np.nan]), rows=np.array([1]))
    assert bus.sent["regfleet/gw/depot/telemetry"] == [
        {"ts": 101, "ids": ["battery"], "power_kw": [-1], "energy_kwh": [None], "seq": 41}
    ]


@pytest.mark.parametrize("name", ["", "a/b", "#", "a b"])
def test_a_name_cannot_change_the_meaning_of_a_topic(bus, name):
    with pytest.raises(InputError, match="gateway name"):
        Link(bus, Topics(), name)


def test_meters_travel_with_the_readings_and_unknown_ones_are_left_out(bus, link):
    link.report(0, np.zeros(2), np.zeros(2))
    meters = {7: np.float64(3), "shed": 1, "silent": np.nan}
    amps = {7: np.array([13, 0]), "shed": [4, np.nan], "silent": [1]}
    link.report(2, np.zeros(2), np.zeros(2), meters=meters, meter_amps=amps)
    plain, metered = bus.sent["regfleet/gw/depot/telemetry"]
    assert not {"meters", "meter_amps"} & set(plain)
    assert (metered["meters"], metered["meter_amps"]) == ({"7": 3, "shed": 1}, {"7": [13, 0]})
