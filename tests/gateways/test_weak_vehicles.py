"""A vehicle that takes less than its charger gives is listed and commanded as it is."""

import math

import pytest

from regfleet.gateways.adapter import Reading
from regfleet.gateways.settings import SiteSettings
from tests.gateways.virtual import Remembering, car


class Drawing(Remembering):
    """A charger of 32 A on three phases at 250 V, whose vehicle takes what it can."""

    def __init__(self, id_="car", uses=1, own_amps=32, **settings):
        super().__init__(car(id_, **{"phases": 3} | settings).settings)
        self.uses, self.own_amps, self.stay, self.more = uses, own_amps, "first", {}

    @property
    def set_amps(self):
        told = [kw for kw in self.told if kw != "release"]
        return self.settings.amps(told[-1]) if told else 6

    def read(self):
        amps = tuple(min(self.set_amps, self.own_amps) * (n < self.uses) for n in range(3))
        reading = Reading(sum(amps) / 4, plugged=self.uses > 0, transaction=self.stay, amps=amps)
        return reading._replace(**self.more)


def hold(it, seconds, **power_kw):
    for _ in range(seconds):
        it.order(**power_kw)
        it.wait(1)


def shape(it):
    return [it.listed[0][key] for key in ("max_charge_kw", "min_charge_kw", "step_kw", "phases")]


@pytest.mark.parametrize(("uses", "amps"), [(1, 18), (2, 9), (3, 6)])
def test_currents_show_the_phases_by_which_it_is_listed_and_set(gateway, uses, amps):
    it = gateway(charger := Drawing(uses=uses))
    hold(it, 20, car=4.5)
    assert shape(it) == pytest.approx([8 * uses, 1.5 * uses, 0.25 * uses, uses])
    assert charger.set_amps == amps
    hold(it, 6, car=24)
    assert charger.set_amps == 32


@pytest.mark.parametrize(
    "more",
    [
        {"amps": ()},
        {"amps": (6,)},
        {"amps": (6, math.nan, 0)},
        {"amps": (2, 0, 0), "power_kw": 0.5},  # standby
        {"amps": (6, 0, 0), "power_kw": 4.5},  # two phases are not measured
    ],
)
def test_amps_are_not_raised_on_doubtful_evidence(gateway, more):
    charger = Drawing()
    charger.more = more
    hold(it := gateway(charger), 200, car=4.5)
    assert (set(charger.told), it.listed[0]["phases"]) == ({4.5}, 3)


def test_a_setpoint_keeps_its_amps_until_one_comes_for_the_new_list(gateway):
    it = gateway(charger := Drawing())
    it.order(revision=0, car=6)
    it.wait(20)
    assert (it.listed[0]["phases"], charger.set_amps) == (1, 8)
    hold(it, 10, revision=0, car=7.5)
    assert charger.set_amps == 10
    hold(it, 10, revision=1, car=3)
    assert charger.set_amps == 12
    charger.uses = 3
    hold(it, 10, revision=1, car=3)
    assert (charger.set_amps, min(charger.told)) == (6, 4.5)  # and it was never paused


def test_the_next_vehicle_does_not_inherit_fewer_phases(gateway):
    it = gateway(charger := Drawing())
    hold(it, 20, car=4.5)
    charger.stay, charger.more = "second", {"amps": (), "power_kw": 0.0}
    hold(it, 6, car=4.5)
    assert (charger.set_amps, it.listed[0]["phases"]) == (6, 3)


def test_more_phases_are_believed_at_once_and_for_the_rest_of_the_stay(gateway):
    it = gateway(charger := Drawing())
    hold(it, 20, car=4.5)
    charger.uses = 3
    it.wait(1)
    assert charger.set_amps == 6
    charger.uses = 1
    hold(it, 60, car=4.5)
    assert charger.set_amps == 6


def test_phases_outlast_a_pause_and_a_restart(gateway, state):
    it = gateway(charger := Drawing(), state=state)
    hold(it, 20, car=4.5)
    hold(it, 60, car=0)
    it.stop()
    assert shape(gateway(charger, state=state)) == pytest.approx([8, 1.5, 0.25, 1])


def test_a_vehicle_that_leaves_amps_unused_is_listed_lower_until_it_takes_more(gateway):
    it = gateway(charger := Drawing(uses=3, own_amps=16))
    hold(it, 130, car=24)
    assert it.listed[0]["max_charge_kw"] == 17 * 0.75
    charger.own_amps = 8  # nearly full
    hold(it, 130, car=24)
    assert it.listed[0]["max_charge_kw"] == 17 * 0.75
    charger.own_amps = 32
    hold(it, 10, car=24)
    assert (it.listed[0]["max_charge_kw"], charger.set_amps) == (24, 32)


@pytest.mark.parametrize(("settings", "more"), [({}, {"limit_amps": 10}), ({"safe_kw": 7.5}, {})])
def test_a_limit_in_amps_and_the_safe_power_keep_their_amps(gateway, settings, more):
    charger = Drawing(**settings)
    charger.more = more
    (it := gateway(charger)).wait(60)
    assert (it.listed[0]["phases"], charger.set_amps) == (1, 10)


@pytest.mark.parametrize(
    ("uses", "import_kw", "amps"),
    [((1, 1), 12, [8, 8]), ((1, 3), 12, [16, 0]), ((1, 3), 24, [21, 10]), ((1, 1), 60, [32, 32])],
)
def test_a_sites_limit_holds_on_each_phase(gateway, uses, import_kw, amps):
    chargers = [Drawing(id_, count, site="s") for id_, count in zip("ab", uses, strict=True)]
    it = gateway(*chargers, sites=(SiteSettings("s", import_kw=import_kw),))
    hold(it, 20, a=4.5, b=4.5)
    hold(it, 10, a=8, b=12 if import_kw > 12 or uses[1] == 1 else 4.5)
    assert [device.get("wired_phases") for device in it.listed] == [3, 3 if uses[1] < 3 else None]
    assert [charger.set_amps for charger in chargers] == amps
