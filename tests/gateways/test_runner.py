"""The runner on a virtual clock, with devices that only remember what they are told."""

from datetime import time

import pytest

from regfleet.gateways.adapter import Reading
from regfleet.gateways.running.runner import HANDOVER_S
from regfleet.gateways.settings import SiteSettings
from tests.gateways.virtual import EVENING, Remembering, battery, car


def test_changes_wait_for_the_write_interval_and_only_the_newest_is_sent(gateway):
    it = gateway(charger := car())
    for power_kw in (2, 3, 4):
        it.order(car=power_kw)
        it.wait(1)
    assert charger.told == [2]
    it.wait(2)
    assert charger.told == [2, 4]


def test_an_unchanged_setpoint_is_sent_only_as_a_refresh(gateway):
    it = gateway(pack := battery())
    it.order(battery=-3)
    for _ in range(25):
        it.wait(2)
        it.order()
    assert pack.told == [-3] * 3  # at 0, 20 and 40 s


def test_an_expired_setpoint_gives_way_to_safe_power(gateway):
    it = gateway(charger := car(), pack := battery())
    it.order(car=0, battery=-3)
    it.wait(29)
    assert (charger.told[-1], pack.told[-1]) == (0, -3)
    it.wait(1)
    assert (charger.told[-1], pack.told[-1]) == (8, 0)


@pytest.mark.parametrize(("asked_kw", "set_kw"), [(1.749, 1.75), (1.9, 1.75), (1.25, 0), (99, 8)])
def test_a_charger_gets_whole_amps_within_its_range(gateway, asked_kw, set_kw):
    gateway(charger := car()).order(car=asked_kw)
    assert charger.told == [set_kw]


def test_a_start_leaves_devices_alone_until_the_daemon_has_had_its_chance(gateway):
    it = gateway(charger := car())
    it.order(car=None)
    it.wait(HANDOVER_S - 1)
    assert charger.told == []
    it.wait(1)
    assert charger.told == [8]


def test_shadow_reports_but_never_writes(gateway):
    it = gateway(charger := car(), shadow=True)
    it.order(car=2)
    it.wait(60)
    it.stop()
    assert charger.told == []
    assert len(it.reports) > 30


def test_a_stop_hands_back_even_a_device_whose_write_hangs(gateway):
    charger, pack = car(), battery()
    charger.hangs = True
    it = gateway(charger, pack, idle := car("idle"))
    it.order(car=2, battery=1)
    it.order(battery=2)
    it.stop()
    it.order(battery=3)
    assert (charger.told, pack.told, idle.told) == ([2, "release"], [1, 2, "release"], [])
    assert it.listed == []


def test_a_device_out_of_touch_is_unknown_and_is_told_again_on_its_return(gateway):
    it = gateway(charger := car())
    it.order(car=2)
    stay = it.listed
    charger.reading = Reading(fault="gone")
    it.wait(6)
    assert (it.listed, it.reports[-1]["power_kw"]) == (stay, [None])
    charger.reading = Reading(8.0, plugged=True)
    it.wait(1)
    assert (it.listed, it.reports[-1]["power_kw"], charger.told) == (stay, [8], [2, 2])


def test_a_vehicle_is_listed_only_while_plugged_in(gateway):
    it = gateway(charger := car(need_kwh=12, departure=time(7)))
    [entry] = it.listed
    assert (entry["arrival"], entry["departure"]) == (EVENING, EVENING + 13 * 3600)
    assert (entry["need_kwh"], entry["min_charge_kw"], entry["min_interval_s"]) == (12, 1.5, 5)
    charger.reading = Reading(0.0, plugged=False)
    it.wait(1)
    assert it.listed == []


def test_what_the_operator_did_not_set_is_unknown(gateway):
    [entry] = gateway(car()).listed
    assert entry["vehicle"] is True
    assert not entry.keys() & {"departure", "need_kwh", "driver"}


def test_a_driver_is_named_once_known_and_only_for_that_stay(gateway):
    it = gateway(charger := car())
    it.order(car=2)
    for reading in (Reading(2.0, plugged=True, driver="ab12"), Reading(fault="gone")):
        charger.reading = reading
        it.wait(5)
        assert (it.listed[0]["driver"], it.listed[0]["arrival"]) == ("ab12", EVENING)
    assert set(charger.told) == {2}
    charger.reading = Reading(0.0, plugged=True, transaction="next")
    it.wait(1)
    assert "driver" not in it.listed[0]


def test_a_card_in_use_at_two_chargers_is_nobody_from_then_on(gateway):
    chargers = [car(id_) for id_ in "abc"]
    for charger, driver in zip(chargers, ("free", "free", "own"), strict=True):
        charger.reading = Reading(0.0, plugged=True, driver=driver)
    it = gateway(*chargers)
    chargers[0].reading = Reading(0.0, plugged=False)
    it.wait(1)
    assert [entry.get("driver") for entry in it.listed] == [None, "own"]


def test_a_stop_is_told_from_the_last_vehicle_leaving(gateway):
    it = gateway(charger := car())
    charger.reading = Reading(0.0, plugged=False)
    it.wait(1)
    assert it.bus.retained["regfleet/gw/g/devices"] == {"devices": [], "started": EVENING}
    it.stop()
    assert it.bus.retained["regfleet/gw/g/devices"] == {"devices": []}


@pytest.mark.parametrize("other", [{"transaction": "next"}, {"delivered_kwh": 0.5}])
def test_a_vehicle_swapped_unseen_does_not_inherit_the_pause(gateway, other):
    charger = car()
    charger.reading = Reading(0.0, delivered_kwh=9, plugged=True)
    it = gateway(charger)
    it.order(car=0)
    back, charger.reading = charger.reading._replace(**other), Reading(fault="gone")
    it.wait(1)
    charger.reading = back
    it.wait(5)
    assert (it.listed[0]["arrival"], charger.told) == (EVENING + 2, [0, 8])


def test_uncommanded_chargers_share_their_site(gateway):
    used, empty = car("used", site="yard"), car("empty", site="yard")
    empty.reading = Reading(0.0, plugged=False)
    it = gateway(used, empty, sites=(SiteSettings("yard", import_kw=6),))
    it.wait(HANDOVER_S)
    assert (used.told, empty.told) == ([6], [3])
    empty.reading = used.reading
    it.wait(5)
    assert (used.told[-1], empty.told[-1]) == (3, 3)


class Talking(Remembering):
    news = reads = 0
    quiet_s = 3.0

    def read(self):
        self.reads += 1
        return self.reading


def test_a_device_that_says_when_it_has_news_is_read_then_and_otherwise_seldom(gateway):
    it = gateway(charger := Talking(car().settings))
    it.order(car=2)
    it.wait(1, step_s=0.25)
    before = charger.reads
    it.wait(12, step_s=0.25)
    assert charger.reads - before == 4
    it.wait(2.5, step_s=0.25)  # just after its next reading
    charger.reading, charger.news = Reading(2.0, plugged=True), 1
    it.wait(0.25, step_s=0.25)
    assert it.reports[-1]["power_kw"] == [2]


def test_a_quiet_device_is_commanded_as_promptly_as_any(gateway):
    told = []
    for charger in (car(), Talking(car().settings)):
        it, seen = gateway(charger), []
        for step in range(240):
            if step in (3, 9, 50, 51):  # early, within its interval, and then left to expire
                it.order(car=2 + step % 5)
            it.wait(0.25, step_s=0.25)
            seen.append(charger.told[-1:])
        told.append(seen)
    assert told[0] == told[1]
    assert told[1][-1] == [8]
